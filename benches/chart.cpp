// The chart: a band for each class, and in it a panel of bars for each column. Each panel has its
// own linear scale from zero.
#include <algorithm>
#include <sstream>

#include "report.h"

namespace bench {
namespace {

constexpr double margin = 16;
constexpr double names_width = 150;
constexpr double panel_width = 130;
constexpr double longest_bar = 80;
constexpr double line_height = 18;
constexpr double least_width = 720;

constexpr std::string_view style =
    "text{font:12px sans-serif;fill:#222}.title{font-weight:bold;font-size:14px}"
    ".note{fill:#666}.lead{fill:#0b62a4;font-weight:bold}"
    ".subject{fill:#0b62a4}.peer{fill:#a0a8b0}.limit{fill:none;stroke:#a0a8b0}";

void write_text(std::ostream &out, double x, double y, const char *kind, const std::string &text) {
  out << "<text x='" << x << "' y='" << y << "' class='" << kind << "'>";
  for (const char letter : text) {
    if (letter == '<' || letter == '&') {
      out << "&#" << int{letter} << ';';
    } else {
      out << letter;
    }
  }
  out << "</text>\n";
}

const char *kind_of(Role role) {
  if (role == Role::subject) {
    return "subject";
  }
  return role == Role::peer ? "peer" : "limit";
}

void write_panel(std::ostream &out, double x, double y, const Contest &contest,
                 const Column &column, const Results &results) {
  double greatest = 0;
  for (const Entrant &entrant : contest.field.entrants) {
    greatest = std::max(greatest, results.figure(contest, entrant, column).value_or(0));
  }
  if (greatest == 0) {
    return;
  }
  write_text(out, x, y, "note", column.name + ", " + column.unit);
  for (const Entrant &entrant : contest.field.entrants) {
    y += line_height;
    if (const auto figure = results.figure(contest, entrant, column)) {
      const double length = longest_bar * *figure / greatest;
      out << "<rect x='" << x << "' y='" << y - 11 << "' width='" << length
          << "' height='13' class='" << kind_of(entrant.role) << "'/>\n";
      write_text(out, x + length + 4, y, "figure", rounded(*figure));
    }
  }
  write_text(out, x, y + line_height, "lead", lead_text(contest, column, results));
}

/// Returns where the next band begins.
double write_band(std::ostream &out, double y, const Suite &suite, const Contest &contest,
                  const Results &results) {
  write_text(out, margin, y, "title", contest.field.title);
  y += line_height;
  double x = margin + names_width;
  for (const Column &column : suite.columns) {
    write_panel(out, x, y, contest, column, results);
    x += panel_width;
  }
  for (const Entrant &entrant : contest.field.entrants) {
    y += line_height;
    write_text(out, margin, y, "name", entrant.product.title);
  }
  write_text(out, margin, y + line_height, "note", "against the best peer");
  return y + 3 * line_height;
}

} // namespace

std::string svg(const Suite &suite, const Results &results) {
  std::ostringstream body;
  double y = margin + line_height;
  write_text(body, margin, y, "note", conditions(suite));
  y += 2 * line_height;
  for (const Contest &contest : suite.contests) {
    y = write_band(body, y, suite, contest, results);
  }
  const double panels = panel_width * static_cast<double>(suite.columns.size());
  const double width = std::max(least_width, 2 * margin + names_width + panels);
  std::ostringstream out;
  out << "<svg xmlns='http://www.w3.org/2000/svg' width='" << width << "' height='"
      << y - line_height << "' viewBox='0 0 " << width << ' ' << y - line_height << "'>\n<style>"
      << style << "</style>\n<rect width='100%' height='100%' fill='white'/>\n"
      << body.str() << "</svg>\n";
  return out.str();
}

} // namespace bench
