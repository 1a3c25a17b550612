package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.google.common.collect.Lists;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.Iterator;
import java.util.List;
import java.util.NoSuchElementException;
import java.util.Set;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;
import org.junit.jupiter.params.provider.ValueSource;

class CursorTest {
  @AutoClose private final Region region = inMemory();
  private final Cache cache = region.cache("c", SORTED);

  /** The first chunks hold 16 and 32 entries. */
  @ParameterizedTest
  @ValueSource(ints = {0, 1, 15, 16, 17, 48, 5000})
  void everyEntryComesOnceAndInOrder(int count) {
    List<Entry> expected = new ArrayList<>();
    for (int i = 0; i < count; i++) {
      expected.add(new Entry(numbered(i), pattern(i, i % 500 == 9 ? 200_000 : i % 300)));
      cache.put(numbered(i), expected.get(i).value());
    }
    List<Entry> found = new ArrayList<>();
    for (Entry entry : cache.scan()) {
      found.add(entry);
    }
    assertEquals(expected, found);
    assertEquals(expected, cache.scan().stream().parallel().toList());
  }

  @ParameterizedTest
  @CsvSource({"PAGE, HASH, 1", "PAGE, HASH, 7", "PAGE, KEY, 7", "HEAP, HASH, 1"})
  void aScanGoesOnThoughEachKeyThatItGaveIsRemoved(Engine engine, Order order, int partitions) {
    try (Region own = Region.builder().maxSize(16L << 20).engine(engine).open()) {
      Cache spread = own.cache("c", CacheOptions.defaults().order(order).partitions(partitions));
      IntStream.range(0, 2000).forEach(i -> spread.put(numbered(i), pattern(i, 100)));
      List<Entry> all = spread.scan().stream().toList();
      assertEquals(2000, all.size());
      assertEquals(2000, Set.copyOf(all).size());
      assertEquals(
          all.subList(700, 2000),
          spread.scan(KeyRange.resumeAfter(all.get(699).key())).stream().toList());
      for (Entry entry : spread.scan()) {
        assertTrue(spread.remove(entry.key()));
        Arrays.fill(entry.key(), (byte) 0);
      }
      assertEquals(0, spread.count());
    }
  }

  @Test
  void aScanOfAPartitionStaysInIt() {
    Cache spread = region.cache("spread", CacheOptions.defaults().partitions(3));
    IntStream.range(0, 300).forEach(i -> spread.put(numbered(i), new byte[0]));
    Partition middle = spread.partition(1);
    assertEquals(
        Collections.nCopies((int) middle.status().entries(), 1),
        middle.scan().stream().map(entry -> spread.partitionOf(entry.key())).toList());
  }

  @Test
  void aRangeKeepsItsEndsFromChunkToChunk() {
    IntStream.range(0xfe00, 0x10100).forEach(i -> cache.put(numbered(i), new byte[0]));
    byte[] prefix = {0, 0, (byte) 0xff};
    List<Entry> expected = cache.scan().stream().skip(256).limit(256).toList();
    KeyRange<byte[]> bounds = KeyRange.from(numbered(0xff00)).through(numbered(0xffff));
    for (KeyRange<byte[]> range : List.of(KeyRange.prefix(prefix), bounds)) {
      assertEquals(expected, cache.scan(range).stream().toList());
      assertEquals(Lists.reverse(expected), cache.scan(range.reversed()).stream().toList());
    }
    Cursor cursor = cache.scan(KeyRange.prefix(prefix));
    prefix[2] = 0;
    assertEquals(expected, cursor.stream().toList());
    cache.put(new byte[] {-1, -1}, new byte[0]);
    assertEquals(1, cache.scan(KeyRange.prefix(new byte[] {-1})).stream().count());
  }

  @Test
  void abandonedIteratorsHoldNoNativeMemory() throws Exception {
    ChildJvm jvm = new ChildJvm().option("-Xms64m").option("-Xmx64m").option("-XX:+AlwaysPreTouch");
    int growthMiB = Integer.parseInt(jvm.run(Scenario.KEEP_ITERATORS));
    assertTrue(growthMiB < 24, growthMiB + " MiB");
  }

  @Test
  void rangesHaveTheEndsThatTheyName() {
    for (String key : List.of("", "a", "ab", "b", "c")) {
      cache.put(bytes(key), new byte[0]);
    }
    assertEquals(List.of("c", "b", "ab", "a", ""), keys(KeyRange.<byte[]>all().reversed()));
    assertEquals(List.of("ab", "b", "c"), keys(KeyRange.from(bytes("ab"))));
    assertEquals(List.of("a", "ab"), keys(KeyRange.after(bytes("")).before(bytes("b"))));
    assertEquals(
        List.of("b", "ab"), keys(KeyRange.after(bytes("a")).reversed().through(bytes("b"))));
    assertEquals(List.of(""), keys(KeyRange.<byte[]>all().through(bytes(""))));
    assertEquals(List.of("a", "ab"), keys(KeyRange.prefix(bytes("a"))));
    assertEquals(List.of("ab", "a"), keys(KeyRange.prefix(bytes("a")).reversed()));
    assertThrows(IllegalArgumentException.class, () -> KeyRange.prefix("a").before("b"));
  }

  private List<String> keys(KeyRange<byte[]> range) {
    return cache.scan(range).stream().map(entry -> text(entry.key())).toList();
  }

  @Test
  void aRangeNeedsKeyOrder() {
    Cache hashed = region.cache("hashed");
    assertRefused(
        IllegalArgumentException.class, "order", () -> hashed.scan(KeyRange.from(bytes("a"))));
  }

  @Test
  void aCursorIsWalkedOnceAndStaysAtItsEnd() {
    Cursor cursor = cache.scan();
    Iterator<Entry> entries = cursor.iterator();
    assertRefused(IllegalStateException.class, "once", cursor::stream);
    assertFalse(entries.hasNext());
    cache.put(bytes("late"), new byte[0]);
    assertThrows(NoSuchElementException.class, entries::next);
  }

  @Test
  void entriesThatWereReadAheadAreWithheldAfterAClose() {
    IntStream.range(0, 10).forEach(i -> cache.put(numbered(i), new byte[0]));
    Stream<Entry> stream = cache.scan().stream();
    Iterator<Entry> ofStream = stream.iterator();
    Iterator<Entry> ofCache = cache.scan().iterator();
    ofStream.next();
    ofCache.next();
    stream.close();
    assertRefused(IllegalStateException.class, "cursor is closed", ofStream::next);
    region.dropCache("c");
    assertRefused(IllegalStateException.class, "dropped", ofCache::next);
  }
}
