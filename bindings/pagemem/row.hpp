// Building and reading rows: the values of a cache with a schema, and the bounds of its indexes.
#ifndef PAGEMEM_ROW_HPP
#define PAGEMEM_ROW_HPP

#include "detail.hpp"

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <type_traits>
#include <utility>

namespace pagemem {

/// A field for a column of type `bytes`. A plain string is one for a column of type `string`.
struct Bytes {
  std::string_view view;
};

namespace detail {

template <class T> inline constexpr bool is_optional = false;
template <class T> inline constexpr bool is_optional<std::optional<T>> = true;

template <class T> constexpr pagemem_type type_of() {
  if constexpr (std::is_same_v<T, bool>) {
    return PAGEMEM_TYPE_BOOL;
  } else if constexpr (std::is_integral_v<T>) {
    static_assert(std::is_signed_v<T> && sizeof(T) >= 4, "an integer is signed, of 32 or 64 bits");
    return sizeof(T) == 4 ? PAGEMEM_TYPE_INT32 : PAGEMEM_TYPE_INT64;
  } else if constexpr (std::is_same_v<T, double>) {
    return PAGEMEM_TYPE_DOUBLE;
  } else if constexpr (std::is_same_v<T, Bytes>) {
    return PAGEMEM_TYPE_BYTES;
  } else {
    static_assert(std::is_convertible_v<const T &, std::string_view> && !std::is_null_pointer_v<T>,
                  "a field is a bool, an integer, a double, a string, Bytes, or an optional one");
    return PAGEMEM_TYPE_STRING;
  }
}

inline pagemem_field to_field(std::nullopt_t /*none*/) noexcept {
  return {PAGEMEM_TYPE_NULL, 0, 0, {}};
}

template <class T> pagemem_field to_field(const T &value) {
  if constexpr (is_optional<T>)
    return value ? to_field(*value) : to_field(std::nullopt);
  else if constexpr (std::is_integral_v<T>)
    return {type_of<T>(), value, 0, {}};
  else if constexpr (std::is_same_v<T, double>)
    return {type_of<T>(), 0, value, {}};
  else if constexpr (std::is_same_v<T, Bytes>)
    return {type_of<T>(), 0, 0, to_bytes(value.view)};
  else
    return {type_of<T>(), 0, 0, to_bytes(value)};
}

[[noreturn]] inline void throw_other_type(const pagemem_field &field, std::size_t position) {
  const char *found = field.type == PAGEMEM_TYPE_NULL ? " is null" : " has another type";
  throw Error(Status::invalid_argument, "field " + std::to_string(position) + found);
}

template <class T> T from_field(const pagemem_field &field, std::size_t position) {
  if constexpr (is_optional<T>) {
    return field.type == PAGEMEM_TYPE_NULL ? T()
                                           : from_field<typename T::value_type>(field, position);
  } else {
    if (field.type != type_of<T>())
      throw_other_type(field, position);
    if constexpr (std::is_integral_v<T>)
      return static_cast<T>(field.integer);
    else if constexpr (std::is_same_v<T, double>)
      return field.real;
    else
      return T{to_view(field.bytes)};
  }
}

template <class... Fields, std::size_t... Positions>
std::tuple<Fields...> read_fields(std::string_view row, std::index_sequence<Positions...> /*all*/) {
  std::array<pagemem_field, sizeof...(Fields)> fields; // NOLINT(*-member-init): the call sets them
  check(pagemem_row_read(row.data(), row.size(), fields.data(), fields.size()));
  return {from_field<Fields>(fields[Positions], Positions)...};
}

} // namespace detail

/// The row with these fields: make_row("Ada", 36, std::nullopt, Bytes{photo}). Two rows joined are
/// a row too.
template <class... Fields> [[nodiscard]] std::string make_row(const Fields &...values) {
  const std::array<pagemem_field, sizeof...(Fields)> fields{detail::to_field(values)...};
  return detail::read_value([&](void *buffer, std::size_t capacity, std::size_t *length) {
           return pagemem_row_build(fields.data(), fields.size(), buffer, capacity, length);
         })
      .value_or("");
}

/// A row's first fields: auto [name, age] = read_row<std::string, std::optional<int>>(row). It
/// throws for one of another type, and for a null that is not optional. A string_view or Bytes
/// points into the row.
template <class... Fields> [[nodiscard]] std::tuple<Fields...> read_row(std::string_view row) {
  return detail::read_fields<Fields...>(row, std::index_sequence_for<Fields...>());
}

} // namespace pagemem

#endif
