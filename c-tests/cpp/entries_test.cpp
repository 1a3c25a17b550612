// Gets, puts, scans and batches through the wrapper.
#include "support.hpp"

#include <algorithm>
#include <atomic>
#include <thread>
#include <vector>

using Values = std::vector<std::optional<std::string>>;

static std::string pattern(std::size_t size) {
  std::string bytes(size, '\0');
  for (std::size_t i = 0; i < size; i++)
    bytes[i] = static_cast<char>((i + size) % 251);
  return bytes;
}

TEST(entries_are_put_replaced_removed_and_cleared) {
  Region region = small_region();
  Cache cache = letters(region, "ab");
  cache.put("a", "new");
  CHECK(cache.get("a") == "new");
  CHECK(cache.contains("a") && !cache.contains("c"));
  CHECK_EQUAL(cache.count(), 2);
  CHECK(cache.remove("a") && !cache.remove("a"));
  CHECK(cache.get("a") == std::nullopt);
  cache.clear();
  CHECK_EQUAL(cache.count(), 0);
}

TEST(empty_is_not_absent_and_a_nul_is_a_byte) {
  Region region = small_region();
  Cache cache = region.cache("test");
  cache.put({}, {});
  cache.put("\0a"sv, "b\0c"sv);
  CHECK(cache.get("") == "" && cache.contains(""));
  CHECK(cache.get_many({"\0a"sv, "\0b"sv, ""sv}) == (Values{"b\0c"s, std::nullopt, ""}));
}

TEST(a_value_of_any_length_comes_back_whole) {
  Region region = small_region();
  Cache cache = region.cache("test");
  for (const std::size_t size : {1U, 4095U, 4096U, 4097U, 16384U, 16385U, 1U << 20}) {
    cache.put("key", pattern(size));
    CHECK(cache.get("key") == pattern(size));
    CHECK(cache.get_many({"key"}) == Values{pattern(size)});
  }
}

TEST(get_into_gives_the_length_even_of_a_value_that_does_not_fit) {
  Region region = small_region();
  Cache cache = region.cache("test");
  cache.put("key", "value");
  char buffer[5];
  CHECK(cache.get_into("key", buffer, 4) == 5U);
  CHECK(cache.get_into("key", buffer, 5) == 5U && std::string_view(buffer, 5) == "value");
  CHECK(cache.get_into("absent", buffer, 5) == std::nullopt);
}

TEST(a_get_is_whole_while_the_value_grows_shrinks_and_goes) {
  Region region = small_region();
  Cache cache = region.cache("test");
  const Values versions = {pattern(9), pattern(17000), pattern(40000), pattern(20000), {}};
  std::atomic<bool> done = false;
  std::thread writer([&] {
    for (std::size_t round = 0; round < 20000; round++) {
      const auto &version = versions[round % versions.size()];
      version ? cache.put("key", *version) : CHECK(cache.remove("key"));
    }
    done = true;
  });
  while (!done) {
    CHECK(std::count(versions.begin(), versions.end(), cache.get("key")) == 1);
    CHECK(std::count(versions.begin(), versions.end(), cache.get_many({"key"}).at(0)) == 1);
  }
  writer.join();
}

TEST(get_many_answers_for_each_key_in_order_however_many_there_are) {
  Region region = small_region();
  Cache cache = region.cache("test");
  std::vector<std::string> keys;
  Values expected;
  for (std::size_t i = 0; i < 100; i++) {
    CHECK(cache.get_many(keys) == expected);
    keys.push_back(std::to_string(i));
    expected.push_back(i % 3 == 0 ? std::nullopt : std::optional(pattern(i * 30)));
    if (const auto &value = expected.back())
      cache.put(keys.back(), *value);
  }
  std::size_t visited = 0;
  cache.get_many(keys, [&](std::size_t index, std::optional<std::string_view> value) {
    CHECK_EQUAL(index, visited++);
    CHECK(value == expected[index]);
  });
  CHECK_EQUAL(visited, keys.size());
}

TEST(a_visitor_may_use_the_cache_and_throw) {
  Region region = small_region();
  Cache cache = letters(region, "ab");
  const auto visit = [&](std::size_t, std::optional<std::string_view> value) {
    cache.put("seen", value.value_or("nothing"));
    throw Error(Status::internal_error, "from the visitor");
  };
  CHECK_THROWS(cache.get_many({"a", "b"}, visit), internal_error, "from the visitor");
  CHECK(cache.get("seen") == "a");
}

TEST(a_scan_keeps_to_its_bounds_and_direction) {
  Region region = small_region();
  const Cache cache = letters(region, "caebd");
  CHECK(keys_of(cache.scan()) == "abcde");
  CHECK(keys_of(cache.scan(Direction::reverse)) == "edcba");
  CHECK(keys_of(cache.scan(Range().at_least("b").below("d"))) == "bc");
  CHECK(keys_of(cache.scan(Range().above("b").at_most("d"), Direction::reverse)) == "dc");
  CHECK(keys_of(cache.scan(Range().at_least("a").above("c"))) == "de");
  CHECK(keys_of(cache.scan(Range().below({}))).empty());

  const Range kept = Range().below(std::string(100, 'b'));
  CHECK(keys_of(cache.scan(kept)) == "ab");
}

TEST(a_scan_by_prefix_goes_either_way) {
  Region region = small_region();
  Cache cache = letters(region, "abc");
  cache.put("bx", "bx");
  CHECK(keys_of(cache.scan_prefix("b")) == "bbx");
  CHECK(keys_of(cache.scan_prefix("b", Direction::reverse)) == "bxb");
}

TEST(hash_order_allows_only_the_whole_scan) {
  Region region = small_region();
  Cache cache = region.cache("test");
  cache.put("a", "a");
  CHECK(keys_of(cache.scan()) == "a");
  CHECK_THROWS(cache.scan(Range().above("a")), invalid_argument, "order");
  CHECK_THROWS(cache.scan_prefix("a"), invalid_argument, "order");
}

TEST(next_and_iterators_share_one_pass) {
  Region region = small_region();
  Cursor cursor = letters(region, "abcde").scan();
  CHECK(cursor.next().value_or(Entry()).key == "a");
  auto at = std::find_if(cursor.begin(), cursor.end(), [](Entry e) { return e.key == "c"; });
  Cursor moved = std::move(cursor);
  CHECK(at->value == "c");
  at++;
  CHECK(at->key == "d");
  CHECK(std::distance(moved.begin(), moved.end()) == 1);
  CHECK(!moved.next() && moved.begin() == moved.end());
}

TEST(a_batch_writes_to_several_caches_only_when_committed) {
  Region region = small_region();
  Cache first = letters(region, "a");
  Cache second = region.cache("second");
  Batch batch = region.batch();
  batch.put(first, "x", "x").clear();
  batch.remove(first, "a").put(first, "b", "b").put(second, "key", "value");
  CHECK(keys_of(first.scan()) == "a");
  batch.commit();
  region.batch().put(first, "y", "y");
  CHECK(keys_of(first.scan()) == "b" && second.get("key") == "value");

  Region other = small_region();
  CHECK_THROWS(other.batch().put(first, "a", "a"), invalid_argument, "region");
}

TEST(a_refused_write_throws_its_status_and_message) {
  Region region = small_region();
  Cache cache = region.cache("test");
  const std::string value = pattern(1 << 20);
  CHECK_THROWS(cache.put(value, ""), invalid_argument, "key");
  CHECK_THROWS(cache.put("key", "value", -5s), invalid_argument, "ttl must be");

  Batch batch = region.batch();
  const auto fill = [&] {
    for (const char *key : {"a", "b", "c", "d"})
      batch.put(cache, key, std::string_view(value).substr(1)).commit();
  };
  CHECK_THROWS(fill(), region_full, "max_size");
  CHECK(status_name(Status::region_full) == "PAGEMEM_REGION_FULL");
  cache.clear();
  batch.commit();
  CHECK_EQUAL(cache.count(), 1);
}

TEST(a_scan_in_hash_order_resumes_after_any_key) {
  Region region = small_region();
  Cache cache = region.cache("hashed", CacheOptions().partitions(3));
  for (char letter = 'a'; letter <= 'z'; letter++)
    cache.put({&letter, 1}, {&letter, 1});
  const std::string all = keys_of(cache.scan());
  for (std::size_t i = 0; i < all.size(); i++)
    CHECK(keys_of(cache.scan_after(all.substr(i, 1))) == all.substr(i + 1));
}
