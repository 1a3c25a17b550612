// Measures indexes beside SQLite's. ../README.md has the method.
#include <chrono>
#include <iomanip>
#include <iostream>
#include <numeric>

#include "dataset.h"
#include "statistics.h"
#include "table.h"

namespace bench {
namespace {

constexpr size_t row_count = 1'000'000;
constexpr size_t batch_rows = 1000;
constexpr size_t scan_count = 20'000;
constexpr int scan_length = 100;
constexpr int rounds = 3;
constexpr std::array<const char *, 4> workloads{"inserts, one at a time",
                                                "inserts, 1,000 at a time",
                                                "scans of the index alone", "scans of rows"};

using Open = std::unique_ptr<Table> (*)(const std::filesystem::path &);
/// For each workload, each round's thousands of rows or of scans a second.
using Rates = std::array<std::vector<double>, workloads.size()>;

template <typename Work> double rate_of(size_t count, Work work) {
  const auto began = std::chrono::steady_clock::now();
  work();
  const std::chrono::duration<double, std::milli> time = std::chrono::steady_clock::now() - began;
  return static_cast<double>(count) / time.count();
}

/// A scan, and what it must give.
struct Question {
  const Person *from = nullptr;
  Digest answer;
};

template <typename Column>
std::vector<Question> draw_scans(const std::vector<Person> &people, Column column,
                                 bool has_payload) {
  std::vector<const Person *> sorted;
  sorted.reserve(people.size());
  for (const Person &person : people) {
    sorted.push_back(&person);
  }
  std::sort(sorted.begin(), sorted.end(), [&](const Person *left, const Person *right) {
    return left->*column < right->*column;
  });
  std::vector<Question> questions(scan_count);
  for (size_t number = 0; number < scan_count; ++number) {
    const size_t first = scramble(~number) % (people.size() - scan_length);
    auto &[from, answer] = questions[number];
    from = sorted[first];
    for (size_t at = first; at < first + scan_length; ++at) {
      answer.add_row(sorted[at]->id);
      answer.add(static_cast<uint64_t>(sorted[at]->score));
      if (has_payload) {
        answer.add(sorted[at]->payload);
      }
    }
  }
  return questions;
}

template <typename Scan> double time_scans(const std::vector<Question> &questions, Scan scan) {
  const auto ask_all = [&] {
    for (const auto &[from, answer] : questions) {
      if (const Digest found = scan(*from); found.rows != answer.rows || found.sum != answer.sum) {
        throw std::runtime_error("a wrong answer to the scan from id " + std::to_string(from->id));
      }
    }
  };
  ask_all(); // to warm up
  return rate_of(questions.size(), ask_all);
}

class Trial {
public:
  explicit Trial(std::filesystem::path directory) : directory_(std::move(directory)) {
    people_.reserve(row_count);
    for (uint64_t id = 0; id < row_count; ++id) {
      const uint64_t bits = scramble(id + 1);
      people_.push_back({static_cast<int64_t>(id), static_cast<int64_t>(bits),
                         "u" + std::to_string(scramble(bits)),
                         std::string(72, static_cast<char>('a' + bits % 26))});
    }
    by_score_ = draw_scans(people_, &Person::score, false);
    by_name_ = draw_scans(people_, &Person::name, true);
  }

  void run(Open open, Rates &rates) const {
    for (const size_t group : {size_t{1}, batch_rows}) {
      if (!std::filesystem::create_directory(directory_)) {
        throw std::runtime_error(directory_.string() + " exists already");
      }
      std::unique_ptr<Table> table = open(directory_);
      rates[group == 1 ? 0 : 1].push_back(rate_of(row_count, [&] {
        for (size_t first = 0; first < row_count; first += group) {
          table->insert(&people_[first], group);
        }
      }));
      table->checkpoint();
      const double scores = time_scans(by_score_, [&](const Person &from) {
        return table->scan_scores(from.score, scan_length);
      });
      const double rows = time_scans(
          by_name_, [&](const Person &from) { return table->scan_rows(from.name, scan_length); });
      rates[2].push_back(scores);
      rates[3].push_back(rows);
      table.reset();
      std::filesystem::remove_all(directory_);
    }
  }

private:
  std::filesystem::path directory_;
  std::vector<Person> people_;
  std::vector<Question> by_score_;
  std::vector<Question> by_name_;
};

void run(const std::filesystem::path &directory) {
  const Trial trial(directory);
  Rates ours;
  Rates theirs;
  for (int round = 0; round < rounds; ++round) {
    trial.run(open_pagemem_table, ours);
    trial.run(open_sqlite_table, theirs);
  }
  std::cout << "| thousands a second | pagemem | SQLite | lead |\n| --- | ---: | ---: | ---: |\n"
            << std::fixed << std::setprecision(1);
  for (size_t at = 0; at < workloads.size(); ++at) {
    const double lead = median(ours[at]) / median(theirs[at]);
    std::cout << "| " << workloads[at] << " | " << median(ours[at]) << " | " << median(theirs[at])
              << " | " << lead << "× |\n";
  }
}

} // namespace
} // namespace bench

int main(int argc, char **argv) {
  if (argc != 2 || argv[1][0] == '-') {
    std::cerr << "usage: pagemem-indexes NEW_DIRECTORY\n";
    return 2;
  }
  try {
    bench::run(argv[1]);
    return 0;
  } catch (const std::exception &error) {
    std::cerr << "pagemem-indexes: " << error.what() << '\n';
    return 1;
  }
}
