// What the classes share: ownership of a handle, and conversions to and from the C types.
#ifndef PAGEMEM_DETAIL_HPP
#define PAGEMEM_DETAIL_HPP

#include "error.hpp"

#include <atomic>
#include <chrono>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace pagemem::detail {

/// Owns a handle. Closing keeps its number, which the library refuses from then on, so `close` may
/// race with any use.
template <class Object, pagemem_status (*Close)(Object *)> class Handle {
public:
  /// Takes the handle that `open(arguments..., &out)` makes.
  template <class Open, class... Arguments> static Handle make(Open open, Arguments... arguments) {
    Object *raw = nullptr;
    check(open(arguments..., &raw));
    return Handle(raw);
  }

  Handle(Handle &&other) noexcept
      : raw_(std::exchange(other.raw_, nullptr)), owned_(other.owned_.exchange(false)) {}

  Handle &operator=(Handle &&other) noexcept {
    if (this != &other) {
      release();
      raw_ = std::exchange(other.raw_, nullptr);
      owned_ = other.owned_.exchange(false);
    }
    return *this;
  }

  ~Handle() { release(); }

  [[nodiscard]] Object *get() const noexcept { return raw_; }

  void close() { check(release()); }

private:
  explicit Handle(Object *raw) noexcept : raw_(raw), owned_(true) {}

  pagemem_status release() noexcept {
    const pagemem_status status = owned_.exchange(false) ? Close(raw_) : PAGEMEM_OK;
    // A close from inside a callback may be refused, and then leaves the handle open.
    if (status == PAGEMEM_INVALID_ARGUMENT)
      owned_ = true;
    return status;
  }

  Object *raw_;
  std::atomic<bool> owned_;
};

inline pagemem_bytes to_bytes(std::string_view view) noexcept {
  return {reinterpret_cast<const std::uint8_t *>(view.data()), view.size()};
}

inline std::string_view to_view(pagemem_bytes bytes) noexcept {
  return {reinterpret_cast<const char *>(bytes.data), bytes.len};
}

/// A value that is longer than this costs a second look-up.
inline constexpr std::size_t short_value_size = 4096;

/// The value that `read(buffer, capacity, &length)` gives, which answers as pagemem_cache_get does.
/// Another thread may change it after its length was read. Only a longer one repeats the call.
template <class Read> std::optional<std::string> read_long_value(Read read, std::size_t length) {
  std::string value;
  pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
  while (status == PAGEMEM_BUFFER_TOO_SMALL) {
    value.resize(length);
    status = check(read(value.data(), value.size(), &length));
  }
  if (status == PAGEMEM_NOT_FOUND)
    return std::nullopt;
  value.resize(length);
  return value;
}

/// Like read_long_value, for a value of unknown length.
template <class Read> std::optional<std::string> read_value(Read read) {
  char buffer[short_value_size];
  std::size_t length = 0;
  const pagemem_status status = check(read(buffer, sizeof buffer, &length));
  if (status == PAGEMEM_NOT_FOUND)
    return std::nullopt;
  return status == PAGEMEM_OK ? std::string(buffer, length) : read_long_value(read, length);
}

/// Refuses a NUL, at which C would cut the text short and so name something else.
inline void check_text(std::string_view text, std::string_view what) {
  if (text.find('\0') != std::string_view::npos)
    throw Error(Status::invalid_argument, std::string(what) + " cannot contain a NUL");
}

inline std::string to_text(std::string_view text, std::string_view what) {
  check_text(text, what);
  return std::string(text);
}

/// Any std::chrono duration converts to this without overflow.
using Duration = std::chrono::duration<double, std::milli>;

/// Rounds up, so that a short time does not become none. A time past 64 bits gives the longest.
inline std::uint64_t to_milliseconds(Duration duration, std::string_view what) {
  if (std::isnan(duration.count()) || duration.count() < 0)
    throw Error(Status::invalid_argument, std::string(what) + " must be a duration from zero up");
  const double whole = std::ceil(duration.count());
  return whole < 0x1p64 ? static_cast<std::uint64_t>(whole) : PAGEMEM_NEVER;
}

} // namespace pagemem::detail

#endif
