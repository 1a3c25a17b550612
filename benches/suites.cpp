#include "suites.h"

namespace bench {
namespace {

constexpr Setup in_memory{Durability::memory, Order::hash};
constexpr Setup logged_hash{Durability::log_only, Order::hash};
constexpr Setup logged_key{Durability::log_only, Order::key};
constexpr Setup cramped{Durability::log_only, Order::key, Memory::quarter};
constexpr Setup synced_hash{Durability::fsync, Order::hash};
constexpr Setup synced_key{Durability::fsync, Order::key};

constexpr Shape standard{Keys::random, 2'000'000, 100};

Class class_of(std::string name, std::string title, Setup setup, std::vector<Entrant> others) {
  others.insert(others.begin(), {pagemem_product(), setup, Role::subject});
  return {std::move(name), std::move(title), std::move(others)};
}

Class memory_class(std::vector<Entrant> others) {
  return class_of("memory", "in memory, hash order", in_memory, std::move(others));
}

Class hash_class(std::vector<Entrant> others) {
  return class_of("hash", "log-only, hash order", logged_hash, std::move(others));
}

Class key_class(std::vector<Entrant> others) {
  return class_of("key", "log-only, key order", logged_key, std::move(others));
}

std::vector<Entrant> tiny_peer() {
  return {{tkrzw_tiny_product(), in_memory}};
}

std::vector<Entrant> logging_peers(Setup setup) {
  return {{rocksdb_product(), setup}, {wiredtiger_product(), setup}};
}

std::vector<Entrant> ordered_peers(Setup setup) {
  std::vector<Entrant> peers = logging_peers(setup);
  peers.insert(peers.begin(), {lmdb_product(), setup});
  return peers;
}

std::vector<Entrant> persistent_peers() {
  std::vector<Entrant> peers = ordered_peers(logged_key);
  peers.insert(peers.begin(), {tkrzw_hash_product(), logged_hash});
  return peers;
}

Class quarter_class() {
  return class_of("quarter", "key order, memory a quarter of the data", cramped,
                  logging_peers(cramped));
}

std::vector<Column> rates(const std::vector<std::string> &workloads) {
  std::vector<Column> columns;
  columns.reserve(workloads.size());
  for (const std::string &workload : workloads) {
    columns.push_back({workload, "k/s"});
  }
  return columns;
}

/// Adds a class, which is measured in all of the suite's columns but the `skipped` ones.
void enter(Suite &suite, Class field, const std::set<std::string> &skipped = {}) {
  Contest contest{std::move(field), {}};
  for (const Column &column : suite.columns) {
    if (skipped.count(column.name) == 0) {
      contest.columns.insert(column.name);
    }
  }
  suite.contests.push_back(std::move(contest));
}

/// Adds the two log-only classes, with the same peers.
void enter_both_orders(Suite &suite, const std::vector<Entrant> &peers) {
  enter(suite, hash_class(peers));
  enter(suite, key_class(peers));
}

Suite suite_of(std::string name, std::string title, Procedure procedure, Shape shape,
               std::vector<Column> columns) {
  return {std::move(name), std::move(title), procedure, shape, 3, 0.5, std::move(columns), {}};
}

Suite main_table() {
  Suite suite = suite_of("main", "The main table", measure_throughput, standard,
                         rates({"load", "get", "get-2", "get-many", "scan", "update", "mixed"}));
  std::vector<Entrant> unlogged = tiny_peer();
  unlogged.push_back({flat_table_product(), in_memory, Role::limit});
  enter(suite, memory_class(unlogged), {"scan"});
  enter(suite, hash_class(persistent_peers()), {"scan"});
  enter(suite, key_class(ordered_peers(logged_key)));
  enter(suite, quarter_class(), {"get-many"});
  return suite;
}

Suite beside_lmdb() {
  Suite suite = suite_of("lmdb", "Gets and single puts beside LMDB", measure_throughput, standard,
                         rates({"load", "get", "update"}));
  enter_both_orders(suite, {{lmdb_product(), logged_key}});
  return suite;
}

Suite synced_writes() {
  Suite suite = suite_of("fsync", "Writes that survive a power cut", measure_throughput,
                         {Keys::random, 2000, 100}, rates({"update", "update-16"}));
  const std::vector<Entrant> peers = ordered_peers(synced_key);
  enter(suite, class_of("hash", "fsync, hash order", synced_hash, peers));
  enter(suite, class_of("key", "fsync, key order", synced_key, peers));
  return suite;
}

Suite memory_use() {
  Suite suite = suite_of("memory", "Memory for each entry", measure_memory, standard,
                         {{"memory", "bytes", Better::lower}});
  suite.rounds = 1;
  enter(suite, memory_class(tiny_peer()));
  enter(suite, hash_class({}));
  enter(suite, key_class({}));
  return suite;
}

Suite latency() {
  Suite suite = suite_of("latency", "Puts across checkpoints", measure_latency, standard,
                         {{"put-p50", "µs", Better::lower},
                          {"put-p99.9", "µs", Better::lower},
                          {"put-worst", "µs", Better::lower},
                          {"written", "bytes/byte", Better::lower}});
  enter_both_orders(suite, logging_peers(logged_key));
  return suite;
}

Suite crowding() {
  Suite suite = suite_of("threads", "16 threads against 2", measure_crowding, standard, {});
  suite.columns = {{"get-2", "k/s"},    {"get-16", "k/s"},    {"get-kept", "%"},
                   {"update-2", "k/s"}, {"update-16", "k/s"}, {"update-kept", "%"},
                   {"mixed", "k/s"},    {"mixed-16", "k/s"},  {"mixed-kept", "%"}};
  suite.seconds = 0.3;
  enter(suite, memory_class({}));
  enter_both_orders(suite, {});
  return suite;
}

Suite opening() {
  Suite suite = suite_of("open", "Opening after a clean close", measure_opening, standard,
                         {{"open-1%", "ms", Better::lower},
                          {"open-10%", "ms", Better::lower},
                          {"open-100%", "ms", Better::lower},
                          {"open-growth", "times", Better::lower}});
  suite.rounds = 1; // A round opens five times at each size.
  enter_both_orders(suite, {});
  return suite;
}

Suite replay() {
  Suite suite = suite_of("replay", "Replaying the WAL after a crash", measure_replay,
                         {Keys::random, 300'000, 100},
                         {{"write", "ms", Better::lower},
                          {"replay", "ms", Better::lower},
                          {"replay/write", "times", Better::lower},
                          {"checkpoints", "before the crash", Better::lower}});
  enter_both_orders(suite, logging_peers(logged_key));
  return suite;
}

/// A suite that measures throughput in all four classes. Hash order skips the scans.
Suite every_class(std::string name, std::string title, Shape shape,
                  const std::vector<std::string> &workloads) {
  Suite suite =
      suite_of(std::move(name), std::move(title), measure_throughput, shape, rates(workloads));
  suite.seconds = 0.3;
  const std::set<std::string> scans{"scan", "ycsb-e"};
  enter(suite, memory_class(tiny_peer()), scans);
  enter(suite, hash_class(persistent_peers()), scans);
  enter(suite, key_class(ordered_peers(logged_key)));
  enter(suite, quarter_class());
  return suite;
}

Suite large_table() {
  Suite suite = every_class("large", "Ten times the entries", {Keys::random, 20'000'000, 100},
                            {"load", "get", "get-2", "get-many", "scan", "update", "mixed"});
  suite.rounds = 1; // The slower peers take minutes to load.
  suite.seconds = 2;
  return suite;
}

} // namespace

std::vector<Suite> all_suites() {
  const std::vector<std::string> basics{"load", "get", "scan", "update"};
  return {
      main_table(),
      beside_lmdb(),
      synced_writes(),
      memory_use(),
      latency(),
      crowding(),
      opening(),
      replay(),
      every_class("ascending", "Ascending integer keys", {Keys::ascending, 1'000'000, 100}, basics),
      every_class("paths", "Path-like keys", {Keys::paths, 1'000'000, 100}, basics),
      every_class("1kb", "1 KB values", {Keys::random, 200'000, 1000}, basics),
      every_class("100kb", "100 KB values", {Keys::random, 2000, 100'000}, basics),
      every_class("ycsb", "Absent keys, and YCSB", {Keys::random, 1'000'000, 100},
                  {"absent", "ycsb-c", "ycsb-b", "ycsb-a", "ycsb-f", "ycsb-d", "ycsb-e"}),
      large_table(),
  };
}

} // namespace bench
