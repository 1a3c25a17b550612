// Changes to Raft groups that take effect together.
#ifndef PAGEMEM_RAFT_BATCH_HPP
#define PAGEMEM_RAFT_BATCH_HPP

#include "detail.hpp"

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace pagemem {

/// Ops on any groups, for RaftLog::write. It copies their payloads, and is a plain value. Every op
/// is valid in every state of its group: indexes may start anywhere, and may leave gaps.
class RaftBatch {
public:
  /// Makes this the group's last entry: any at or above `index` are removed.
  RaftBatch &append(std::uint64_t group, std::uint64_t index, std::string_view payload) {
    return add(PAGEMEM_RAFT_APPEND, group, index, payload);
  }

  /// Appends an entry that RaftLog::configurations will list.
  RaftBatch &append_configuration(std::uint64_t group, std::uint64_t index,
                                  std::string_view payload) {
    return add(PAGEMEM_RAFT_APPEND_CONFIGURATION, group, index, payload);
  }

  /// Sets the entry at `index`, and leaves those above it.
  RaftBatch &put(std::uint64_t group, std::uint64_t index, std::string_view payload) {
    return add(PAGEMEM_RAFT_PUT, group, index, payload);
  }

  /// Puts an entry that RaftLog::configurations will list.
  RaftBatch &put_configuration(std::uint64_t group, std::uint64_t index, std::string_view payload) {
    return add(PAGEMEM_RAFT_PUT_CONFIGURATION, group, index, payload);
  }

  /// Removes the entries at and above `first_removed`.
  RaftBatch &truncate_suffix(std::uint64_t group, std::uint64_t first_removed) {
    return add(PAGEMEM_RAFT_TRUNCATE_SUFFIX, group, first_removed);
  }

  /// Removes the entries below `first_kept`, and raises the floor to it, also past the last entry.
  RaftBatch &truncate_prefix(std::uint64_t group, std::uint64_t first_kept) {
    return add(PAGEMEM_RAFT_TRUNCATE_PREFIX, group, first_kept);
  }

  /// Removes all entries, and sets the floor, higher or lower. The metadata stays.
  RaftBatch &reset(std::uint64_t group, std::uint64_t floor) {
    return add(PAGEMEM_RAFT_RESET, group, floor);
  }

  /// Removes the entries, the metadata and the floor.
  RaftBatch &drop_group(std::uint64_t group) { return add(PAGEMEM_RAFT_DROP_GROUP, group, 0); }

  /// Sets a value of the group's metadata, such as its term and vote. The keys are the caller's.
  RaftBatch &set_metadata(std::uint64_t group, std::uint64_t key, std::string_view value) {
    return add(PAGEMEM_RAFT_SET_METADATA, group, key, value);
  }

  RaftBatch &remove_metadata(std::uint64_t group, std::uint64_t key) {
    return add(PAGEMEM_RAFT_REMOVE_METADATA, group, key);
  }

  /// Forgets the ops, and keeps the memory.
  void clear() noexcept {
    ops_.clear();
    payloads_.clear();
  }

  [[nodiscard]] std::size_t size() const noexcept { return ops_.size(); }

private:
  friend class RaftLog;

  RaftBatch &add(pagemem_raft_kind kind, std::uint64_t group, std::uint64_t index,
                 std::string_view payload = {}) {
    ops_.push_back({kind, group, index, {nullptr, payload.size()}});
    try {
      payloads_.append(payload);
    } catch (...) {
      ops_.pop_back();
      throw;
    }
    return *this;
  }

  /// The ops with pointers to their payloads, which last until the batch changes.
  [[nodiscard]] std::vector<pagemem_raft_op> to_native() const {
    std::vector<pagemem_raft_op> native = ops_;
    const std::uint8_t *next = detail::to_bytes(payloads_).data;
    for (pagemem_raft_op &op : native) {
      op.payload.data = next;
      next += op.payload.len;
    }
    return native;
  }

  std::vector<pagemem_raft_op> ops_;
  /// The payloads of `ops_`, one after the other.
  std::string payloads_;
};

} // namespace pagemem

#endif
