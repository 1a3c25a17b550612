// Writes that take effect together.
#ifndef PAGEMEM_BATCH_HPP
#define PAGEMEM_BATCH_HPP

#include "cache.hpp"
#include "detail.hpp"
#include "options.hpp"

#include <cstdint>
#include <string_view>
#include <utility>

namespace pagemem {

/// Writes to any caches of one region, which it copies. For one thread at a time. Destroying it
/// discards what was not committed.
class Batch {
public:
  /// Of several writes to one key, the last counts.
  Batch &put(Cache &cache, std::string_view key, std::string_view value) {
    detail::check(pagemem_batch_put(handle_.get(), cache.native_handle(), key.data(), key.size(),
                                    value.data(), value.size()));
    return *this;
  }

  /// A put whose entry expires `ttl` after the commit.
  Batch &put(Cache &cache, std::string_view key, std::string_view value, Duration ttl) {
    detail::check(pagemem_batch_put_ttl(handle_.get(), cache.native_handle(), key.data(),
                                        key.size(), value.data(), value.size(),
                                        detail::to_milliseconds(ttl, "ttl")));
    return *this;
  }

  /// The key need not exist.
  Batch &remove(Cache &cache, std::string_view key) {
    detail::check(
        pagemem_batch_remove(handle_.get(), cache.native_handle(), key.data(), key.size()));
    return *this;
  }

  /// Says that the batch is entry `index` of the host's log for `group`. The commit then sets the
  /// group's applied index, and is refused unless `index` is above it. Needs WalMode::none.
  Batch &set_applied(std::uint64_t group, std::uint64_t index) {
    detail::check(pagemem_batch_set_applied(handle_.get(), group, index));
    return *this;
  }

  /// Applies all of the writes or none, whatever error or crash comes between. Success empties the
  /// batch for its next use. A failure leaves the writes in it.
  void commit() { detail::check(pagemem_batch_commit(handle_.get())); }

  /// Empties the batch without applying its writes.
  void clear() { detail::check(pagemem_batch_clear(handle_.get())); }

  void close() { handle_.close(); }

  /// For calls of pagemem.h. The batch still owns it.
  [[nodiscard]] pagemem_batch *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Region;
  using Handle = detail::Handle<pagemem_batch, pagemem_batch_free>;

  explicit Batch(Handle handle) noexcept : handle_(std::move(handle)) {}

  Handle handle_;
};

} // namespace pagemem

#endif
