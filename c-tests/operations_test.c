// Backups, compaction, read-only regions, warm-up, metrics and log messages.

#include "support/fixtures.h"
#include "support/process.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define ON_DISK "path=data max_size=4MiB"

static uint64_t cache_metric(pagemem_cache *cache, const char *name) {
  uint64_t figure;
  CHECK_OK(pagemem_cache_metric(cache, name, &figure));
  return figure;
}

static void *put_more(void *cache) {
  put_entries(cache, 20000, 60000);
  return NULL;
}

TEST(a_backup_beside_a_writer_holds_its_entries_up_to_some_moment) {
  const struct store store = open_store(ON_DISK, "");
  put_entries(store.cache, 0, 20000);
  const pthread_t writer = start_thread(put_more, store.cache);
  CHECK_OK(pagemem_region_backup(store.region, "copy"));
  join_thread(writer);
  CHECK_REFUSED(pagemem_region_backup(store.region, "copy"), "empty directory");
  CHECK_REFUSED(pagemem_region_backup(store.region, NULL), "directory");
  close_store(store);

  const struct store copy = open_store("path=copy max_size=4MiB", "");
  CHECK(count_of(copy.cache) >= 20000);
  CHECK(holds_exactly(copy.cache, (uint32_t)count_of(copy.cache)));
  close_store(copy);
}

TEST(a_compaction_shrinks_the_files_and_a_warm_cache_reads_no_page) {
  struct store store = open_store(ON_DISK, "");
  put_entries(store.cache, 0, 20000);
  remove_entries(store.cache, 0, 18000);
  const uint64_t before = cache_metric(store.cache, "stored_bytes");
  CHECK_OK(pagemem_region_compact(store.region));
  CHECK_AT_MOST(cache_metric(store.cache, "stored_bytes"), before / 7);
  close_store(store);

  store = open_store(ON_DISK, "");
  uint64_t loaded;
  CHECK_REFUSED(pagemem_cache_warm_up(store.cache, NULL), "out");
  CHECK_OK(pagemem_cache_warm_up(store.cache, &loaded));
  const uint64_t read = metric_of(store.region, "pages_read");
  CHECK(loaded > 50 && holds_entries(store.cache, 18000, 20000));
  CHECK_EQUAL(metric_of(store.region, "pages_read"), read);
  close_store(store);
}

static void in_child(void (*work)(void)) {
  const pid_t child = fork_child();
  if (child == 0) {
    work();
    _exit(0);
  }
  wait_for_success(child);
}

static void write_and_do_not_close(void) {
  put_entries(open_store(ON_DISK, "").cache, 0, 1000);
}

static void read_and_close(void) {
  const struct store store = open_store(ON_DISK " read_only=true", "");
  CHECK(holds_exactly(store.cache, 1000));
  CHECK_EQUAL(metric_of(store.region, "records_replayed"), 1001);
  CHECK_REFUSED(put_entry(store.cache, 0), "read_only");
  CHECK_REFUSED(pagemem_region_compact(store.region), "read_only");
  close_store(store);
}

TEST(two_processes_read_a_crashed_region_at_once) {
  in_child(write_and_do_not_close);
  pagemem_region *mine = open_region(ON_DISK " read_only=true");
  in_child(read_and_close);
  CHECK_STATUS(try_open_region(ON_DISK, &(pagemem_region *){NULL}), PAGEMEM_DIRECTORY_IN_USE);
  CHECK_OK(pagemem_region_close(mine));
}

CACHE_TEST(every_listed_metric_can_be_read) {
  pagemem_metric metric;
  uint64_t figure;
  size_t count = 0;
  for (; pagemem_metric_describe(count, &metric) == PAGEMEM_OK; count++) {
    CHECK(metric.help[strlen(metric.help) - 1] == '.');
    CHECK_OK(pagemem_region_metric(region, metric.name, &figure));
    CHECK_STATUS(pagemem_cache_metric(cache, metric.name, &figure),
                 metric.is_of_caches ? PAGEMEM_OK : PAGEMEM_INVALID_ARGUMENT);
  }
  CHECK(count > 25);
  CHECK_STATUS(pagemem_metric_describe(SIZE_MAX, &metric), PAGEMEM_NOT_FOUND);
  CHECK_REFUSED(pagemem_metric_describe(0, NULL), "out");
  CHECK_REFUSED(pagemem_cache_metric(cache, "hitz", &figure), "did you mean \"hits\"");
  CHECK(lacks(cache, "key"));
  CHECK_EQUAL(cache_metric(cache, "misses"), 1);
}

TEST(the_prometheus_text_asks_for_room_and_escapes_names) {
  pagemem_region *regions[] = {open_region("max_size=4MiB"), open_region("max_size=4MiB")};
  CHECK_OK(pagemem_cache_close(open_cache(regions[1], "a\"b\n", "")));
  const char *names[] = {"first", "se\\cond"};
  size_t len;
  CHECK_STATUS(pagemem_metrics_to_prometheus(regions, names, 2, NULL, 0, &len),
               PAGEMEM_BUFFER_TOO_SMALL);
  char *buffer = calloc(len + 1, 1);
  CHECK(buffer != NULL);
  CHECK_OK(pagemem_metrics_to_prometheus(regions, names, 2, buffer, len, &len));
  CHECK(strstr(buffer, "\npagemem_cache_entries{region=\"se\\\\cond\",cache=\"a\\\"b\\n\"} 0\n"));
  CHECK_REFUSED(pagemem_metrics_to_prometheus(regions, NULL, 2, buffer, len, &len), "names");
  CHECK_OK(pagemem_metrics_to_prometheus(regions, NULL, 1, buffer, len, &len));
  CHECK(strstr(buffer, "\npagemem_entries 0\n"));
  free(buffer);
  CHECK_OK(pagemem_region_close(regions[0]));
  CHECK_OK(pagemem_region_close(regions[1]));
}

struct diary {
  _Atomic int by_level[PAGEMEM_LOG_DEBUG + 1];
  _Atomic int about_max_size;
  int releases;
};

static void note(void *context, pagemem_log_level level, const char *message) {
  struct diary *diary = context;
  CHECK(strstr(message, "/data\": "));
  diary->by_level[level]++;
  diary->about_max_size += strstr(message, "no longer fits") && strstr(message, "raise max_size");
}

static void note_release(void *diary) {
  ((struct diary *)diary)->releases++;
}

TEST(the_log_function_hears_its_levels_until_it_is_replaced) {
  struct diary warnings = {0};
  struct diary all = {0};
  in_child(write_and_do_not_close);
  CHECK_REFUSED(pagemem_log_set(0, note, note_release, &warnings), "log level");
  CHECK_OK(pagemem_log_set(PAGEMEM_LOG_WARNING, note, note_release, &warnings));
  const struct store store = open_store(ON_DISK, "");
  put_entries(store.cache, 0, 60000);
  CHECK(warnings.about_max_size == 1 && warnings.by_level[PAGEMEM_LOG_INFO] == 0);
  CHECK_EQUAL(warnings.releases, 1);

  CHECK_OK(pagemem_log_set(PAGEMEM_LOG_INFO, note, note_release, &all));
  CHECK_OK(pagemem_region_backup(store.region, "first"));
  CHECK_OK(pagemem_log_set(0, NULL, NULL, NULL));
  CHECK_OK(pagemem_region_backup(store.region, "second"));
  CHECK(warnings.releases == 2 && all.releases == 1 && all.by_level[PAGEMEM_LOG_INFO] == 1);
  close_store(store);
}

struct caller_back {
  struct store store;
  pagemem_batch *batch;
  int messages;
};

static void call_back(void *context, pagemem_log_level level, const char *message) {
  struct caller_back *back = context;
  pagemem_batch *another = back->batch;
  (void)message;
  back->messages++;
  CHECK_REFUSED(pagemem_region_compact(back->store.region), "log function");
  CHECK_REFUSED(put_entry(back->store.cache, 0), "log function");
  CHECK_REFUSED(pagemem_batch_free(back->batch), "log function");
  CHECK_REFUSED(pagemem_region_close(back->store.region), "log function");
  CHECK_REFUSED(pagemem_log_set(level, NULL, NULL, NULL), "log function");
  CHECK_REFUSED(pagemem_batch_new(back->store.region, &another), "log function");
  CHECK(another == NULL);
}

TEST(the_calls_of_a_log_function_are_refused_and_do_not_hang) {
  struct caller_back back = {.store = open_store(ON_DISK, "")};
  CHECK_OK(pagemem_batch_new(back.store.region, &back.batch));
  CHECK_OK(pagemem_log_set(PAGEMEM_LOG_INFO, call_back, NULL, &back));
  alarm(PATIENCE_S);
  CHECK_OK(pagemem_region_compact(back.store.region));
  CHECK_OK(pagemem_log_set(0, NULL, NULL, NULL));
  CHECK_EQUAL(back.messages, 1);
  CHECK_EQUAL(count_of(back.store.cache), 0);
  CHECK_OK(pagemem_batch_free(back.batch));
  close_store(back.store);
}
