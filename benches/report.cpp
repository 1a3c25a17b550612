#include "report.h"

#include <sstream>

namespace bench {
namespace {

using Cell = std::function<std::string(const Column &)>;

/// Writes a row of a table, unless all of its cells are empty.
void write_row(std::ostream &out, const Suite &suite, const std::string &head, const Cell &cell) {
  std::string row = "| " + head + " |";
  bool filled = false;
  for (const Column &column : suite.columns) {
    const std::string text = cell(column);
    filled = filled || !text.empty();
    row += " " + text + " |";
  }
  if (filled) {
    out << row << '\n';
  }
}

void write_header(std::ostream &out, const Suite &suite, const std::string &head,
                  const Cell &cell) {
  out << '\n';
  write_row(out, suite, head, cell);
  write_row(out, suite, "---", [](const Column &) { return "---:"; });
}

/// One row for each class, with pagemem's leads. Empty if no class has a peer.
std::string summary(const Suite &suite, const Results &results) {
  std::ostringstream rows;
  for (const Contest &contest : suite.contests) {
    write_row(rows, suite, contest.field.title,
              [&](const Column &column) { return lead_text(contest, column, results); });
  }
  if (rows.str().empty()) {
    return "";
  }
  std::ostringstream out;
  write_header(out, suite, "lead over the best peer",
               [](const Column &column) { return column.name; });
  return out.str() + rows.str();
}

void write_contest(std::ostream &out, const Suite &suite, const Contest &contest,
                   const Results &results) {
  write_header(out, suite, contest.field.title,
               [](const Column &column) { return column.name + ", " + column.unit; });
  for (const Entrant &entrant : contest.field.entrants) {
    write_row(out, suite, entrant.product.title, [&](const Column &column) {
      const auto figure = results.figure(contest, entrant, column);
      return figure ? rounded(*figure) : "";
    });
  }
  write_row(out, suite, "lead over the best peer",
            [&](const Column &column) { return lead_text(contest, column, results); });
}

} // namespace

std::string lead_text(const Contest &contest, const Column &column, const Results &results) {
  const auto lead = results.lead(contest, column);
  return lead ? rounded(*lead) + "×" : "";
}

std::string conditions(const Suite &suite) {
  std::ostringstream line;
  line << suite.shape.entries << " entries of " << key_bytes(suite.shape) << " + "
       << suite.shape.value_bytes << " bytes; ";
  if (suite.rounds == 1) {
    line << "one round";
  } else {
    line << "medians of " << suite.rounds << " rounds";
  }
  line << "; " << describe_machine() << '.';
  return line.str();
}

std::string markdown(const Suite &suite, const Results &results) {
  std::ostringstream out;
  out << "## " << suite.title << "\n\n" << conditions(suite) << '\n' << summary(suite, results);
  for (const Contest &contest : suite.contests) {
    write_contest(out, suite, contest, results);
  }
  return out.str();
}

std::string tsv(const Suite &suite, const Results &results) {
  std::ostringstream out;
  out << "suite\tentries\tclass\tstore\tcolumn\tunit\tmedian\trounds\tlead\n";
  for (const Contest &contest : suite.contests) {
    for (const Entrant &entrant : contest.field.entrants) {
      for (const Column &column : suite.columns) {
        const auto figure = results.figure(contest, entrant, column);
        if (!figure) {
          continue;
        }
        out << suite.name << '\t' << suite.shape.entries << '\t' << contest.field.name << '\t'
            << entrant.product.name << '\t' << column.name << '\t' << column.unit << '\t'
            << *figure;
        char separator = '\t';
        for (const double sample : results.samples(contest, entrant, column)) {
          out << std::exchange(separator, ' ') << sample;
        }
        const auto lead = results.lead(contest, column);
        out << '\t' << (lead && entrant.role == Role::subject ? rounded(*lead) : "") << '\n';
      }
    }
  }
  return out.str();
}

} // namespace bench
