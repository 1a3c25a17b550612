// Options, names and the calls on a whole region.
#include "support.hpp"

#include <cmath>
#include <filesystem>
#include <fstream>
#include <vector>

#define CHECK_NO_REGION(setting, mention)                                                          \
  CHECK_THROWS(Region::open(RegionOptions().setting), invalid_argument, mention)

TEST(every_typed_option_is_accepted) {
  const auto options = RegionOptions()
                           .path("данные 🙂")
                           .max_size(16 << 20)
                           .initial_size(8 << 20)
                           .page_size(8192)
                           .concurrency_level(3)
                           .wal_size(2 << 20)
                           .wal_sync_interval(250ms)
                           .wal_archive_size(4 << 20)
                           .checkpoint_mode(CheckpointMode::physical)
                           .checkpoint_interval(2h)
                           .checkpoint_buffer_size(1 << 20);
  for (const WalMode mode : {WalMode::log_only, WalMode::fsync, WalMode::none}) {
    Region region = Region::open(RegionOptions(options).wal_mode(mode));
    region.cache("test", CacheOptions().order(Order::hash).partitions(3)).put("key", "value");
  }
  CHECK(std::filesystem::is_directory("данные 🙂"));
}

TEST(each_setter_sets_the_option_of_its_name) {
  CHECK_NO_REGION(max_size(1), "max_size cannot");
  CHECK_NO_REGION(initial_size(UINT64_MAX), "initial_size cannot");
  CHECK_NO_REGION(page_size(3000), "page_size cannot");
  CHECK_NO_REGION(concurrency_level(0), "concurrency_level cannot");
  CHECK_NO_REGION(wal_mode(static_cast<WalMode>(7)), "wal_mode cannot");
  CHECK_NO_REGION(wal_size(1), "wal_size cannot");
  CHECK_NO_REGION(wal_sync_interval(0s), "wal_sync_interval cannot");
  CHECK_NO_REGION(wal_archive_size(UINT64_MAX), "wal_archive_size cannot");
  CHECK_NO_REGION(checkpoint_mode(static_cast<CheckpointMode>(7)), "checkpoint_mode cannot");
  CHECK_NO_REGION(checkpoint_interval(0s), "checkpoint_interval cannot");
  CHECK_NO_REGION(checkpoint_buffer_size(UINT64_MAX), "checkpoint_buffer_size cannot");
  CHECK_NO_REGION(lock_timeout(std::chrono::hours::max()), "lock_timeout cannot");
  CHECK_NO_REGION(set("max_sise", "1g"), "max_sise");
  CHECK(detail::to_word(CheckpointMode::delta) == "delta");
  CHECK(detail::to_word(CheckpointMode::physical) == "physical");
  CHECK(detail::to_word(WalMode::log_only) == "log-only");
  CHECK(detail::to_word(WalMode::fsync) == "fsync" && detail::to_word(WalMode::none) == "none");

  Region region = small_region();
  letters(region, "");
  CHECK_THROWS(region.cache("letters", CacheOptions().order(Order::hash)), invalid_argument,
               "order");
  CHECK_THROWS(region.cache("letters", CacheOptions().partitions(2)), invalid_argument,
               "partitions");
}

TEST(the_same_program_runs_on_each_engine) {
  for (const Engine engine : {Engine::page, Engine::heap}) {
    Region region = Region::open(RegionOptions().max_size(4 << 20).engine(engine));
    Cache cache = region.cache("test");
    cache.put("key", "value");
    CHECK(cache.get("key") == "value");
  }
  CHECK(detail::to_word(Engine::page) == "page");
  CHECK_NO_REGION(engine(Engine::heap).path("data"), "engine=heap");
  CHECK_NO_REGION(engine(Engine::rocksdb), "engine=rocksdb");
}

TEST(a_later_setting_replaces_an_earlier_one) {
  Region::open(RegionOptions().max_size(1).set("max_size", "4MiB")).verify();
}

TEST(durations_keep_their_length_and_never_wrap) {
  const auto century = 36500 * 24h;
  Region::open(RegionOptions().checkpoint_interval(century).wal_sync_interval(1ns)).verify();
  CHECK_NO_REGION(checkpoint_interval(century + 1ms), "checkpoint_interval");
  CHECK_NO_REGION(checkpoint_interval(std::chrono::hours::max()), "checkpoint_interval");
  CHECK_NO_REGION(checkpoint_interval(-1ns), "checkpoint_interval must be");
  CHECK_NO_REGION(checkpoint_interval(1.0s * NAN), "checkpoint_interval must be");
}

TEST(text_with_a_nul_is_refused_and_not_cut_short) {
  CHECK_NO_REGION(path("data\0more"s), "NUL");
  CHECK_NO_REGION(set("max_size\0"sv, "4MiB"), "NUL");
  Region region = small_region();
  letters(region, "a");
  CHECK_THROWS(region.cache("letters\0"sv), invalid_argument, "NUL");
  CHECK_THROWS(region.drop_cache("letters\0"sv), invalid_argument, "NUL");
  CHECK_THROWS(region.metric("pages_used\0"sv), invalid_argument, "NUL");
}

TEST(caches_are_listed_and_dropped_by_name) {
  Region region = Region::open();
  const Cache dropped = region.cache("users and more"sv.substr(0, 5));
  region.cache("кэш").close();
  CHECK(region.cache_names() == (std::vector{"users"s, "кэш"s}));
  CHECK(region.drop_cache("users") && !region.drop_cache("users"));
  CHECK_THROWS(dropped.count(), invalid_handle, "dropped");
  CHECK_THROWS(region.cache("\xff"), invalid_argument, "UTF-8");
}

TEST(a_checkpoint_shows_in_the_metrics_and_a_sync_does_not) {
  Region region = small_region("data");
  letters(region, "a");
  const std::uint64_t before = region.metric("checkpoints");
  region.sync();
  CHECK_EQUAL(region.metric("checkpoints"), before);
  region.checkpoint();
  CHECK_EQUAL(region.metric("checkpoints"), before + 1);
  CHECK_THROWS(region.metric("luck"), invalid_argument, "luck");
}

TEST(verify_throws_for_a_damaged_page) {
  const std::string value(100000, 'v');
  {
    Region region = small_region("data");
    region.cache("test").put("key", value);
  }
  for (const auto &entry : std::filesystem::recursive_directory_iterator("data")) {
    if (!entry.is_regular_file())
      continue;
    std::fstream file(entry.path());
    std::string bytes(entry.file_size(), '\0');
    file.read(bytes.data(), static_cast<std::streamsize>(bytes.size()));
    const std::size_t at = bytes.find(value.substr(0, 3000));
    if (at != std::string::npos && entry.path().parent_path().filename() != "wal")
      file.seekp(static_cast<std::streamoff>(at)).put('x');
  }
  const Region region = small_region("data");
  CHECK_THROWS(region.verify(), corrupted, "page");
}

TEST(the_version_is_the_projects) {
  CHECK(version() == PROJECT_VERSION);
}
