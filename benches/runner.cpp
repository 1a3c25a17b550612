#include "runner.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstdlib>
#include <ostream>
#include <set>

namespace bench {
namespace {

class ScratchDirectory {
public:
  explicit ScratchDirectory(const std::filesystem::path &parent) : path_(parent / "store-XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr) {
      throw std::system_error(errno, std::generic_category(),
                              "cannot make a directory in " + parent.string());
    }
  }
  ScratchDirectory(const ScratchDirectory &) = delete;
  ScratchDirectory(ScratchDirectory &&) = delete;
  ScratchDirectory &operator=(const ScratchDirectory &) = delete;
  ScratchDirectory &operator=(ScratchDirectory &&) = delete;

  ~ScratchDirectory() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  [[nodiscard]] const std::string &path() const { return path_; }

private:
  std::string path_;
};

uint64_t memory_for(const Setup &setup, const Shape &shape) {
  constexpr uint64_t mib = uint64_t{1} << 20U;
  const uint64_t bytes = setup.memory == Memory::quarter
                             ? std::max(data_bytes(shape) / 4, 4 * mib)
                             : std::max(data_bytes(shape) * 4, 1024 * mib);
  return bytes / mib * mib;
}

std::vector<Entrant> distinct_entrants(const Suite &suite) {
  std::vector<Entrant> entrants;
  std::set<std::string> seen;
  for (const Contest &contest : suite.contests) {
    for (const Entrant &entrant : contest.field.entrants) {
      if (seen.insert(label(entrant)).second) {
        entrants.push_back(entrant);
      }
    }
  }
  return entrants;
}

/// The columns of all the classes that the entrant is in.
std::vector<std::string> columns_for(const Suite &suite, const Entrant &entrant) {
  const auto same = [&](const Entrant &other) { return label(other) == label(entrant); };
  std::vector<std::string> columns;
  for (const Column &column : suite.columns) {
    const auto needs_it = [&](const Contest &contest) {
      const auto &entrants = contest.field.entrants;
      return contest.columns.count(column.name) > 0 &&
             std::any_of(entrants.begin(), entrants.end(), same);
    };
    if (std::any_of(suite.contests.begin(), suite.contests.end(), needs_it)) {
      columns.push_back(column.name);
    }
  }
  return columns;
}

Figures run_once(const Suite &suite, const Entrant &entrant, const std::filesystem::path &scratch) {
  const ScratchDirectory directory(scratch);
  const Trial trial{
      entrant.product,
      {entrant.setup, suite.shape, memory_for(entrant.setup, suite.shape), directory.path()},
      columns_for(suite, entrant),
      suite.seconds};
  try {
    return in_own_process([&] { return suite.procedure(trial); });
  } catch (const std::exception &error) {
    throw std::runtime_error(label(entrant) + ", in suite " + suite.name + ": " + error.what());
  }
}

} // namespace

Results run_suite(const Suite &suite, const std::filesystem::path &scratch,
                  std::ostream &progress) {
  Results results;
  const std::vector<Entrant> entrants = distinct_entrants(suite);
  for (unsigned round = 0; round < suite.rounds; ++round) {
    for (size_t turn = 0; turn < entrants.size(); ++turn) {
      // Every other round runs backwards, so that no store always inherits from the same one.
      const Entrant &entrant = entrants[round % 2 == 0 ? turn : entrants.size() - 1 - turn];
      const auto start = std::chrono::steady_clock::now();
      const Figures figures = run_once(suite, entrant, scratch);
      const std::chrono::duration<double> took = std::chrono::steady_clock::now() - start;
      results.add(entrant, figures);
      progress << suite.name << ' ' << round + 1 << '/' << suite.rounds << ", " << label(entrant)
               << " (" << rounded(took.count()) << " s):";
      for (const auto &[column, figure] : figures) {
        progress << ' ' << column << '=' << rounded(figure);
      }
      progress << std::endl;
    }
  }
  return results;
}

} // namespace bench
