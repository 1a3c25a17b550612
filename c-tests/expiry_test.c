// Times to live, and eviction.

#include "support/fixtures.h"

#include <string.h>

// No test runs for as long as a minute, so only advancing the clock ends a life.
enum { MINUTE = 60 * 1000, HOUR = 60 * MINUTE };

static uint64_t ttl_of(pagemem_cache *cache, const char *key) {
  uint64_t ttl_ms = 0;
  CHECK_OK(pagemem_cache_get_ttl(cache, key, strlen(key), &ttl_ms));
  return ttl_ms;
}

static bool has_left(pagemem_cache *cache, const char *key, uint64_t ttl_ms) {
  return ttl_ms - ttl_of(cache, key) < MINUTE;
}

CACHE_TEST(every_kind_of_put_gives_its_entry_a_time_to_live) {
  pagemem_batch *batch;
  pagemem_transaction *transaction;
  pagemem_lock *lock;
  CHECK_OK(pagemem_batch_new(region, &batch));
  CHECK_OK(pagemem_transaction_new(region, &transaction));
  CHECK_OK(pagemem_lock_acquire(cache, "4", 1, 0, &lock));
  CHECK_OK(pagemem_batch_put_ttl(batch, cache, "2", 1, "2", 1, 2 * HOUR));
  CHECK_OK(pagemem_transaction_put_ttl(transaction, cache, "3", 1, "3", 1, 3 * HOUR));
  CHECK_OK(pagemem_region_advance_clock(region, 10 * HOUR));
  CHECK_OK(pagemem_cache_put_ttl(cache, "1", 1, "1", 1, HOUR));
  CHECK_OK(pagemem_batch_commit(batch));
  CHECK_OK(pagemem_transaction_commit(transaction));
  CHECK_OK(pagemem_lock_put_ttl(lock, "4", 1, 4 * HOUR));
  CHECK_OK(pagemem_batch_free(batch));
  CHECK_OK(pagemem_transaction_free(transaction));
  CHECK_OK(pagemem_lock_release(lock));
  for (char key[] = "1"; key[0] <= '4'; key[0]++) {
    CHECK(holds_text(cache, key, key) && has_left(cache, key, HOUR));
    CHECK_OK(pagemem_region_advance_clock(region, HOUR));
    CHECK(lacks(cache, key));
  }
}

CACHE_TEST(a_time_to_live_is_read_changed_and_removed) {
  uint64_t ttl_ms = 7;
  CHECK_OK(pagemem_cache_put_ttl(cache, "key", 3, "value", 5, 0));
  CHECK_STATUS(pagemem_cache_get_ttl(cache, "key", 3, &ttl_ms), PAGEMEM_NOT_FOUND);
  CHECK_STATUS(pagemem_cache_set_ttl(cache, "key", 3, HOUR), PAGEMEM_NOT_FOUND);
  CHECK_STATUS(pagemem_cache_remove_ttl(cache, "key", 3), PAGEMEM_NOT_FOUND);
  CHECK_EQUAL(ttl_ms, 7);

  CHECK_OK(pagemem_cache_put_ttl(cache, "key", 3, "value", 5, INT64_MAX));
  CHECK_EQUAL(ttl_of(cache, "key"), PAGEMEM_NEVER);
  CHECK_OK(pagemem_cache_set_ttl(cache, "key", 3, HOUR));
  CHECK(has_left(cache, "key", HOUR));
  CHECK_OK(pagemem_cache_remove_ttl(cache, "key", 3));
  CHECK_OK(pagemem_region_advance_clock(region, 2 * HOUR));
  CHECK_REFUSED(pagemem_region_advance_clock(region, PAGEMEM_NEVER), "clock");
  CHECK(holds_text(cache, "key", "value") && ttl_of(cache, "key") == PAGEMEM_NEVER);
}

TEST(a_cache_and_its_entries_keep_their_times_across_a_restart) {
  struct store store = open_store("max_size=4MiB path=data", "ttl=2h");
  CHECK_OK(put_text(store.cache, "early", ""));
  CHECK_OK(pagemem_region_advance_clock(store.region, HOUR));
  close_store(store);
  store = open_store("max_size=4MiB path=data", "");
  CHECK_OK(put_text(store.cache, "late", ""));
  CHECK(has_left(store.cache, "early", HOUR) && has_left(store.cache, "late", 2 * HOUR));
  close_store(store);
}

TEST(a_full_region_evicts_and_counts_but_spares_a_locked_entry) {
  enum { ENTRIES = 100 * 1000 };
  const char *const options[] = {"max_size=4MiB eviction=random-lru",
                                 "max_size=4MiB eviction=random-2-lru"};
  for (size_t i = 0; i < COUNT_OF(options); i++) {
    const struct store store = open_store(options[i], i == 0 ? "order=key" : "order=hash");
    pagemem_lock *lock;
    CHECK_OK(pagemem_lock_acquire(store.cache, "locked", 6, 0, &lock));
    CHECK_OK(pagemem_lock_put(lock, "value", 5));
    put_entries(store.cache, 0, ENTRIES);
    CHECK(holds_text(store.cache, "locked", "value"));
    CHECK_AT_MOST(count_of(store.cache), ENTRIES / 2);
    CHECK_EQUAL(count_of(store.cache) + metric_of(store.region, "entries_evicted"), ENTRIES + 1);
    CHECK_OK(pagemem_lock_release(lock));
    close_store(store);
  }
}
