// Eviction, times to live and listeners.
#include "support.hpp"

#include <future>
#include <memory>

// No test runs for as long as a minute.
static bool has_left(const Cache &cache, std::string_view key, std::chrono::milliseconds time) {
  return cache.ttl(key) <= time && cache.ttl(key) > time - 1min;
}

TEST(every_kind_of_put_takes_a_time_to_live) {
  Region region = small_region();
  Cache cache = letters(region, "");
  cache.put("a", "a", 1h);
  region.batch().put(cache, "b", "b", 120min).commit();
  region.transaction().put(cache, "c", "c", 3h).commit();
  cache.lock("d", never).put("d", 4h);
  cache.put("e", "e", std::chrono::hours::max());
  for (const char *left : {"bcde", "cde", "de", "e"}) {
    region.advance_clock(1h);
    CHECK(keys_of(cache.scan()) == left);
  }
}

TEST(a_time_to_live_is_read_changed_and_removed) {
  Region region = small_region();
  Cache cache = letters(region, "a");
  CHECK(!cache.ttl("b") && !cache.set_ttl("b", 1h) && !cache.remove_ttl("b"));
  CHECK(cache.ttl("a") == never);
  CHECK(cache.set_ttl("a", 1h) && has_left(cache, "a", 1h));
  CHECK(cache.remove_ttl("a") && cache.ttl("a") == never);
  CHECK_THROWS(region.advance_clock(-1s), invalid_argument, "time must be");
}

TEST(each_atomic_call_keeps_or_names_a_time_to_live) {
  Region region = small_region();
  Cache cache = letters(region, "");
  const auto put_d = [](auto) { return Change::put("d"); };
  CHECK(cache.put_if_absent("key", "a", 1h) && has_left(cache, "key", 1h));
  CHECK(cache.compare_and_swap("key", "a", "b", 2h) && has_left(cache, "key", 2h));
  CHECK(cache.get_and_put("key", "c", 3h) == "b" && has_left(cache, "key", 3h));
  cache.update("key", 4h, put_d);
  CHECK(cache.get("key") == "d" && has_left(cache, "key", 4h));
  cache.update("key", put_d);
  CHECK(cache.compare_and_swap("key", "d", "e") && has_left(cache, "key", 4h));
}

TEST(a_cache_counts_ttls_from_what_its_options_say) {
  Region region = small_region();
  const std::pair<TtlFrom, std::chrono::hours> cases[] = {
      {TtlFrom::create, 1h}, {TtlFrom::update, 2h}, {TtlFrom::access, 3h}};
  for (const auto &[from, left] : cases) {
    Cache cache = region.cache(detail::to_word(from), CacheOptions().ttl(3h).ttl_from(from));
    cache.put("key", "created");
    region.advance_clock(1h);
    cache.put("key", "updated");
    region.advance_clock(1h);
    CHECK(cache.get("key") == "updated" && has_left(cache, "key", left));
  }
  region.cache("no expiry", CacheOptions().ttl(never)).put("key", "");
  CHECK(region.cache("no expiry").ttl("key") == never);
}

TEST(a_listener_that_throws_hears_of_every_eviction_that_fits_its_queue) {
  CHECK(detail::to_word(Eviction::none) == "none");
  for (const auto &[policy, word] : {std::pair(Eviction::random_lru, "=random-lru"),
                                     std::pair(Eviction::random_2_lru, "=random-2-lru")}) {
    const auto options = RegionOptions().max_size(4 << 20).eviction(policy);
    CHECK_THROWS(Region::open(RegionOptions(options).path("data")), invalid_argument, word);
    Region region = Region::open(options);
    Cache cache = region.cache("test");
    const auto heard = std::make_shared<std::uint64_t>(0);
    const auto hear = [heard](Event event) {
      CHECK(event.cause == Cause::evicted && event.value.substr(1000) == event.key);
      throw ++*heard;
    };
    Listener roomy = cache.listen(hear, 64 << 20);
    const Listener cramped = cache.listen([](Event) { CHECK(false); }, 1000);
    for (int number = 0; number < 6000; number++)
      cache.put(std::to_string(number), std::string(1000, 'v') + std::to_string(number));
    roomy.close();
    CHECK(*heard > 1000 && *heard == region.metric("entries_evicted") && *heard == cramped.lost());
    CHECK(heard.use_count() == 2);
  }
}

TEST(a_listener_may_destroy_itself_and_its_region) {
  std::optional<Region> region = small_region();
  Cache cache = region->cache("test");
  std::promise<void> may_begin;
  std::promise<std::string> key;
  std::future<std::string> heard = key.get_future();
  std::optional<Listener> listener;
  listener = cache.listen([&, key = std::move(key)](Event event) mutable {
    may_begin.get_future().wait();
    listener.reset();
    region.reset();
    key.set_value(event.cause == Cause::expired ? std::string(event.key) : "");
  });
  cache.put("key", "value", 1h);
  region->advance_clock(1h);
  may_begin.set_value();
  CHECK(heard.get() == "key");
  CHECK_THROWS(cache.listen([text = std::string(100, 't')](Event) {}), invalid_handle, "closed");
}
