#include "handle_set.h"

#define CHECK_INVALID(call) CHECK_STATUS(call, PAGEMEM_INVALID_HANDLE)

struct handle_set open_handle_set(const char *region_options) {
  const struct store store = open_store(region_options, "order=key");
  pagemem_options *options;
  pagemem_cursor *cursor;
  pagemem_batch *batch;
  pagemem_lock *lock;
  pagemem_transaction *transaction;
  pagemem_listener *listener;
  CHECK_OK(put_text(store.cache, "stored", "value"));
  CHECK_OK(pagemem_options_new(&options));
  CHECK_OK(pagemem_cursor_open(store.cache, NULL, NULL, 0, &cursor));
  CHECK_OK(pagemem_batch_new(store.region, &batch));
  CHECK_OK(pagemem_batch_put(batch, store.cache, "pending", 7, "value", 5));
  CHECK_OK(pagemem_lock_acquire(store.cache, "locked", 6, 0, &lock));
  CHECK_OK(pagemem_transaction_new(store.region, &transaction));
  CHECK_OK(pagemem_transaction_lock(transaction, store.cache, "read", 4, 0));
  CHECK_OK(pagemem_listener_open(store.cache, 0, ignore_event, NULL, NULL, &listener));
  return (struct handle_set){
      {options, store.region, store.cache, cursor, batch, lock, transaction, listener}};
}

void close_handle_set(const struct handle_set *set) {
  CHECK_OK(pagemem_region_verify(set->handles[REGION]));
  for (enum kind kind = 0; kind < KINDS; kind++)
    CHECK_OK(close_handle(kind, set->handles[kind]));
}

pagemem_status close_handle(enum kind kind, void *handle) {
  switch (kind) {
  case OPTIONS:
    return pagemem_options_free(handle);
  case REGION:
    return pagemem_region_close(handle);
  case CACHE:
    return pagemem_cache_close(handle);
  case CURSOR:
    return pagemem_cursor_close(handle);
  case BATCH:
    return pagemem_batch_free(handle);
  case LOCK:
    return pagemem_lock_release(handle);
  case LISTENER:
    return pagemem_listener_close(handle);
  default:
    return pagemem_transaction_free(handle);
  }
}

static void check_options_are_ended(pagemem_options *options, pagemem_region *valid_region) {
  pagemem_region *region;
  pagemem_cache *cache;
  CHECK_INVALID(pagemem_options_set(options, "max_size", "4MiB"));
  // To the open calls, null means the defaults.
  if (options != NULL) {
    CHECK_INVALID(pagemem_region_open(options, &region));
    CHECK_INVALID(pagemem_cache_open(valid_region, "test", options, &cache));
  }
}

static void check_region_is_ended(pagemem_region *region) {
  uint64_t metric;
  pagemem_cache *cache;
  pagemem_cursor *cursor;
  pagemem_batch *batch;
  pagemem_transaction *transaction;
  CHECK_INVALID(pagemem_region_sync(region));
  CHECK_INVALID(pagemem_region_checkpoint(region));
  CHECK_INVALID(pagemem_region_verify(region));
  CHECK_INVALID(pagemem_region_backup(region, "backup"));
  CHECK_INVALID(pagemem_region_compact(region));
  CHECK_INVALID(pagemem_metrics_to_prometheus(&region, NULL, 1, NULL, 0, &(size_t){0}));
  CHECK_INVALID(pagemem_region_advance_clock(region, 1));
  CHECK_INVALID(pagemem_region_metric(region, "pages_used", &metric));
  CHECK_INVALID(pagemem_region_list_caches(region, &cursor));
  CHECK_INVALID(pagemem_cache_open(region, "test", NULL, &cache));
  CHECK_INVALID(pagemem_cache_drop(region, "test"));
  CHECK_INVALID(pagemem_batch_new(region, &batch));
  CHECK_INVALID(pagemem_transaction_new(region, &transaction));
}

static pagemem_change never_asked(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  (void)context, (void)old, (void)value;
  fail(SITE("an update's function"), "was called");
}

static void check_atomic_writes_are_ended(pagemem_cache *cache) {
  bool done;
  size_t len;
  uint64_t removed;
  pagemem_lock *lock;
  CHECK_INVALID(pagemem_cache_put_if_absent(cache, "k", 1, "v", 1, &done));
  CHECK_INVALID(pagemem_cache_compare_and_swap(cache, "k", 1, NULL, NULL, &done));
  CHECK_INVALID(pagemem_cache_get_and_put(cache, "k", 1, "v", 1, NULL, 0, &len));
  CHECK_INVALID(pagemem_cache_get_and_remove(cache, "k", 1, NULL, 0, &len));
  CHECK_INVALID(pagemem_cache_update(cache, "k", 1, never_asked, NULL));
  CHECK_INVALID(pagemem_cache_remove_range(cache, NULL, NULL, 0, &removed));
  CHECK_INVALID(pagemem_cache_remove_prefix(cache, "k", 1, &removed));
  CHECK_INVALID(pagemem_lock_acquire(cache, "k", 1, 0, &lock));
}

static void check_indexes_are_ended(pagemem_cache *cache) {
  pagemem_cursor *cursor;
  CHECK_INVALID(pagemem_cache_list_columns(cache, &cursor));
  CHECK_INVALID(pagemem_cache_add_column(cache, "age int32 null"));
  CHECK_INVALID(pagemem_cache_list_indexes(cache, &cursor));
  CHECK_INVALID(pagemem_cache_create_index(cache, "by_age", "age"));
  CHECK_INVALID(pagemem_cache_drop_index(cache, "by_age"));
  CHECK_INVALID(pagemem_cursor_open_index(cache, "by_age", NULL, NULL, 0, NULL, 0, &cursor));
}

// One of the two is ended.
static void check_transaction_refuses(pagemem_transaction *transaction, pagemem_cache *cache) {
  size_t len;
  CHECK_INVALID(pagemem_transaction_get(transaction, cache, "k", 1, NULL, 0, &len));
  CHECK_INVALID(pagemem_transaction_put(transaction, cache, "k", 1, "v", 1));
  CHECK_INVALID(pagemem_transaction_put_ttl(transaction, cache, "k", 1, "v", 1, 1000));
  CHECK_INVALID(pagemem_transaction_remove(transaction, cache, "k", 1));
  CHECK_INVALID(pagemem_transaction_lock(transaction, cache, "k", 1, 0));
}

static void check_cache_is_ended(pagemem_cache *cache, pagemem_batch *valid_batch) {
  const pagemem_bytes key = text("stored");
  pagemem_bytes value;
  pagemem_status status;
  pagemem_cursor *cursor;
  uint64_t count;
  CHECK_INVALID(pagemem_cache_put(cache, "k", 1, "v", 1));
  CHECK_INVALID(pagemem_cache_put_ttl(cache, "k", 1, "v", 1, 1000));
  CHECK_INVALID(pagemem_cache_get_ttl(cache, key.data, key.len, &count));
  CHECK_INVALID(pagemem_cache_set_ttl(cache, key.data, key.len, 1000));
  CHECK_INVALID(pagemem_cache_remove_ttl(cache, key.data, key.len));
  CHECK_INVALID(
      pagemem_listener_open(cache, 0, ignore_event, NULL, NULL, &(pagemem_listener *){NULL}));
  CHECK_INVALID(pagemem_cache_get(cache, key.data, key.len, NULL, 0, &value.len));
  CHECK_INVALID(pagemem_cache_get_many(cache, &key, 1, NULL, 0, &value, &status));
  CHECK_INVALID(pagemem_cache_remove(cache, key.data, key.len));
  CHECK_INVALID(pagemem_cache_count(cache, &count));
  CHECK_INVALID(pagemem_cache_clear(cache));
  CHECK_INVALID(pagemem_cache_warm_up(cache, &count));
  CHECK_INVALID(pagemem_cache_metric(cache, "hits", &count));
  CHECK_INVALID(pagemem_cursor_open(cache, NULL, NULL, 0, &cursor));
  CHECK_INVALID(pagemem_cursor_open_prefix(cache, "k", 1, 0, &cursor));
  CHECK_INVALID(pagemem_batch_put(valid_batch, cache, "k", 1, "v", 1));
  CHECK_INVALID(pagemem_batch_remove(valid_batch, cache, "k", 1));
}

static void check_batch_is_ended(pagemem_batch *batch, pagemem_cache *valid_cache) {
  CHECK_INVALID(pagemem_batch_put(batch, valid_cache, "k", 1, "v", 1));
  CHECK_INVALID(pagemem_batch_remove(batch, valid_cache, "k", 1));
  CHECK_INVALID(pagemem_batch_put_ttl(batch, valid_cache, "k", 1, "v", 1, 1000));
  CHECK_INVALID(pagemem_batch_commit(batch));
  CHECK_INVALID(pagemem_batch_clear(batch));
}

void check_handle_is_ended(enum kind kind, void *handle, const struct handle_set *valid) {
  pagemem_bytes key;
  pagemem_bytes value;
  switch (kind) {
  case OPTIONS:
    check_options_are_ended(handle, valid->handles[REGION]);
    break;
  case REGION:
    check_region_is_ended(handle);
    break;
  case CACHE:
    check_cache_is_ended(handle, valid->handles[BATCH]);
    check_atomic_writes_are_ended(handle);
    check_indexes_are_ended(handle);
    check_transaction_refuses(valid->handles[TRANSACTION], handle);
    break;
  case CURSOR:
    CHECK_INVALID(pagemem_cursor_next(handle, &key, &value));
    break;
  case BATCH:
    check_batch_is_ended(handle, valid->handles[CACHE]);
    break;
  case LOCK:
    CHECK_INVALID(pagemem_lock_put(handle, "v", 1));
    CHECK_INVALID(pagemem_lock_put_ttl(handle, "v", 1, 1000));
    CHECK_INVALID(pagemem_lock_remove(handle));
    break;
  case LISTENER:
    CHECK_INVALID(pagemem_listener_lost(handle, &(uint64_t){0}));
    break;
  default:
    check_transaction_refuses(handle, valid->handles[CACHE]);
    CHECK_INVALID(pagemem_transaction_commit(handle));
    CHECK_INVALID(pagemem_transaction_rollback(handle));
  }
}
