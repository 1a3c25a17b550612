// Rows and indexes.
#include "support.hpp"

static Cache people(Region &region) {
  Cache cache =
      region.cache("people", CacheOptions().schema("name string, city string, age int32 null"));
  cache.put("a", make_row("Ada", "London"s, 36));
  cache.put("b", make_row("Blaise", "Paris"sv, std::optional(39)));
  cache.create_index("by_place", "city, age desc");
  cache.put("c", make_row("Charles", "London") + make_row(79));
  cache.put("d", make_row("Dora", "London", std::nullopt));
  return cache;
}

static std::string keys_in(Cursor cursor) {
  std::string keys;
  for (auto [key, row] : cursor)
    keys += key;
  return keys;
}

TEST(an_index_is_scanned_between_rows_with_or_without_a_projection) {
  Region region = small_region();
  const Cache cache = people(region);
  const Range london = Range().only(make_row("London"));
  CHECK(keys_in(cache.scan_index("by_place")) == "cadb");
  CHECK(keys_in(cache.scan_index("by_place", london, Direction::reverse)) == "dac");
  CHECK(keys_in(cache.scan_index("by_place", Range().above(make_row("London", 36)))) == "db");

  std::string found;
  for (auto [key, row] : cache.scan_index("by_place", london, {"age", "name"})) {
    const auto [age, name] = read_row<std::optional<int>, std::string>(row);
    found += name + std::to_string(age.value_or(0));
  }
  CHECK(found == "Charles79Ada36Dora0");
  for (auto [key, row] : cache.scan_index("by_place", london, Columns(), Direction::reverse))
    CHECK(row.empty());
}

TEST(columns_and_indexes_are_listed_added_and_dropped) {
  Region region = small_region();
  Cache cache = people(region);
  cache.add_column("photo bytes null");
  CHECK(cache.columns().size() == 4 && cache.columns().back() == "photo bytes null");
  cache.create_index("by_name", "unique (name)");
  CHECK_THROWS(cache.put("e", make_row("Ada", "Turin")), unique_violation, "by_name");
  CHECK(cache.drop_index("by_place") && !cache.drop_index("by_place"));
  CHECK(cache.indexes().size() == 1 && cache.indexes().at("by_name") == "unique (name)");
}

TEST(a_row_gives_each_field_back_as_its_own_type_alone) {
  const std::string photo(10000, '\xff');
  const std::string row = make_row(true, std::int64_t{-3}, 0.5, Bytes{photo});
  const auto [flag, number, real, bytes, none] =
      read_row<bool, std::int64_t, double, Bytes, std::optional<std::string_view>>(row);
  CHECK(flag && number == -3 && real == 0.5 && bytes.view == photo && !none);
  CHECK_THROWS((read_row<bool, int>(row)), invalid_argument, "field 1 has another type");
  CHECK_THROWS(read_row<bool>(""), invalid_argument, "field 0 is null");
  CHECK_THROWS(make_row(photo), invalid_argument, "UTF-8");
}
