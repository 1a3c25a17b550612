// What an update does to its entry, and the way from C to a C++ function and back.
#ifndef PAGEMEM_CHANGE_HPP
#define PAGEMEM_CHANGE_HPP

#include "detail.hpp"

#include <exception>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace pagemem {

namespace detail {
template <class Decide> struct Update;
}

/// The answer of the function that Cache::update runs.
class Change {
public:
  [[nodiscard]] static Change put(std::string value) {
    return {PAGEMEM_CHANGE_PUT, std::move(value)};
  }
  [[nodiscard]] static Change remove() { return {PAGEMEM_CHANGE_REMOVE, {}}; }
  [[nodiscard]] static Change keep() { return {PAGEMEM_CHANGE_KEEP, {}}; }

private:
  template <class Decide> friend struct detail::Update;

  Change(pagemem_change kind, std::string value) : kind_(kind), value_(std::move(value)) {}

  pagemem_change kind_;
  std::string value_;
};

namespace detail {

/// Keeps an update's answer for the library to copy, and its exception out of the library.
template <class Decide> struct Update {
  Decide &decide;
  Change change = Change::keep();
  std::exception_ptr thrown = nullptr;

  /// Makes a call of the library whose last two arguments are the function and its context.
  template <class Call, class... Arguments> void run(Call update, Arguments... arguments) {
    const pagemem_status status = update(arguments..., call, this);
    if (thrown)
      std::rethrow_exception(thrown);
    check(status);
  }

  static pagemem_change call(void *context, const pagemem_bytes *old,
                             pagemem_bytes *value) noexcept {
    Update &update = *static_cast<Update *>(context);
    try {
      update.change = update.decide(old ? std::optional(to_view(*old)) : std::nullopt);
    } catch (...) {
      update.thrown = std::current_exception();
      return PAGEMEM_CHANGE_KEEP;
    }
    *value = to_bytes(update.change.value_);
    return update.change.kind_;
  }
};

} // namespace detail
} // namespace pagemem

#endif
