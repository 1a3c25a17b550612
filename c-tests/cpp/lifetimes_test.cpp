// Moving, closing and destroying the wrapper's objects.
#include "support.hpp"

#include <algorithm>
#include <atomic>
#include <thread>
#include <type_traits>
#include <vector>

template <class... T>
constexpr bool
    move_only = ((std::is_nothrow_move_constructible_v<T> && std::is_nothrow_move_assignable_v<T> &&
                  !std::is_copy_constructible_v<T> && !std::is_copy_assignable_v<T>)&&...);
static_assert(move_only<Region, Cache, Cursor, Batch, KeyLock, Transaction, Listener>);
static_assert(std::is_nothrow_copy_constructible_v<Error>);

// A temporary region would be closed before its cache could be used.
constexpr auto open_cache =
    [](auto &&region) -> decltype(void(std::forward<decltype(region)>(region).cache(""))) {};
static_assert(std::is_invocable_v<decltype(open_cache), Region &>);
static_assert(!std::is_invocable_v<decltype(open_cache), Region>);

TEST(destructors_free_their_handles) {
  Region region = small_region();
  pagemem_region *raw_region = small_region().native_handle();
  pagemem_cache *raw_cache = region.cache("test").native_handle();
  pagemem_cursor *raw_cursor = region.cache("test").scan().native_handle();
  pagemem_batch *raw_batch = region.batch().native_handle();
  CHECK_ERROR(pagemem_region_close(raw_region), PAGEMEM_INVALID_HANDLE, "closed");
  CHECK_ERROR(pagemem_cache_close(raw_cache), PAGEMEM_INVALID_HANDLE, "closed");
  CHECK_ERROR(pagemem_cursor_close(raw_cursor), PAGEMEM_INVALID_HANDLE, "closed");
  CHECK_ERROR(pagemem_batch_free(raw_batch), PAGEMEM_INVALID_HANDLE, "closed");
}

TEST(a_move_hands_the_handle_over_and_closes_the_one_it_replaces) {
  std::vector<Region> regions;
  regions.push_back(small_region("first"));
  regions.push_back(small_region("second"));
  Cache kept = letters(regions[1], "a");
  CHECK_THROWS(small_region("first"), directory_in_use, "first");

  regions[0] = std::move(regions[1]);
  small_region("first").verify();
  CHECK_THROWS(regions[1].sync(), invalid_handle, "null");
  regions.pop_back();
  regions.front() = std::move(regions.back());
  regions.front().sync();
  CHECK(kept.get("a") == "a");
}

TEST(objects_close_in_any_order_and_twice) {
  int order[] = {0, 1, 2, 3};
  do {
    Region region = small_region();
    Cache cache = letters(region, "a");
    Cursor cursor = cache.scan();
    Batch batch = region.batch();
    batch.put(cache, "b", "b");
    for (const int which : order) {
      if (which == 0) {
        region.close();
        CHECK_THROWS(region.cache("test"), invalid_handle, "closed");
      } else if (which == 1) {
        cache.close();
        CHECK_THROWS(cache.get("a"), invalid_handle, "closed");
      } else if (which == 2) {
        cursor.close();
        CHECK_THROWS(cursor.begin(), invalid_handle, "closed");
      } else {
        batch.close();
        CHECK_THROWS(batch.commit(), invalid_handle, "closed");
      }
    }
    region.close();
    cache.close();
    cursor.close();
    batch.close();
  } while (std::next_permutation(std::begin(order), std::end(order)));
}

TEST(what_outlives_its_region_throws) {
  std::optional<Region> region = small_region();
  const Cache cache = letters(*region, "ab");
  Cursor cursor = cache.scan();
  auto at = cursor.begin();
  region.reset();
  CHECK(at->key == "a");
  CHECK_THROWS(++at, invalid_handle, "closed");
  CHECK_THROWS(cache.get_many({"a"}), invalid_handle, "closed");
}

TEST(close_reports_what_the_library_answers) {
  Region region = small_region();
  CHECK_OK(pagemem_region_close(region.native_handle()));
  CHECK_THROWS(region.close(), invalid_handle, "closed");
  region.close();
}

TEST(threads_may_close_what_others_are_reading) {
  Region region = small_region();
  Cache cache = letters(region, "a");
  std::atomic<int> started = 0;
  const auto read_forever = [&] {
    CHECK(cache.get("a") == "a");
    for (started++;; std::this_thread::yield())
      CHECK(cache.get("a") == "a");
  };
  std::thread readers[8];
  for (std::thread &reader : readers)
    reader = std::thread([&] {
      CHECK_THROWS(read_forever(), invalid_handle, "closed");
      cache.close();
      region.close();
    });
  while (started < 8)
    std::this_thread::yield();
  cache.close();
  for (std::thread &reader : readers)
    reader.join();
}

TEST(a_region_left_by_an_exception_keeps_its_entries) {
  const auto work = [] {
    Region region = Region::open(RegionOptions().path("data").wal_mode(WalMode::none));
    letters(region, "ab").put(std::string(1 << 16, 'k'), "");
  };
  CHECK_THROWS(work(), invalid_argument, "key");
  Region region = small_region("data");
  CHECK(keys_of(region.cache("letters").scan()) == "ab");
}
