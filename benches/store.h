// What the benchmark asks of a store. Each file in stores/ implements it, and throws on any error.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "checker.h"

namespace bench {

enum class Durability {
  memory,   // no files
  log_only, // a returned write survives a killed process
  fsync,    // a returned write survives a power cut
};

enum class Order { hash, key };

enum class Memory { ample, quarter };

struct Setup {
  Durability durability = Durability::log_only;
  Order order = Order::key;
  Memory memory = Memory::ample;
};

struct Config {
  Setup setup;
  Shape shape;
  uint64_t memory_bytes = 0;
  std::string directory;
};

/// The base of types that own a library's handles or are known to it by address.
class Pinned {
public:
  Pinned() = default;
  Pinned(const Pinned &) = delete;
  Pinned(Pinned &&) = delete;
  Pinned &operator=(const Pinned &) = delete;
  Pinned &operator=(Pinned &&) = delete;
  virtual ~Pinned() = default;
};

/// One thread's way into a store. Each call sees every write that returned before it.
class Session : public Pinned {
public:
  virtual void put(std::string_view key, std::string_view value) = 0;
  virtual void get(const Query &query, Checker &checker) = 0;

  virtual void get_many(const std::vector<Query> &queries, Checker &checker) {
    for (const Query &query : queries) {
      get(query, checker);
    }
  }

  virtual void scan(std::string_view /*from*/, size_t /*limit*/, Checker & /*checker*/) {
    throw std::logic_error("this store has no key order");
  }
};

class Store : public Pinned {
public:
  virtual std::unique_ptr<Session> session() = 0;
  /// Moves what the WAL holds into the main files, while writers go on.
  virtual void checkpoint() {}
  /// Brings a loaded store into its best state for what follows. Not timed; no session is open.
  virtual void settle() { checkpoint(); }
  /// Checkpoints finished since opening, if the store tells.
  virtual std::optional<uint64_t> checkpoints() { return std::nullopt; }
};

struct Product {
  std::string name;  // as on the command line
  std::string title; // as in tables, with its version
  std::unique_ptr<Store> (*open)(const Config &config) = nullptr;
  bool synchronised = true; // whether several threads may write
};

template <typename Adapter> std::unique_ptr<Store> open_as(const Config &config) {
  return std::make_unique<Adapter>(config);
}

Product pagemem_product();
Product lmdb_product();
Product rocksdb_product();
Product wiredtiger_product();
Product tkrzw_hash_product();
Product tkrzw_tiny_product();
Product flat_table_product();

} // namespace bench
