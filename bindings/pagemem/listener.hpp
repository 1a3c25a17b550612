// Hearing of entries that are evicted or expire.
#ifndef PAGEMEM_LISTENER_HPP
#define PAGEMEM_LISTENER_HPP

#include "detail.hpp"

#include <cstdint>
#include <string_view>
#include <utility>

namespace pagemem {

/// Why an entry has left its cache.
enum class Cause : pagemem_cause {
  evicted = PAGEMEM_CAUSE_EVICTED,
  expired = PAGEMEM_CAUSE_EXPIRED,
};

/// An entry that was evicted or has expired. The bytes last until the listener's function returns.
struct Event {
  Cause cause;
  std::string_view key;
  std::string_view value;
};

/// The thread that Cache::listen started. Destroying it closes it.
class Listener {
public:
  /// How many events did not fit the queue.
  [[nodiscard]] std::uint64_t lost() const {
    std::uint64_t events = 0;
    detail::check(pagemem_listener_lost(handle_.get(), &events));
    return events;
  }

  /// Waits until the function has heard what is in the queue, and is destroyed. From the function
  /// of any listener it does not wait, and forgets the queue.
  void close() { handle_.close(); }

  /// For calls of pagemem.h. The listener still owns it.
  [[nodiscard]] pagemem_listener *native_handle() const noexcept { return handle_.get(); }

private:
  friend class Cache;
  using Handle = detail::Handle<pagemem_listener, pagemem_listener_close>;

  explicit Listener(Handle handle) noexcept : handle_(std::move(handle)) {}

  template <class Hear>
  static void call(void *hear, pagemem_cause cause, pagemem_bytes key,
                   pagemem_bytes value) noexcept {
    try {
      (*static_cast<Hear *>(hear))(
          Event{static_cast<Cause>(cause), detail::to_view(key), detail::to_view(value)});
    } catch (...) {
      // This thread has no caller to tell, and the next event is still to be heard.
    }
  }

  template <class Hear> static void release(void *hear) noexcept {
    delete static_cast<Hear *>(hear);
  }

  Handle handle_;
};

} // namespace pagemem

#endif
