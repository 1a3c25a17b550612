// Times to live, and eviction.

#include "support/fixtures.h"

#include <string.h>

// No test runs for as long as a minute, so only advancing the clock makes an entry expire.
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

static pagemem_change put_new(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  (void)context;
  (void)old;
  *value = (pagemem_bytes){(const uint8_t *)"new", 3};
  return PAGEMEM_CHANGE_PUT;
}

static void check_time_left_after_modifying(const char *cache_options, uint64_t left_ms) {
  const struct store store = open_store("max_size=4MiB", cache_options);
  const pagemem_bytes from = {(const uint8_t *)"old", 3};
  const pagemem_bytes to = {(const uint8_t *)"new", 3};
  bool swapped = false;
  CHECK_OK(pagemem_cache_put_ttl(store.cache, "swapped", 7, "old", 3, 3 * HOUR));
  CHECK_OK(pagemem_cache_put_ttl(store.cache, "updated", 7, "old", 3, 3 * HOUR));
  CHECK_OK(pagemem_region_advance_clock(store.region, HOUR));
  CHECK_OK(pagemem_cache_compare_and_swap(store.cache, "swapped", 7, &from, &to, &swapped));
  CHECK_OK(pagemem_cache_update(store.cache, "updated", 7, put_new, NULL));
  CHECK(has_left(store.cache, "swapped", left_ms) && has_left(store.cache, "updated", left_ms));
  CHECK(holds_text(store.cache, "swapped", "new") && holds_text(store.cache, "updated", "new"));
  close_store(store);
}

TEST(a_modified_entry_keeps_its_deadline_unless_its_cache_renews_it) {
  check_time_left_after_modifying("", 2 * HOUR);
  check_time_left_after_modifying("ttl=9h ttl_from=create", 2 * HOUR);
  check_time_left_after_modifying("ttl=9h", 3 * HOUR);
  check_time_left_after_modifying("ttl_from=access", 3 * HOUR);
}

CACHE_TEST(each_atomic_call_can_name_a_time_to_live) {
  const pagemem_bytes from = {(const uint8_t *)"old", 3};
  const pagemem_bytes to = {(const uint8_t *)"two", 3};
  bool is_done = false;
  char old[8];
  size_t old_len = 0;
  CHECK_OK(pagemem_cache_put_if_absent_ttl(cache, "k", 1, "old", 3, HOUR, &is_done));
  CHECK(is_done && has_left(cache, "k", HOUR));
  CHECK_OK(pagemem_cache_put_if_absent_ttl(cache, "k", 1, "not", 3, 9 * HOUR, &is_done));
  CHECK(!is_done && has_left(cache, "k", HOUR));
  CHECK_OK(pagemem_cache_compare_and_swap_ttl(cache, "k", 1, &from, &to, 2 * HOUR, &is_done));
  CHECK(is_done && has_left(cache, "k", 2 * HOUR));
  CHECK_OK(
      pagemem_cache_get_and_put_ttl(cache, "k", 1, "3", 1, 3 * HOUR, old, sizeof old, &old_len));
  CHECK(old_len == 3 && memcmp(old, "two", 3) == 0 && has_left(cache, "k", 3 * HOUR));
  CHECK_OK(pagemem_cache_update_ttl(cache, "k", 1, PAGEMEM_NEVER, put_new, NULL));
  CHECK(holds_text(cache, "k", "new") && ttl_of(cache, "k") == PAGEMEM_NEVER);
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
