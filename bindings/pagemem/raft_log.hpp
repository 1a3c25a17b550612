// A store for the logs of Raft groups. docs/raft-log.md is its manual.
#ifndef PAGEMEM_RAFT_LOG_HPP
#define PAGEMEM_RAFT_LOG_HPP

#include "detail.hpp"
#include "options.hpp"
#include "raft_batch.hpp"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace pagemem {

class RaftLogOptions : public detail::Options<RaftLogOptions> {
public:
  RaftLogOptions &path(const std::filesystem::path &directory) {
    return set("path", directory.native());
  }
  /// WalMode::fsync, which is the default, or WalMode::log_only.
  RaftLogOptions &wal_mode(WalMode mode) { return set("wal_mode", detail::to_word(mode)); }
  RaftLogOptions &wal_sync_interval(Duration interval) {
    return set_duration("wal_sync_interval", interval);
  }
  RaftLogOptions &segment_size(std::uint64_t bytes) { return set_number("segment_size", bytes); }
};

/// A group without entries has `first` 1 and `last` 0.
struct RaftBounds {
  std::uint64_t first;
  std::uint64_t last;
  std::uint64_t floor;
};

struct RaftEntry {
  std::uint64_t index;
  bool is_configuration;
  std::string payload;
};

/// The entries and metadata of any number of Raft groups, in a directory of its own. For any number
/// of threads at once, whose writes share syncs. Destroying it closes it.
class RaftLog {
public:
  /// The most entries, and bytes of payload, that one `read` returns.
  static constexpr std::size_t max_read_count = 4096;
  static constexpr std::size_t max_read_bytes = std::size_t{4} << 20;

  /// Creates the directory if it is missing.
  [[nodiscard]] static RaftLog open(const RaftLogOptions &options) {
    return RaftLog(Handle::make(pagemem_raft_log_open, options.to_native().get()));
  }

  /// Applies the ops in order: all of them or none, whatever error or crash comes between.
  void write(const RaftBatch &batch) {
    const std::vector<pagemem_raft_op> ops = batch.to_native();
    detail::check(pagemem_raft_log_write(handle_.get(), ops.data(), ops.size()));
  }

  /// Makes all writes that have returned safe from a power cut.
  void sync() { detail::check(pagemem_raft_log_sync(handle_.get())); }

  [[nodiscard]] RaftBounds bounds(std::uint64_t group) const {
    pagemem_raft_bounds found{};
    detail::check(pagemem_raft_log_bounds(handle_.get(), group, &found));
    return {found.first, found.last, found.floor};
  }

  [[nodiscard]] std::optional<std::string> get(std::uint64_t group, std::uint64_t index) const {
    return copy_of(pagemem_raft_log_get, group, index);
  }

  [[nodiscard]] std::optional<std::string> metadata(std::uint64_t group, std::uint64_t key) const {
    return copy_of(pagemem_raft_log_get_metadata, group, key);
  }

  /// The entries that the indexes from `first` through `last` had at one moment, from the lowest,
  /// as far as their payloads stay within `max_bytes`. The first is returned however long it is.
  [[nodiscard]] std::vector<RaftEntry> read(std::uint64_t group, std::uint64_t first,
                                            std::uint64_t last,
                                            std::size_t max_bytes = max_read_bytes) const {
    std::vector<pagemem_raft_entry> found(
        std::min<std::uint64_t>(last - first, max_read_count - 1) + 1);
    std::size_t capacity = std::min(max_bytes, max_read_bytes);
    std::size_t count = 0;
    // Not cleared, so that the pages that the read leaves alone cost nothing.
    std::unique_ptr<char[]> buffer(new char[capacity]);
    while (detail::check(pagemem_raft_log_read(handle_.get(), group, first, last, buffer.get(),
                                               capacity, found.data(), found.size(), &count)) ==
           PAGEMEM_BUFFER_TOO_SMALL) {
      capacity = found[0].payload.len;
      found.resize(1);
      buffer.reset(new char[capacity]);
    }
    found.resize(count);
    std::vector<RaftEntry> entries;
    entries.reserve(count);
    for (const pagemem_raft_entry &entry : found)
      entries.push_back(
          {entry.index, entry.is_configuration, std::string(detail::to_view(entry.payload))});
    return entries;
  }

  /// The indexes of a group's configuration entries, in order.
  [[nodiscard]] std::vector<std::uint64_t> configurations(std::uint64_t group) const {
    return list(pagemem_raft_log_list_configurations, group);
  }

  /// The groups that have an entry, metadata or a floor above 0, in order.
  [[nodiscard]] std::vector<std::uint64_t> groups() const {
    return list(pagemem_raft_log_list_groups);
  }

  /// Gives back the room that truncations have freed, which a background thread does too.
  void collect() { detail::check(pagemem_raft_log_collect(handle_.get())); }

  /// One of the figures that pagemem_raft_log_metric lists, such as "live_bytes".
  [[nodiscard]] std::uint64_t metric(std::string_view name) const {
    std::uint64_t figure = 0;
    detail::check(pagemem_raft_log_metric(
        handle_.get(), detail::to_text(name, "a metric's name").c_str(), &figure));
    return figure;
  }

  /// Syncs, and gives up the memory and the directory. The destructor does the same, but cannot
  /// report a failure. The log is closed even if this throws.
  void close() { handle_.close(); }

  /// For calls of pagemem.h. The log still owns it.
  [[nodiscard]] pagemem_raft_log *native_handle() const noexcept { return handle_.get(); }

private:
  using Handle = detail::Handle<pagemem_raft_log, pagemem_raft_log_close>;

  explicit RaftLog(Handle handle) noexcept : handle_(std::move(handle)) {}

  /// Asking for the length costs no read of the disk.
  template <class Call>
  [[nodiscard]] std::optional<std::string> copy_of(Call call, std::uint64_t group,
                                                   std::uint64_t number) const {
    std::string payload;
    for (std::size_t length = 0;;) {
      const pagemem_status status = detail::check(
          call(handle_.get(), group, number, payload.data(), payload.size(), &length));
      if (status == PAGEMEM_NOT_FOUND)
        return std::nullopt;
      payload.resize(length);
      if (status == PAGEMEM_OK)
        return payload;
    }
  }

  template <class Call, class... Arguments>
  [[nodiscard]] std::vector<std::uint64_t> list(Call call, Arguments... arguments) const {
    std::vector<std::uint64_t> numbers(64);
    for (std::size_t count = 0;;) {
      const pagemem_status status =
          detail::check(call(handle_.get(), arguments..., numbers.data(), numbers.size(), &count));
      numbers.resize(count);
      if (status == PAGEMEM_OK)
        return numbers;
    }
  }

  Handle handle_;
};

} // namespace pagemem

#endif
