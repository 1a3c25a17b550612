// Writes that depend on what they find, and the removal of a range.

#include "support/fixtures.h"
#include "support/process.h"

#include <sched.h>
#include <string.h>

static bool swaps(pagemem_cache *cache, const char *expected, const char *value) {
  const pagemem_bytes from = text(expected ? expected : "");
  const pagemem_bytes to = text(value ? value : "");
  bool swapped = false;
  CHECK_OK(pagemem_cache_compare_and_swap(cache, "key", 3, expected ? &from : NULL,
                                          value ? &to : NULL, &swapped));
  return swapped;
}

CACHE_TEST(a_conditional_write_tells_an_absent_entry_from_an_empty_one) {
  bool stored = false;
  CHECK(!swaps(cache, "", "first") && lacks(cache, "key"));
  CHECK_OK(pagemem_cache_put_if_absent(cache, "key", 3, NULL, 0, &stored));
  CHECK(stored);
  CHECK_OK(pagemem_cache_put_if_absent(cache, "key", 3, "other", 5, &stored));
  CHECK(!stored && !swaps(cache, NULL, "other") && holds_text(cache, "key", ""));
  CHECK(swaps(cache, "", "first") && !swaps(cache, "firs", NULL));
  CHECK(swaps(cache, "first", NULL) && lacks(cache, "key"));
  CHECK(swaps(cache, NULL, "last") && holds_text(cache, "key", "last"));
}

CACHE_TEST(an_exchange_happens_only_if_the_old_value_can_be_handed_over) {
  char old[5];
  size_t len = 99;
  CHECK_STATUS(pagemem_cache_get_and_put(cache, "key", 3, "first", 5, old, 5, &len),
               PAGEMEM_NOT_FOUND);
  CHECK_EQUAL(len, 99);
  CHECK_STATUS(pagemem_cache_get_and_put(cache, "key", 3, "next", 4, old, 4, &len),
               PAGEMEM_BUFFER_TOO_SMALL);
  CHECK_STATUS(pagemem_cache_get_and_remove(cache, "key", 3, old, 4, &len),
               PAGEMEM_BUFFER_TOO_SMALL);
  CHECK(len == 5 && holds_text(cache, "key", "first"));

  memcpy(old, "keyab", sizeof old);
  CHECK_OK(pagemem_cache_get_and_put(cache, old, 3, old + 3, 2, old, sizeof old, &len));
  CHECK(len == 5 && memcmp(old, "first", 5) == 0);
  CHECK_OK(pagemem_cache_get_and_remove(cache, "key", 3, old, sizeof old, &len));
  CHECK(len == 2 && memcmp(old, "ab", 2) == 0);
  CHECK_STATUS(pagemem_cache_get_and_remove(cache, "key", 3, NULL, 0, &len), PAGEMEM_NOT_FOUND);
}

// Makes "ab" of nothing, and otherwise takes the first byte off, or the entry if it is empty.
static pagemem_change shorten(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  (void)context;
  if (old != NULL && old->len == 0)
    return PAGEMEM_CHANGE_REMOVE;
  *value = old == NULL ? text("ab") : (pagemem_bytes){old->data + 1, old->len - 1};
  return PAGEMEM_CHANGE_PUT;
}

struct answer {
  pagemem_change change;
  pagemem_bytes value;
};

static pagemem_change answer(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  (void)old;
  const struct answer *given = context;
  *value = given->value;
  return given->change;
}

CACHE_TEST(an_update_sees_the_old_value_or_none_and_puts_removes_or_keeps) {
  const char *const values[] = {"ab", "b", ""};
  for (size_t i = 0; i < COUNT_OF(values); i++) {
    CHECK_OK(pagemem_cache_update(cache, "key", 3, shorten, NULL));
    CHECK_OK(pagemem_cache_update(cache, "key", 3, answer,
                                  &(struct answer){PAGEMEM_CHANGE_KEEP, text("ignored")}));
    CHECK(holds_text(cache, "key", values[i]));
  }
  CHECK_OK(pagemem_cache_update(cache, "key", 3, shorten, NULL));
  CHECK(lacks(cache, "key"));
}

TEST(a_bad_answer_of_an_update_is_refused_and_changes_nothing) {
  const struct store store = open_store("max_size=4MiB", "");
  struct answer unknown = {7, text("new")};
  struct answer null = {PAGEMEM_CHANGE_PUT, {NULL, 1}};
  struct answer huge = {PAGEMEM_CHANGE_PUT, {(const uint8_t *)"new", SIZE_MAX}};
  CHECK_OK(put_text(store.cache, "key", "old"));
  CHECK_REFUSED(pagemem_cache_update(store.cache, "key", 3, answer, &unknown), "answered 7");
  CHECK_REFUSED(pagemem_cache_update(store.cache, "key", 3, answer, &null), "null");
  CHECK_REFUSED(pagemem_cache_update(store.cache, "key", 3, answer, &huge), "limit");
  CHECK(holds_text(store.cache, "key", "old"));
  close_store(store);
}

static pagemem_change interfere(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  const struct store *store = context;
  CHECK_OK(put_text(store->cache, "key", "inner"));
  CHECK_OK(pagemem_region_checkpoint(store->region));
  return shorten(NULL, old, value);
}

CACHE_TEST(an_update_may_use_the_region_and_runs_again_if_its_entry_changed) {
  CHECK_OK(pagemem_cache_update(cache, "key", 3, interfere, &(struct store){region, cache}));
  CHECK(holds_text(cache, "key", "nner"));
}

static pagemem_change close_all(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  close_store(*(struct store *)context);
  return shorten(NULL, old, value);
}

TEST(an_update_may_close_its_own_cache_and_region) {
  struct store store = open_store("max_size=4MiB path=data", "");
  CHECK_ERROR(pagemem_cache_update(store.cache, "key", 3, close_all, &store),
              PAGEMEM_INVALID_HANDLE, "closed");
  store = open_store("max_size=4MiB path=data", "");
  CHECK(lacks(store.cache, "key"));
  close_store(store);
}

enum { THREADS = 4, INCREMENTS = 500 };

static pagemem_change increment(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  uint32_t *number = context;
  *number = 0;
  if (old != NULL)
    memcpy(number, old->data, sizeof *number);
  ++*number;
  sched_yield();
  *value = (pagemem_bytes){context, sizeof *number};
  return PAGEMEM_CHANGE_PUT;
}

static void *count_up(void *cache) {
  uint32_t number;
  for (int i = 0; i < INCREMENTS; i++)
    CHECK_OK(pagemem_cache_update(cache, "count", 5, increment, &number));
  return NULL;
}

TEST(updates_on_many_threads_lose_nothing) {
  const struct store store = open_store("max_size=4MiB", "");
  pthread_t threads[THREADS];
  for (int i = 0; i < THREADS; i++)
    threads[i] = start_thread(count_up, store.cache);
  for (int i = 0; i < THREADS; i++)
    join_thread(threads[i]);
  const uint32_t all = THREADS * INCREMENTS;
  CHECK(holds(store.cache, text("count"), (pagemem_bytes){(const uint8_t *)&all, sizeof all}));
  close_store(store);
}

ORDERED_CACHE_TEST(removing_a_range_takes_its_keys_and_no_others) {
  const struct entry first = entry_of(100);
  const struct entry last = entry_of(900);
  const pagemem_bytes lower = text(first.key);
  const pagemem_bytes upper = text(last.key);
  uint64_t removed = 0;
  put_entries(cache, 0, 1000);
  CHECK_REFUSED(pagemem_cache_remove_range(cache, &lower, &upper, 8, &removed), "flags");
  CHECK_OK(
      pagemem_cache_remove_range(cache, &lower, &upper, PAGEMEM_SCAN_LOWER_INCLUSIVE, &removed));
  CHECK_EQUAL(removed, 800);
  CHECK(holds_entries(cache, 900, 1000));
  CHECK_OK(pagemem_cache_remove_prefix(cache, last.key, ENTRY_KEY_LEN - 2, &removed));
  CHECK_EQUAL(removed, 100);
  CHECK(holds_exactly(cache, 100));
}
