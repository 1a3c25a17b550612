// Measures what eviction keeps, and what it costs. ../README.md has the method.
#include <pagemem.hpp>

#include <chrono>
#include <iomanip>
#include <iostream>
#include <list>
#include <unordered_map>

#include "dataset.h"
#include "statistics.h"
#include "trace.h"

namespace bench {
namespace {

constexpr uint64_t mib = uint64_t{1} << 20U;
constexpr std::array<const char *, 2> policies{"random-lru", "random-2-lru"};
constexpr int rounds = 5;

pagemem::Region open_region(const char *policy, uint64_t bytes) {
  return pagemem::Region::open(pagemem::RegionOptions().max_size(bytes).set("eviction", policy));
}

size_t hits_of_exact_lru(const std::vector<uint32_t> &trace, size_t capacity) {
  std::list<uint32_t> by_use;
  std::unordered_map<uint32_t, std::list<uint32_t>::iterator> positions;
  size_t hits = 0;
  for (const uint32_t key : trace) {
    if (const auto found = positions.find(key); found != positions.end()) {
      by_use.splice(by_use.begin(), by_use, found->second);
      ++hits;
      continue;
    }
    positions[key] = by_use.insert(by_use.begin(), key);
    if (by_use.size() > capacity) {
      positions.erase(by_use.back());
      by_use.pop_back();
    }
  }
  return hits;
}

void replay(const std::vector<uint32_t> &trace, const char *policy, uint64_t bytes,
            size_t value_bytes) {
  auto region = open_region(policy, bytes);
  auto cache = region.cache("trace");
  size_t hits = 0;
  uint64_t most_entries = 0;
  for (const uint32_t request : trace) {
    const std::string key = std::to_string(request);
    const std::string value = key + std::string(value_bytes - key.size(), '.');
    if (const auto found = cache.get(key)) {
      if (*found != value) {
        throw std::runtime_error("a wrong value for " + key);
      }
      ++hits;
    } else {
      cache.put(key, value);
      most_entries = std::max(most_entries, cache.count());
    }
  }
  const auto percent = [&](size_t count) {
    return 100 * static_cast<double>(count) / static_cast<double>(trace.size());
  };
  const double exact = percent(hits_of_exact_lru(trace, most_entries));
  std::cout << "| " << bytes / mib << " MiB | " << value_bytes << " | " << most_entries << " | "
            << policy << " | " << percent(hits) << " | " << exact << " | " << percent(hits) - exact
            << " |\n";
}

void report_hits(const std::filesystem::path &path) {
  const std::vector<uint32_t> trace = read_trace(path);
  std::cout << std::setprecision(1) << path.filename() << ", " << trace.size() << " requests\n\n"
            << "| max_size | value bytes | entries | eviction | hits, % | exact LRU, % | points |\n"
            << "| ---: | ---: | ---: | --- | ---: | ---: | ---: |\n";
  const std::array<std::pair<uint64_t, size_t>, 4> shapes{
      {{4 * mib, 4000}, {4 * mib, 1000}, {8 * mib, 1000}, {4 * mib, 400}}};
  for (const auto &[bytes, value_bytes] : shapes) {
    for (const char *policy : policies) {
      replay(trace, policy, bytes, value_bytes);
    }
  }
  std::cout << std::endl;
}

/// Puts new keys into a region until it is half full, and as many once it has long been full.
/// Gives both rates, in thousands a second.
std::pair<double, double> put_rates(const char *policy, const char *order, size_t value_bytes) {
  constexpr uint64_t bytes = 128 * mib;
  auto region = open_region(policy, bytes);
  auto cache = region.cache("puts", pagemem::CacheOptions().set("order", order));
  const auto count = static_cast<uint32_t>(bytes / 2 / (value_bytes + 48));
  const Dataset data({Keys::random, count, value_bytes});
  const std::string value(value_bytes, 'v');
  uint32_t next = 0;
  const auto put_some = [&] {
    KeyBuffer key;
    const auto began = std::chrono::steady_clock::now();
    for (const uint32_t end = next + count; next < end; ++next) {
      cache.put(data.key(next, key), value);
    }
    return count /
           std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now() - began)
               .count();
  };
  const double empty = put_some();
  while (region.metric("entries_evicted") < uint64_t{2} * count) {
    put_some();
  }
  return {empty, put_some()};
}

void report_put_rates(const char *policy, const char *order, size_t value_bytes) {
  std::vector<double> empty(rounds);
  std::vector<double> full(rounds);
  for (size_t round = 0; round < rounds; ++round) {
    std::tie(empty[round], full[round]) = put_rates(policy, order, value_bytes);
  }
  const double share = median(full) / median(empty);
  std::cout << "| " << value_bytes << " | " << order << " | " << policy << " | "
            << std::setprecision(0) << median(empty) << " | " << median(full) << " | "
            << std::setprecision(2) << share << " |" << std::endl;
}

void report_puts() {
  std::cout << "| value bytes | order | eviction | empty, k/s | full, k/s | share |\n"
            << "| ---: | --- | --- | ---: | ---: | ---: |\n";
  for (const size_t value_bytes : {size_t{100}, size_t{1000}}) {
    for (const char *order : {"hash", "key"}) {
      for (const char *policy : policies) {
        report_put_rates(policy, order, value_bytes);
      }
    }
  }
}

} // namespace
} // namespace bench

int main(int argc, char **argv) {
  try {
    const std::vector<std::string> arguments(argv + 1, argv + argc);
    std::cout << std::fixed;
    if (arguments.size() == 1 && arguments[0] == "puts") {
      bench::report_puts();
    } else if (arguments.size() > 1 && arguments[0] == "hits") {
      std::for_each(arguments.begin() + 1, arguments.end(), bench::report_hits);
    } else {
      std::cerr << "usage: pagemem-eviction hits TRACE...\n       pagemem-eviction puts\n";
      return 2;
    }
    return 0;
  } catch (const std::exception &error) {
    std::cerr << "pagemem-eviction: " << error.what() << '\n';
    return 1;
  }
}
