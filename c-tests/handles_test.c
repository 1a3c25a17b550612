// No mistake with a handle or a pointer crashes the caller.

#include "support/handle_set.h"

static void check_every_call_refuses(enum kind kind, void *handle, const struct handle_set *valid) {
  check_handle_is_ended(kind, handle, valid);
  CHECK_STATUS(close_handle(kind, handle), PAGEMEM_INVALID_HANDLE);
}

TEST(a_null_or_made_up_handle_is_invalid) {
  const struct handle_set set = open_handle_set("max_size=4MiB");
  int on_the_stack;
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  void *const made_up[] = {NULL, &on_the_stack, (void *)1, (void *)UINTPTR_MAX};
  for (enum kind kind = 0; kind < KINDS; kind++)
    for (size_t i = 0; i < COUNT_OF(made_up); i++)
      check_every_call_refuses(kind, made_up[i], &set);
  close_handle_set(&set);
}

TEST(a_handle_of_the_wrong_kind_is_invalid_and_stays_open) {
  const struct handle_set set = open_handle_set("max_size=4MiB");
  for (enum kind expected = 0; expected < KINDS; expected++)
    for (enum kind given = 0; given < KINDS; given++)
      if (given != expected)
        check_every_call_refuses(expected, set.handles[given], &set);
  close_handle_set(&set);
}

TEST(a_closed_handle_stays_invalid_however_many_are_opened_after_it) {
  const struct handle_set closed = open_handle_set("max_size=4MiB");
  close_handle_set(&closed);
  for (int round = 0; round < 300; round++) {
    const struct handle_set set = open_handle_set("max_size=4MiB");
    for (enum kind kind = 0; kind < KINDS; kind++)
      check_every_call_refuses(kind, closed.handles[kind], &set);
    close_handle_set(&set);
  }
}

TEST(closing_a_region_ends_all_that_came_from_it) {
  const struct handle_set other = open_handle_set("max_size=4MiB");
  const struct handle_set set = open_handle_set("max_size=4MiB path=data");
  CHECK_OK(close_handle(REGION, set.handles[REGION]));
  for (enum kind kind = CACHE; kind <= TRANSACTION; kind++) {
    check_handle_is_ended(kind, set.handles[kind], &other);
    CHECK_OK(close_handle(kind, set.handles[kind]));
  }
  CHECK_OK(close_handle(LISTENER, set.handles[LISTENER]));
  CHECK_OK(close_handle(OPTIONS, set.handles[OPTIONS]));
  close_handle_set(&other);
}

TEST(what_came_from_a_cache_outlives_its_handle) {
  const struct handle_set set = open_handle_set("max_size=4MiB");
  CHECK_OK(close_handle(CACHE, set.handles[CACHE]));
  CHECK_KEYS(set.handles[CURSOR], "stored,");
  CHECK_OK(pagemem_batch_commit(set.handles[BATCH]));
  CHECK_OK(pagemem_lock_put(set.handles[LOCK], "value", 5));
  CHECK_OK(pagemem_transaction_commit(set.handles[TRANSACTION]));

  pagemem_cache *cache = open_cache(set.handles[REGION], "test", "");
  CHECK(holds_text(cache, "pending", "value") && holds_text(cache, "locked", "value"));
  close_store((struct store){set.handles[REGION], cache});
  for (enum kind kind = BATCH; kind < KINDS; kind++)
    CHECK_OK(close_handle(kind, set.handles[kind]));
  CHECK_OK(close_handle(OPTIONS, set.handles[OPTIONS]));
}

static void close_twice(const struct handle_set *set, enum kind kind) {
  CHECK_OK(close_handle(kind, set->handles[kind]));
  CHECK_STATUS(close_handle(kind, set->handles[kind]), PAGEMEM_INVALID_HANDLE);
}

// Only the region and the cache have others that depend on them. So each other kind is closed
// before, between or after these two, as its digit of `order` in base 3 says.
static void close_in_order(const struct handle_set *set, int order, bool region_first) {
  for (int stage = 0; stage < 3; stage++) {
    int digits = order;
    for (enum kind kind = CURSOR; kind < KINDS; kind++, digits /= 3)
      if (digits % 3 == stage)
        close_twice(set, kind);
    close_twice(set, stage == 2 ? OPTIONS : (stage == 0) == region_first ? REGION : CACHE);
  }
}

TEST(handles_close_in_every_order_and_only_once) {
  const char *const options[] = {"max_size=4MiB", "max_size=4MiB path=data"};
  int orders = 1;
  for (enum kind kind = CURSOR; kind < KINDS; kind++)
    orders *= 3;
  for (size_t i = 0; i < COUNT_OF(options); i++) {
    for (int order = 0; order < 2 * orders; order++) {
      const struct handle_set set = open_handle_set(options[i]);
      close_in_order(&set, order / 2, order % 2 == 0);
    }
  }
}

#define CHECK_NULL_REFUSED(call) CHECK_REFUSED(call, "null")

TEST(a_null_pointer_where_one_is_needed_is_refused) {
  const struct handle_set set = open_handle_set("max_size=4MiB");
  pagemem_region *region = set.handles[REGION];
  pagemem_cache *cache = set.handles[CACHE];
  pagemem_batch *batch = set.handles[BATCH];
  pagemem_cache *opened;
  pagemem_cursor *cursor;
  const pagemem_bytes key = text("stored");
  const pagemem_bytes broken = {NULL, 1};
  pagemem_bytes value;
  pagemem_status status;
  uint64_t number;
  size_t len;

  CHECK_NULL_REFUSED(pagemem_options_new(NULL));
  CHECK_NULL_REFUSED(pagemem_options_set(set.handles[OPTIONS], NULL, "4MiB"));
  CHECK_NULL_REFUSED(pagemem_options_set(set.handles[OPTIONS], "max_size", NULL));
  CHECK_NULL_REFUSED(pagemem_region_open(NULL, NULL));
  CHECK_NULL_REFUSED(pagemem_region_metric(region, NULL, &number));
  CHECK_NULL_REFUSED(pagemem_region_metric(region, "pages_used", NULL));
  CHECK_NULL_REFUSED(pagemem_region_list_caches(region, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_open(region, NULL, NULL, &opened));
  CHECK_NULL_REFUSED(pagemem_cache_open(region, "new", NULL, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_drop(region, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_put(cache, NULL, 1, "v", 1));
  CHECK_NULL_REFUSED(pagemem_cache_put(cache, "k", 1, NULL, 1));
  CHECK_NULL_REFUSED(pagemem_cache_get(cache, NULL, 1, NULL, 0, &len));
  CHECK_NULL_REFUSED(pagemem_cache_get(cache, key.data, key.len, NULL, 100, &len));
  CHECK_NULL_REFUSED(pagemem_cache_get(cache, key.data, key.len, NULL, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_get_many(cache, NULL, 1, NULL, 0, &value, &status));
  CHECK_NULL_REFUSED(pagemem_cache_get_many(cache, &broken, 1, NULL, 0, &value, &status));
  CHECK_NULL_REFUSED(pagemem_cache_get_many(cache, &key, 1, NULL, 100, &value, &status));
  CHECK_NULL_REFUSED(pagemem_cache_get_many(cache, &key, 1, NULL, 0, NULL, &status));
  CHECK_NULL_REFUSED(pagemem_cache_get_many(cache, &key, 1, NULL, 0, &value, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_remove(cache, NULL, 1));
  CHECK_NULL_REFUSED(pagemem_cache_count(cache, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_put_ttl(cache, "k", 1, NULL, 1, 1000));
  CHECK_NULL_REFUSED(pagemem_cache_get_ttl(cache, key.data, key.len, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_set_ttl(cache, NULL, 1, 1000));
  CHECK_NULL_REFUSED(pagemem_listener_lost(set.handles[LISTENER], NULL));
  CHECK_NULL_REFUSED(pagemem_cursor_open(cache, &broken, NULL, 0, &cursor));
  CHECK_NULL_REFUSED(pagemem_cursor_open(cache, NULL, &broken, 0, &cursor));
  CHECK_NULL_REFUSED(pagemem_cursor_open(cache, NULL, NULL, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_cursor_open_prefix(cache, NULL, 1, 0, &cursor));
  CHECK_NULL_REFUSED(pagemem_cursor_open_prefix(cache, "k", 1, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_batch_new(region, NULL));
  CHECK_NULL_REFUSED(pagemem_batch_put(batch, cache, NULL, 1, "v", 1));
  CHECK_NULL_REFUSED(pagemem_batch_put(batch, cache, "k", 1, NULL, 1));
  CHECK_NULL_REFUSED(pagemem_batch_remove(batch, cache, NULL, 1));

  CHECK_OK(pagemem_region_list_caches(region, &cursor));
  CHECK_KEYS(cursor, "test,");
  CHECK_EQUAL(count_of(cache), 1);
  close_handle_set(&set);
}

TEST(a_null_pointer_is_refused_by_atomic_writes_locks_and_transactions) {
  const struct handle_set set = open_handle_set("max_size=4MiB");
  pagemem_cache *cache = set.handles[CACHE];
  pagemem_transaction *transaction = set.handles[TRANSACTION];
  const pagemem_bytes broken = {NULL, 1};
  pagemem_lock *lock;
  uint64_t number;
  size_t len;
  bool done;

  CHECK_NULL_REFUSED(pagemem_cache_put_if_absent(cache, NULL, 1, "v", 1, &done));
  CHECK_NULL_REFUSED(pagemem_cache_put_if_absent(cache, "k", 1, NULL, 1, &done));
  CHECK_NULL_REFUSED(pagemem_cache_put_if_absent(cache, "k", 1, "v", 1, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_compare_and_swap(cache, "k", 1, &broken, NULL, &done));
  CHECK_NULL_REFUSED(pagemem_cache_compare_and_swap(cache, "k", 1, NULL, &broken, &done));
  CHECK_NULL_REFUSED(pagemem_cache_compare_and_swap(cache, "k", 1, NULL, NULL, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_get_and_put(cache, "k", 1, "v", 1, NULL, 100, &len));
  CHECK_NULL_REFUSED(pagemem_cache_get_and_put(cache, "k", 1, "v", 1, NULL, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_get_and_remove(cache, "stored", 6, NULL, 100, &len));
  CHECK_NULL_REFUSED(pagemem_cache_get_and_remove(cache, "stored", 6, NULL, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_update(cache, "k", 1, NULL, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_remove_range(cache, &broken, NULL, 0, &number));
  CHECK_NULL_REFUSED(pagemem_cache_remove_range(cache, NULL, NULL, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_cache_remove_prefix(cache, NULL, 1, &number));
  CHECK_NULL_REFUSED(pagemem_cache_remove_prefix(cache, "s", 1, NULL));
  CHECK_NULL_REFUSED(pagemem_lock_acquire(cache, NULL, 1, 0, &lock));
  CHECK_NULL_REFUSED(pagemem_lock_acquire(cache, "k", 1, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_lock_put(set.handles[LOCK], NULL, 1));
  CHECK_NULL_REFUSED(pagemem_transaction_new(set.handles[REGION], NULL));
  CHECK_NULL_REFUSED(pagemem_transaction_get(transaction, cache, "k", 1, NULL, 100, &len));
  CHECK_NULL_REFUSED(pagemem_transaction_get(transaction, cache, "k", 1, NULL, 0, NULL));
  CHECK_NULL_REFUSED(pagemem_transaction_put(transaction, cache, "k", 1, NULL, 1));
  CHECK_NULL_REFUSED(pagemem_transaction_remove(transaction, cache, NULL, 1));
  CHECK_NULL_REFUSED(pagemem_transaction_lock(transaction, cache, NULL, 1, 0));

  CHECK_OK(pagemem_lock_acquire(cache, "k", 1, 0, &lock));
  CHECK_OK(pagemem_lock_release(lock));
  CHECK_EQUAL(count_of(cache), 1);
  close_handle_set(&set);
}

// A negative length converted to size_t is the usual source.
TEST(an_absurd_length_is_refused_before_any_byte_is_read) {
  const struct handle_set set = open_handle_set("max_size=4MiB");
  pagemem_cache *cache = set.handles[CACHE];
  pagemem_batch *batch = set.handles[BATCH];
  const size_t lens[] = {SIZE_MAX, SIZE_MAX / 2, UINT32_MAX};
  for (size_t i = 0; i < COUNT_OF(lens); i++) {
    const pagemem_bytes key = {(const uint8_t *)"k", lens[i]};
    const pagemem_status refused = PAGEMEM_INVALID_ARGUMENT;
    pagemem_bytes value;
    pagemem_status status;
    pagemem_cursor *cursor;
    CHECK_STATUS(pagemem_cache_put(cache, "k", lens[i], "v", 1), refused);
    CHECK_STATUS(pagemem_cache_put(cache, "k", 1, "v", lens[i]), refused);
    CHECK_STATUS(pagemem_cache_get(cache, "k", lens[i], NULL, 0, &value.len), refused);
    CHECK_STATUS(pagemem_cache_get_many(cache, &key, 1, NULL, 0, &value, &status), refused);
    CHECK_STATUS(pagemem_cache_remove(cache, "k", lens[i]), refused);
    CHECK_STATUS(pagemem_cursor_open(cache, &key, NULL, 0, &cursor), refused);
    CHECK_STATUS(pagemem_cursor_open(cache, NULL, &key, 0, &cursor), refused);
    CHECK_STATUS(pagemem_cursor_open_prefix(cache, "k", lens[i], 0, &cursor), refused);
    CHECK_STATUS(pagemem_batch_put(batch, cache, "k", lens[i], "v", 1), refused);
    CHECK_STATUS(pagemem_batch_put(batch, cache, "k", 1, "v", lens[i]), refused);
    CHECK_STATUS(pagemem_batch_remove(batch, cache, "k", lens[i]), refused);
    CHECK_STATUS(pagemem_cache_compare_and_swap(cache, "k", 1, &key, NULL, &(bool){0}), refused);
    CHECK_STATUS(pagemem_cache_get_and_put(cache, "k", 1, "v", lens[i], NULL, 0, &value.len),
                 refused);
    CHECK_STATUS(pagemem_lock_put(set.handles[LOCK], "v", lens[i]), refused);
    CHECK_STATUS(pagemem_transaction_put(set.handles[TRANSACTION], cache, "k", 1, "v", lens[i]),
                 refused);
  }
  close_handle_set(&set);
}
