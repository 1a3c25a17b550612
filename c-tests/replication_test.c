// Partitions, their streams, and applied indexes.

#include "support/fixtures.h"
#include "support/process.h"

#include <stdio.h>
#include <string.h>

#define CHECK_INVALID(call) CHECK_STATUS(call, PAGEMEM_INVALID_HANDLE)

static pagemem_partition_status status_of(pagemem_cache *cache, uint32_t partition) {
  pagemem_partition_status status;
  CHECK_OK(pagemem_partition_get_status(cache, partition, &status));
  return status;
}

static uint64_t digest_of(pagemem_cache *cache, uint32_t partition) {
  uint64_t digest = 0;
  CHECK_OK(pagemem_partition_digest(cache, partition, &digest));
  return digest;
}

struct stream {
  pagemem_supply *supply;
  pagemem_demand *demand;
};

static struct stream open_stream(pagemem_cache *ahead, pagemem_cache *behind, uint32_t partition) {
  const pagemem_position from = status_of(behind, partition).position;
  struct stream stream;
  CHECK_OK(pagemem_supply_open(ahead, partition, &from, &stream.supply));
  CHECK_OK(pagemem_demand_open(behind, partition, &stream.demand));
  return stream;
}

static void close_stream(struct stream stream) {
  CHECK_OK(pagemem_supply_close(stream.supply));
  CHECK_OK(pagemem_demand_close(stream.demand));
}

// Moves up to `reads` buffers, and gives the answer of the last read.
static pagemem_status pump(struct stream stream, int reads) {
  char buffer[10000];
  size_t len = 0;
  pagemem_status status = PAGEMEM_OK;
  while (reads-- > 0 &&
         (status = pagemem_supply_read(stream.supply, buffer, sizeof buffer, &len)) == PAGEMEM_OK)
    CHECK_OK(pagemem_demand_write(stream.demand, buffer, len));
  return status;
}

static pagemem_stream_kind catch_up(pagemem_cache *ahead, pagemem_cache *behind,
                                    uint32_t partition) {
  const struct stream stream = open_stream(ahead, behind, partition);
  pagemem_stream_kind kind;
  pagemem_position end;
  CHECK_OK(pagemem_supply_describe(stream.supply, &kind, &end));
  CHECK_STATUS(pump(stream, INT32_MAX), PAGEMEM_END);
  CHECK_OK(pagemem_demand_finish(stream.demand));
  CHECK_REFUSED(pagemem_demand_finish(stream.demand), "has finished");
  close_stream(stream);
  const pagemem_partition_status status = status_of(behind, partition);
  CHECK_EQUAL(status.state, PAGEMEM_PARTITION_OWNING);
  CHECK_EQUAL(status.position.counter, status_of(ahead, partition).position.counter);
  CHECK(status.position.counter == end.counter && status.position.history == end.history);
  CHECK_EQUAL(digest_of(behind, partition), digest_of(ahead, partition));
  return kind;
}

CACHE_TEST(each_partition_is_counted_scanned_and_cleared_by_itself) {
  uint32_t partitions = 0;
  uint64_t left = 500;
  put_entries(cache, 0, 500);
  CHECK_OK(pagemem_cache_partition_count(cache, &partitions));
  for (uint32_t partition = 0; partition < partitions; partition++) {
    pagemem_cursor *cursor;
    pagemem_bytes key;
    pagemem_bytes value;
    uint64_t entries = 0;
    CHECK_OK(pagemem_cursor_open_partition(cache, partition, NULL, NULL, 0, &cursor));
    for (uint32_t found; pagemem_cursor_next(cursor, &key, &value) == PAGEMEM_OK; entries++) {
      CHECK_OK(pagemem_cache_partition_of(cache, key.data, key.len, &found));
      CHECK_EQUAL(found, partition);
    }
    CHECK_OK(pagemem_cursor_close(cursor));
    CHECK_EQUAL(status_of(cache, partition).entries, entries);
    CHECK_EQUAL(status_of(cache, partition).position.counter, entries);
    CHECK_OK(pagemem_partition_clear(cache, partition));
    left -= entries;
    CHECK_EQUAL(count_of(cache), left);
  }
  CHECK_EQUAL(left, 0);
  CHECK_REFUSED(pagemem_partition_clear(cache, partitions), "no partition");
  CHECK_REFUSED(pagemem_partition_clear(cache, 1U << 16), "no partition 65536");
}

CACHE_TEST(any_layout_becomes_a_copy_of_a_region_with_a_wal) {
  uint32_t partitions = 0;
  char options[32];
  CHECK_OK(pagemem_cache_partition_count(cache, &partitions));
  CHECK(snprintf(options, sizeof options, "partitions=%u", partitions) > 0);
  const struct store owner = open_store("max_size=8MiB path=owner", options);
  put_entries(owner.cache, 0, 2000);
  put_entries(cache, 5000, 5500);
  for (uint32_t partition = 0; partition < partitions; partition++)
    CHECK_EQUAL(catch_up(owner.cache, cache, partition), PAGEMEM_STREAM_WHOLE);
  remove_entries(owner.cache, 1900, 2000);
  for (uint32_t partition = 0; partition < partitions; partition++)
    CHECK_EQUAL(catch_up(owner.cache, cache, partition), PAGEMEM_STREAM_CHANGES);
  CHECK(holds_exactly(cache, 1900));
  close_store(owner);
}

TEST(a_kill_in_the_middle_of_a_stream_leaves_the_mark_and_the_next_stream_has_the_rest) {
  const pid_t child = fork_child();
  const struct store owner =
      open_store(child == 0 ? "max_size=8MiB path=first" : "max_size=8MiB path=second", "");
  put_entries(owner.cache, 0, 3000);
  if (child == 0) {
    const struct store copy = open_store("max_size=8MiB path=copy", "");
    CHECK_OK(pump(open_stream(owner.cache, copy.cache, 0), 20));
    stop_self();
  }
  wait_until_stopped(child);
  kill_child(child);
  const struct store copy = open_store("max_size=8MiB path=copy", "");
  const pagemem_partition_status status = status_of(copy.cache, 0);
  CHECK_EQUAL(status.state, PAGEMEM_PARTITION_FILLING);
  CHECK(status.entries > 0 && status.entries < 3000);
  CHECK_ERROR(put_entry(copy.cache, 1), PAGEMEM_BEING_FILLED, "partition 0");
  CHECK_EQUAL(catch_up(owner.cache, copy.cache, 0), PAGEMEM_STREAM_CHANGES);
  CHECK(holds_exactly(copy.cache, 3000));
  close_store(copy);
  close_store(owner);
}

TEST(a_damaged_or_cut_stream_is_refused_and_an_overtaken_one_says_to_start_again) {
  const struct store owner = open_store("max_size=8MiB", "");
  const struct store copy = open_store("max_size=8MiB", "");
  put_entries(owner.cache, 0, 3000);
  struct stream stream = open_stream(owner.cache, copy.cache, 0);
  CHECK_OK(pump(stream, 1));
  CHECK_ERROR(pagemem_demand_write(stream.demand, "this is not a block", 19), PAGEMEM_CORRUPTED,
              "offset 65");
  CHECK_ERROR(pagemem_demand_finish(stream.demand), PAGEMEM_CORRUPTED, "offset 65");
  close_stream(stream);

  stream = open_stream(owner.cache, copy.cache, 0);
  CHECK_OK(pump(stream, 1));
  CHECK_OK(pagemem_cache_clear(owner.cache));
  CHECK_ERROR(pump(stream, 1), PAGEMEM_START_AGAIN, "cleared");
  CHECK_ERROR(pagemem_demand_finish(stream.demand), PAGEMEM_CORRUPTED, "cut off after 65 bytes");
  close_stream(stream);
  close_store(copy);
  close_store(owner);
}

TEST(the_calls_refuse_null_pointers_and_handles_that_are_closed_or_of_another_kind) {
  const struct store store = open_store("max_size=4MiB path=data", "");
  struct stream stream;
  pagemem_stream_kind kind;
  pagemem_position end;
  char buffer[9];
  size_t len;
  CHECK_OK(pagemem_supply_open(store.cache, 0, NULL, &stream.supply));
  CHECK_OK(pagemem_demand_open(store.cache, 0, &stream.demand));
  CHECK_OK(pagemem_supply_describe(stream.supply, &kind, &end));
  CHECK_EQUAL(kind, PAGEMEM_STREAM_WHOLE);

  CHECK_REFUSED(pagemem_cache_partition_count(store.cache, NULL), "null");
  CHECK_REFUSED(pagemem_cache_partition_of(store.cache, NULL, 1, &(uint32_t){0}), "null");
  CHECK_REFUSED(pagemem_partition_get_status(store.cache, 0, NULL), "null");
  CHECK_REFUSED(pagemem_partition_digest(store.cache, 0, NULL), "null");
  CHECK_REFUSED(pagemem_supply_open(store.cache, 0, NULL, NULL), "null");
  CHECK_REFUSED(pagemem_supply_describe(stream.supply, &kind, NULL), "null");
  CHECK_REFUSED(pagemem_supply_read(stream.supply, NULL, 9, &len), "null");
  CHECK_REFUSED(pagemem_supply_read(stream.supply, buffer, 9, NULL), "null");
  CHECK_REFUSED(pagemem_supply_read(stream.supply, buffer, 0, &len), "one byte");
  CHECK_REFUSED(pagemem_demand_write(stream.demand, NULL, 9), "null");
  CHECK_REFUSED(pagemem_region_progress(store.region, 1, NULL), "null");
  CHECK_REFUSED(pagemem_region_list_groups(store.region, NULL, 1, &len), "null");
  CHECK_INVALID(pagemem_supply_read((void *)stream.demand, buffer, 9, &len));
  CHECK_INVALID(pagemem_demand_write((void *)stream.supply, buffer, 9));
  CHECK_OK(pagemem_supply_read(stream.supply, buffer, 9, &len));
  CHECK(len == 9 && memcmp(buffer, "PGMEMSTR", 8) == 0);

  close_store(store);
  for (int is_closed = 0; is_closed < 2; is_closed++) {
    CHECK_INVALID(pagemem_supply_read(stream.supply, buffer, 9, &len));
    CHECK_INVALID(pagemem_demand_write(stream.demand, buffer, 9));
    CHECK_INVALID(pagemem_demand_finish(stream.demand));
    CHECK_STATUS(pagemem_supply_close(stream.supply), is_closed ? PAGEMEM_INVALID_HANDLE : 0);
    CHECK_STATUS(pagemem_demand_close(stream.demand), is_closed ? PAGEMEM_INVALID_HANDLE : 0);
  }
  CHECK_INVALID(pagemem_partition_clear(store.cache, 0));
  CHECK_INVALID(pagemem_demand_open(store.cache, 0, &stream.demand));
  CHECK_INVALID(pagemem_region_forget_group(store.region, 1));
}

// Entry `index` of the group's log puts the entry that comes after those that are there.
static pagemem_status apply(struct store store, uint64_t group, uint64_t index) {
  pagemem_batch *batch;
  CHECK_OK(pagemem_batch_new(store.region, &batch));
  CHECK_OK(batch_put_entry(batch, store.cache, (uint32_t)count_of(store.cache)));
  CHECK_OK(pagemem_batch_set_applied(batch, group, index));
  const pagemem_status status = pagemem_batch_commit(batch);
  CHECK_OK(pagemem_batch_free(batch));
  return status;
}

TEST(after_a_kill_the_host_replays_from_the_durable_index) {
  const char *options = "max_size=8MiB path=data wal_mode=none";
  pagemem_progress progress[2];
  size_t count = 0;
  const pid_t child = fork_child();
  if (child == 0) {
    const struct store store = open_store(options, "");
    for (uint64_t index = 1; index <= 100; index++) {
      CHECK_OK(apply(store, 7, index));
      if (index == 60)
        CHECK_OK(pagemem_region_checkpoint(store.region));
    }
    stop_self();
  }
  wait_until_stopped(child);
  kill_child(child);

  const struct store store = open_store(options, "");
  CHECK_OK(pagemem_region_progress(store.region, 7, progress));
  CHECK_EQUAL(progress->applied, 60);
  CHECK_REFUSED(apply(store, 7, 60), "not above");
  for (uint64_t index = 61; index <= 100; index++)
    CHECK_OK(apply(store, 7, index));
  CHECK(holds_exactly(store.cache, 100));
  CHECK_OK(apply(store, 3, 1));
  CHECK_STATUS(pagemem_region_list_groups(store.region, progress, 1, &count),
               PAGEMEM_BUFFER_TOO_SMALL);
  CHECK_EQUAL(count, 2);
  CHECK_OK(pagemem_region_forget_group(store.region, 3));
  CHECK_OK(pagemem_region_list_groups(store.region, progress, 2, &count));
  CHECK(count == 1 && progress->group == 7 && progress->applied == 100 && progress->durable == 60);
  close_store(store);
}
