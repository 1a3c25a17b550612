// The two ends of a stream that brings a copy of a partition up to date.
#ifndef PAGEMEM_STREAM_HPP
#define PAGEMEM_STREAM_HPP

#include "detail.hpp"

#include <cstddef>
#include <cstdint>
#include <string_view>
#include <utility>

namespace pagemem {

/// How far a copy of a partition has come. Copies at one position have had the same changes.
struct Position {
  /// The number of the partition's updates.
  std::uint64_t counter = 0;
  /// Tells apart copies that came to one counter by different updates.
  std::uint64_t history = 0;

  bool operator==(const Position &other) const noexcept {
    return counter == other.counter && history == other.history;
  }
  bool operator!=(const Position &other) const noexcept { return !(*this == other); }
};

enum class StreamKind : pagemem_stream_kind {
  changes = PAGEMEM_STREAM_CHANGES,
  whole = PAGEMEM_STREAM_WHOLE,
};

/// The bytes that a Demand needs. For one thread at a time. If it is read too slowly for the
/// writes, it throws with Status::start_again.
class Supply {
public:
  [[nodiscard]] StreamKind kind() const { return describe().first; }

  /// The position that the receiving copy will have at the stream's end.
  [[nodiscard]] Position position() const { return describe().second; }

  /// Copies the next bytes to `buffer`, and gives their number, which is zero only at the end.
  [[nodiscard]] std::size_t read(void *buffer, std::size_t capacity) {
    std::size_t length = 0;
    detail::check(pagemem_supply_read(handle_.get(), buffer, capacity, &length));
    return length;
  }

  void close() { handle_.close(); }

  /// For calls of pagemem.h. The supply still owns it.
  [[nodiscard]] pagemem_supply *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Partition;
  using Handle = detail::Handle<pagemem_supply, pagemem_supply_close>;

  explicit Supply(Handle handle) noexcept : handle_(std::move(handle)) {}

  [[nodiscard]] std::pair<StreamKind, Position> describe() const {
    pagemem_stream_kind code = 0;
    pagemem_position end{};
    detail::check(pagemem_supply_describe(handle_.get(), &code, &end));
    return {static_cast<StreamKind>(code), {end.counter, end.history}};
  }

  Handle handle_;
};

/// Applies a stream to a partition, for one thread at a time. From the stream's header until
/// `finish` the partition is being filled, and it stays so if this is destroyed before.
class Demand {
public:
  /// Takes the stream's next bytes, which may be cut anywhere.
  void write(std::string_view bytes) {
    detail::check(pagemem_demand_write(handle_.get(), bytes.data(), bytes.size()));
  }

  /// Makes the partition owning. A stream that has not ended throws with Status::corrupted.
  void finish() { detail::check(pagemem_demand_finish(handle_.get())); }

  void close() { handle_.close(); }

  /// For calls of pagemem.h. The demand still owns it.
  [[nodiscard]] pagemem_demand *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Partition;
  using Handle = detail::Handle<pagemem_demand, pagemem_demand_close>;

  explicit Demand(Handle handle) noexcept : handle_(std::move(handle)) {}

  Handle handle_;
};

} // namespace pagemem

#endif
