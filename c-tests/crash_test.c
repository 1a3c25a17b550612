// What survives SIGKILL in each wal_mode.

#include "support/fixtures.h"
#include "support/process.h"

#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { KILLS = 4 };

struct workload {
  const char *region_options;
  // Each step writes this many entries to each of two caches. More than one means a batch.
  uint32_t entries_per_step;
  uint32_t steps_between_kills;
};

struct caches {
  struct store first;
  pagemem_cache *second;
};

static struct caches open_caches(const struct workload *workload) {
  const struct store first = open_store(workload->region_options, "order=hash partitions=3");
  return (struct caches){first, open_cache(first.region, "second", "order=key")};
}

static _Noreturn void write_for_ever(const struct workload *workload, atomic_uint *acknowledged) {
  const struct caches caches = open_caches(workload);
  pagemem_batch *batch;
  CHECK_OK(pagemem_batch_new(caches.first.region, &batch));
  for (uint32_t next = count_of(caches.second);; next += workload->entries_per_step) {
    if (workload->entries_per_step == 1) {
      CHECK_OK(put_entry(caches.first.cache, next));
      CHECK_OK(put_entry(caches.second, next));
    } else {
      for (uint32_t i = 0; i < workload->entries_per_step; i++) {
        CHECK_OK(batch_put_entry(batch, caches.first.cache, next + i));
        CHECK_OK(batch_put_entry(batch, caches.second, next + i));
      }
      CHECK_OK(pagemem_batch_commit(batch));
    }
    *acknowledged = next + workload->entries_per_step;
  }
}

// Kills a writer in the middle of its work, and returns how many entries it had been promised.
static uint32_t kill_writer_after(const struct workload *workload, uint32_t entries) {
  atomic_uint *acknowledged =
      mmap(NULL, sizeof *acknowledged, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  CHECK(acknowledged != MAP_FAILED);
  const pid_t writer = fork_child();
  if (writer == 0)
    write_for_ever(workload, acknowledged);
  while (*acknowledged < entries) {
    CHECK(waitpid(writer, NULL, WNOHANG) == 0);
    usleep(200);
  }
  kill_child(writer);
  const uint32_t promised = *acknowledged;
  CHECK(munmap(acknowledged, sizeof *acknowledged) == 0);
  return promised;
}

// Checks that the caches hold the outcome of a prefix of the steps, and returns its entries.
static uint32_t recover(const struct workload *workload) {
  const struct caches caches = open_caches(workload);
  const uint32_t in_first = count_of(caches.first.cache);
  const uint32_t in_second = count_of(caches.second);
  CHECK(holds_entries(caches.first.cache, 0, in_first));
  CHECK(holds_entries(caches.second, 0, in_second));
  CHECK(in_first == in_second || (workload->entries_per_step == 1 && in_first == in_second + 1));
  CHECK_EQUAL(in_second % workload->entries_per_step, 0);
  CHECK_OK(pagemem_cache_close(caches.second));
  close_store(caches.first);
  return in_second;
}

static void check_nothing_acknowledged_is_lost(struct workload workload) {
  const uint32_t between_kills = workload.steps_between_kills * workload.entries_per_step;
  uint32_t promised = 0;
  for (int kill = 1; kill <= KILLS; kill++) {
    promised = kill_writer_after(&workload, promised + between_kills);
    // After an odd kill, recovery is left to the next writer.
    if (kill % 2 == 0) {
      const uint32_t found = recover(&workload);
      CHECK(found == promised || found == promised + workload.entries_per_step);
    }
  }
}

TEST(log_only_keeps_every_acknowledged_put) {
  check_nothing_acknowledged_is_lost((struct workload){"path=data max_size=4MiB", 1, 15000});
}

TEST(log_only_keeps_every_acknowledged_batch_and_no_part_of_another) {
  check_nothing_acknowledged_is_lost(
      (struct workload){"path=data max_size=4MiB checkpoint_interval=10ms", 500, 20});
}

TEST(physical_checkpoints_keep_every_acknowledged_batch_and_no_part_of_another) {
  check_nothing_acknowledged_is_lost(
      (struct workload){"path=data max_size=4MiB checkpoint_mode=physical", 100, 20});
}

TEST(fsync_keeps_every_acknowledged_put) {
  check_nothing_acknowledged_is_lost(
      (struct workload){"path=data max_size=4MiB wal_mode=fsync", 1, 50});
}

TEST(fsync_keeps_every_acknowledged_batch_and_no_part_of_another) {
  check_nothing_acknowledged_is_lost(
      (struct workload){"path=data max_size=4MiB wal_mode=fsync", 200, 20});
}

TEST(without_a_wal_a_crash_goes_back_to_whole_batches) {
  const struct workload workload = {
      "path=data max_size=4MiB wal_mode=none checkpoint_interval=10ms", 500, 30};
  uint32_t found = 0;
  for (int kill = 0; kill < KILLS; kill++) {
    const uint32_t before = found;
    const uint32_t written = kill_writer_after(&workload, before + workload.steps_between_kills *
                                                                       workload.entries_per_step);
    found = recover(&workload);
    CHECK(before <= found && found <= written + workload.entries_per_step);
  }
}

// Runs `work` in a process that is then killed, and reopens its store.
static struct store reopen_after(const char *region_options, void (*work)(struct store)) {
  const pid_t child = fork_child();
  if (child == 0) {
    work(open_store(region_options, ""));
    stop_self();
  }
  wait_until_stopped(child);
  kill_child(child);
  return open_store(region_options, "");
}

static void write_around_a_checkpoint(struct store store) {
  put_entries(store.cache, 0, 100);
  CHECK_OK(pagemem_region_checkpoint(store.region));
  put_entries(store.cache, 100, 300);
  remove_entries(store.cache, 0, 10);
}

TEST(without_a_wal_a_crash_goes_back_to_the_last_checkpoint) {
  const struct store store = reopen_after(
      "path=data max_size=64MiB wal_mode=none checkpoint_interval=1h", write_around_a_checkpoint);
  CHECK(holds_exactly(store.cache, 100));
  close_store(store);
}

TEST(with_a_wal_puts_and_removes_after_the_last_checkpoint_survive) {
  const struct store store = reopen_after("path=data max_size=64MiB", write_around_a_checkpoint);
  CHECK(holds_entries(store.cache, 10, 300));
  CHECK_EQUAL(count_of(store.cache), 290);
  close_store(store);
}

static void write_and_sync(struct store store) {
  put_entries(store.cache, 0, 100);
  CHECK_OK(pagemem_region_sync(store.region));
}

TEST(a_sync_keeps_earlier_writes_even_without_a_wal) {
  const struct store store = reopen_after("path=data max_size=64MiB wal_mode=none", write_and_sync);
  CHECK(holds_exactly(store.cache, 100));
  close_store(store);
}

static void clear_drop_and_create(struct store store) {
  put_entries(store.cache, 0, 100);
  put_entries(open_cache(store.region, "dropped", ""), 0, 100);
  put_entries(open_cache(store.region, "remade", "order=hash"), 0, 100);
  CHECK_OK(pagemem_region_checkpoint(store.region));
  CHECK_OK(pagemem_cache_clear(store.cache));
  put_entries(store.cache, 0, 10);
  CHECK_OK(pagemem_cache_drop(store.region, "dropped"));
  CHECK_OK(pagemem_cache_drop(store.region, "remade"));
  put_entries(open_cache(store.region, "remade", "order=key"), 0, 20);
  open_cache(store.region, "empty", "");
}

TEST(clearing_dropping_and_creating_caches_survive) {
  const struct store store = reopen_after("path=data max_size=64MiB", clear_drop_and_create);
  pagemem_cursor *names;
  CHECK_OK(pagemem_region_list_caches(store.region, &names));
  CHECK_KEYS(names, "empty,remade,test,");
  pagemem_cache *remade = open_cache(store.region, "remade", "order=key");
  CHECK(holds_exactly(remade, 20));
  CHECK(holds_exactly(store.cache, 10));
  CHECK_OK(pagemem_cache_close(remade));
  close_store(store);
}
