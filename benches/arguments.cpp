#include "arguments.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <set>
#include <sstream>

namespace bench {
namespace {

using Names = std::set<std::string>;
/// The names that each filter option takes, or was given.
using Filters = std::map<std::string, Names>;

Filters known_names(const std::vector<Suite> &suites) {
  Filters known{{"--suite", {"all"}}};
  for (const Suite &suite : suites) {
    known["--suite"].insert(suite.name);
    for (const Column &column : suite.columns) {
      known["--workload"].insert(column.name);
    }
    for (const Contest &contest : suite.contests) {
      known["--class"].insert(contest.field.name);
      for (const Entrant &entrant : contest.field.entrants) {
        known["--store"].insert(entrant.product.name);
      }
    }
  }
  return known;
}

std::string joined(const Names &names) {
  std::string text;
  for (const std::string &name : names) {
    text += (text.empty() ? "" : ", ") + name;
  }
  return text;
}

Names parse_names(const std::string &option, const std::string &list, const Names &known) {
  Names names;
  std::istringstream items(list + ",");
  for (std::string name; std::getline(items, name, ',');) {
    if (known.count(name) == 0) {
      std::ostringstream message;
      message << option << " takes " << joined(known) << "; not \"" << name << '"';
      throw std::invalid_argument(message.str());
    }
    names.insert(name);
  }
  return names;
}

/// Reads "0.5", "2000", "200k" or "20M".
double parse_number(const std::string &option, const std::string &text, double least, double most) {
  const std::map<std::string, double> scales{{"", 1}, {"k", 1e3}, {"M", 1e6}};
  double number = NAN;
  const char *end = std::from_chars(text.data(), &text[text.size()], number).ptr;
  const auto scale = scales.find(end);
  number = scale == scales.end() ? NAN : number * scale->second;
  if (std::isnan(number) || number < least || number > most) {
    std::ostringstream message;
    message.precision(10);
    message << option << " takes a number from " << least << " to " << most << "; not \"" << text
            << '"';
    throw std::invalid_argument(message.str());
  }
  return number;
}

template <typename Item, typename Wanted> void retain(std::vector<Item> &items, Wanted wanted) {
  items.erase(std::remove_if(items.begin(), items.end(), std::not_fn(wanted)), items.end());
}

std::vector<Suite> select(std::vector<Suite> suites, const Filters &filters) {
  const auto passes = [&](const char *option, const std::string &name) {
    const auto filter = filters.find(option);
    return filter == filters.end() || filter->second.count(name) > 0;
  };
  for (Suite &suite : suites) {
    retain(suite.columns, [&](const Column &column) { return passes("--workload", column.name); });
    for (Contest &contest : suite.contests) {
      retain(contest.field.entrants,
             [&](const Entrant &entrant) { return passes("--store", entrant.product.name); });
    }
    retain(suite.contests, [&](const Contest &contest) {
      const auto measured = [&](const Column &column) {
        return contest.columns.count(column.name);
      };
      return passes("--class", contest.field.name) && !contest.field.entrants.empty() &&
             std::any_of(suite.columns.begin(), suite.columns.end(), measured);
    });
  }
  retain(suites, [&](const Suite &suite) {
    return (passes("--suite", "all") || passes("--suite", suite.name)) && !suite.contests.empty();
  });
  if (suites.empty()) {
    throw std::invalid_argument("these filters leave nothing to measure; see --help");
  }
  return suites;
}

void apply_setting(Plan &plan, const std::string &option, const std::string &value) {
  if (option == "--results") {
    plan.results = value;
    return;
  }
  if (option == "--scratch") {
    plan.scratch = value;
    return;
  }
  for (Suite &suite : plan.suites) {
    if (option == "--entries") {
      suite.shape.entries = static_cast<uint32_t>(parse_number(option, value, 100, 1e9));
    } else if (option == "--rounds") {
      suite.rounds = static_cast<unsigned>(parse_number(option, value, 1, 1000));
    } else if (option == "--seconds") {
      suite.seconds = parse_number(option, value, 0.001, 120);
    } else {
      throw std::invalid_argument("unknown option \"" + option + "\"; see --help");
    }
  }
}

} // namespace

Plan parse_arguments(const std::vector<std::string> &arguments, const std::vector<Suite> &suites) {
  Plan plan;
  plan.suites = suites;
  const Filters known = known_names(suites);
  Filters filters;
  for (size_t at = 0; at < arguments.size(); at += 2) {
    const std::string &option = arguments[at];
    if (option == "--help" || option == "-h") {
      plan.help = true;
      return plan;
    }
    const std::string value = at + 1 < arguments.size() ? arguments[at + 1] : "";
    if (known.count(option) > 0) {
      filters[option].merge(parse_names(option, value, known.at(option)));
    } else {
      apply_setting(plan, option, value);
    }
  }
  if (plan.results.empty()) {
    throw std::invalid_argument("--results takes a directory");
  }
  if (plan.scratch.empty()) {
    plan.scratch = plan.results;
  }
  filters.emplace("--suite", Names{suites.front().name});
  plan.suites = select(plan.suites, filters);
  return plan;
}

std::string usage(const std::vector<Suite> &suites) {
  const Filters known = known_names(suites);
  std::ostringstream text;
  text << "usage: pagemem-bench [OPTION VALUE]...\n\n"
       << "Filters take names with commas between them.\n"
       << "  --suite     those below, or all; default " << suites.front().name << '\n'
       << "  --class     " << joined(known.at("--class")) << '\n'
       << "  --store     " << joined(known.at("--store")) << '\n'
       << "  --workload  the suites' columns, below\n\n"
       << "  --entries   how many to load, such as 200k or 20M; each suite has a default\n"
       << "  --rounds    how often to run each store\n"
       << "  --seconds   how long to time each workload after the load\n"
       << "  --results   the directory for SUITE.md, SUITE.tsv and SUITE.svg; default "
       << Plan().results.string() << '\n'
       << "  --scratch   the directory for the stores' files; default that of the results\n\n";
  for (const Suite &suite : suites) {
    text << suite.name << ": " << suite.title << "\n ";
    for (const Column &column : suite.columns) {
      text << ' ' << column.name;
    }
    text << '\n';
  }
  return text.str();
}

} // namespace bench
