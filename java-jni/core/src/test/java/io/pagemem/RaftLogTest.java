package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.stream.LongStream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class RaftLogTest {
  @TempDir Path directory;

  private RaftLog open() {
    return RaftLog.builder(directory)
        .walMode(WalMode.LOG_ONLY)
        .walSyncInterval(Duration.ofHours(1))
        .segmentSize(64 << 10)
        .open();
  }

  private static RaftEntry entry(long index, boolean isConfiguration, String payload) {
    return new RaftEntry(index, isConfiguration, bytes(payload));
  }

  @Test
  void everyOpTakesEffectAndSurvivesReopening() {
    try (RaftLog log = open()) {
      RaftBatch batch = new RaftBatch();
      batch.append(1, 0, bytes("a")).appendConfiguration(1, 1, bytes("b"));
      batch.append(1, 2, bytes("c")).append(1, 9, bytes("d")).put(1, 2, bytes("C"));
      batch.putConfiguration(1, 4, bytes("")).append(1, 12, bytes("f"));
      batch.truncateSuffix(1, 10).truncatePrefix(1, 1);
      batch.setMetadata(-2, -1, bytes("term")).setMetadata(-2, 1, bytes("vote"));
      batch.removeMetadata(-2, 1).append(-2, 5, bytes("g")).reset(-2, 3);
      log.write(batch.append(3, 1, bytes("h")).dropGroup(3));
      log.write(batch.clear());
      log.sync();
    }
    try (RaftLog log = open()) {
      assertEquals(
          List.of(
              entry(1, true, "b"), entry(2, false, "C"), entry(4, true, ""), entry(9, false, "d")),
          log.read(1, 0, Long.MAX_VALUE, Integer.MAX_VALUE));
      assertArrayEquals(new long[] {1, 4}, log.configurations(1));
      assertArrayEquals(new long[] {1, -2}, log.groups());
      assertEquals(new RaftBounds(1, 9, 1), log.bounds(1));
      assertEquals(new RaftBounds(1, 0, 3), log.bounds(-2));
      assertEquals("term", text(log.metadata(-2, -1)));
      assertEquals("", text(log.get(1, 4)));
      assertNull(log.metadata(-2, 1));
      assertNull(log.get(1, 3));
    }
  }

  @Test
  void anEntryAtZeroIsToldFromNone() {
    try (RaftLog log = open()) {
      assertTrue(log.bounds(1).isEmpty());
      log.write(new RaftBatch().append(1, 0, bytes("zero")));
      assertFalse(log.bounds(1).isEmpty());
      log.write(new RaftBatch().truncateSuffix(1, 0));
      assertTrue(log.bounds(1).isEmpty());
    }
  }

  @Test
  void payloadsOfAnyLengthPassThroughEitherKindOfBatch() {
    int[] lengths = {0, 1, 488, 489, 2048, 2049, 70_000, RaftLog.MAX_READ_BYTES + 1};
    try (RaftLog log = open()) {
      for (RaftBatch batch : List.of(new RaftBatch(), RaftBatch.direct())) {
        batch.dropGroup(1);
        for (int i = 0; i < lengths.length; i++) {
          batch.append(1, i, pattern(i, lengths[i]));
        }
        log.write(batch);
        for (int i = 0; i < lengths.length; i++) {
          assertArrayEquals(pattern(i, lengths[i]), log.get(1, i));
          assertArrayEquals(pattern(i, lengths[i]), log.read(1, i, 99, 100).get(0).payload());
        }
      }
      log.write(new RaftBatch().dropGroup(1));
      log.collect();
      assertTrue(log.metric("log_bytes") <= 64 << 10);
    }
  }

  @Test
  void readsKeepToTheirLimitsAndListsHaveNone() {
    try (RaftLog log = open()) {
      RaftBatch batch = new RaftBatch();
      LongStream.range(0, 5000).forEach(index -> batch.appendConfiguration(1, index, bytes("ab")));
      log.write(batch);
      assertEquals(RaftLog.MAX_READ_COUNT, log.read(1, 0, 9999, 1 << 20).size());
      assertEquals(3, log.read(1, 10, 9999, 7).size());
      assertEquals(1, log.read(1, 10, 9999, -1).size());
      assertEquals(List.of(), log.read(1, 10, -1, 100));
      assertEquals(List.of(), log.read(1, 5000, 5001, 100));
      assertArrayEquals(LongStream.range(0, 5000).toArray(), log.configurations(1));
    }
  }

  @Test
  void mistakesAreRefusedByName() {
    RaftBatch batch = new RaftBatch().append(1, 1, bytes("kept"));
    assertRefused(IllegalArgumentException.class, "negative", () -> batch.truncatePrefix(1, -1));
    assertRefused(
        IllegalArgumentException.class, "limit", () -> batch.put(1, 2, new byte[(256 << 20) - 53]));
    assertRefused(
        IllegalArgumentException.class,
        "fsync or log-only",
        RaftLog.builder(directory).walMode(WalMode.NONE)::open);

    RaftLog log = open();
    log.write(batch);
    assertEquals(new RaftBounds(1, 1, 0), log.bounds(1));
    assertRefused(PagememException.DirectoryInUse.class, "in use", this::open);
    batch.ops().putInt(20, 1 << 20);
    assertRefused(IllegalArgumentException.class, "two threads", () -> log.write(batch));
    log.close();
    log.close();
    assertRefused(IllegalStateException.class, "closed", () -> log.get(1, 1));
    assertRefused(IllegalStateException.class, "closed", () -> log.read(1, 0, 1, 1));
    assertRefused(IllegalStateException.class, "closed", log::groups);
    assertRefused(IllegalStateException.class, "closed", () -> log.write(new RaftBatch()));
  }

  @Test
  void threadsWriteTheirGroupsAtOnce() throws Exception {
    try (RaftLog log = RaftLog.builder(directory).segmentSize(64 << 10).open()) {
      Fixtures.inParallel(
          8,
          group -> {
            RaftBatch batch = RaftBatch.direct();
            for (int index = 1; index <= 30; index++) {
              byte[] payload = pattern(group * 100 + index, 1000);
              log.write(batch.clear().append(group, index, payload).truncatePrefix(group, index));
              assertEquals(
                  List.of(new RaftEntry(index, false, payload)), log.read(group, 0, 99, 9999));
            }
          });
      assertEquals(8, log.groups().length);
    }
  }
}
