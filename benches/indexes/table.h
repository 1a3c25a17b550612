// A table of people with two indexes, as each store offers it.
#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>
#include <string_view>

namespace bench {

struct Person {
  int64_t id = 0;
  int64_t score = 0; // indexed
  std::string name;  // indexed
  std::string payload;
};

/// Adds up what a scan has read, so that it can be checked.
struct Digest {
  uint64_t rows = 0;
  uint64_t sum = 0;

  void add_row(int64_t id) { add(static_cast<uint64_t>(id) + ++rows); }
  void add(uint64_t number) { sum = sum * 31 + number; }
  /// It costs a store no more than finding the text.
  void add(std::string_view text) { add(text.size() + static_cast<uint8_t>(text.back())); }
};

class Table {
public:
  Table() = default;
  Table(const Table &) = delete;
  Table &operator=(const Table &) = delete;
  Table(Table &&) = delete;
  Table &operator=(Table &&) = delete;
  virtual ~Table() = default;

  /// All of them are one atomic write.
  virtual void insert(const Person *people, size_t count) = 0;
  virtual void checkpoint() = 0;
  /// Reads the id and the score of `count` rows, from a score on. The index has both.
  virtual Digest scan_scores(int64_t from, int count) = 0;
  /// Reads the id, the score and the payload of `count` rows, from a name on.
  virtual Digest scan_rows(const std::string &from, int count) = 0;
};

std::unique_ptr<Table> open_pagemem_table(const std::filesystem::path &directory);
std::unique_ptr<Table> open_sqlite_table(const std::filesystem::path &directory);

} // namespace bench
