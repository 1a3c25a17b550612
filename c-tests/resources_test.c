// What a region takes from its process, and gives back. A leak checker misses all of this:
// mappings, descriptors, threads, and memory that the library still points at.

#include "support/handle_set.h"
#include "support/process.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <glob.h>
#include <malloc.h>
#include <sys/resource.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

enum { ROUNDS = 30 };

// A thread stays listed for a moment after it was joined.
static void check_only_this_thread_is_left(void) {
  for (int waits = 0; entries_in("/proc/self/task") > 1; waits++) {
    CHECK(waits < 30 * 1000);
    usleep(1000);
  }
}

TEST(closing_a_region_ends_its_threads_and_descriptors_while_other_handles_stay_open) {
  const size_t descriptors = entries_in("/proc/self/fd");
  const struct store store = open_store("path=data max_size=4MiB", "partitions=8");
  put_entries(store.cache, 0, 50000);
  CHECK(entries_in("/proc/self/fd") > descriptors);
  CHECK_OK(pagemem_region_close(store.region));
  CHECK_EQUAL(entries_in("/proc/self/fd"), descriptors);
  check_only_this_thread_is_left();
  CHECK_OK(pagemem_cache_close(store.cache));
}

TEST(a_failed_open_keeps_no_thread_or_descriptor) {
  close_store(open_store("path=data max_size=4MiB page_size=1KiB", ""));
  const size_t descriptors = entries_in("/proc/self/fd");
  pagemem_region *region;
  CHECK_REFUSED(try_open_region("path=data max_size=4MiB page_size=2KiB", &region), "page_size");
  CHECK_EQUAL(entries_in("/proc/self/fd"), descriptors);
  check_only_this_thread_is_left();
}

// It syncs thousands of files, so once is enough.
#if !UNDER_LEAK_CHECKER
TEST(four_mebibytes_with_1024_partitions_keep_going_on_256_descriptors) {
  const char *const options[] = {"path=delta max_size=4MiB",
                                 "path=physical max_size=4MiB checkpoint_mode=physical"};
  CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){256, 256}) == 0);
  for (size_t i = 0; i < COUNT_OF(options); i++) {
    struct store store = open_store(options[i], "partitions=1024");
    put_entries(store.cache, 0, 1500);
    close_store(store);
    store = open_store(options[i], "");
    CHECK(holds_exactly(store.cache, 1500));
    close_store(store);
  }
  CHECK(entries_in("delta") > 2 * 256 && entries_in("physical") > 2 * 256);
}
#endif

static size_t archived_bytes(void) {
  size_t bytes = 0;
  glob_t files;
  CHECK(glob("data/log-archive-*", 0, NULL, &files) == 0);
  for (size_t i = 0; i < files.gl_pathc; i++) {
    struct stat file;
    CHECK(stat(files.gl_pathv[i], &file) == 0);
    bytes += file.st_size;
  }
  globfree(&files);
  return bytes;
}

TEST(the_archive_fills_wal_archive_size_and_no_more) {
  const struct store store =
      open_store("path=data max_size=8MiB wal_size=1MiB wal_archive_size=256KiB", "");
  put_entries(store.cache, 0, 10000);
  close_store(store);
  CHECK_EQUAL(archived_bytes(), 256 * KIB);
}

// The rest measures memory, which a leak checker holds back and adds to.
#if !UNDER_LEAK_CHECKER
static void *use_and_close_regions(void *unused) {
  const char *const options[] = {"max_size=256MiB", "max_size=256MiB path=data"};
  for (size_t round = 0; round < ROUNDS; round++) {
    const struct handle_set set = open_handle_set(options[round % COUNT_OF(options)]);
    put_entries(set.handles[CACHE], 0, 1000);
    close_handle_set(&set);
  }
  return unused;
}

// malloc counts the freed chunks that it keeps for a thread as in use, until that thread ends.
static size_t allocated_after_regions(void) {
  join_thread(start_thread(use_and_close_regions, NULL));
  return mallinfo2().uordblks;
}

TEST(closed_regions_leave_no_memory_behind) {
  // Otherwise malloc reserves more address space whenever more threads happen to overlap.
  CHECK(mallopt(M_ARENA_MAX, 1) == 1);
  const size_t allocated = allocated_after_regions();
  const size_t mapped = process_bytes("VmSize");
  const size_t allocated_later = allocated_after_regions();
  CHECK_AT_MOST(process_bytes("VmSize"), mapped + 16 * MIB);
  CHECK_AT_MOST(allocated_later, allocated + ROUNDS * KIB);
}

// This program is linked to the library, so only a copy could be unloaded.
static void copy_library(const char *path) {
  Dl_info library;
  CHECK(dladdr(pagemem_version(), &library) != 0);
  const int from = open(library.dli_fname, O_RDONLY);
  const int to = open(path, O_WRONLY | O_CREAT, 0700);
  while (sendfile(to, from, NULL, 64 * MIB) > 0)
    continue;
  CHECK(close(from) == 0 && close(to) == 0);
}

#define CALL(library, function) (__extension__(__typeof__(&(function))) dlsym(library, #function))

// The region's threads are at work while the host has unloaded the library.
static void *load_use_and_unload(void *path) {
  pagemem_options *options;
  struct store store;
  void *library = dlopen(path, RTLD_NOW);
  CHECK(library != NULL && CALL(library, pagemem_version)() != pagemem_version());
  CHECK_OK(CALL(library, pagemem_options_new)(&options));
  CHECK_OK(CALL(library, pagemem_options_set)(options, "path", "data"));
  CHECK_OK(CALL(library, pagemem_options_set)(options, "checkpoint_interval", "1ms"));
  CHECK_OK(CALL(library, pagemem_region_open)(options, &store.region));
  CHECK_OK(CALL(library, pagemem_options_free)(options));
  CHECK_OK(CALL(library, pagemem_cache_open)(store.region, "test", NULL, &store.cache));
  CHECK_OK(CALL(library, pagemem_cache_put)(store.cache, "key", 3, "value", 5));
  CHECK(dlclose(library) == 0);

  library = dlopen(path, RTLD_NOW);
  CHECK_OK(CALL(library, pagemem_cache_close)(store.cache));
  CHECK_OK(CALL(library, pagemem_region_close)(store.region));
  CHECK(dlclose(library) == 0);
  return NULL;
}

static void load_on_one_thread_after_another(void) {
  for (int round = 0; round < ROUNDS; round++)
    join_thread(start_thread(load_use_and_unload, "./copy.so"));
}

TEST(loading_and_unloading_the_library_leaves_memory_descriptors_and_threads_flat) {
  CHECK(mallopt(M_ARENA_MAX, 1) == 1);
  copy_library("copy.so");
  const size_t descriptors = entries_in("/proc/self/fd");
  load_on_one_thread_after_another();
  const size_t mapped = process_bytes("VmSize");
  const size_t allocated = mallinfo2().uordblks;
  load_on_one_thread_after_another();
  CHECK_AT_MOST(process_bytes("VmSize"), mapped + 16 * MIB);
  CHECK_AT_MOST(mallinfo2().uordblks, allocated + ROUNDS * KIB);
  CHECK_EQUAL(entries_in("/proc/self/fd"), descriptors);
  check_only_this_thread_is_left();

  const struct store store = open_store("path=data max_size=4MiB", "");
  CHECK(holds_text(store.cache, "key", "value"));
  close_store(store);
}

// What does not grow with the data: stacks, buffers, and rounding to huge pages.
enum { FIXED_COST = 8 * MIB };

TEST(a_full_region_in_memory_stays_within_max_size) {
  const size_t before = process_bytes("RssAnon");
  const struct store store = open_store("max_size=64MiB", "");
  put_until(store.cache, PAGEMEM_REGION_FULL);
  CHECK_AT_MOST(process_bytes("RssAnon"), before + 64 * MIB + FIXED_COST);
  close_store(store);
}

// It measures the whole process at its peak, with a listener's queue and values of many sizes.
static void write_twenty_times_over(const char *region_options, const char *cache_options) {
  enum { MAX_SIZE = 16 * MIB };
  static const uint8_t value[200 * KIB];
  const struct store store = open_store(region_options, cache_options);
  pagemem_listener *listener;
  CHECK_OK(pagemem_listener_open(store.cache, 0, ignore_event, NULL, NULL, &listener));
  size_t written = 0;
  for (uint32_t key = 0; written < 20 * MAX_SIZE; key++) {
    const size_t len = key % 1000 == 0 ? sizeof value : key % 2000;
    CHECK_OK(pagemem_cache_put(store.cache, &key, sizeof key, value, len));
    written += len;
  }
  CHECK_AT_MOST(process_bytes("VmHWM"), MAX_SIZE + FIXED_COST);
  CHECK(metric_of(store.region, "entries_evicted") > 10 * count_of(store.cache));
  CHECK_OK(pagemem_listener_close(listener));
  close_store(store);
}

TEST(random_lru_keeps_the_process_within_max_size_under_twenty_times_as_much) {
  write_twenty_times_over("max_size=16MiB eviction=random-lru", "order=hash");
}

TEST(random_2_lru_keeps_the_process_within_max_size_under_twenty_times_as_much) {
  write_twenty_times_over("max_size=16MiB eviction=random-2-lru", "order=key ttl=1h");
}

TEST(a_region_on_disk_stays_within_max_size_under_more_data) {
  const size_t before = process_bytes("RssAnon");
  const struct store store = open_store("path=data max_size=16MiB", "order=key");
  for (uint32_t stored = 0; stored < 500000; stored += 10000) {
    put_entries(store.cache, stored, stored + 10000);
    CHECK_AT_MOST(process_bytes("RssAnon"), before + 16 * MIB + FIXED_COST);
  }
  close_store(store);
}

TEST(removing_a_range_takes_no_memory_for_its_keys) {
  enum { KEYS = 20000 };
  const struct store store = open_store("max_size=128MiB initial_size=128MiB", "order=key");
  uint32_t key[400] = {0};
  for (key[0] = 0; key[0] < KEYS; key[0]++)
    CHECK_OK(pagemem_cache_put(store.cache, key, sizeof key, NULL, 0));
  const size_t peak = process_bytes("VmHWM");
  uint64_t removed = 0;
  CHECK_OK(pagemem_cache_remove_range(store.cache, NULL, NULL, 0, &removed));
  CHECK_EQUAL(removed, KEYS);
  CHECK_AT_MOST(process_bytes("VmHWM"), peak + KEYS * sizeof key / 8);
  close_store(store);
}
#endif
