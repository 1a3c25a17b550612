// Reading and writing one cache.
#ifndef PAGEMEM_CACHE_HPP
#define PAGEMEM_CACHE_HPP

#include "change.hpp"
#include "cursor.hpp"
#include "detail.hpp"
#include "listener.hpp"
#include "lock.hpp"
#include "options.hpp"
#include "partition.hpp"

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <initializer_list>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

namespace pagemem {

/// The names of the columns that a scan of an index gives.
using Columns = std::vector<std::string>;

/// A map from keys to values, both plain bytes. For any number of threads at once.
class Cache {
public:
  /// Stores a value, in place of any earlier one.
  void put(std::string_view key, std::string_view value) {
    detail::check(
        pagemem_cache_put(handle_.get(), key.data(), key.size(), value.data(), value.size()));
  }

  /// A put of an entry that expires. A TTL of 100 years or more means no expiry.
  void put(std::string_view key, std::string_view value, Duration ttl) {
    detail::check(pagemem_cache_put_ttl(handle_.get(), key.data(), key.size(), value.data(),
                                        value.size(), detail::to_milliseconds(ttl, "ttl")));
  }

  /// The time that the key's entry has left, which may be `never`, or nothing without an entry.
  [[nodiscard]] std::optional<std::chrono::milliseconds> ttl(std::string_view key) const {
    std::uint64_t left = 0;
    if (detail::check(pagemem_cache_get_ttl(handle_.get(), key.data(), key.size(), &left)) !=
        PAGEMEM_OK)
      return std::nullopt;
    return left == PAGEMEM_NEVER ? never : std::chrono::milliseconds(left);
  }

  /// Makes the key's entry expire `time` from now, and says whether there is one.
  bool set_ttl(std::string_view key, Duration time) {
    return detail::check(pagemem_cache_set_ttl(handle_.get(), key.data(), key.size(),
                                               detail::to_milliseconds(time, "ttl"))) == PAGEMEM_OK;
  }

  /// Keeps the key's entry from expiring, and says whether there is one.
  bool remove_ttl(std::string_view key) {
    return detail::check(pagemem_cache_remove_ttl(handle_.get(), key.data(), key.size())) ==
           PAGEMEM_OK;
  }

  /// Says whether the key was there.
  bool remove(std::string_view key) {
    return detail::check(pagemem_cache_remove(handle_.get(), key.data(), key.size())) == PAGEMEM_OK;
  }

  /// Removes every entry: all or none, across errors and crashes.
  void clear() { detail::check(pagemem_cache_clear(handle_.get())); }

  [[nodiscard]] std::uint64_t count() const {
    std::uint64_t entries = 0;
    detail::check(pagemem_cache_count(handle_.get(), &entries));
    return entries;
  }

  /// Loads the cache's pages into free memory, with sequential reads, and gives their number.
  std::uint64_t warm_up() {
    std::uint64_t pages = 0;
    detail::check(pagemem_cache_warm_up(handle_.get(), &pages));
    return pages;
  }

  /// One of all_metrics() that caches have, such as "hits".
  [[nodiscard]] std::uint64_t metric(std::string_view name) const {
    std::uint64_t figure = 0;
    detail::check(pagemem_cache_metric(handle_.get(),
                                       detail::to_text(name, "a metric's name").c_str(), &figure));
    return figure;
  }

  [[nodiscard]] bool contains(std::string_view key) const {
    return get_into(key, nullptr, 0).has_value();
  }

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const {
    return detail::read_value(Get{handle_.get(), key});
  }

  /// A get that allocates nothing. It gives the value's length, and the value is in `buffer` only
  /// if that is at most `capacity`. Whatever the answer, the buffer may be overwritten.
  [[nodiscard]] std::optional<std::size_t> get_into(std::string_view key, void *buffer,
                                                    std::size_t capacity) const {
    std::size_t length = 0;
    const pagemem_status status = detail::check(
        pagemem_cache_get(handle_.get(), key.data(), key.size(), buffer, capacity, &length));
    return status == PAGEMEM_NOT_FOUND ? std::nullopt : std::optional(length);
  }

  /// Looks up a container of keys, faster than one by one. It is no snapshot.
  template <class Keys = std::initializer_list<std::string_view>>
  [[nodiscard]] std::vector<std::optional<std::string>> get_many(const Keys &keys) const {
    std::vector<std::optional<std::string>> values;
    get_many(keys, [&](std::size_t, std::optional<std::string_view> value) {
      values.emplace_back(value);
    });
    return values;
  }

  /// Looks up a container of keys, with no allocation for short values. Calls
  /// `visit(index, optional<string_view>)` for each key in turn. The view lasts for that call,
  /// which may use the cache and may throw.
  template <class Keys = std::initializer_list<std::string_view>, class Visit>
  void get_many(const Keys &keys, Visit visit) const {
    pagemem_bytes group[group_size];
    std::size_t first = 0;
    std::size_t filled = 0;
    for (auto &&key : keys) {
      static_assert(std::is_lvalue_reference_v<decltype(key)> ||
                        std::is_same_v<std::decay_t<decltype(key)>, std::string_view>,
                    "each key must outlive the step that gives it");
      group[filled++] = detail::to_bytes(key);
      if (filled == group_size) {
        get_group(group, filled, first, visit);
        first += std::exchange(filled, 0);
      }
    }
    get_group(filled > 0 ? group : nullptr, filled, first, visit);
  }

  /// Every entry. Direction::reverse needs Order::key.
  [[nodiscard]] Cursor scan(Direction direction = Direction::forward) const {
    return scan(Range(), direction);
  }

  /// The entries in a range. Bounds need Order::key.
  [[nodiscard]] Cursor scan(const Range &range, Direction direction = Direction::forward) const {
    return range.pass_to([&](const pagemem_bytes *lower, const pagemem_bytes *upper, auto flags) {
      return Cursor(Cursor::Handle::make(pagemem_cursor_open, handle_.get(), lower, upper,
                                         flags | static_cast<pagemem_scan_flags>(direction)));
    });
  }

  /// The entries that scan() gives after `key`, which need not exist. It works in either order.
  [[nodiscard]] Cursor scan_after(std::string_view key) const {
    const pagemem_bytes last = detail::to_bytes(key);
    return Cursor(Cursor::Handle::make(pagemem_cursor_open, handle_.get(), &last, nullptr,
                                       pagemem_scan_flags{PAGEMEM_SCAN_RESUME}));
  }

  /// The entries whose keys begin with `prefix`. Needs Order::key.
  [[nodiscard]] Cursor scan_prefix(std::string_view prefix,
                                   Direction direction = Direction::forward) const {
    return Cursor(Cursor::Handle::make(pagemem_cursor_open_prefix, handle_.get(), prefix.data(),
                                       prefix.size(), static_cast<pagemem_scan_flags>(direction)));
  }

  /// Stores a value unless the key has one, and says whether it did. This call, compare_and_swap,
  /// get_and_put, get_and_remove and update are atomic against every other writer.
  bool put_if_absent(std::string_view key, std::string_view value) {
    bool stored = false;
    detail::check(pagemem_cache_put_if_absent(handle_.get(), key.data(), key.size(), value.data(),
                                              value.size(), &stored));
    return stored;
  }

  /// put_if_absent, for an entry that expires after `ttl`.
  bool put_if_absent(std::string_view key, std::string_view value, Duration ttl) {
    bool stored = false;
    detail::check(pagemem_cache_put_if_absent_ttl(handle_.get(), key.data(), key.size(),
                                                  value.data(), value.size(),
                                                  detail::to_milliseconds(ttl, "ttl"), &stored));
    return stored;
  }

  /// Makes `value` the key's value if that is now `expected`, and says whether it did. For either,
  /// std::nullopt stands for an absent entry. The entry keeps its deadline, unless
  /// the cache's `ttl_from` renews it.
  bool compare_and_swap(std::string_view key, std::optional<std::string_view> expected,
                        std::optional<std::string_view> value) {
    return swap_with(expected, value, [&](auto from, auto to, bool *swapped) {
      return pagemem_cache_compare_and_swap(handle_.get(), key.data(), key.size(), from, to,
                                            swapped);
    });
  }

  /// compare_and_swap, where the new value expires after `ttl`.
  bool compare_and_swap(std::string_view key, std::optional<std::string_view> expected,
                        std::optional<std::string_view> value, Duration ttl) {
    return swap_with(expected, value, [&](auto from, auto to, bool *swapped) {
      return pagemem_cache_compare_and_swap_ttl(handle_.get(), key.data(), key.size(), from, to,
                                                detail::to_milliseconds(ttl, "ttl"), swapped);
    });
  }

  /// Stores a value, and gives the one that it replaced.
  std::optional<std::string> get_and_put(std::string_view key, std::string_view value) {
    return detail::read_value([&](void *buffer, std::size_t capacity, std::size_t *length) {
      return pagemem_cache_get_and_put(handle_.get(), key.data(), key.size(), value.data(),
                                       value.size(), buffer, capacity, length);
    });
  }

  /// get_and_put, where the new value expires after `ttl`.
  std::optional<std::string> get_and_put(std::string_view key, std::string_view value,
                                         Duration ttl) {
    return detail::read_value([&](void *buffer, std::size_t capacity, std::size_t *length) {
      return pagemem_cache_get_and_put_ttl(handle_.get(), key.data(), key.size(), value.data(),
                                           value.size(), detail::to_milliseconds(ttl, "ttl"),
                                           buffer, capacity, length);
    });
  }

  /// Removes an entry, and gives its value.
  std::optional<std::string> get_and_remove(std::string_view key) {
    return detail::read_value([&](void *buffer, std::size_t capacity, std::size_t *length) {
      return pagemem_cache_get_and_remove(handle_.get(), key.data(), key.size(), buffer, capacity,
                                          length);
    });
  }

  /// Applies the Change that `decide(optional<string_view>)` makes of the key's value. It runs
  /// again if the value has changed meanwhile, and may use the region. If it throws, nothing
  /// changes, and the exception passes on. The entry keeps its deadline, unless the cache's
  /// `ttl_from` renews it.
  template <class Decide> void update(std::string_view key, Decide decide) {
    detail::Update<Decide>{decide}.run(pagemem_cache_update, handle_.get(), key.data(), key.size());
  }

  /// update, where a value that `decide` puts expires after `ttl`.
  template <class Decide> void update(std::string_view key, Duration ttl, Decide decide) {
    detail::Update<Decide>{decide}.run(pagemem_cache_update_ttl, handle_.get(), key.data(),
                                       key.size(), detail::to_milliseconds(ttl, "ttl"));
  }

  /// Removes the entries that `scan(range)` finds, in small batches, and gives their number. It is
  /// not atomic.
  std::uint64_t remove_range(const Range &range) {
    std::uint64_t removed = 0;
    range.pass_to([&](const pagemem_bytes *lower, const pagemem_bytes *upper, auto flags) {
      detail::check(pagemem_cache_remove_range(handle_.get(), lower, upper, flags, &removed));
    });
    return removed;
  }

  /// Like remove_range, for the keys that begin with `prefix`.
  std::uint64_t remove_prefix(std::string_view prefix) {
    std::uint64_t removed = 0;
    detail::check(
        pagemem_cache_remove_prefix(handle_.get(), prefix.data(), prefix.size(), &removed));
    return removed;
  }

  /// Locks a key, present or not, or throws with Status::lock_timeout after `timeout`.
  [[nodiscard]] KeyLock lock(std::string_view key, Duration timeout) {
    return KeyLock(KeyLock::Handle::make(pagemem_lock_acquire, handle_.get(), key.data(),
                                         key.size(), detail::to_milliseconds(timeout, "timeout")));
  }

  /// Has `hear(Event)` called for each entry that is evicted or expires from now on, on a thread of
  /// the listener's own. It may use the region, and what it throws is dropped. Events wait in a
  /// queue of `queue_size` bytes, or for zero 1 MiB. Expiry waits for room there, and writers do
  /// not: an event that does not fit is counted as lost, and logged.
  template <class Hear> [[nodiscard]] Listener listen(Hear hear, std::size_t queue_size = 0) {
    // The library owns the copy from here on, even if it fails.
    return Listener(Listener::Handle::make(pagemem_listener_open, handle_.get(), queue_size,
                                           Listener::call<Hear>, Listener::release<Hear>,
                                           new Hear(std::move(hear))));
  }

  /// The columns of the cache's schema, each like "age int32 null".
  [[nodiscard]] std::vector<std::string> columns() const {
    std::vector<std::string> all;
    for (auto [name, type] :
         Cursor(Cursor::Handle::make(pagemem_cache_list_columns, handle_.get())))
      all.push_back(std::string(name).append(" ").append(type));
    return all;
  }

  /// Adds a nullable column after the others, and rewrites no row.
  void add_column(std::string_view column) {
    detail::check(
        pagemem_cache_add_column(handle_.get(), detail::to_text(column, "a column").c_str()));
  }

  /// The definition of each index, by its name.
  [[nodiscard]] std::map<std::string, std::string> indexes() const {
    std::map<std::string, std::string> all;
    for (auto [name, definition] :
         Cursor(Cursor::Handle::make(pagemem_cache_list_indexes, handle_.get())))
      all.emplace(name, definition);
    return all;
  }

  /// Builds an index such as "city, age desc" or "unique (email)", unless an identical one exists.
  /// Meanwhile reads go on, and writes to this cache wait.
  void create_index(std::string_view name, std::string_view definition) {
    detail::check(pagemem_cache_create_index(handle_.get(), index_name(name).c_str(),
                                             detail::to_text(definition, "a definition").c_str()));
  }

  /// Says whether there was such an index.
  bool drop_index(std::string_view name) {
    return detail::check(pagemem_cache_drop_index(handle_.get(), index_name(name).c_str())) ==
           PAGEMEM_OK;
  }

  /// The entries between two rows, in an index's order.
  [[nodiscard]] Cursor scan_index(std::string_view name, const Range &range = {},
                                  Direction direction = Direction::forward) const {
    return open_index(name, range, direction, nullptr, 0);
  }

  /// The entries between two rows, in an index's order, with a row of `columns` as each value. If
  /// the index has them all, the scan need not read the entries.
  [[nodiscard]] Cursor scan_index(std::string_view name, const Range &range, const Columns &columns,
                                  Direction direction = Direction::forward) const {
    std::vector<const char *> names;
    names.reserve(columns.size() + 1);
    for (const std::string &column : columns) {
      detail::check_text(column, "a column's name");
      names.push_back(column.c_str());
    }
    names.push_back(nullptr); // so that the array is not null, which would ask for whole rows
    return open_index(name, range, direction, names.data(), columns.size());
  }

  /// Frees the handle. The entries stay, and cursors and batches go on working.
  void close() { handle_.close(); }

  [[nodiscard]] std::uint32_t partition_count() const {
    std::uint32_t partitions = 0;
    detail::check(pagemem_cache_partition_count(handle_.get(), &partitions));
    return partitions;
  }

  /// The number of a key's partition. It is the same in every cache with as many partitions.
  [[nodiscard]] std::uint32_t partition_of(std::string_view key) const {
    std::uint32_t number = 0;
    detail::check(pagemem_cache_partition_of(handle_.get(), key.data(), key.size(), &number));
    return number;
  }

  /// The partition with this number, counted from zero. Its calls check the number.
  [[nodiscard]] Partition partition(std::uint32_t number) & { return {handle_.get(), number}; }

  /// For calls of pagemem.h. The cache still owns it.
  [[nodiscard]] pagemem_cache *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Region;
  using Handle = detail::Handle<pagemem_cache, pagemem_cache_close>;

  // These size the buffers on the stack. A value that does not fit costs a second look-up.
  static constexpr std::size_t group_size = 32;
  static constexpr std::size_t group_buffer_size = 16384;

  explicit Cache(Handle handle) noexcept : handle_(std::move(handle)) {}

  static std::string index_name(std::string_view name) {
    return detail::to_text(name, "an index's name");
  }

  template <class Swap>
  static bool swap_with(std::optional<std::string_view> expected,
                        std::optional<std::string_view> value, Swap swap) {
    const pagemem_bytes from = detail::to_bytes(expected.value_or(""));
    const pagemem_bytes to = detail::to_bytes(value.value_or(""));
    bool swapped = false;
    detail::check(swap(expected ? &from : nullptr, value ? &to : nullptr, &swapped));
    return swapped;
  }

  Cursor open_index(std::string_view name, const Range &range, Direction direction,
                    const char *const *columns, std::size_t count) const {
    return range.pass_to([&](const pagemem_bytes *lower, const pagemem_bytes *upper, auto flags) {
      return Cursor(Cursor::Handle::make(
          pagemem_cursor_open_index, handle_.get(), index_name(name).c_str(), lower, upper,
          flags | static_cast<pagemem_scan_flags>(direction), columns, count));
    });
  }

  struct Get {
    pagemem_cache *cache;
    std::string_view key;

    pagemem_status operator()(void *buffer, std::size_t capacity, std::size_t *length) const {
      return pagemem_cache_get(cache, key.data(), key.size(), buffer, capacity, length);
    }
  };

  template <class Visit>
  void get_group(const pagemem_bytes *keys, std::size_t size, std::size_t first,
                 Visit &visit) const {
    using Found = std::optional<std::string_view>;
    char buffer[group_buffer_size];
    pagemem_bytes values[group_size];
    pagemem_status statuses[group_size];
    detail::check(
        pagemem_cache_get_many(handle_.get(), keys, size, buffer, sizeof buffer, values, statuses));
    for (std::size_t i = 0; i < size; i++) {
      if (statuses[i] == PAGEMEM_BUFFER_TOO_SMALL)
        visit(first + i, Found(detail::read_long_value(Get{handle_.get(), detail::to_view(keys[i])},
                                                       values[i].len)));
      else
        visit(first + i, statuses[i] == PAGEMEM_OK ? Found(detail::to_view(values[i])) : Found());
    }
  }

  Handle handle_;
};

} // namespace pagemem

#endif
