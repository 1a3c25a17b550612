// The host survives when the system refuses memory, in every call and in the library's threads.
// tests/allocation checks the calls on data more closely.

#include "support/fixtures.h"
#include "support/process.h"

#include <errno.h>
#include <malloc.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

// The leak checker has an allocator of its own, and needs its address space.
#if UNDER_LEAK_CHECKER
TEST(allocations_are_refused) {
  skip("the leak checker cannot share malloc");
}
#else

// NOLINTBEGIN(*-reserved-identifier, cert-dcl*, *-inconsistent-declaration-parameter-name)
void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void *__libc_memalign(size_t alignment, size_t size);

// While `is_watched`, so many allocations of any thread succeed, and then so many fail.
static atomic_bool is_watched;
static atomic_long successes_left;
static atomic_long refusals_left;

static bool refuses(void) {
  if (!is_watched || successes_left-- > 0 || refusals_left-- <= 0)
    return false;
  errno = ENOMEM;
  return true;
}

void *malloc(size_t size) {
  return refuses() ? NULL : __libc_malloc(size);
}
void *calloc(size_t count, size_t size) {
  return refuses() ? NULL : __libc_calloc(count, size);
}
void *realloc(void *block, size_t size) {
  return refuses() ? NULL : __libc_realloc(block, size);
}

int posix_memalign(void **block, size_t alignment, size_t size) {
  *block = refuses() ? NULL : __libc_memalign(alignment, size);
  return *block == NULL ? ENOMEM : 0;
}
// NOLINTEND(*-reserved-identifier, cert-dcl*, *-inconsistent-declaration-parameter-name)

static void watch(void) {
  is_watched = true;
}

static bool lacked_memory(pagemem_status status) {
  is_watched = false;
  if (status == PAGEMEM_OUT_OF_MEMORY)
    refusals_left = 0;
  else
    CHECK_OK(status);
  return status == PAGEMEM_OUT_OF_MEMORY;
}

// The call succeeds, or answers PAGEMEM_OUT_OF_MEMORY and succeeds when it is repeated.
#define ATTEMPT(call) ((watch(), lacked_memory(call)) ? CHECK_OK(call) : (void)0)

// Runs `scenario` with its first allocation refused, then its second, and so on. Every other time,
// the next few dozen are refused as well.
static void with_each_refusal(void (*scenario)(void)) {
  alarm(4 * PATIENCE_S);
  for (long first = 0; first == 0 || successes_left < 0; first++) {
    successes_left = first;
    refusals_left = first % 2 == 0 ? 1 : 40;
    scenario();
    CHECK(first > 0 || successes_left < 0);
  }
}

enum { ENTRIES = 50 };
static const char ON_DISK[] = "path=data max_size=4MiB wal_size=1MiB";
static struct store store;
static pagemem_options *options;

static void open_and_close(void) {
  ATTEMPT(pagemem_region_open(options, &store.region));
  ATTEMPT(pagemem_cache_open(store.region, "test", NULL, &store.cache));
  CHECK(holds_exactly(store.cache, ENTRIES));
  put_entries(store.cache, 0, 1);
  ATTEMPT(pagemem_cache_close(store.cache));
  // A close ends its handle whatever it answers, and the next open finishes its work.
  watch();
  lacked_memory(pagemem_region_close(store.region));
}

static void create_store(void) {
  store = open_store(ON_DISK, "partitions=1");
  put_entries(store.cache, 0, ENTRIES);
}

TEST(a_region_opens_and_closes_whichever_allocation_is_refused) {
  create_store();
  close_store(store);
  CHECK_OK(parse_options(ON_DISK, &options));
  with_each_refusal(open_and_close);
}

static void define_and_drop(void) {
  pagemem_cache *rows;
  pagemem_listener *listener;
  const uint8_t row[9] = {PAGEMEM_TYPE_INT64};
  ATTEMPT(pagemem_cache_open(store.region, "rows", options, &rows));
  ATTEMPT(pagemem_cache_put_ttl(rows, "key", 3, row, sizeof row, 3600000));
  ATTEMPT(pagemem_cache_add_column(rows, "note string null"));
  ATTEMPT(pagemem_cache_create_index(rows, "by_id", "unique (id)"));
  ATTEMPT(pagemem_listener_open(rows, 0, ignore_event, NULL, NULL, &listener));
  ATTEMPT(pagemem_listener_close(listener));
  CHECK_EQUAL(count_of(rows), 1);
  ATTEMPT(pagemem_cache_drop_index(rows, "by_id"));
  ATTEMPT(pagemem_cache_clear(rows));
  ATTEMPT(pagemem_cache_close(rows));
  ATTEMPT(pagemem_cache_drop(store.region, "rows"));
}

TEST(caches_and_indexes_come_and_go_whichever_allocation_is_refused) {
  create_store();
  CHECK_OK(parse_options("partitions=1", &options));
  CHECK_OK(pagemem_options_set(options, "schema", "id int64"));
  with_each_refusal(define_and_drop);
  CHECK(holds_exactly(store.cache, ENTRIES));
  close_store(store);
}

static void maintain(void) {
  static int backups;
  char folder[32];
  snprintf(folder, sizeof folder, "path=backup-%d", backups++);
  ATTEMPT(put_entry(store.cache, 0));
  ATTEMPT(pagemem_region_checkpoint(store.region));
  ATTEMPT(pagemem_region_verify(store.region));
  ATTEMPT(pagemem_region_compact(store.region));
  ATTEMPT(pagemem_region_backup(store.region, strchr(folder, '=') + 1));
  if (backups % 16 == 0) {
    struct store copy = open_store(folder, "");
    CHECK(holds_exactly(copy.cache, ENTRIES));
    close_store(copy);
  }
}

TEST(checkpoints_verify_compaction_and_backups_pass_whichever_allocation_is_refused) {
  create_store();
  with_each_refusal(maintain);
  CHECK(holds_exactly(store.cache, ENTRIES));
  close_store(store);
}

static void *evict_on_this_thread(void *unused) {
  pagemem_transaction *transaction;
  ATTEMPT(pagemem_transaction_new(store.region, &transaction));
  ATTEMPT(pagemem_transaction_put(transaction, store.cache, "key", 3, "value", 5));
  ATTEMPT(pagemem_transaction_commit(transaction));
  ATTEMPT(pagemem_transaction_free(transaction));
  static uint8_t value[40 * KIB];
  static uint64_t key;
  key++;
  ATTEMPT(pagemem_cache_put_ttl(store.cache, &key, sizeof key, value, sizeof value, 3600000));
  return unused;
}

static void evict_on_a_new_thread(void) {
  join_thread(start_thread(evict_on_this_thread, NULL));
}

TEST(a_thread_makes_its_first_calls_whichever_allocation_is_refused) {
  store = open_store("max_size=4MiB eviction=random_lru", "partitions=1");
  put_entries(store.cache, 0, 40000);
  with_each_refusal(evict_on_a_new_thread);
  close_store(store);
}

// Each of these takes memory until a call fails, and gives that call's status.
static pagemem_status take_locks(void) {
  pagemem_status status = PAGEMEM_OK;
  pagemem_lock *lock;
  for (uint64_t key = 0; status == PAGEMEM_OK; key++)
    status = pagemem_lock_acquire(store.cache, &key, sizeof key, 0, &lock);
  return status;
}

static pagemem_status open_cursors(void) {
  pagemem_status status = PAGEMEM_OK;
  pagemem_cursor *cursor;
  pagemem_bytes key;
  pagemem_bytes value;
  while (status == PAGEMEM_OK)
    if ((status = pagemem_cursor_open(store.cache, NULL, NULL, 0, &cursor)) == PAGEMEM_OK)
      status = pagemem_cursor_next(cursor, &key, &value);
  return status;
}

static pagemem_status open_transactions(void) {
  pagemem_status status = PAGEMEM_OK;
  pagemem_transaction *transaction;
  for (uint64_t key = 0; status == PAGEMEM_OK; key++)
    if ((status = pagemem_transaction_new(store.region, &transaction)) == PAGEMEM_OK)
      status = pagemem_transaction_put(transaction, store.cache, &key, sizeof key, "value", 5);
  return status;
}

static pagemem_status open_caches(void) {
  pagemem_status status = PAGEMEM_OK;
  pagemem_cache *cache;
  while (status == PAGEMEM_OK)
    status = pagemem_cache_open(store.region, "test", NULL, &cache);
  return status;
}

static void set_address_space_limit(rlim_t bytes) {
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_AS, &limit) == 0);
  limit.rlim_cur = bytes < limit.rlim_max ? bytes : limit.rlim_max;
  CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
}

static void use_up_address_space(const char *region_options, pagemem_status (*take)(void)) {
  store = open_store(region_options, "");
  put_entries(store.cache, 0, ENTRIES);
  set_address_space_limit(process_bytes("VmSize") + (size_t)2 * MIB);
  CHECK_STATUS(take(), PAGEMEM_OUT_OF_MEMORY);
  uint32_t end = ENTRIES;
  for (int round = 0; round < 2000; round++) {
    end += !lacked_memory(put_entry(store.cache, end));
    if (round % 1000 == 999) {
      lacked_memory(pagemem_region_checkpoint(store.region));
      lacked_memory(pagemem_region_verify(store.region));
    }
  }
  set_address_space_limit(RLIM_INFINITY);
  put_entries(store.cache, end, end + 1);
  CHECK(holds_exactly(store.cache, end + 1));
  close_store(store);
}

TEST(a_region_outlives_the_end_of_the_address_space) {
  pagemem_status (*const ways[])(void) = {take_locks, open_cursors, open_transactions, open_caches};
  // Other threads' arenas would have room that the limit does not touch.
  CHECK(mallopt(M_ARENA_MAX, 1) == 1);
  for (size_t i = 0; i < 2 * COUNT_OF(ways); i++) {
    char on_disk[48];
    snprintf(on_disk, sizeof on_disk, "max_size=16MiB path=data-%zu", i);
    pid_t child = fork_child();
    if (child == 0) {
      use_up_address_space(i % 2 == 0 ? "max_size=16MiB" : on_disk, ways[i / 2]);
      _exit(0);
    }
    wait_for_success(child);
  }
}

#endif
