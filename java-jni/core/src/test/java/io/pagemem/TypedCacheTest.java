package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.inParallel;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.Iterator;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.Spliterator;
import java.util.concurrent.ConcurrentHashMap;
import java.util.stream.IntStream;
import java.util.stream.LongStream;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;

class TypedCacheTest {
  @AutoClose private final Region region = inMemory();

  private <K, V> TypedCache<K, V> view(Codec<K> keys, Codec<V> values) {
    return region.cache("c", SORTED).asMap(keys, values);
  }

  @Test
  void updatesThroughSeparateViewsLoseNothing() throws Exception {
    inParallel(
        4,
        thread -> {
          TypedCache<String, Long> counters = view(Codec.STRING, Codec.LONG);
          for (int i = 0; i < 10_000; i++) {
            counters.merge("merged", 1L, Long::sum);
            counters.putIfAbsent("replaced", 0L);
            long seen;
            do {
              seen = counters.get("replaced");
            } while (!counters.replace("replaced", seen, seen + 1));
          }
        });
    assertEquals(Map.of("merged", 40_000L, "replaced", 40_000L), view(Codec.STRING, Codec.LONG));
  }

  @Test
  void updatesLoseNothingToWritersThatUseNoView() throws Exception {
    TypedCache<String, Long> map = view(Codec.STRING, Codec.LONG);
    map.set("count", 0L);
    inParallel(
        3,
        thread -> {
          try (Transaction transaction = region.transaction()) {
            for (int i = 0; i < 2000; i++) {
              switch (thread) {
                case 0 -> map.merge("count", 1L, Long::sum);
                case 1 -> map.cache().update(bytes("count"), TypedCacheTest::increment);
                default -> {
                  long count = transaction.get(map, "count");
                  transaction.put(map, "count", count + 1).commit();
                }
              }
            }
          }
        });
    assertEquals(6000, map.get("count"));
  }

  private static Change increment(byte[] old) {
    return Change.put(Codec.LONG.encode(Codec.LONG.decode(old) + 1));
  }

  @Test
  void anIteratorRemovesItsEntryThoughTheCallerChangedTheKey() {
    TypedCache<byte[], String> map = view(Codec.BYTES, Codec.STRING);
    map.set(bytes("a"), "first");
    map.set(bytes("b"), "second");
    Iterator<byte[]> keys = map.keySet().iterator();
    keys.next()[0]++;
    keys.remove();
    assertEquals(List.of("second"), List.copyOf(map.values()));
  }

  @Test
  void eachValueIsHandedToExactlyOneThread() throws Exception {
    Set<Integer> handed = ConcurrentHashMap.newKeySet();
    inParallel(
        4,
        thread -> {
          TypedCache<String, Integer> map = view(Codec.STRING, Codec.INTEGER);
          for (int i = thread; i < 80_000; i += 4) {
            Integer earlier = map.put("slot", i);
            assertTrue(earlier == null || handed.add(earlier));
            Integer removed = i % 3 == 0 ? map.remove("slot") : null;
            assertTrue(removed == null || handed.add(removed));
          }
        });
    assertEquals(80_000, handed.size() + region.cache("c").count());
  }

  @Test
  void aFunctionMayUseTheMapAndRunsAgainIfItsEntryChanged() {
    TypedCache<String, Integer> map = view(Codec.STRING, Codec.INTEGER);
    map.set("key", 1);
    map.compute(
        "key",
        (key, old) -> {
          map.replace(key, 1, 10);
          return old + 1;
        });
    assertEquals(11, map.get("key"));
  }

  @Test
  void valuesWithoutEqualsCanBeUpdated() {
    TypedCache<String, StringBuilder> builders =
        view(Codec.STRING, Codec.STRING.map(StringBuilder::toString, StringBuilder::new));
    builders.set("key", new StringBuilder("a"));
    builders.compute("key", (key, old) -> old.append("b"));

    TypedCache<String, byte[]> arrays = view(Codec.STRING, Codec.BYTES);
    arrays.replaceAll(
        (key, old) -> {
          old[0]++;
          return old;
        });
    assertTrue(arrays.remove("key", bytes("bb")));
  }

  @Test
  void removeIfSparesAValueThatChangedAfterItWasJudged() {
    TypedCache<String, Integer> map = view(Codec.STRING, Codec.INTEGER);
    map.set("key", 1);
    assertFalse(map.values().removeIf(value -> map.replace("key", 1, 2)));
    assertEquals(Map.of("key", 2), map);
  }

  @Test
  void aStreamBearsChangesOfSize() {
    TypedCache<Integer, Integer> map = view(Codec.INTEGER, Codec.INTEGER);
    IntStream.range(0, 5000).forEach(i -> map.set(i, i));
    List<Integer> seen = map.keySet().stream().peek(key -> map.remove(4999)).toList();
    assertEquals(IntStream.range(0, 4999).boxed().toList(), seen.subList(0, 4999));
    assertFalse(map.values().spliterator().hasCharacteristics(Spliterator.SIZED));
  }

  @Test
  void scansAndBulkGetsAreTyped() {
    TypedCache<Long, String> map = view(Codec.LONG, Codec.STRING);
    LongStream.rangeClosed(-5, 5).forEach(i -> map.set(i, "#" + i));
    assertEquals(
        List.of(Map.entry(0L, "#0"), Map.entry(-1L, "#-1"), Map.entry(-2L, "#-2")),
        map.scan(KeyRange.from(-2L).before(1L).reversed()).toList());
    assertEquals("{3=#3, -4=#-4}", map.getMany(List.of(3L, 99L, -4L)).toString());
    assertEquals(9, map.removeRange(KeyRange.after(-5L).before(5L)));
    assertEquals(Set.of(-5L, 5L), map.keySet());
  }

  @Test
  void aNullArgumentThrowsWhetherOrNotTheKeyIsThere() {
    TypedCache<String, String> map = view(Codec.STRING, Codec.STRING);
    map.set("present", "value");
    for (String key : List.of("present", "absent", "\uD83E")) {
      List<Executable> calls =
          List.of(
              () -> map.remove(key, null),
              () -> map.replace(key, null),
              () -> map.replace(key, null, "value"),
              () -> map.replace(key, "value", null),
              () -> map.getAndReplace(key, "value", null),
              () -> map.setTtl(key, null),
              () -> map.computeIfPresent(key, null),
              () -> map.remove(null, "value"),
              () -> map.containsValue(null),
              () -> map.keySet().remove(null),
              () -> map.values().remove(null));
      calls.forEach(call -> assertThrows(NullPointerException.class, call));
    }
    assertEquals(Map.of("present", "value"), map);
  }

  @Test
  void aKeyThatCannotBeStoredIsAbsent() {
    TypedCache<String, String> map = view(Codec.STRING, Codec.STRING);
    map.set("?", "what getBytes makes of half a pair");
    for (String key : List.of("\uD83E", "k".repeat(65_536))) {
      assertThrows(IllegalArgumentException.class, () -> map.put(key, ""));
      assertThrows(IllegalArgumentException.class, () -> map.putIfAbsent(key, ""));
      assertNull(map.get(key));
      assertNull(map.replace(key, ""));
      assertNull(map.remove(key));
      assertFalse(map.containsKey(key));
      assertEquals(Map.of(), map.getMany(List.of(key)));
    }
  }
}
