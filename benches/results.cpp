#include "results.h"

#include <iomanip>
#include <sstream>

#include "statistics.h"

namespace bench {

void Results::add(const Entrant &entrant, const Figures &figures) {
  for (const auto &[column, figure] : figures) {
    samples_[{label(entrant), column}].push_back(figure);
  }
}

std::vector<double> Results::samples(const Contest &contest, const Entrant &entrant,
                                     const Column &column) const {
  const auto found = samples_.find({label(entrant), column.name});
  if (found == samples_.end() || contest.columns.count(column.name) == 0) {
    return {};
  }
  return found->second;
}

std::optional<double> Results::figure(const Contest &contest, const Entrant &entrant,
                                      const Column &column) const {
  const std::vector<double> all = samples(contest, entrant, column);
  return all.empty() ? std::nullopt : std::optional(median(all));
}

std::optional<double> Results::lead(const Contest &contest, const Column &column) const {
  const bool higher = column.better == Better::higher;
  std::optional<double> ours;
  std::vector<double> peers;
  for (const Entrant &entrant : contest.field.entrants) {
    const auto value = figure(contest, entrant, column);
    if (entrant.role == Role::subject) {
      ours = value;
    } else if (entrant.role == Role::peer && value) {
      peers.push_back(*value);
    }
  }
  if (!ours || peers.empty()) {
    return std::nullopt;
  }
  return higher ? *ours / quantile(peers, 1) : quantile(peers, 0) / *ours;
}

std::string label(const Entrant &entrant) {
  const Setup &setup = entrant.setup;
  std::string text = entrant.product.name;
  if (setup.durability == Durability::memory) {
    text += ", in memory";
  } else {
    text += setup.durability == Durability::fsync ? ", fsync" : ", log-only";
  }
  text += setup.order == Order::key ? ", key order" : ", hash order";
  return setup.memory == Memory::quarter ? text + ", quarter memory" : text;
}

std::string rounded(double figure) {
  std::ostringstream text;
  if (figure >= 100) {
    text << std::fixed << std::setprecision(0);
  } else {
    text << std::setprecision(3);
  }
  text << figure;
  return text.str();
}

} // namespace bench
