// The names and values of options, and how bad ones are refused.

#include "support/fixtures.h"

#include <stdlib.h>
#include <unistd.h>

struct refusal {
  const char *options;
  const char *mention;
};

static void check_region_refusals(const struct refusal *refusals, size_t count) {
  for (size_t i = 0; i < count; i++) {
    pagemem_region *region;
    check_error(SITE(refusals[i].options), try_open_region(refusals[i].options, &region),
                PAGEMEM_INVALID_ARGUMENT, refusals[i].mention);
    CHECK(access("data", F_OK) != 0);
  }
}

static void check_cache_refusals(const struct refusal *refusals, size_t count) {
  pagemem_region *region = open_region("max_size=4MiB");
  for (size_t i = 0; i < count; i++) {
    pagemem_cache *cache;
    check_error(SITE(refusals[i].options), try_open_cache(region, "c", refusals[i].options, &cache),
                PAGEMEM_INVALID_ARGUMENT, refusals[i].mention);
  }
  pagemem_cursor *names;
  CHECK_OK(pagemem_region_list_caches(region, &names));
  CHECK_KEYS(names, "");
  CHECK_OK(pagemem_region_close(region));
}

TEST(a_misspelt_option_gets_a_suggestion) {
  pagemem_region *region;
  CHECK_REFUSED(try_open_region("maxsize=8MiB", &region),
                "unknown option \"maxsize\"; did you mean \"max_size\"?");
}

TEST(a_bad_region_option_is_refused_by_name_before_anything_is_created) {
  const struct refusal refusals[] = {
      {"path=data max_size=", "max_size"},
      {"path=data max_size=lots", "max_size"},
      {"path=data max_size=-8MiB", "max_size"},
      {"path=data max_size=4194303", "max_size"},
      {"path=data max_size=99999999999999999999", "max_size"},
      {"path=data max_size=17179869184g", "max_size"},
      {"path=data max_size=4MiB initial_size=8MiB", "initial_size"},
      {"path=data page_size=512", "page_size"},
      {"path=data page_size=3000", "page_size"},
      {"path=data page_size=32KiB", "page_size"},
      {"path=data wal_mode=sometimes", "log-only"},
      {"path=data checkpoint_mode=none", "checkpoint_mode"},
      {"path=data checkpoint_interval=soon", "checkpoint_interval"},
      {"path=data checkpoint_interval=8MiB", "checkpoint_interval"},
      {"path=data eviction=random-lru", "eviction"},
      {"path=data engine=steam", "engine"},
      {"path=data order=key", "order"},
      {"path=", "path"},
  };
  check_region_refusals(refusals, COUNT_OF(refusals));
}

TEST(a_bad_cache_option_is_refused_by_name_before_anything_is_created) {
  const struct refusal refusals[] = {
      {"order=random", "order"},          {"partitions=0", "partitions"},
      {"partitions=65501", "partitions"}, {"partitions=-1", "partitions"},
      {"partitions=1.5", "partitions"},   {"ttl=soon", "ttl"},
      {"ttl_from=never", "ttl_from"},     {"max_size=8MiB", "max_size"},
  };
  check_cache_refusals(refusals, COUNT_OF(refusals));
}

TEST(an_unsupported_feature_is_refused_rather_than_ignored) {
  const struct refusal region_refusals[] = {
      {"path=data engine=heap", "engine=heap"},
      {"engine=heap eviction=random-lru", "eviction"},
      {"engine=rocksdb", "engine=rocksdb"},
  };
  check_region_refusals(region_refusals, COUNT_OF(region_refusals));
}

TEST(every_default_can_be_spelt_out) {
  close_store(open_store("eviction=none engine=page page_size=4KiB initial_size=4MiB",
                         "order=hash partitions=1 ttl_from=update"));
  close_store(
      open_store("path=data wal_mode=log-only checkpoint_mode=delta wal_archive_size=0", ""));
}

TEST(a_directory_opens_in_either_checkpoint_mode) {
  const struct store physical =
      open_store("path=data checkpoint_mode=physical wal_archive_size=1g", "");
  CHECK_STATUS(pagemem_cache_put(physical.cache, "k", 1, "v", 1), PAGEMEM_OK);
  close_store(physical);
  const struct store delta = open_store("path=data checkpoint_mode=delta", "");
  CHECK(!lacks(delta.cache, "k"));
  close_store(delta);
}

TEST(durations_are_read_in_every_unit) {
  const char *const options[] = {
      "path=data checkpoint_interval=250ms", "path=data checkpoint_interval=30s",
      "path=data checkpoint_interval=5m",    "path=data checkpoint_interval=2h",
      "path=data checkpoint_interval=7d",
  };
  for (size_t i = 0; i < COUNT_OF(options); i++)
    close_store(open_store(options[i], ""));
}

// The largest value is a quarter of max_size, which shows how a size was read.
TEST(sizes_are_read_in_every_spelling) {
  const char *const spellings[] = {"8388608", "8192KiB", "8MiB", "8 MiB", "8m"};
  const size_t limit = 2 * MIB;
  uint8_t *value = new_pattern(limit + 1, 1);
  for (size_t i = 0; i < COUNT_OF(spellings); i++) {
    pagemem_options *options;
    pagemem_region *region;
    CHECK_OK(pagemem_options_new(&options));
    CHECK_OK(pagemem_options_set(options, "max_size", "512 MB"));
    CHECK_OK(pagemem_options_set(options, "max_size", "2g"));
    CHECK_OK(pagemem_options_set(options, "max_size", spellings[i]));
    CHECK_OK(pagemem_region_open(options, &region));
    CHECK_OK(pagemem_options_free(options));

    pagemem_cache *cache = open_cache(region, "test", "");
    CHECK_OK(pagemem_cache_put(cache, "", 0, value, limit));
    CHECK_STATUS(pagemem_cache_put(cache, "", 0, value, limit + 1), PAGEMEM_INVALID_ARGUMENT);
    close_store((struct store){region, cache});
  }
  free(value);
}

TEST(names_and_values_must_be_utf8) {
  pagemem_region *region;
  CHECK_REFUSED(try_open_region("max_\xff=8MiB", &region), "UTF-8");
  CHECK_REFUSED(try_open_region("path=\xc3\x28", &region), "UTF-8");
}

TEST(null_options_mean_the_defaults) {
  struct store store;
  CHECK_OK(pagemem_region_open(NULL, &store.region));
  CHECK_OK(pagemem_cache_open(store.region, "test", NULL, &store.cache));
  put_entries(store.cache, 0, 100);
  CHECK(holds_exactly(store.cache, 100));
  CHECK_OK(pagemem_cache_close(store.cache));
  store.cache = open_cache(store.region, "test", "order=hash partitions=1");
  close_store(store);
}
