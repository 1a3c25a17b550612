// Backups, compaction, read-only regions, warm-up, metrics and log messages.

#include "support.hpp"

#include <algorithm>
#include <cerrno>
#include <memory>
#include <stdexcept>
#include <vector>

TEST(a_compacted_region_is_backed_up_and_the_copy_is_read_and_warmed) {
  Region region = small_region("data");
  Cache cache = region.cache("c");
  for (int i = 0; i < 3000; i++)
    cache.put(std::to_string(i), std::string(500, 'v'));
  for (int i = 0; i < 2700; i++)
    cache.remove(std::to_string(i));
  const auto before = cache.metric("stored_bytes");
  region.compact();
  CHECK_AT_MOST(cache.metric("stored_bytes"), before / 5);
  region.backup("copy");
  CHECK_THROWS(region.backup("copy"), invalid_argument, "empty directory");
  CHECK_THROWS(region.backup("a\0b"s), invalid_argument, "NUL");

  Region copy = Region::open(RegionOptions().path("copy").max_size(4 << 20).read_only());
  Cache copied = copy.cache("c");
  const auto loaded = copied.warm_up();
  CHECK_EQUAL(loaded, copied.metric("pages_used") - 1);
  CHECK_EQUAL(copied.count(), 300);
  CHECK_THROWS(copied.put("k", "v"), invalid_argument, "read_only");
}

TEST(metrics_are_listed_and_written_for_prometheus_however_long) {
  Region first = small_region();
  Region second = small_region();
  const std::string name(9000, 'n');
  CHECK(!first.cache(name).contains("key"));
  const auto all = all_metrics();
  const auto misses =
      std::find_if(all.begin(), all.end(), [](const Metric &it) { return it.name == "misses"; });
  CHECK(misses != all.end() && misses->is_counter && misses->is_of_caches);
  CHECK(prometheus_text(first).find("_misses_total{cache=\"" + name + "\"} 1\n") != ""s.npos);
  const std::string both = prometheus_text({{"a", first}, {"b", second}});
  CHECK(both.find("{region=\"a\"} 1\npagemem_misses_total{region=\"b\"} 0\n") != ""s.npos);
}

TEST(a_log_function_may_throw_and_is_destroyed_when_it_is_replaced) {
  const auto heard = std::make_shared<std::vector<std::string>>();
  set_log(LogLevel::info, [heard](LogLevel level, std::string_view message) {
    CHECK(level == LogLevel::info);
    heard->emplace_back(message);
    throw std::runtime_error("dropped");
  });
  small_region("data").compact();
  CHECK(heard->size() == 1 && heard->front().find("compaction") != ""s.npos);
  clear_log();
  CHECK(heard.use_count() == 1);
}

TEST(a_region_that_a_log_function_could_not_close_can_be_closed_later) {
  Region region = small_region("data");
  set_log(LogLevel::info, [&region](LogLevel, std::string_view) { region.close(); });
  region.compact();
  clear_log();
  region.verify();
  region.close();
  small_region("data").verify();
}

TEST(the_message_of_a_c_call_is_taken_once_by_its_id) {
  const pagemem_status status = pagemem_cache_clear(nullptr);
  const int id = errno;
  CHECK_STATUS(status, PAGEMEM_INVALID_HANDLE);
  CHECK(pagemem::take_error(id) == "the pagemem_cache handle is null");
  CHECK(!pagemem::take_error(id));
}
