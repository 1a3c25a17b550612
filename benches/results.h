// A suite's samples, and how pagemem's compare with its peers'.
#pragma once

#include "suites.h"

namespace bench {

class Results {
public:
  void add(const Entrant &entrant, const Figures &figures);

  /// One for each round; none if the entrant was not measured in this column.
  [[nodiscard]] std::vector<double> samples(const Contest &contest, const Entrant &entrant,
                                            const Column &column) const;
  /// The median of the samples.
  [[nodiscard]] std::optional<double> figure(const Contest &contest, const Entrant &entrant,
                                             const Column &column) const;
  /// How many times as good as the best peer pagemem is. Empty unless both were measured.
  [[nodiscard]] std::optional<double> lead(const Contest &contest, const Column &column) const;

private:
  std::map<std::pair<std::string, std::string>, std::vector<double>> samples_;
};

/// Names the store and its setup. Classes that share such an entrant share its runs.
std::string label(const Entrant &entrant);

/// A figure with three significant digits, or with all of its whole part.
std::string rounded(double figure);

} // namespace bench
