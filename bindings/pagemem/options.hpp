// Typed options. docs/options.md has the meaning, range and default of each.
#ifndef PAGEMEM_OPTIONS_HPP
#define PAGEMEM_OPTIONS_HPP

#include "detail.hpp"

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace pagemem {

/// Takes any std::chrono duration. It is rounded up to whole milliseconds.
using Duration = detail::Duration;

/// As a time to live (TTL) it means no expiry, and as a timeout no limit.
inline constexpr std::chrono::milliseconds never = std::chrono::milliseconds::max();

/// What a write survives once it has returned.
enum class WalMode {
  log_only, ///< A killed process.
  fsync,    ///< A power cut.
  none,     ///< Nothing, until the next checkpoint.
};

/// How a checkpoint gets its pages to the disk. It may differ from one open to the next.
enum class CheckpointMode {
  delta,    ///< Into a file of their own, which is merged later.
  physical, ///< In place. Each change to a page is logged, so that recovery can repair it.
};

enum class Order {
  hash, ///< The fastest look-ups.
  key,  ///< Sorted as by memcmp, which allows ranges, prefixes and reverse scans.
};

/// What a full region without a directory does.
enum class Eviction {
  none,         ///< It refuses the put.
  random_lru,   ///< It removes entries that were not used for long.
  random_2_lru, ///< Like random_lru, but it first removes entries that were used only once.
};

/// What stores a region's entries.
enum class Engine {
  page,    ///< Page memory, with or without a directory. It alone has every feature.
  heap,    ///< Plain collections, in memory only.
  rocksdb, ///< RocksDB, in a directory. It needs a library that was built with PAGEMEM_ROCKSDB.
};

/// What an entry's TTL is counted from.
enum class TtlFrom {
  create, ///< Its first put.
  update, ///< Its last put.
  access, ///< Its last put or get.
};

class RaftLog;
class Region;

namespace detail {

/// A list of settings, as a plain value. The library checks them when they are used to open.
template <class Self> class Options {
public:
  /// Sets any option by its text, as a configuration file would have it: ("max_size", "2GiB").
  Self &set(std::string_view name, std::string_view value) {
    Setting setting(to_text(name, "an option's name"), to_text(value, name));
    for (Setting &earlier : settings_) {
      if (earlier.first == name) {
        earlier = std::move(setting);
        return static_cast<Self &>(*this);
      }
    }
    settings_.push_back(std::move(setting));
    return static_cast<Self &>(*this);
  }

protected:
  Self &set_number(std::string_view name, std::uint64_t number) {
    return set(name, std::to_string(number));
  }

  Self &set_duration(std::string_view name, Duration duration) {
    return set(name, std::to_string(to_milliseconds(duration, name)) + "ms");
  }

private:
  friend class pagemem::RaftLog;
  friend class pagemem::Region;
  using Setting = std::pair<std::string, std::string>;
  using Native = Handle<pagemem_options, pagemem_options_free>;

  [[nodiscard]] Native to_native() const {
    Native native = Native::make(pagemem_options_new);
    for (const auto &[name, value] : settings_)
      check(pagemem_options_set(native.get(), name.c_str(), value.c_str()));
    return native;
  }

  std::vector<Setting> settings_;
};

// A number that is no enumerator gives a word that the library refuses.
inline std::string_view to_word(WalMode mode) noexcept {
  switch (mode) {
  case WalMode::log_only:
    return "log-only";
  case WalMode::fsync:
    return "fsync";
  case WalMode::none:
    return "none";
  }
  return "?";
}

inline std::string_view to_word(CheckpointMode mode) noexcept {
  switch (mode) {
  case CheckpointMode::delta:
    return "delta";
  case CheckpointMode::physical:
    return "physical";
  }
  return "?";
}

inline std::string_view to_word(Order order) noexcept {
  switch (order) {
  case Order::hash:
    return "hash";
  case Order::key:
    return "key";
  }
  return "?";
}

inline std::string_view to_word(Eviction eviction) noexcept {
  switch (eviction) {
  case Eviction::none:
    return "none";
  case Eviction::random_lru:
    return "random-lru";
  case Eviction::random_2_lru:
    return "random-2-lru";
  }
  return "?";
}

inline std::string_view to_word(Engine engine) noexcept {
  switch (engine) {
  case Engine::page:
    return "page";
  case Engine::heap:
    return "heap";
  case Engine::rocksdb:
    return "rocksdb";
  }
  return "?";
}

inline std::string_view to_word(TtlFrom from) noexcept {
  switch (from) {
  case TtlFrom::create:
    return "create";
  case TtlFrom::update:
    return "update";
  case TtlFrom::access:
    return "access";
  }
  return "?";
}

} // namespace detail

class RegionOptions : public detail::Options<RegionOptions> {
public:
  /// Without a directory the region is in memory only.
  RegionOptions &path(const std::filesystem::path &directory) {
    return set("path", directory.native());
  }
  /// Opens an existing region without changing a byte of it, beside other readers.
  RegionOptions &read_only(bool is_read_only = true) {
    return set("read_only", is_read_only ? "true" : "false");
  }
  /// All the memory that the region may use.
  RegionOptions &max_size(std::uint64_t bytes) { return set_number("max_size", bytes); }
  RegionOptions &initial_size(std::uint64_t bytes) { return set_number("initial_size", bytes); }
  RegionOptions &page_size(std::uint64_t bytes) { return set_number("page_size", bytes); }
  RegionOptions &concurrency_level(std::uint64_t threads) {
    return set_number("concurrency_level", threads);
  }
  RegionOptions &wal_mode(WalMode mode) { return set("wal_mode", detail::to_word(mode)); }
  RegionOptions &wal_size(std::uint64_t bytes) { return set_number("wal_size", bytes); }
  RegionOptions &wal_sync_interval(Duration interval) {
    return set_duration("wal_sync_interval", interval);
  }
  RegionOptions &wal_archive_size(std::uint64_t bytes) {
    return set_number("wal_archive_size", bytes);
  }
  RegionOptions &checkpoint_mode(CheckpointMode mode) {
    return set("checkpoint_mode", detail::to_word(mode));
  }
  RegionOptions &checkpoint_interval(Duration interval) {
    return set_duration("checkpoint_interval", interval);
  }
  RegionOptions &checkpoint_buffer_size(std::uint64_t bytes) {
    return set_number("checkpoint_buffer_size", bytes);
  }
  RegionOptions &lock_timeout(Duration timeout) { return set_duration("lock_timeout", timeout); }
  RegionOptions &eviction(Eviction policy) { return set("eviction", detail::to_word(policy)); }
  RegionOptions &engine(Engine kind) { return set("engine", detail::to_word(kind)); }
};

/// A cache keeps the settings that it was created with, and refuses to open with others.
class CacheOptions : public detail::Options<CacheOptions> {
public:
  CacheOptions &order(Order of_keys) { return set("order", detail::to_word(of_keys)); }
  CacheOptions &partitions(std::uint64_t count) { return set_number("partitions", count); }
  /// An entry's TTL, unless its put names another.
  CacheOptions &ttl(Duration time) { return set_duration("ttl", time); }
  /// Makes the values rows with these columns, such as "name string, age int32 null".
  CacheOptions &schema(std::string_view columns) { return set("schema", columns); }
  CacheOptions &ttl_from(TtlFrom from) { return set("ttl_from", detail::to_word(from)); }
};

} // namespace pagemem

#endif
