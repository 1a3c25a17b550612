// pagemem for C++17: types, lifetimes and exceptions over pagemem.h, whose caveats all apply.
//
//   auto region = pagemem::Region::open(pagemem::RegionOptions().path("data"));
//   auto users = region.cache("users");
//   users.put("ada", "1815");
//   std::optional<std::string> year = users.get("ada");
//   for (auto [name, born] : users.scan())
//     std::cout << name << ' ' << born << '\n';
//
// A Region, and each object that comes from it, owns a handle. They move and do not copy, and may
// be closed or destroyed in any order. Every failure is a pagemem::Error, and so is the use of an
// object that was closed or moved from. An absent key is no failure.
#ifndef PAGEMEM_HPP
#define PAGEMEM_HPP

#include <pagemem.h>

#include "pagemem/batch.hpp"
#include "pagemem/cache.hpp"
#include "pagemem/change.hpp"
#include "pagemem/cursor.hpp"
#include "pagemem/error.hpp"
#include "pagemem/listener.hpp"
#include "pagemem/lock.hpp"
#include "pagemem/log.hpp"
#include "pagemem/metrics.hpp"
#include "pagemem/options.hpp"
#include "pagemem/partition.hpp"
#include "pagemem/raft_log.hpp"
#include "pagemem/region.hpp"
#include "pagemem/row.hpp"
#include "pagemem/stream.hpp"
#include "pagemem/transaction.hpp"

#include <string_view>

namespace pagemem {

/// The version of the library that is loaded: "major.minor.patch".
[[nodiscard]] inline std::string_view version() noexcept {
  return pagemem_version();
}

} // namespace pagemem

#endif
