// Atomic updates, key locks and transactions.
#include "support.hpp"

#include <thread>

using Old = std::optional<std::string_view>;

static Region region_that_waits(Duration timeout) {
  return Region::open(RegionOptions().max_size(4 << 20).lock_timeout(timeout));
}

TEST(conditional_writes_tell_an_absent_entry_from_an_empty_one) {
  Region region = small_region();
  Cache cache = region.cache("test");
  CHECK(!cache.compare_and_swap("key", "", "first"));
  CHECK(cache.put_if_absent("key", "") && !cache.put_if_absent("key", "other"));
  CHECK(!cache.compare_and_swap("key", std::nullopt, "other"));
  CHECK(cache.compare_and_swap("key", "", "first") && cache.get("key") == "first");
  CHECK(cache.compare_and_swap("key", cache.get("key"), std::nullopt) && !cache.contains("key"));
}

TEST(an_exchange_gives_an_old_value_of_any_length) {
  Region region = small_region();
  Cache cache = region.cache("test");
  for (const std::string &value : {""s, std::string(4096, 'a'), std::string(4097, 'b')}) {
    CHECK(!cache.get_and_put("key", value));
    CHECK(cache.get_and_put("key", value + "!") == value);
    CHECK(region.transaction().get(cache, "key") == value + "!");
    CHECK(cache.get_and_remove("key") == value + "!");
    CHECK(!cache.get_and_remove("key"));
  }
}

TEST(an_update_puts_keeps_or_removes_and_may_use_the_cache) {
  Region region = small_region();
  Cache cache = region.cache("test");
  cache.update("key", [&](Old old) {
    cache.put("key", "inner");
    return Change::put(std::string(old.value_or("none")) + ", and a long way outside");
  });
  cache.update("key", [](Old) { return Change::keep(); });
  CHECK(cache.get("key") == "inner, and a long way outside");
  cache.update("key", [](Old) { return Change::remove(); });
  cache.update("key", [](Old old) { return Change::put(old ? "present" : "absent"); });
  CHECK(cache.get("key") == "absent");
}

TEST(what_an_update_throws_passes_on_and_changes_nothing) {
  Region region = small_region();
  Cache cache = letters(region, "a");
  int caught = 0;
  try {
    cache.update("a", [](Old) -> Change { throw 7; });
  } catch (const int number) {
    caught = number;
  }
  CHECK(caught == 7);
  const auto misuse = [&](Old) { return Change::put(std::to_string(region.metric("luck"))); };
  CHECK_THROWS(cache.update("a", misuse), invalid_argument, "luck");
  const auto too_long = [](Old) { return Change::put(std::string(2 << 20, 'v')); };
  CHECK_THROWS(cache.update("a", too_long), invalid_argument, "limit");
  CHECK(cache.get_and_put("a", "b") == "a");
}

TEST(a_range_or_a_prefix_is_removed) {
  Region region = small_region();
  Cache cache = letters(region, "abcdef");
  CHECK_EQUAL(cache.remove_range(Range().above("a").at_most("c")), 2);
  CHECK_EQUAL(cache.remove_prefix("e"), 1);
  CHECK(keys_of(cache.scan()) == "adf");
  CHECK_EQUAL(cache.remove_range(Range()), 3);
}

TEST(a_key_is_locked_until_its_lock_is_released_or_destroyed) {
  Region region = region_that_waits(0s);
  Cache cache = region.cache("test");
  KeyLock lock = cache.lock("key", 0s);
  CHECK_THROWS(cache.put("key", "plain"), lock_timeout, "lock_timeout");
  CHECK_THROWS(cache.lock("key", 1500us), lock_timeout, "2ms");
  CHECK_THROWS(region.transaction().lock(cache, "key", 3ms), lock_timeout, "3ms");
  lock.put("held");
  CHECK(cache.get("key") == "held" && lock.remove() && !lock.remove());
  lock.release();
  CHECK_THROWS(lock.put("late"), invalid_handle, "closed");
  cache.lock("key", 0s).put("again");
  CHECK(cache.get_and_remove("key") == "again");
}

TEST(a_transaction_commits_and_otherwise_rolls_back) {
  Region region = region_that_waits(0s);
  Cache cache = letters(region, "ab");
  region.transaction().remove(cache, "a").put(cache, "x", "x");
  Transaction transaction = region.transaction();
  transaction.remove(cache, "a").put(cache, "y", "y").rollback();
  transaction.remove(cache, "b").put(cache, "c", "c");
  CHECK(!transaction.get(cache, "b") && transaction.get(cache, "c") == "c");
  CHECK(keys_of(cache.scan()) == "ab");
  transaction.commit();
  CHECK(keys_of(cache.scan()) == "ac");
  transaction.close();
  CHECK_THROWS(transaction.commit(), invalid_handle, "closed");
}

TEST(the_younger_transaction_in_a_deadlock_throws) {
  Region region = region_that_waits(2min);
  Cache cache = letters(region, "");
  Transaction older = region.transaction();
  Transaction younger = region.transaction();
  older.put(cache, "a", "a");
  younger.put(cache, "b", "younger");
  std::thread thread([&] { older.put(cache, "b", "b").commit(); });
  CHECK_THROWS(younger.get(cache, "a"), deadlock, "give way");
  thread.join();
  CHECK(keys_of(cache.scan()) == "ab");
}

TEST(a_region_tells_its_lock_timeout) {
  CHECK(Region::open(RegionOptions().max_size(4 << 20).lock_timeout(1500ms)).lock_timeout() ==
        1500ms);
}
