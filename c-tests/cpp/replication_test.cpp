// Partitions, their streams, and applied indexes.
#include "support.hpp"

static void transfer(Supply &supply, Demand &demand) {
  char buffer[100];
  while (const std::size_t length = supply.read(buffer, sizeof buffer))
    demand.write({buffer, length});
}

static StreamKind catch_up(Partition behind, Partition ahead) {
  Supply supply = ahead.supply(behind.status().position);
  Demand demand = behind.demand();
  transfer(supply, demand);
  CHECK(behind.status().state == PartitionState::filling);
  demand.finish();
  CHECK(behind.status().state == PartitionState::owning);
  CHECK(behind.status().position == supply.position() && behind.digest() == ahead.digest());
  return supply.kind();
}

TEST(a_partition_is_scanned_and_cleared_by_itself) {
  Region region = small_region();
  Cache cache = region.cache("halves", CacheOptions().order(Order::key).partitions(2));
  std::string own;
  for (const char letter : "abcdefghij"sv) {
    cache.put({&letter, 1}, {&letter, 1});
    own.append(cache.partition_of({&letter, 1}) == 1 ? 1 : 0, letter);
  }
  Partition partition = cache.partition(1);
  CHECK(cache.partition_count() == 2 && partition.number() == 1 && own.size() > 2);
  CHECK(keys_of(partition.scan()) == own && partition.status().entries == own.size());
  CHECK(keys_of(partition.scan(Range().below(own.substr(2, 1)), Direction::reverse)) ==
        (std::string{own[1], own[0]}));
  CHECK(keys_of(partition.scan_prefix(own.substr(1, 1))) == own.substr(1, 1));
  partition.clear();
  CHECK(partition.status().position.counter == own.size() + 1 && cache.count() == 10 - own.size());
  CHECK_THROWS(cache.partition(2).status(), invalid_argument, "no partition 2");
  cache.close();
  CHECK_THROWS(partition.status(), invalid_handle, "");
}

TEST(a_copy_gets_the_changes_unless_it_has_diverged) {
  Region owner = small_region("owner");
  Region backup = small_region();
  Cache ahead = letters(owner, "abc");
  Cache behind = letters(backup, "");
  CHECK(catch_up(behind.partition(0), ahead.partition(0)) == StreamKind::changes);
  behind.put("x", "x");
  ahead.put("d", "d");
  CHECK(behind.partition(0).status().position != ahead.partition(0).status().position);
  CHECK(catch_up(behind.partition(0), ahead.partition(0)) == StreamKind::whole);
  CHECK(keys_of(behind.scan()) == "abcd");

  Supply supply = ahead.partition(0).supply();
  Demand demand = behind.partition(0).demand();
  ahead.clear();
  CHECK_THROWS(transfer(supply, demand), start_again, "cleared");
  CHECK_THROWS(demand.finish(), corrupted, "cut off");
  CHECK_THROWS(behind.put("a", "a"), being_filled, "partition 0");
}

TEST(a_batch_carries_its_index_to_the_next_checkpoint) {
  Region region = Region::open(RegionOptions().path("data").wal_mode(WalMode::none));
  Cache cache = region.cache("state");
  region.batch().put(cache, "a", "1").set_applied(7, 1).commit();
  region.checkpoint();
  region.batch().set_applied(7, 2).commit();
  region.batch().set_applied(3, 9).commit();
  CHECK(region.progress(7).applied == 2 && region.progress(7).durable == 1);
  CHECK_THROWS(region.batch().set_applied(7, 2).commit(), invalid_argument, "not above");
  CHECK(region.groups().size() == 2 && region.groups()[0].applied == 9);
  region.forget_group(3);
  CHECK(region.groups().size() == 1 && region.groups()[0].group == 7);
}
