// Opening a region, and its caches, batches and transactions.
#ifndef PAGEMEM_REGION_HPP
#define PAGEMEM_REGION_HPP

#include "batch.hpp"
#include "cache.hpp"
#include "cursor.hpp"
#include "detail.hpp"
#include "options.hpp"
#include "transaction.hpp"

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace pagemem {

/// How far a region has come in the host's log for one group.
struct Progress {
  std::uint64_t group;
  std::uint64_t applied;
  std::uint64_t durable;
};

/// Named caches that share one budget of memory and at most one directory. For any number of
/// threads at once. Destroying it closes it, and all that came from it throws from then on.
class Region {
public:
  /// With a path, creates the directory if it is missing, and recovers a region that was not
  /// closed.
  [[nodiscard]] static Region open(const RegionOptions &options = {}) {
    return Region(Handle::make(pagemem_region_open, options.to_native().get()));
  }

  /// Opens a cache, or creates it. The name is UTF-8.
  [[nodiscard]] Cache cache(std::string_view name, const CacheOptions &options = {}) & {
    return Cache(Cache::Handle::make(pagemem_cache_open, handle_.get(), cache_name(name).c_str(),
                                     options.to_native().get()));
  }

  /// Removes a cache with all its entries, and says whether there was one.
  bool drop_cache(std::string_view name) {
    return detail::check(pagemem_cache_drop(handle_.get(), cache_name(name).c_str())) == PAGEMEM_OK;
  }

  /// The caches' names, sorted by their bytes.
  [[nodiscard]] std::vector<std::string> cache_names() const {
    std::vector<std::string> names;
    for (Entry entry : Cursor(Cursor::Handle::make(pagemem_region_list_caches, handle_.get())))
      names.emplace_back(entry.key);
    return names;
  }

  [[nodiscard]] Batch batch() & {
    return Batch(Batch::Handle::make(pagemem_batch_new, handle_.get()));
  }

  [[nodiscard]] Transaction transaction() & {
    return Transaction(Transaction::Handle::make(pagemem_transaction_new, handle_.get()));
  }

  /// How long a write waits for a locked key.
  [[nodiscard]] std::chrono::milliseconds lock_timeout() const {
    std::uint64_t timeout = 0;
    detail::check(pagemem_region_lock_timeout(handle_.get(), &timeout));
    return std::chrono::milliseconds(timeout);
  }

  /// Makes all writes that have returned safe from a power cut.
  void sync() { detail::check(pagemem_region_sync(handle_.get())); }

  /// Waits for a checkpoint that covers all writes that have returned.
  void checkpoint() { detail::check(pagemem_region_checkpoint(handle_.get())); }

  /// Writes a copy that opens as a region to a missing or empty directory, while others go on
  /// writing. A backup that is interrupted never opens.
  void backup(const std::filesystem::path &directory) {
    detail::check(pagemem_region_backup(
        handle_.get(), detail::to_text(directory.native(), "a directory's name").c_str()));
  }

  /// Gives the room of removed entries back to the file system, while others go on.
  void compact() { detail::check(pagemem_region_compact(handle_.get())); }

  /// Reads the whole region and checks its structure. A fault throws with Status::corrupted.
  void verify() const { detail::check(pagemem_region_verify(handle_.get())); }

  /// Moves the expiry clock forward by `time`, so that a test need not sleep.
  void advance_clock(Duration time) {
    detail::check(
        pagemem_region_advance_clock(handle_.get(), detail::to_milliseconds(time, "time")));
  }

  /// One of all_metrics(), such as "pages_used".
  [[nodiscard]] std::uint64_t metric(std::string_view name) const {
    std::uint64_t figure = 0;
    detail::check(pagemem_region_metric(handle_.get(),
                                        detail::to_text(name, "a metric's name").c_str(), &figure));
    return figure;
  }

  /// How far the region has come in the host's log for `group`. Zero means not at all.
  [[nodiscard]] Progress progress(std::uint64_t group) const {
    pagemem_progress found{};
    detail::check(pagemem_region_progress(handle_.get(), group, &found));
    return {found.group, found.applied, found.durable};
  }

  /// The progress of every group that has any, by number.
  [[nodiscard]] std::vector<Progress> groups() const {
    std::vector<pagemem_progress> all;
    for (pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL; status != PAGEMEM_OK;) {
      std::size_t count = 0;
      status =
          detail::check(pagemem_region_list_groups(handle_.get(), all.data(), all.size(), &count));
      all.resize(count);
    }
    std::vector<Progress> groups;
    groups.reserve(all.size());
    for (const pagemem_progress &found : all)
      groups.push_back({found.group, found.applied, found.durable});
    return groups;
  }

  /// Sets a group's applied index back to zero, and leaves all entries as they are.
  void forget_group(std::uint64_t group) {
    detail::check(pagemem_region_forget_group(handle_.get(), group));
  }

  /// Takes a last checkpoint and gives up the memory and the directory. The destructor does the
  /// same, but cannot report a failure. The region is closed even if this throws.
  void close() { handle_.close(); }

  /// For calls of pagemem.h. The region still owns it.
  [[nodiscard]] pagemem_region *native_handle() const noexcept { return handle_.get(); }

private:
  using Handle = detail::Handle<pagemem_region, pagemem_region_close>;

  explicit Region(Handle handle) noexcept : handle_(std::move(handle)) {}

  static std::string cache_name(std::string_view name) {
    return detail::to_text(name, "a cache's name");
  }

  Handle handle_;
};

} // namespace pagemem

#endif
