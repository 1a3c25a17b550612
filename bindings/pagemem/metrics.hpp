// Listing the metrics, and writing them for Prometheus.
#ifndef PAGEMEM_METRICS_HPP
#define PAGEMEM_METRICS_HPP

#include "detail.hpp"
#include "region.hpp"

#include <cstddef>
#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace pagemem {

/// What Region::metric and Cache::metric can be asked for. The texts last for ever.
struct Metric {
  std::string_view name;
  std::string_view help;
  /// Whether the metric starts at zero when the region opens, and only grows.
  bool is_counter;
  /// Whether each cache has the metric too.
  bool is_of_caches;
};

[[nodiscard]] inline std::vector<Metric> all_metrics() {
  std::vector<Metric> all;
  pagemem_metric next{};
  while (detail::check(pagemem_metric_describe(all.size(), &next)) == PAGEMEM_OK)
    all.push_back({next.name, next.help, next.is_counter, next.is_of_caches});
  return all;
}

namespace detail {

inline std::string prometheus_text(pagemem_region *const *regions, const char *const *names,
                                   std::size_t count) {
  std::string text;
  std::size_t length = 16 << 10;
  do {
    text.resize(2 * length);
  } while (check(pagemem_metrics_to_prometheus(regions, names, count, text.data(), text.size(),
                                               &length)) == PAGEMEM_BUFFER_TOO_SMALL);
  text.resize(length);
  return text;
}

} // namespace detail

/// Every metric of a region and of its caches, in the text format of Prometheus.
[[nodiscard]] inline std::string prometheus_text(const Region &region) {
  pagemem_region *const handle = region.native_handle();
  return detail::prometheus_text(&handle, nullptr, 1);
}

/// The Prometheus text of several regions, each under the value of its label `region`.
[[nodiscard]] inline std::string
prometheus_text(const std::map<std::string, std::reference_wrapper<const Region>> &regions) {
  std::vector<pagemem_region *> handles;
  std::vector<const char *> names;
  for (const auto &[name, region] : regions) {
    detail::check_text(name, "a region's name");
    handles.push_back(region.get().native_handle());
    names.push_back(name.c_str());
  }
  return detail::prometheus_text(handles.data(), names.data(), handles.size());
}

} // namespace pagemem

#endif
