// pagemem through its C++ wrapper, on its defaults but for max_size, path and the schema.
#include <pagemem.hpp>

#include <cstring>

#include "table.h"

namespace bench {
namespace {

class PagememTable final : public Table {
public:
  explicit PagememTable(const std::filesystem::path &directory)
      : region_(pagemem::Region::open(
            pagemem::RegionOptions().path(directory).max_size(uint64_t{1} << 30U))),
        people_(region_.cache(
            "people", pagemem::CacheOptions().schema("score int64, name string, payload bytes"))),
        batch_(region_.batch()) {
    people_.create_index("by_score", "score");
    people_.create_index("by_name", "name");
  }

  void insert(const Person *people, size_t count) override {
    for (const Person *person = people; person != people + count; ++person) {
      const std::string_view key(reinterpret_cast<const char *>(&person->id), sizeof person->id);
      const std::string row =
          pagemem::make_row(person->score, person->name, pagemem::Bytes{person->payload});
      if (count == 1) {
        people_.put(key, row);
      } else {
        batch_.put(people_, key, row);
      }
    }
    if (count > 1) {
      batch_.commit();
    }
  }

  void checkpoint() override { region_.checkpoint(); }

  Digest scan_scores(int64_t from, int count) override {
    return scan("by_score", pagemem::make_row(from), scores_, count, [](auto row, Digest &digest) {
      digest.add(static_cast<uint64_t>(std::get<0>(pagemem::read_row<int64_t>(row))));
    });
  }

  Digest scan_rows(const std::string &from, int count) override {
    return scan("by_name", pagemem::make_row(from), rows_, count, [](auto row, Digest &digest) {
      const auto [score, payload] = pagemem::read_row<int64_t, pagemem::Bytes>(row);
      digest.add(static_cast<uint64_t>(score));
      digest.add(payload.view);
    });
  }

private:
  template <typename Read>
  Digest scan(const char *index, const std::string &from, const pagemem::Columns &columns,
              int count, Read read) {
    Digest digest;
    for (const auto [key, row] :
         people_.scan_index(index, pagemem::Range().at_least(from), columns)) {
      int64_t id = 0;
      std::memcpy(&id, key.data(), sizeof id);
      digest.add_row(id);
      read(row, digest);
      if (--count == 0) {
        break;
      }
    }
    return digest;
  }

  pagemem::Region region_;
  pagemem::Cache people_;
  pagemem::Batch batch_;
  pagemem::Columns scores_{"score"};
  pagemem::Columns rows_{"score", "payload"};
};

} // namespace

std::unique_ptr<Table> open_pagemem_table(const std::filesystem::path &directory) {
  return std::make_unique<PagememTable>(directory);
}

} // namespace bench
