// Statuses, and the exception that carries them.
#ifndef PAGEMEM_ERROR_HPP
#define PAGEMEM_ERROR_HPP

#include <pagemem.h>

#include <cstddef>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>

namespace pagemem {

/// The failures of pagemem.h, which describes each. A later library may answer with others.
enum class Status : pagemem_status {
  invalid_argument = PAGEMEM_INVALID_ARGUMENT,
  invalid_handle = PAGEMEM_INVALID_HANDLE,
  region_full = PAGEMEM_REGION_FULL,
  directory_in_use = PAGEMEM_DIRECTORY_IN_USE,
  disk_full = PAGEMEM_DISK_FULL,
  io_error = PAGEMEM_IO_ERROR,
  corrupted = PAGEMEM_CORRUPTED,
  out_of_memory = PAGEMEM_OUT_OF_MEMORY,
  internal_error = PAGEMEM_INTERNAL_ERROR,
  lock_timeout = PAGEMEM_LOCK_TIMEOUT,
  deadlock = PAGEMEM_DEADLOCK,
  unique_violation = PAGEMEM_UNIQUE_VIOLATION,
  start_again = PAGEMEM_START_AGAIN,
  being_filled = PAGEMEM_BEING_FILLED,
};

/// The name of the status's C constant, such as "PAGEMEM_REGION_FULL".
[[nodiscard]] inline std::string_view status_name(Status status) noexcept {
  return pagemem_status_name(static_cast<pagemem_status>(status));
}

/// Any failure. `what()` names the option, file, page or limit behind it.
class Error : public std::runtime_error {
public:
  Error(Status status, const std::string &message) : std::runtime_error(message), status_(status) {}

  [[nodiscard]] Status status() const noexcept { return status_; }

private:
  Status status_;
};

/// The message of a C call that failed and set `errno` to `id`, on any thread. It can be taken
/// once. The wrapper's own calls need none of this: their exceptions have the message.
[[nodiscard]] inline std::optional<std::string> take_error(int id) {
  std::string message;
  std::size_t len = 0;
  pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
  while (status == PAGEMEM_BUFFER_TOO_SMALL) {
    message.resize(len);
    status = pagemem_take_error(id, message.data(), message.size(), &len);
  }
  return status == PAGEMEM_OK ? std::optional(message) : std::nullopt;
}

namespace detail {

[[noreturn]] inline void throw_last_error(pagemem_status status) {
  throw Error(static_cast<Status>(status), pagemem_last_error());
}

/// Throws if the status is a failure, and otherwise passes it on.
inline pagemem_status check(pagemem_status status) {
  if (status >= PAGEMEM_INVALID_ARGUMENT)
    throw_last_error(status);
  return status;
}

} // namespace detail
} // namespace pagemem

#endif
