// The Raft log: its calls, their refusals, and its manners towards the host.

#include "support/fixtures.h"
#include "support/process.h"

#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define SMALL "path=raft wal_mode=log-only segment_size=64KiB"

static pagemem_status try_open_log(const char *options, pagemem_raft_log **out) {
  pagemem_options *parsed;
  pagemem_status status = parse_options(options, &parsed);
  if (status == PAGEMEM_OK)
    status = pagemem_raft_log_open(parsed, out);
  CHECK_OK(pagemem_options_free(parsed));
  return status;
}

static pagemem_raft_log *open_log(const char *options) {
  pagemem_raft_log *log = NULL;
  CHECK_OK(try_open_log(options, &log));
  return log;
}

static pagemem_status write_one(pagemem_raft_log *log, pagemem_raft_op op) {
  return pagemem_raft_log_write(log, &op, 1);
}

// The payload is the value of the numbered entry.
static pagemem_status append(pagemem_raft_log *log, uint64_t group, uint32_t index) {
  const struct entry entry = entry_of(index);
  const pagemem_bytes payload = {entry.value, sizeof entry.value};
  return write_one(log, (pagemem_raft_op){PAGEMEM_RAFT_APPEND, group, index, payload});
}

static pagemem_raft_bounds bounds_of(pagemem_raft_log *log, uint64_t group) {
  pagemem_raft_bounds bounds;
  CHECK_OK(pagemem_raft_log_bounds(log, group, &bounds));
  return bounds;
}

static void check_holds(pagemem_raft_log *log, uint64_t group, uint32_t first, uint32_t last) {
  CHECK_EQUAL(bounds_of(log, group).first, first);
  CHECK_EQUAL(bounds_of(log, group).last, last);
  for (uint32_t index = first; index <= last; index++) {
    uint8_t payload[ENTRY_VALUE_LEN];
    size_t len = 0;
    CHECK_OK(pagemem_raft_log_get(log, group, index, payload, sizeof payload, &len));
    CHECK(len == sizeof payload && memcmp(payload, entry_of(index).value, len) == 0);
  }
}

TEST(a_get_tells_absent_from_empty_from_too_long) {
  pagemem_raft_log *log = open_log("path=raft");
  const pagemem_raft_op ops[] = {{PAGEMEM_RAFT_APPEND, 1, 0, {NULL, 0}},
                                 {PAGEMEM_RAFT_APPEND, 1, 2, text("four")},
                                 {PAGEMEM_RAFT_SET_METADATA, 1, 1, text("vote")}};
  CHECK_OK(pagemem_raft_log_write(log, ops, COUNT_OF(ops)));
  CHECK_OK(pagemem_raft_log_write(log, NULL, 0));
  char buffer[4];
  size_t len = 99;
  CHECK_STATUS(pagemem_raft_log_get(log, 1, 1, buffer, 4, &len), PAGEMEM_NOT_FOUND);
  CHECK_STATUS(pagemem_raft_log_get_metadata(log, 1, 2, buffer, 4, &len), PAGEMEM_NOT_FOUND);
  CHECK_EQUAL(len, 99);
  CHECK_OK(pagemem_raft_log_get(log, 1, 0, NULL, 0, &len));
  CHECK_EQUAL(len, 0);
  CHECK_STATUS(pagemem_raft_log_get(log, 1, 2, buffer, 3, &len), PAGEMEM_BUFFER_TOO_SMALL);
  CHECK_EQUAL(len, 4);
  CHECK_OK(pagemem_raft_log_get_metadata(log, 1, 1, buffer, 4, &len));
  CHECK(len == 4 && memcmp(buffer, "vote", 4) == 0);
  CHECK_OK(pagemem_raft_log_close(log));
}

TEST(reads_and_lists_stay_within_the_callers_arrays) {
  pagemem_raft_log *log = open_log(SMALL);
  const pagemem_raft_op ops[] = {{PAGEMEM_RAFT_APPEND_CONFIGURATION, 1, 3, text("abc")},
                                 {PAGEMEM_RAFT_APPEND, 1, 4, text("de")},
                                 {PAGEMEM_RAFT_APPEND_CONFIGURATION, 1, 7, text("f")},
                                 {PAGEMEM_RAFT_TRUNCATE_PREFIX, UINT64_MAX, 8, {NULL, 0}}};
  CHECK_OK(pagemem_raft_log_write(log, ops, COUNT_OF(ops)));
  char buffer[6];
  pagemem_raft_entry entries[3];
  size_t count;
  CHECK_OK(pagemem_raft_log_read(log, 1, 0, UINT64_MAX, buffer, 6, entries, 3, &count));
  CHECK(count == 3 && memcmp(buffer, "abcdef", 6) == 0);
  for (size_t i = 0; i < count; i++) {
    CHECK(entries[i].index == ops[i].index && entries[i].is_configuration == (i != 1));
    CHECK(same_bytes(entries[i].payload, ops[i].payload));
  }
  CHECK_OK(pagemem_raft_log_read(log, 1, 0, 9, buffer, 4, entries, 3, &count));
  CHECK_EQUAL(count, 1);
  CHECK_OK(pagemem_raft_log_read(log, 1, 0, 9, buffer, 6, entries, 2, &count));
  CHECK_EQUAL(count, 2);
  CHECK_OK(pagemem_raft_log_read(log, 1, 0, 9, NULL, 0, NULL, 0, &count));
  CHECK_EQUAL(count, 0);
  CHECK_STATUS(pagemem_raft_log_read(log, 1, 4, 9, buffer, 1, entries, 3, &count),
               PAGEMEM_BUFFER_TOO_SMALL);
  CHECK(count == 0 && entries[0].payload.len == 2);

  uint64_t numbers[2] = {0, 0};
  CHECK_STATUS(pagemem_raft_log_list_groups(log, numbers, 1, &count), PAGEMEM_BUFFER_TOO_SMALL);
  CHECK(count == 2 && numbers[0] == 0);
  CHECK_OK(pagemem_raft_log_list_groups(log, numbers, 2, &count));
  CHECK(numbers[0] == 1 && numbers[1] == UINT64_MAX);
  CHECK_OK(pagemem_raft_log_list_configurations(log, 1, numbers, 2, &count));
  CHECK(count == 2 && numbers[0] == 3 && numbers[1] == 7);
  CHECK_OK(pagemem_raft_log_close(log));
}

TEST(a_batch_with_a_bad_op_changes_nothing) {
  pagemem_raft_log *log = open_log(SMALL);
  const struct {
    pagemem_raft_op op;
    const char *mention;
  } cases[] = {{{0, 1, 1, {NULL, 0}}, "kind 0 is unknown"},
               {{11, 1, 1, {NULL, 0}}, "kind 11 is unknown"},
               {{257, 1, 1, {NULL, 0}}, "kind 257 is unknown"},
               {{PAGEMEM_RAFT_RESET, 1, 1, text("x")}, "takes no payload"},
               {{PAGEMEM_RAFT_APPEND, 1, 1, {NULL, 1}}, "null pointer"},
               {{PAGEMEM_RAFT_APPEND, 1, 1, {text("x").data, 256 * MIB}}, "limit"},
               {{PAGEMEM_RAFT_APPEND, 1, 1, {text("x").data, SIZE_MAX}}, "limit"}};
  for (size_t i = 0; i < COUNT_OF(cases); i++) {
    const pagemem_raft_op ops[] = {{PAGEMEM_RAFT_APPEND, 1, 0, text("good")}, cases[i].op};
    CHECK_REFUSED(pagemem_raft_log_write(log, ops, 2), cases[i].mention);
  }
  check_holds(log, 1, 1, 0);

  size_t count;
  uint64_t figure;
  CHECK_REFUSED(pagemem_raft_log_write(log, NULL, 1), "`ops`");
  CHECK_REFUSED(pagemem_raft_log_bounds(log, 1, NULL), "`out`");
  CHECK_REFUSED(pagemem_raft_log_get(log, 1, 1, NULL, 1, &count), "`buffer`");
  CHECK_REFUSED(pagemem_raft_log_get(log, 1, 1, NULL, 0, NULL), "`len`");
  CHECK_REFUSED(pagemem_raft_log_read(log, 1, 0, 1, NULL, 0, NULL, 1, &count), "`entries`");
  CHECK_REFUSED(pagemem_raft_log_list_groups(log, NULL, 1, &count), "`groups`");
  CHECK_REFUSED(pagemem_raft_log_metric(log, "live_byte", &figure), "did you mean \"live_bytes\"");
  CHECK_OK(pagemem_raft_log_close(log));
}

TEST(bad_options_are_refused_before_anything_is_created) {
  pagemem_raft_log *log;
  pagemem_region *region;
  CHECK_REFUSED(pagemem_raft_log_open(NULL, &log), "needs the option path");
  CHECK_REFUSED(try_open_log("path=raft wal_mode=none", &log), "fsync or log-only");
  CHECK_REFUSED(try_open_log("path=raft max_size=8MiB", &log), "given to a Raft log");
  CHECK_REFUSED(try_open_log("path=raft segment_size=16MiB", &log), "from 64KiB to 8MiB");
  CHECK_REFUSED(try_open_region("path=raft segment_size=1MiB", &region), "is a Raft log option");
  CHECK(log == NULL && access("raft", F_OK) != 0);
}

TEST(a_log_and_a_region_leave_each_others_directories_alone) {
  pagemem_raft_log *log = open_log(SMALL);
  pagemem_raft_log *second;
  pagemem_region *region;
  CHECK_OK(append(log, 1, 1));
  CHECK_ERROR(try_open_log(SMALL, &second), PAGEMEM_DIRECTORY_IN_USE, "raft");
  CHECK_OK(pagemem_raft_log_close(log));
  CHECK_REFUSED(try_open_region("path=raft max_size=4MiB", &region), "holds other files");
  CHECK_OK(pagemem_region_close(open_region("path=data max_size=4MiB")));
  CHECK_REFUSED(try_open_log("path=data", &second), "holds other files");
  log = open_log(SMALL);
  check_holds(log, 1, 1, 1);
  CHECK_OK(pagemem_raft_log_close(log));
}

static void check_is_invalid(pagemem_raft_log *log) {
  size_t count;
  uint64_t figure;
  pagemem_raft_bounds bounds;
  const pagemem_status statuses[] = {append(log, 1, 1),
                                     pagemem_raft_log_sync(log),
                                     pagemem_raft_log_collect(log),
                                     pagemem_raft_log_metric(log, "live_bytes", &figure),
                                     pagemem_raft_log_bounds(log, 1, &bounds),
                                     pagemem_raft_log_get(log, 1, 1, NULL, 0, &count),
                                     pagemem_raft_log_get_metadata(log, 1, 1, NULL, 0, &count),
                                     pagemem_raft_log_read(log, 1, 0, 1, NULL, 0, NULL, 0, &count),
                                     pagemem_raft_log_list_configurations(log, 1, NULL, 0, &count),
                                     pagemem_raft_log_list_groups(log, NULL, 0, &count),
                                     pagemem_raft_log_close(log)};
  for (size_t i = 0; i < COUNT_OF(statuses); i++)
    CHECK_STATUS(statuses[i], PAGEMEM_INVALID_HANDLE);
}

TEST(a_null_stale_foreign_or_inherited_handle_is_an_error) {
  pagemem_raft_log *stale = open_log(SMALL);
  CHECK_OK(pagemem_raft_log_close(stale));
  pagemem_raft_log *log = open_log(SMALL);
  pagemem_region *region = open_region("max_size=4MiB");
  check_is_invalid(NULL);
  check_is_invalid(stale);
  check_is_invalid((pagemem_raft_log *)region);
  CHECK_ERROR(pagemem_region_sync((pagemem_region *)log), PAGEMEM_INVALID_HANDLE,
              "is a pagemem_raft_log");
  CHECK_OK(append(log, 1, 1));
  const pid_t child = fork_child();
  if (child == 0) {
    check_is_invalid(log);
    CHECK_STATUS(try_open_log(SMALL, &log), PAGEMEM_DIRECTORY_IN_USE);
    _exit(0);
  }
  wait_for_success(child);
  CHECK_OK(append(log, 1, 2));
  check_holds(log, 1, 1, 2);
  CHECK_OK(pagemem_raft_log_close(log));
  CHECK_OK(pagemem_region_close(region));
}

TEST(a_killed_process_loses_no_write_that_returned) {
  const pid_t child = fork_child();
  if (child == 0) {
    pagemem_raft_log *log = open_log(SMALL);
    for (uint32_t index = 0; index < 3000; index++)
      CHECK_OK(append(log, index < 10 ? 1 : 2, index));
    CHECK_OK(write_one(log, (pagemem_raft_op){PAGEMEM_RAFT_TRUNCATE_PREFIX, 2, 2900, {NULL, 0}}));
    CHECK_OK(pagemem_raft_log_collect(log));
    CHECK_OK(append(log, 2, 2950));
    stop_self();
  }
  wait_until_stopped(child);
  kill_child(child);
  pagemem_raft_log *log = open_log(SMALL);
  check_holds(log, 1, 0, 9);
  check_holds(log, 2, 2900, 2950);
  uint64_t log_bytes;
  CHECK_OK(pagemem_raft_log_metric(log, "log_bytes", &log_bytes));
  CHECK_AT_MOST(log_bytes, 3 * 64 * KIB);
  CHECK_OK(pagemem_raft_log_close(log));
}

TEST(a_limit_on_file_size_is_a_full_disk_and_costs_nothing) {
  pagemem_raft_log *log = open_log(SMALL);
  CHECK_OK(append(log, 1, 0));
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_FSIZE, &limit) == 0);
  CHECK_OK(pagemem_raft_log_close(log));
  log = open_log(SMALL);
  CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){32 * KIB, limit.rlim_max}) == 0);
  CHECK_ERROR(append(log, 1, 1), PAGEMEM_DISK_FULL, "RLIMIT_FSIZE");
  check_holds(log, 1, 0, 0);
  CHECK(setrlimit(RLIMIT_FSIZE, &limit) == 0);
  CHECK_OK(append(log, 1, 1));
  check_holds(log, 1, 0, 1);
  CHECK_OK(pagemem_raft_log_close(log));
}

struct writer {
  pagemem_raft_log *log;
  uint64_t group;
  uint32_t written;
};

static void *append_until_closed(void *argument) {
  struct writer *writer = argument;
  pagemem_status status;
  while ((status = append(writer->log, writer->group, writer->written)) == PAGEMEM_OK)
    writer->written++;
  CHECK_STATUS(status, PAGEMEM_INVALID_HANDLE);
  return NULL;
}

TEST(a_close_among_synced_writers_keeps_their_writes_and_no_descriptor) {
  const size_t descriptors = entries_in("/proc/self/fd");
  pagemem_raft_log *log = open_log("path=raft segment_size=64KiB");
  struct writer writers[4];
  pthread_t threads[COUNT_OF(writers)];
  for (size_t i = 0; i < COUNT_OF(writers); i++) {
    writers[i] = (struct writer){log, i, 0};
    threads[i] = start_thread(append_until_closed, &writers[i]);
  }
  for (size_t i = 0; i < COUNT_OF(writers); i++) {
    while (bounds_of(log, i).last < 20)
      usleep(1000);
  }
  CHECK_OK(pagemem_raft_log_close(log));
  for (size_t i = 0; i < COUNT_OF(writers); i++)
    join_thread(threads[i]);
  CHECK_EQUAL(entries_in("/proc/self/fd"), descriptors);
  log = open_log(SMALL);
  for (size_t i = 0; i < COUNT_OF(writers); i++)
    check_holds(log, i, 0, writers[i].written - 1);
  CHECK_OK(pagemem_raft_log_close(log));
}
