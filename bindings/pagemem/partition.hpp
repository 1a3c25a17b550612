// One partition of a cache, as a copy to keep in step with others.
#ifndef PAGEMEM_PARTITION_HPP
#define PAGEMEM_PARTITION_HPP

#include "cursor.hpp"
#include "detail.hpp"
#include "stream.hpp"

#include <cstdint>
#include <string_view>

namespace pagemem {

enum class PartitionState : pagemem_partition_state {
  owning = PAGEMEM_PARTITION_OWNING,
  /// A stream has begun to fill the partition, and has not finished. The partition takes no other
  /// writes.
  filling = PAGEMEM_PARTITION_FILLING,
};

struct PartitionStatus {
  PartitionState state = PartitionState::owning;
  Position position;
  std::uint64_t entries = 0;
};

/// Names a partition, and owns nothing. Its calls throw once its Cache is closed or destroyed.
class Partition {
public:
  [[nodiscard]] std::uint32_t number() const noexcept { return number_; }

  /// The partition's state, position and number of entries. The call waits for no write.
  [[nodiscard]] PartitionStatus status() const {
    pagemem_partition_status found{};
    detail::check(pagemem_partition_get_status(cache_, number_, &found));
    const Position position{found.position.counter, found.position.history};
    return {static_cast<PartitionState>(found.state), position, found.entries};
  }

  /// The partition's entries in a range. Bounds need Order::key.
  [[nodiscard]] Cursor scan(const Range &range = {},
                            Direction direction = Direction::forward) const {
    return range.pass_to([&](const pagemem_bytes *lower, const pagemem_bytes *upper, auto flags) {
      return Cursor(Cursor::Handle::make(pagemem_cursor_open_partition, cache_, number_, lower,
                                         upper,
                                         flags | static_cast<pagemem_scan_flags>(direction)));
    });
  }

  /// The partition's entries whose keys begin with `prefix`. Needs Order::key.
  [[nodiscard]] Cursor scan_prefix(std::string_view prefix,
                                   Direction direction = Direction::forward) const {
    return Cursor(Cursor::Handle::make(pagemem_cursor_open_partition_prefix, cache_, number_,
                                       prefix.data(), prefix.size(),
                                       static_cast<pagemem_scan_flags>(direction)));
  }

  /// Removes the partition's entries, as one update, and makes it owning.
  void clear() { detail::check(pagemem_partition_clear(cache_, number_)); }

  /// A hash of the partition's keys, values and times to live, which is equal in copies with equal
  /// entries.
  [[nodiscard]] std::uint64_t digest() const {
    std::uint64_t hash = 0;
    detail::check(pagemem_partition_digest(cache_, number_, &hash));
    return hash;
  }

  /// A stream that takes a copy `from` its position to the one that this partition has now.
  [[nodiscard]] Supply supply(Position from) const {
    const pagemem_position start{from.counter, from.history};
    return Supply(Supply::Handle::make(pagemem_supply_open, cache_, number_, &start));
  }

  /// A stream of the whole partition, for any copy.
  [[nodiscard]] Supply supply() const {
    return Supply(Supply::Handle::make(pagemem_supply_open, cache_, number_, nullptr));
  }

  /// Gets ready to apply a stream. Nothing changes until its header has been written.
  [[nodiscard]] Demand demand() {
    return Demand(Demand::Handle::make(pagemem_demand_open, cache_, number_));
  }

private:
  friend class Cache;

  Partition(pagemem_cache *cache, std::uint32_t partition) noexcept
      : cache_(cache), number_(partition) {}

  pagemem_cache *cache_;
  std::uint32_t number_;
};

} // namespace pagemem

#endif
