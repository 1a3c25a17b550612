// A suite's results as Markdown, as tab-separated values and as a chart.
#pragma once

#include "results.h"

namespace bench {

/// pagemem's lead over the best peer, as in "1.5×". Empty unless both were measured.
std::string lead_text(const Contest &contest, const Column &column, const Results &results);

/// The entries, the rounds and the machine, in a line.
std::string conditions(const Suite &suite);

std::string markdown(const Suite &suite, const Results &results);
std::string tsv(const Suite &suite, const Results &results);
std::string svg(const Suite &suite, const Results &results);

} // namespace bench
