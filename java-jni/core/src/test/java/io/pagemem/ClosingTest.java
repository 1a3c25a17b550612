package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.collectUntil;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.inParallel;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.google.common.collect.Collections2;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** No close, at any time or by any thread, may harm the JVM. */
class ClosingTest {
  private static final int ENTRIES = 200;

  @TempDir Path directory;

  private Region.Builder onDisk() {
    return Region.builder().path(directory).maxSize(8L << 20);
  }

  private static Cache filled(Region region) {
    Cache cache = region.cache("c");
    IntStream.range(0, ENTRIES).forEach(i -> cache.put(numbered(i), pattern(i, 300)));
    return cache;
  }

  @Test
  void everyUseAfterACloseIsAnIllegalState() {
    Region region = inMemory();
    Cache cache = filled(region);
    Cursor cursor = cache.scan();
    Batch batch = region.batch();
    Map<String, String> map = cache.asMap(Codec.STRING, Codec.STRING);
    byte[] key = numbered(1);
    KeyLock lock = cache.lock(key, Duration.ZERO);
    Transaction transaction = region.transaction();
    Listener listener = cache.listen(event -> {});
    region.close();
    region.close();
    List<Executable> uses =
        List.of(
            () -> region.cache("c"),
            () -> region.dropCache("c"),
            () -> region.metric("checkpoints"),
            region::cacheNames,
            region::batch,
            region::sync,
            region::checkpoint,
            region::verify,
            () -> cache.get(key),
            () -> cache.put(key, key),
            () -> cache.remove(key),
            () -> cache.get(ByteBuffer.wrap(key), ByteBuffer.allocate(1)),
            () -> cache.getMany(List.of()),
            () -> cache.contains(key),
            cache::count,
            cache::clear,
            cache::scan,
            cursor::iterator,
            () -> batch.put(cache, key, key),
            batch::commit,
            () -> map.get("key"),
            () -> map.put("key", ""),
            map::size,
            map::clear,
            () -> cache.putIfAbsent(key, key),
            () -> cache.getAndPut(key, key),
            () -> cache.update(key, old -> Change.KEEP),
            () -> cache.removeRange(KeyRange.all()),
            () -> cache.lock(key, Duration.ZERO),
            lock::remove,
            () -> cache.put(key, key, Duration.ZERO),
            () -> cache.ttl(key),
            () -> cache.removeTtl(key),
            () -> cache.listen(event -> {}),
            listener::lost,
            () -> region.advanceClock(Duration.ZERO),
            region::transaction,
            () -> transaction.get(cache, key),
            transaction::commit);
    uses.forEach(use -> assertRefused(IllegalStateException.class, "region is closed", use));
    lock.close();
    transaction.close();
  }

  @Test
  void anyOrderOfClosingWorksTwiceOver() throws Exception {
    for (List<Integer> order : Collections2.permutations(List.of(0, 1, 2, 3))) {
      Region region = onDisk().open();
      Cache cache = filled(region);
      Cursor cursor = cache.scan();
      Iterator<Entry> entries = cursor.iterator();
      entries.next();
      Batch batch = region.batch().remove(cache, numbered(1));
      AutoCloseable drop =
          () -> {
            if (order.indexOf(3) < order.indexOf(0)) {
              region.dropCache("c");
            }
          };
      List<AutoCloseable> parts = List.of(region, cursor, batch, drop);
      for (int part : order) {
        parts.get(part).close();
        parts.get(part).close();
      }
      assertThrows(IllegalStateException.class, entries::next);
      assertRefused(IllegalStateException.class, "batch is closed", batch::commit);
    }
  }

  @ParameterizedTest
  @ValueSource(booleans = {false, true})
  void eightBusyThreadsSeeRightAnswersAndThenAnIllegalState(boolean dropInstead) throws Exception {
    for (int round = 0; round < 10; round++) {
      Region region = round % 2 == 0 ? inMemory() : onDisk().open();
      Cache cache = filled(region);
      CountDownLatch busy = new CountDownLatch(8);
      inParallel(
          9,
          thread -> {
            if (thread < 8) {
              assertThrows(IllegalStateException.class, () -> useForever(cache, thread, busy));
            } else {
              busy.await();
              if (dropInstead) {
                region.dropCache("c");
              } else {
                region.close();
              }
            }
          });
      region.close();
    }
  }

  private static void useForever(Cache cache, int thread, CountDownLatch busy) {
    ByteBuffer target = ByteBuffer.allocateDirect(300);
    busy.countDown();
    for (int i = 0; true; i = (i + 1) % ENTRIES) {
      byte[] key = numbered(i);
      byte[] value = pattern(i, 300);
      switch (thread) {
        case 0 -> cache.put(key, value);
        case 1 -> cache.region.batch().put(cache, key, value).commit();
        case 2 -> assertEquals(ENTRIES, cache.scan().stream().count());
        case 3 -> assertArrayEquals(value, cache.getMany(List.of(key, key)).get(1));
        case 4 -> assertEquals(300, cache.get(ByteBuffer.wrap(key), target.clear()));
        default -> assertArrayEquals(value, cache.get(key));
      }
    }
  }

  /**
   * malloc gives memory of this size back to the system, so a copy from it after a close faults.
   */
  @Test
  void aCursorMayBeClosedWhileAnotherThreadCopiesFromIt() throws Exception {
    try (Region region = Region.builder().maxSize(160L << 20).open()) {
      Cache cache = region.cache("c");
      byte[] value = pattern(1, 33 << 20);
      cache.put(numbered(1), value);
      for (int round = 0; round < 8; round++) {
        Cursor cursor = cache.scan();
        Iterator<Entry> entries = cursor.iterator();
        int delayMillis = round;
        inParallel(
            2,
            thread -> {
              if (thread == 0) {
                Thread.sleep(delayMillis);
                cursor.close();
                return;
              }
              try {
                assertArrayEquals(value, entries.next().value());
              } catch (IllegalStateException closed) {
                assertTrue(closed.getMessage().contains("closed"));
              }
            });
      }
    }
  }

  @Test
  void theDirectoryIsFreeWhenAnyOfSeveralClosesReturns() throws Exception {
    for (int round = 0; round < 10; round++) {
      Region region = onDisk().open();
      filled(region);
      inParallel(
          4,
          thread -> {
            region.close();
            if (thread == 0) {
              onDisk().open().close();
            }
          });
    }
  }

  @Test
  void anAbandonedRegionGivesUpItsDirectory() throws InterruptedException {
    filled(onDisk().open()).scan().iterator().next();
    collectUntil(this::directoryIsFree);
    try (Region region = onDisk().open()) {
      assertEquals(ENTRIES, region.cache("c").count());
    }
  }

  @Test
  void aRegionIsNotAbandonedWhileAnyPartOfItIsHeld() throws InterruptedException {
    holdPartsOfRegions();
    // Or its last checkpoint could come while the directory is being deleted.
    collectUntil(this::directoryIsFree);
  }

  private void holdPartsOfRegions() throws InterruptedException {
    Iterator<Entry> entries = filled(onDisk().open()).scan().iterator();
    Cache cache = filled(inMemory());
    Map<byte[], byte[]> map = filled(inMemory()).asMap(Codec.BYTES, Codec.BYTES);
    Batch batch = removal(filled(inMemory()));
    // Three times over, so that the Cleaner's thread has run.
    for (int i = 0; i < 3; i++) {
      AtomicBoolean cleaned = new AtomicBoolean();
      Handles.own(new Object(), 0, handle -> cleaned.set(true));
      collectUntil(cleaned::get);
    }
    assertFalse(directoryIsFree());
    assertEquals(ENTRIES, cache.count());
    assertEquals(ENTRIES, map.size());
    batch.commit();
    for (int i = 0; i < ENTRIES; i++) {
      entries.next();
    }
    assertFalse(entries.hasNext());
  }

  private static Batch removal(Cache cache) {
    return cache.region.batch().remove(cache, numbered(1));
  }

  @Test
  void aCallKeepsItsRegionOpenThoughNothingElseRefersToIt() throws Exception {
    AtomicBoolean done = new AtomicBoolean();
    byte[] value = new byte[1 << 20];
    inParallel(
        2,
        thread -> {
          if (thread == 0) {
            while (!done.get()) {
              System.gc();
              Thread.sleep(2);
            }
            return;
          }
          try {
            for (int i = 0; i < 30; i++) {
              inMemory().cache("c").put(numbered(i), value);
            }
          } finally {
            done.set(true);
          }
        });
  }

  private boolean directoryIsFree() {
    try {
      onDisk().open().close();
      return true;
    } catch (PagememException.DirectoryInUse inUse) {
      return false;
    }
  }
}
