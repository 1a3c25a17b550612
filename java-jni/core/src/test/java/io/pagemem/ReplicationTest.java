package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.util.List;
import java.util.stream.IntStream;
import java.util.stream.LongStream;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class ReplicationTest {
  @TempDir private Path directory;
  @AutoClose private final Region backup = inMemory();
  private final Cache copy = backup.cache("c");

  private Region onDisk(WalMode walMode) {
    return Region.builder().path(directory).maxSize(16L << 20).walMode(walMode).open();
  }

  private static void fill(Cache cache, int count, int length) {
    IntStream.range(0, count).forEach(it -> cache.put(numbered(it), pattern(it, length)));
  }

  private static List<Integer> numbers(Cursor cursor) {
    return cursor.stream().map(entry -> ByteBuffer.wrap(entry.key()).getInt()).toList();
  }

  /** Tells whether it took the whole partition. */
  private static boolean catchUp(Partition behind, Partition ahead) throws IOException {
    try (Supply supply = ahead.supply(behind.status().position());
        Demand demand = behind.demand()) {
      supply.transferTo(demand);
      demand.finish();
      assertEquals(supply.position(), behind.status().position());
      assertEquals(ahead.status(), behind.status());
      assertEquals(ahead.digest(), behind.digest());
      return supply.isWhole();
    }
  }

  @Test
  void aPartitionIsCountedScannedAndClearedByItself() {
    Cache cache = backup.cache("three", SORTED.partitions(3));
    assertEquals(3, cache.partitionCount());
    assertEquals(Position.START, cache.partition(2).status().position());
    fill(cache, 300, 9);
    Partition partition = cache.partition(2);
    List<Integer> own =
        IntStream.range(0, 300).filter(it -> cache.partitionOf(numbered(it)) == 2).boxed().toList();
    assertEquals(own, numbers(partition.scan()));
    assertEquals(
        List.of(own.get(2), own.get(1)),
        numbers(
            partition.scan(
                KeyRange.after(numbered(own.get(0))).through(numbered(own.get(2))).reversed())));
    assertEquals(
        own.stream().filter(it -> it >= 256).toList(),
        numbers(partition.scan(KeyRange.prefix(new byte[] {0, 0, 1}))));
    assertEquals(own.size(), partition.status().entries());
    partition.clear();
    assertEquals(own.size() + 1, partition.status().position().counter());
    assertEquals(300 - own.size(), cache.count());
    assertRefused(IllegalArgumentException.class, "no partition 3", () -> cache.partition(3));
    assertRefused(IllegalArgumentException.class, "no partition -1", () -> cache.partition(-1));
  }

  @Test
  void aCopyGetsTheChangesUnlessItHasDiverged() throws IOException {
    try (Region region = onDisk(WalMode.LOG_ONLY)) {
      Cache cache = region.cache("c");
      fill(cache, 100, 5000);
      assertNotEquals(cache.partition(0).digest(), copy.partition(0).digest());
      assertFalse(catchUp(copy.partition(0), cache.partition(0)));
      copy.put(bytes("own"), bytes("write"));
      cache.put(bytes("other"), bytes("write"));
      assertTrue(catchUp(copy.partition(0), cache.partition(0)));
      assertNull(copy.get(bytes("own")));
      assertArrayEquals(pattern(7, 5000), copy.get(numbered(7)));
    }
  }

  @Test
  void aStreamPassesInPiecesOfAnyLengthAndAtAnyOffset() throws IOException {
    Cache cache = backup.cache("source");
    fill(cache, 100, 5000);
    byte[] buffer = new byte[1 << 20];
    try (Supply supply = cache.partition(0).supply(Position.NONE);
        Demand demand = copy.partition(0).demand()) {
      assertEquals(0, supply.read(buffer, 9, 0));
      for (int i = 0; i < 200; i++) {
        demand.write(supply.read());
      }
      demand.write(buffer, 9, supply.readNBytes(buffer, 9, buffer.length - 9));
      assertEquals(-1, supply.read());
      assertThrows(IndexOutOfBoundsException.class, () -> supply.read(buffer, 9, buffer.length));
      assertThrows(IndexOutOfBoundsException.class, () -> demand.write(buffer, -1, 2));
      demand.finish();
    }
    assertEquals(cache.partition(0).digest(), copy.partition(0).digest());
  }

  @Test
  void aCutStreamLeavesThePartitionBeingFilledAndAnOvertakenOneSaysToStartAgain()
      throws IOException {
    Cache cache = backup.cache("source");
    fill(cache, 100, 5000);
    Supply supply = cache.partition(0).supply(Position.NONE);
    Demand demand = copy.partition(0).demand();
    demand.write(supply.readNBytes(100_000));
    assertRefused(PagememException.Corrupted.class, "cut off", demand::finish);
    assertEquals(Partition.State.FILLING, copy.partition(0).status().state());
    assertEquals(Position.NONE, copy.partition(0).status().position());
    assertRefused(PagememException.BeingFilled.class, "partition 0", () -> fill(copy, 1, 1));
    cache.clear();
    assertRefused(PagememException.StartAgain.class, "cleared", supply::readAllBytes);
    supply.close();
    demand.close();
    assertThrows(IllegalStateException.class, supply::read);
    assertThrows(IllegalStateException.class, () -> demand.write(0));
  }

  @Test
  void aNearCacheSeesWhatAStreamAndAClearDo() throws IOException {
    Cache cache = backup.cache("source");
    TypedCache<String, String> near = copy.asMap(Codec.STRING, Codec.STRING).withNearCache(9);
    near.put("key", "old");
    assertEquals("old", near.get("key"));
    cache.put(bytes("key"), bytes("new"));
    catchUp(copy.partition(0), cache.partition(0));
    assertEquals("new", near.get("key"));
    copy.partition(0).clear();
    assertNull(near.get("key"));
  }

  @Test
  void aBatchCarriesItsIndexToTheNextCheckpoint() {
    try (Region region = onDisk(WalMode.NONE)) {
      Cache cache = region.cache("c");
      Batch batch = region.batch();
      assertEquals(List.of(), region.groups());
      batch.put(cache, bytes("a"), bytes("1")).setApplied(-1, 5).commit();
      region.checkpoint();
      batch.put(cache, bytes("b"), bytes("2")).commit();
      batch.setApplied(-1, 6).commit();
      assertEquals(new Progress(-1, 6, 5), region.progress(-1));
      batch.put(cache, bytes("c"), bytes("3")).setApplied(-1, 6);
      assertRefused(IllegalArgumentException.class, "not above", batch::commit);
      assertRefused(IllegalArgumentException.class, "index", () -> batch.setApplied(1, -1));
      assertEquals(2, cache.count());
      batch.clear();
      LongStream.range(0, 200).forEach(group -> batch.setApplied(group, group + 1).commit());
      region.forgetGroup(0);
    }
    try (Region region = onDisk(WalMode.NONE)) {
      List<Progress> groups = region.groups();
      assertEquals(200, groups.size());
      assertEquals(new Progress(1, 2, 2), groups.get(0));
      assertEquals(new Progress(-1, 6, 6), groups.get(199));
    }
  }
}
