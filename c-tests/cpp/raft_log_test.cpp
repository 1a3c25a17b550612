// The Raft log through the C++ wrapper.

#include "support.hpp"

#include <vector>

namespace {

using Numbers = std::vector<std::uint64_t>;

RaftLog open_log() {
  return RaftLog::open(RaftLogOptions()
                           .path("raft")
                           .wal_mode(WalMode::log_only)
                           .wal_sync_interval(1h)
                           .segment_size(64 * 1024));
}

// Each entry as "index=payload ", with a star for a configuration.
std::string shown(const std::vector<RaftEntry> &entries) {
  std::string text;
  for (const RaftEntry &entry : entries)
    text +=
        std::to_string(entry.index) + (entry.is_configuration ? "*" : "=") + entry.payload + ' ';
  return text;
}

} // namespace

TEST(every_raft_op_takes_effect_and_survives_a_reopening) {
  RaftLog log = open_log();
  RaftBatch batch;
  batch.append(1, 0, "a").append_configuration(1, 1, "b").append(1, 2, "c").append(1, 9, "d");
  batch.put(1, 2, "C").put_configuration(1, 4, "e").append(1, 12, "f");
  batch.truncate_suffix(1, 10).truncate_prefix(1, 1);
  batch.set_metadata(2, 0, "term").set_metadata(2, 1, "vote").remove_metadata(2, 1);
  batch.append(2, 5, "g").reset(2, 3).append(3, 1, "h").drop_group(3);
  CHECK_EQUAL(batch.size(), 16);
  log.write(batch);
  batch.clear();
  log.write(batch.append(4, 1, ""));
  log.sync();
  log.collect();
  log.close();

  log = open_log();
  CHECK(shown(log.read(1, 0, UINT64_MAX)) == "1*b 2=C 4*e 9=d ");
  CHECK(log.configurations(1) == Numbers({1, 4}) && log.groups() == Numbers({1, 2, 4}));
  CHECK(log.get(1, 9) == "d" && !log.get(1, 3) && log.get(4, 1) == "");
  CHECK(log.metadata(2, 0) == "term" && !log.metadata(2, 1));
  const RaftBounds one = log.bounds(1);
  const RaftBounds two = log.bounds(2);
  CHECK(Numbers({one.first, one.last, one.floor}) == Numbers({1, 9, 1}));
  CHECK(Numbers({two.first, two.last, two.floor}) == Numbers({1, 0, 3}));
  CHECK_EQUAL(log.metric("live_bytes"), 8 * 25 + 8);
}

TEST(a_raft_read_keeps_to_its_limits_but_returns_one_entry_at_least) {
  RaftLog log = open_log();
  log.write(RaftBatch().append(1, 1, "long one").append(1, 2, "ab").append(1, 3, "cd"));
  CHECK(shown(log.read(1, 1, 3, 0)) == "1=long one ");
  CHECK(shown(log.read(1, 1, 3, 11)) == "1=long one 2=ab ");
  CHECK(shown(log.read(1, 2, 2)) == "2=ab " && log.read(1, 3, 2).empty());

  RaftBatch many;
  for (std::uint64_t number = 0; number < 5000; number++)
    many.append_configuration(2, number, "x");
  log.write(many);
  CHECK_EQUAL(log.read(2, 0, UINT64_MAX).size(), RaftLog::max_read_count);
  CHECK_EQUAL(log.configurations(2).size(), 5000);
}

TEST(a_raft_log_throws_when_it_is_refused_closed_or_moved_from) {
  CHECK_THROWS(RaftLog::open(RaftLogOptions()), invalid_argument, "path");
  RaftLog log = open_log();
  CHECK_THROWS(open_log(), directory_in_use, "raft");
  RaftLog moved = std::move(log);
  // NOLINTNEXTLINE(bugprone-use-after-move,clang-analyzer-cplusplus.Move)
  CHECK_THROWS(log.groups(), invalid_handle, "null");
  CHECK_OK(pagemem_raft_log_sync(moved.native_handle()));
  moved.close();
  CHECK_THROWS(moved.get(1, 1), invalid_handle, "closed");
}
