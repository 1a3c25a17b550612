// The lock on one key.
#ifndef PAGEMEM_LOCK_HPP
#define PAGEMEM_LOCK_HPP

#include "detail.hpp"
#include "options.hpp"

#include <string_view>
#include <utility>

namespace pagemem {

/// An exclusive lock on one key, until it is released or destroyed, on any thread. Other writes to
/// the key wait, also those of the thread that took the lock. Reads don't.
class KeyLock {
public:
  /// Stores a value under the locked key at once.
  void put(std::string_view value) {
    detail::check(pagemem_lock_put(handle_.get(), value.data(), value.size()));
  }

  /// Stores a value under the locked key at once, for an entry that expires after `ttl`.
  void put(std::string_view value, Duration ttl) {
    detail::check(pagemem_lock_put_ttl(handle_.get(), value.data(), value.size(),
                                       detail::to_milliseconds(ttl, "ttl")));
  }

  /// Says whether the key was there. It stays locked.
  bool remove() { return detail::check(pagemem_lock_remove(handle_.get())) == PAGEMEM_OK; }

  void release() { handle_.close(); }

  /// For calls of pagemem.h. The lock still owns it.
  [[nodiscard]] pagemem_lock *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Cache;
  using Handle = detail::Handle<pagemem_lock, pagemem_lock_release>;

  explicit KeyLock(Handle handle) noexcept : handle_(std::move(handle)) {}

  Handle handle_;
};

} // namespace pagemem

#endif
