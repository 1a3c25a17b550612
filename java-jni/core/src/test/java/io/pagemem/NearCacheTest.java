package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.inParallel;
import static io.pagemem.Fixtures.numbered;
import static java.time.Duration.ZERO;
import static java.time.Duration.ofHours;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Consumer;
import java.util.stream.IntStream;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;

class NearCacheTest {
  private static final byte[] KEY = bytes("key");

  @AutoClose private final Region region = inMemory();
  private final Cache cache = region.cache("c", SORTED);
  private final TypedCache<String, Integer> plain = cache.asMap(Codec.STRING, Codec.INTEGER);
  private final AtomicInteger decodings = new AtomicInteger();

  /** It runs between a near cache's read of the region and its keeping of the value. */
  private Runnable whileDecoding = () -> {};

  /** Each way to store a value under the key. */
  private final List<Consumer<byte[]>> puts =
      List.of(
          value -> cache.put(KEY, value),
          value -> cache.put(keyInABuffer(), ByteBuffer.wrap(value)),
          value -> cache.put(KEY, value, ofHours(1)),
          value -> cache.compareAndSwap(KEY, cache.get(KEY), value),
          value -> cache.getAndPut(KEY, value),
          value -> cache.update(KEY, old -> Change.put(value)),
          value -> plain.compute("key", (key, old) -> Codec.INTEGER.decode(value)),
          value -> region.batch().remove(cache, value).put(cache, KEY, value).commit(),
          value -> region.transaction().put(cache, KEY, value).remove(cache, value).commit(),
          value -> underLock(lock -> lock.put(value)));

  /** Each way to end its entry. */
  private final List<Runnable> removals =
      List.of(
          () -> cache.remove(KEY),
          () -> cache.remove(keyInABuffer()),
          () -> cache.getAndRemove(KEY),
          () -> cache.setTtl(KEY, ZERO),
          () -> cache.removeRange(KeyRange.prefix(bytes("k"))),
          cache::clear,
          () -> plain.keySet().removeIf(key -> true),
          () -> region.batch().remove(cache, keyInABuffer()).commit(),
          () -> region.transaction().remove(cache, KEY).commit(),
          () -> underLock(KeyLock::remove));

  private static ByteBuffer keyInABuffer() {
    return ByteBuffer.allocateDirect(5).put(bytes("(key)")).position(1).limit(4);
  }

  private void underLock(Consumer<KeyLock> write) {
    try (KeyLock lock = cache.lock(KEY, Cache.NEVER)) {
      write.accept(lock);
    }
  }

  private TypedCache<String, Integer> near(Cache of, int maxEntries) {
    Codec<Integer> counting =
        Codec.INTEGER.map(
            number -> number,
            number -> {
              decodings.incrementAndGet();
              whileDecoding.run();
              return number;
            });
    return of.asMap(Codec.STRING, counting).withNearCache(maxEntries);
  }

  @Test
  void aValueIsDecodedOnceThoughOtherKeysAreWritten() {
    TypedCache<String, Integer> near = near(cache, 10);
    near.set("key", 1000);
    Integer first = near.get("key");
    near.set("other", 1);
    region.batch().remove(cache, bytes("other")).commit();
    region.transaction().lock(plain, "key", ZERO).put(plain, "other", 2).commit();
    assertSame(first, near.get("key"));
    assertSame(first, near.computeIfAbsent("key", key -> 0));
    assertEquals(Map.of("key", 1000), near.getMany(List.of("absent", "key")));
    assertEquals(1, decodings.get());
  }

  @Test
  void itKeepsNoMoreValuesThanItsBound() {
    TypedCache<String, Integer> near = near(cache, 10);
    IntStream.range(0, 1000).forEach(i -> plain.set("#" + i, i));
    for (int pass = 0; pass < 2; pass++) {
      IntStream.range(0, 1000).forEach(i -> assertEquals(i, near.get("#" + i)));
    }
    assertTrue(decodings.get() >= 1990, decodings::toString);
  }

  @Test
  void everyRouteOfAWriteInvalidatesTheValueInEveryNearCache() {
    List<TypedCache<String, Integer>> views = List.of(near(cache, 10), near(cache, 10));
    for (int route = 0; route < puts.size(); route++) {
      plain.set("key", -1);
      assertAllHold(views, -1, route);
      puts.get(route).accept(Codec.INTEGER.encode(route));
      assertAllHold(views, route, route);
    }
    for (int route = 0; route < removals.size(); route++) {
      plain.set("key", -1);
      assertAllHold(views, -1, route);
      removals.get(route).run();
      assertAllHold(views, null, route);
    }
  }

  private static void assertAllHold(
      List<TypedCache<String, Integer>> views, Integer value, int route) {
    views.forEach(view -> assertEquals(value, view.get("key"), "route " + route));
  }

  @Test
  void aDropOrACloseInvalidatesItsValues() {
    Cache other = region.cache("other");
    List<TypedCache<String, Integer>> views = List.of(near(cache, 10), near(other, 10));
    views.forEach(view -> view.set("key", 1));
    assertAllHold(views, 1, 0);
    region.dropCache("c");
    assertNull(near(region.cache("c"), 10).get("key"));
    assertRefused(IllegalStateException.class, "dropped", () -> views.get(0).get("key"));
    region.close();
    assertRefused(IllegalStateException.class, "closed", () -> views.get(1).get("key"));
  }

  @Test
  void aHitRenewsItsEntryAndEndsWithIt() {
    CacheOptions options = SORTED.ttl(ofHours(3)).ttlFrom(TtlFrom.ACCESS);
    TypedCache<String, Integer> near = near(region.cache("timed", options), 10);
    near.set("key", 1);
    for (int i = 0; i < 3; i++) {
      assertEquals(1, near.get("key"));
      region.advanceClock(ofHours(2));
    }
    assertEquals(1, decodings.get());
    region.advanceClock(ofHours(1));
    assertNull(near.get("key"));
  }

  @Test
  void anEvictedValueIsNotServed() {
    try (Region small = Region.builder().maxSize(4L << 20).eviction(Eviction.RANDOM_LRU).open()) {
      Cache evicting = small.cache("c");
      TypedCache<String, Integer> near = near(evicting, 10);
      near.set("key", 1);
      assertEquals(1, near.get("key"));
      // Writes to another cache change none of this cache's stamps.
      for (int i = 0; evicting.count() > 0; i++) {
        small.cache("other").put(numbered(i), new byte[1000]);
      }
      assertNull(near.get("key"));
    }
  }

  @Test
  void aValueThatIsOverwrittenWhileItIsDecodedIsNotKept() {
    TypedCache<String, Integer> near = near(cache, 10);
    plain.set("key", 1);
    whileDecoding = () -> plain.set("key", 2);
    assertEquals(1, near.get("key"));
    assertEquals(2, near.get("key"));
  }

  @Test
  void aValueThatIsReadDuringAWriteIsNotKept() {
    TypedCache<String, Integer> near = near(cache, 10);
    plain.set("key", 1);
    cache.update(
        KEY,
        old -> {
          assertEquals(1, near.get("key"));
          assertEquals(1, near.get("key"));
          return Change.put(Codec.INTEGER.encode(2));
        });
    assertEquals(2, near.get("key"));
    assertEquals(3, decodings.get());
  }

  @Test
  void writesThatBeganBeforeTheFirstNearCacheCount() {
    plain.set("key", 1);
    Batch batch = region.batch().put(cache, KEY, Codec.INTEGER.encode(3));
    List<TypedCache<String, Integer>> views = new ArrayList<>();
    cache.update(
        KEY,
        old -> {
          views.add(near(cache, 10));
          assertAllHold(views, 1, 0);
          return Change.put(Codec.INTEGER.encode(2));
        });
    assertAllHold(views, 2, 1);
    batch.commit();
    assertAllHold(views, 3, 2);
  }

  @Test
  void aFirstNearCacheKeepsNothingDuringTheRemovalOfARange() {
    plain.set("key", 1);
    Writes.toAllKeys(
        cache,
        writes -> {
          TypedCache<String, Integer> near = near(cache, 10);
          assertEquals(1, near.get("key"));
          assertEquals(1, near.get("key"));
          return null;
        });
    assertEquals(2, decodings.get());
  }

  @Test
  void aKeyIsCopiedBeforeItIsKept() {
    TypedCache<byte[], Integer> near = cache.asMap(Codec.BYTES, Codec.INTEGER).withNearCache(10);
    plain.set("key", 1000);
    byte[] key = bytes("key");
    Integer first = near.get(key);
    key[0]++;
    assertSame(first, near.get(KEY));
  }

  /**
   * One thread stores ever greater numbers, by every route, and ends some. A near cache is never
   * behind a write that has returned, or behind a plain read.
   */
  @Test
  void racingReadersNeverSeeAStaleValue() throws Exception {
    TypedCache<String, Integer> near = near(cache, 10);
    whileDecoding = Thread::yield;
    AtomicInteger least = new AtomicInteger();
    AtomicBoolean done = new AtomicBoolean();
    inParallel(
        4,
        thread -> {
          try {
            for (int number = 0; thread == 0 && !done.get(); number++) {
              done.compareAndSet(false, number >= 6000 && decodings.get() >= 100);
              assertTrue(number < 10_000_000, "the readers never decode");
              puts.get(number % puts.size()).accept(Codec.INTEGER.encode(number));
              least.set(number);
              Thread.yield();
              if (number % 3 == 0) {
                removals.get(number / 3 % removals.size()).run();
                least.set(number + 1);
              }
            }
            while (thread > 0 && !done.get()) {
              int floor = thread == 1 ? plain.getOrDefault("key", 0) : least.get();
              Integer seen = near.get("key");
              assertTrue(seen == null || seen >= floor, () -> seen + " after " + floor);
              Thread.yield();
            }
          } finally {
            done.set(true);
          }
        });
  }
}
