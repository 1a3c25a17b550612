// Taking the library's log messages.
#ifndef PAGEMEM_LOG_HPP
#define PAGEMEM_LOG_HPP

#include "detail.hpp"

#include <string_view>
#include <utility>

namespace pagemem {

enum class LogLevel : pagemem_log_level {
  error = PAGEMEM_LOG_ERROR,
  warning = PAGEMEM_LOG_WARNING,
  info = PAGEMEM_LOG_INFO,
  debug = PAGEMEM_LOG_DEBUG,
};

/// Has `log(LogLevel, std::string_view)` called with the messages of all regions that matter as
/// much as `level`, or more, in place of any earlier function. It is called on any threads at once,
/// and its calls of the library are refused, so an object that it destroys stays open. What it
/// throws is dropped.
template <class Log> void set_log(LogLevel level, Log log) {
  const auto call = [](void *kept, pagemem_log_level of_message, const char *message) noexcept {
    try {
      (*static_cast<Log *>(kept))(static_cast<LogLevel>(of_message), std::string_view(message));
    } catch (...) {
      // The call that this interrupts has not failed.
    }
  };
  const auto release = [](void *kept) noexcept { delete static_cast<Log *>(kept); };
  detail::check(pagemem_log_set(static_cast<pagemem_log_level>(level), call, release,
                                new Log(std::move(log))));
}

/// Waits for the calls of the function that set_log was given, and destroys it.
inline void clear_log() {
  detail::check(pagemem_log_set(PAGEMEM_LOG_ERROR, nullptr, nullptr, nullptr));
}

} // namespace pagemem

#endif
