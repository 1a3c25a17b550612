package io.pagemem;

import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.pattern;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;

import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.Collections;
import java.util.List;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** Each read counts once, however many look-ups it needs to find room for the value. */
class HitCountTest {
  private static final byte[] KEY = bytes("key");

  @AutoClose private final Region region = inMemory();
  private final Cache cache = region.cache("c");
  private final TypedCache<byte[], byte[]> map = cache.asMap(Codec.BYTES, Codec.BYTES);

  private void assertCounts(long hits, long misses, Runnable read) {
    long hitsBefore = cache.metric("hits");
    long missesBefore = cache.metric("misses");
    read.run();
    assertEquals(
        List.of(hits, misses),
        List.of(cache.metric("hits") - hitsBefore, cache.metric("misses") - missesBefore));
  }

  @ParameterizedTest
  @ValueSource(ints = {0, 2049, 4094, 65_536, 100_000})
  void eachReadCountsOneHit(int length) {
    byte[] value = pattern(1, length);
    cache.put(KEY, value);
    assertCounts(1, 0, () -> assertArrayEquals(value, cache.get(KEY)));
    assertCounts(1, 0, () -> cache.get(ByteBuffer.wrap(KEY), ByteBuffer.allocate(length)));
    assertCounts(1, 0, () -> cache.get(ByteBuffer.wrap(KEY), ByteBuffer.allocateDirect(length)));
    assertCounts(1, 0, () -> cache.contains(KEY));
    assertCounts(1, 0, () -> map.get(KEY));
    assertCounts(1, 0, () -> map.withNearCache(1).get(KEY));
    assertCounts(1, 0, () -> map.merge(KEY, value, (old, given) -> old));
    assertCounts(1, 1, () -> map.getMany(List.of(KEY, bytes("absent"))));
    List<byte[]> thrice = Collections.nCopies(3, KEY);
    assertCounts(3, 0, () -> cache.getMany(thrice).forEach(it -> assertArrayEquals(value, it)));
  }

  @Test
  void aNearCacheCountsOnceForAnEntryThatWasOverwrittenOrHasExpired() {
    TypedCache<byte[], byte[]> near = map.withNearCache(1);
    for (int i = 0; i < 2; i++) {
      near.set(KEY, KEY, Duration.ofHours(1));
      assertCounts(1, 0, () -> near.get(KEY));
    }
    region.advanceClock(Duration.ofHours(1));
    assertCounts(0, 1, () -> near.get(KEY));
  }

  @Test
  void computeIfAbsentCountsOneMiss() {
    assertCounts(0, 1, () -> map.computeIfAbsent(KEY, key -> key));
  }
}
