// Regions: their memory, their directory and their metrics.

#include "support/fixtures.h"
#include "support/process.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { ENTRY_LEN = ENTRY_KEY_LEN + ENTRY_VALUE_LEN };

TEST(regions_are_independent) {
  const struct store stores[] = {open_store("max_size=4MiB", ""), open_store("max_size=4MiB", ""),
                                 open_store("max_size=4MiB path=one", ""),
                                 open_store("max_size=4MiB path=two", "")};
  const uint32_t filled = put_until(stores[0].cache, PAGEMEM_REGION_FULL);
  for (uint32_t i = 1; i < COUNT_OF(stores); i++)
    put_entries(stores[i].cache, 0, i * 1000);
  for (uint32_t i = 0; i < COUNT_OF(stores); i++) {
    CHECK(holds_exactly(stores[i].cache, i == 0 ? filled : i * 1000));
    close_store(stores[i]);
  }
}

TEST(an_in_memory_region_writes_no_file_and_forgets_at_close) {
  struct store store = open_store("max_size=4MiB", "");
  put_entries(store.cache, 0, 100);
  CHECK_OK(pagemem_region_sync(store.region));
  CHECK_OK(pagemem_region_checkpoint(store.region));
  close_store(store);
  CHECK_EQUAL(entries_in("."), 0);
  store = open_store("max_size=4MiB", "");
  CHECK_EQUAL(count_of(store.cache), 0);
  close_store(store);
}

static void check_full_region(const char *cache_options) {
  const struct store store = open_store("max_size=8MiB", cache_options);
  pagemem_cache *other = open_cache(store.region, "other", cache_options);
  const uint32_t filled = put_until(store.cache, PAGEMEM_REGION_FULL);
  CHECK((uint64_t)filled * ENTRY_LEN >= 8 * MIB * 6 / 10);
  CHECK((uint64_t)filled * ENTRY_LEN <= 8 * MIB);

  uint8_t *large = new_pattern(MIB, 1);
  CHECK_ERROR(pagemem_cache_put(store.cache, entry_of(0).key, ENTRY_KEY_LEN, large, MIB),
              PAGEMEM_REGION_FULL, "max_size");
  free(large);
  CHECK(holds_exactly(store.cache, filled));
  CHECK_OK(pagemem_region_verify(store.region));

  remove_entries(store.cache, 0, filled);
  CHECK(put_until(other, PAGEMEM_REGION_FULL) >= filled * 9 / 10);
  CHECK_OK(pagemem_cache_drop(store.region, "other"));
  CHECK(put_until(store.cache, PAGEMEM_REGION_FULL) >= filled * 9 / 10);
  CHECK_OK(pagemem_cache_close(other));
  close_store(store);
}

TEST(a_full_region_refuses_puts_stays_whole_and_gives_freed_space_to_any_cache) {
  check_full_region("order=hash");
  check_full_region("order=key");
}

TEST(entries_survive_a_close_in_every_page_size_and_wal_mode) {
  const char *const options[] = {
      "path=a max_size=4MiB page_size=1KiB wal_mode=none",
      "path=b max_size=4MiB page_size=2KiB wal_mode=fsync",
      "path=c max_size=4MiB page_size=4KiB wal_mode=log-only",
      "path=d max_size=4MiB page_size=8KiB wal_mode=none",
      "path=e max_size=4MiB page_size=16KiB wal_mode=log-only",
  };
  for (size_t i = 0; i < COUNT_OF(options); i++) {
    for (uint32_t stored = 0; stored <= 200; stored += 100) {
      const struct store store = open_store(options[i], i % 2 ? "order=key" : "order=hash");
      CHECK(holds_exactly(store.cache, stored));
      put_entries(store.cache, stored, stored + 120);
      remove_entries(store.cache, stored + 100, stored + 120);
      close_store(store);
    }
  }
}

static void check_more_data_than_memory(const char *region_options, const char *cache_options) {
  enum { ENTRIES = 3 * 4 * MIB / ENTRY_LEN };
  struct store store = open_store(region_options, cache_options);
  put_entries(store.cache, 0, ENTRIES);
  CHECK(metric_of(store.region, "pages_used") * 4 * KIB > 2 * 4 * MIB);
  close_store(store);

  store = open_store(region_options, "");
  const uint64_t read_at_open = metric_of(store.region, "pages_read");
  CHECK(read_at_open < 50);
  CHECK(holds_exactly(store.cache, ENTRIES));
  CHECK(metric_of(store.region, "pages_read") * 4 * KIB > 2 * 4 * MIB);
  close_store(store);
}

TEST(a_directory_holds_more_than_max_size_and_is_read_on_demand) {
  check_more_data_than_memory("path=hash max_size=4MiB", "order=hash");
  check_more_data_than_memory("path=key max_size=4MiB", "order=key");
}

TEST(a_directory_reopens_with_other_memory_but_keeps_its_page_size) {
  struct store store = open_store("path=data max_size=16MiB page_size=1KiB", "");
  put_entries(store.cache, 0, 1000);
  close_store(store);
  CHECK_REFUSED(try_open_region("path=data page_size=8KiB", &store.region), "page_size");
  store = open_store("path=data max_size=4MiB wal_mode=none", "");
  CHECK(holds_exactly(store.cache, 1000));
  close_store(store);
}

TEST(a_missing_directory_is_created_with_its_parents) {
  close_store(open_store("path=данные/🗄/data max_size=4MiB", ""));
  CHECK(entries_in("данные/🗄/data") > 0);
}

TEST(a_relative_path_is_fixed_at_open) {
  struct store store = open_store("path=data max_size=4MiB", "");
  CHECK(chdir("data") == 0);
  put_entries(store.cache, 0, 1000);
  close_store(store);
  store = open_store("path=. max_size=4MiB", "");
  CHECK(holds_exactly(store.cache, 1000));
  close_store(store);
}

TEST(a_path_that_cannot_be_a_directory_is_named_in_the_error) {
  pagemem_region *region;
  FILE *file = fopen("plain-file", "w");
  CHECK(file != NULL && fclose(file) == 0);
  CHECK_ERROR(try_open_region("path=plain-file/data", &region), PAGEMEM_IO_ERROR, "plain-file");
}

TEST(a_directory_is_in_use_under_any_name_until_its_region_closes) {
  const struct store store = open_store("path=data max_size=4MiB", "");
  pagemem_region *second;
  CHECK(symlink("data", "alias") == 0);
  CHECK_ERROR(try_open_region("path=data", &second), PAGEMEM_DIRECTORY_IN_USE, "data");
  CHECK_STATUS(try_open_region("path=./data/", &second), PAGEMEM_DIRECTORY_IN_USE);
  CHECK_STATUS(try_open_region("path=alias", &second), PAGEMEM_DIRECTORY_IN_USE);
  put_entries(store.cache, 0, 100);

  // The cache's handle, still open, does not hold the directory.
  CHECK_OK(pagemem_region_close(store.region));
  const struct store reopened = open_store("path=alias max_size=4MiB", "");
  CHECK(holds_exactly(reopened.cache, 100));
  close_store(reopened);
  CHECK_OK(pagemem_cache_close(store.cache));
}

TEST(a_directory_is_in_use_by_another_process_until_that_dies) {
  const pid_t owner = fork_child();
  pagemem_region *region;
  if (owner == 0) {
    open_region("path=data max_size=4MiB");
    // A refused open in the owner must not release the lock.
    CHECK_STATUS(try_open_region("path=data", &region), PAGEMEM_DIRECTORY_IN_USE);
    stop_self();
  }
  wait_until_stopped(owner);
  CHECK_ERROR(try_open_region("path=data", &region), PAGEMEM_DIRECTORY_IN_USE, "data");
  kill_child(owner);
  close_store(open_store("path=data max_size=4MiB", ""));
}

CACHE_TEST(pages_used_rises_with_puts_and_falls_with_removes) {
  const uint64_t empty = metric_of(region, "pages_used");
  put_entries(cache, 0, 20000);
  const uint64_t full = metric_of(region, "pages_used");
  CHECK(full >= empty + 20000 * ENTRY_VALUE_LEN / (16 * KIB));
  remove_entries(cache, 0, 20000);
  CHECK(metric_of(region, "pages_used") < full / 2);
  CHECK_EQUAL(metric_of(region, "entries_evicted"), 0);
  CHECK_EQUAL(metric_of(region, "entries_expired"), 0);
}

TEST(checkpoints_are_counted_since_open) {
  for (int round = 0; round < 2; round++) {
    const struct store store = open_store("path=data max_size=8MiB checkpoint_interval=1h", "");
    const uint64_t at_open = metric_of(store.region, "checkpoints");
    CHECK(at_open <= 1);
    for (uint32_t i = 1; i <= 3; i++) {
      CHECK_OK(put_entry(store.cache, i));
      CHECK_OK(pagemem_region_checkpoint(store.region));
      CHECK_EQUAL(metric_of(store.region, "checkpoints"), at_open + i);
    }
    close_store(store);
  }
}

TEST(a_checkpoint_starts_by_itself_after_its_interval) {
  const struct store store = open_store("path=data max_size=8MiB checkpoint_interval=20ms", "");
  const uint64_t before = metric_of(store.region, "checkpoints");
  CHECK_OK(put_entry(store.cache, 0));
  for (int waits = 0; metric_of(store.region, "checkpoints") == before; waits++) {
    CHECK(waits < 30 * 1000);
    usleep(1000);
  }
  close_store(store);
}

TEST(an_unknown_metric_is_refused_by_name) {
  pagemem_region *region = open_region("max_size=4MiB");
  uint64_t value;
  CHECK_REFUSED(pagemem_region_metric(region, "page_used", &value), "page_used");
  CHECK_OK(pagemem_region_close(region));
}
