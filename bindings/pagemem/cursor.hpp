// Ranges of keys, and the cursor that walks one.
#ifndef PAGEMEM_CURSOR_HPP
#define PAGEMEM_CURSOR_HPP

#include "detail.hpp"

#include <cstddef>
#include <iterator>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace pagemem {

enum class Direction : pagemem_scan_flags { forward = 0, reverse = PAGEMEM_SCAN_REVERSE };

/// The keys between two bounds, which it copies. An end without a bound is open. For an index, a
/// bound is a row with fields for its first columns.
class Range {
public:
  Range &at_least(std::string_view key) { return bound(lower_, key, PAGEMEM_SCAN_LOWER_INCLUSIVE); }
  Range &above(std::string_view key) { return bound(lower_, key, 0); }
  Range &at_most(std::string_view key) { return bound(upper_, key, PAGEMEM_SCAN_UPPER_INCLUSIVE); }
  Range &below(std::string_view key) { return bound(upper_, key, 0); }
  Range &only(std::string_view key) { return at_least(key).at_most(key); }

private:
  friend class Cache;
  friend class Partition;

  struct End {
    bool bounded = false;
    std::string key;
    pagemem_scan_flags flags = 0;
  };

  Range &bound(End &end, std::string_view key, pagemem_scan_flags flags) {
    end = {true, std::string(key), flags};
    return *this;
  }

  // Calls `use(lower, upper, flags)` with the range as pagemem.h takes it.
  template <class Use> auto pass_to(Use use) const {
    const pagemem_bytes lower = detail::to_bytes(lower_.key);
    const pagemem_bytes upper = detail::to_bytes(upper_.key);
    return use(lower_.bounded ? &lower : nullptr, upper_.bounded ? &upper : nullptr,
               lower_.flags | upper_.flags);
  }

  End lower_;
  End upper_;
};

/// Bytes that belong to a cursor. They last until it steps again, or is closed or destroyed.
struct Entry {
  std::string_view key;
  std::string_view value;
};

/// One pass over entries, for one thread at a time. It holds up no writer, and is no snapshot.
class Cursor {
public:
  /// An input iterator. It stays valid when its cursor is moved.
  class iterator {
  public:
    using iterator_category = std::input_iterator_tag;
    using value_type = Entry;
    using difference_type = std::ptrdiff_t;
    using pointer = const Entry *;
    using reference = const Entry &;

    iterator() = default;

    reference operator*() const noexcept { return entry_; }
    pointer operator->() const noexcept { return &entry_; }

    iterator &operator++() {
      if (!step(cursor_, entry_))
        cursor_ = nullptr;
      return *this;
    }
    /// Returns nothing, because the step invalidates the previous entry.
    void operator++(int) { ++*this; }

    bool operator==(const iterator &other) const noexcept { return cursor_ == other.cursor_; }
    bool operator!=(const iterator &other) const noexcept { return cursor_ != other.cursor_; }

  private:
    friend class Cursor;
    explicit iterator(pagemem_cursor *cursor) : cursor_(cursor) { ++*this; }

    pagemem_cursor *cursor_ = nullptr; // null at the end
    Entry entry_;
  };

  /// The next entry, or nothing after the last.
  [[nodiscard]] std::optional<Entry> next() {
    Entry entry;
    return step(handle_.get(), entry) ? std::optional(entry) : std::nullopt;
  }

  /// Steps to the next entry, so a second loop goes on after the one at which the first stopped.
  [[nodiscard]] iterator begin() { return iterator(handle_.get()); }
  [[nodiscard]] iterator end() noexcept { return {}; }

  void close() { handle_.close(); }

  /// For calls of pagemem.h. The cursor still owns it.
  [[nodiscard]] pagemem_cursor *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Cache;
  friend class Partition;
  friend class Region;
  using Handle = detail::Handle<pagemem_cursor, pagemem_cursor_close>;

  explicit Cursor(Handle handle) noexcept : handle_(std::move(handle)) {}

  static bool step(pagemem_cursor *cursor, Entry &entry) {
    pagemem_bytes key{};
    pagemem_bytes value{};
    if (detail::check(pagemem_cursor_next(cursor, &key, &value)) == PAGEMEM_END)
      return false;
    entry = {detail::to_view(key), detail::to_view(value)};
    return true;
  }

  Handle handle_;
};

} // namespace pagemem

#endif
