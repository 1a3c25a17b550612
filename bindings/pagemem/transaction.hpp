// Reads and writes that lock their keys, and take effect together.
#ifndef PAGEMEM_TRANSACTION_HPP
#define PAGEMEM_TRANSACTION_HPP

#include "cache.hpp"
#include "detail.hpp"
#include "options.hpp"

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace pagemem {

/// Reads and writes across the caches of one region, serializable for the keys that they touch. For
/// one thread at a time. Destroying it rolls back what was not committed.
///
/// Each call locks its key, and waits for that up to the region's lock_timeout. A call that throws
/// leaves the writes and locks as they were, except with Status::deadlock. Then they are gone, and
/// every call throws so until `rollback`.
class Transaction {
public:
  /// Sees the transaction's own writes.
  [[nodiscard]] std::optional<std::string> get(const Cache &cache, std::string_view key) {
    return detail::read_value([&](void *buffer, std::size_t capacity, std::size_t *length) {
      return pagemem_transaction_get(handle_.get(), cache.native_handle(), key.data(), key.size(),
                                     buffer, capacity, length);
    });
  }

  Transaction &put(Cache &cache, std::string_view key, std::string_view value) {
    detail::check(pagemem_transaction_put(handle_.get(), cache.native_handle(), key.data(),
                                          key.size(), value.data(), value.size()));
    return *this;
  }

  /// A put whose entry expires `ttl` after the commit.
  Transaction &put(Cache &cache, std::string_view key, std::string_view value, Duration ttl) {
    detail::check(pagemem_transaction_put_ttl(handle_.get(), cache.native_handle(), key.data(),
                                              key.size(), value.data(), value.size(),
                                              detail::to_milliseconds(ttl, "ttl")));
    return *this;
  }

  /// The key need not exist.
  Transaction &remove(Cache &cache, std::string_view key) {
    detail::check(
        pagemem_transaction_remove(handle_.get(), cache.native_handle(), key.data(), key.size()));
    return *this;
  }

  /// Only locks a key, and waits up to `timeout` in place of the region's lock_timeout.
  Transaction &lock(const Cache &cache, std::string_view key, Duration timeout) {
    detail::check(pagemem_transaction_lock(handle_.get(), cache.native_handle(), key.data(),
                                           key.size(),
                                           detail::to_milliseconds(timeout, "timeout")));
    return *this;
  }

  /// Applies the writes as one batch, and unlocks the keys. The next transaction can then begin.
  void commit() { detail::check(pagemem_transaction_commit(handle_.get())); }

  /// Forgets the writes, and unlocks the keys. The next transaction can then begin.
  void rollback() { detail::check(pagemem_transaction_rollback(handle_.get())); }

  void close() { handle_.close(); }

  /// For calls of pagemem.h. The transaction still owns it.
  [[nodiscard]] pagemem_transaction *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Region;
  using Handle = detail::Handle<pagemem_transaction, pagemem_transaction_free>;

  explicit Transaction(Handle handle) noexcept : handle_(std::move(handle)) {}

  Handle handle_;
};

} // namespace pagemem

#endif
