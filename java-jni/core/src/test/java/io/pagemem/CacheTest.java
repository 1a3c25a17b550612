package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.inParallel;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class CacheTest {
  @AutoClose private final Region region = inMemory();
  private final Cache cache = region.cache("c");

  /** A staging slot holds 4,096 bytes of key and value. */
  @ParameterizedTest
  @ValueSource(ints = {0, 1, 100, 2047, 2048, 2049, 4095, 4096, 65_535})
  void keysAndValuesOfAnyLengthComeBack(int length) {
    byte[] key = pattern(1, length);
    assertNull(cache.get(key));
    assertFalse(cache.contains(key));
    cache.put(key, pattern(2, length));
    assertArrayEquals(pattern(2, length), cache.get(key));
    assertTrue(cache.contains(key));
    assertEquals(1, cache.count());
    assertTrue(cache.remove(key));
    assertFalse(cache.remove(key));
  }

  /** The shim's stack holds 2,048 bytes of each. */
  @ParameterizedTest
  @ValueSource(ints = {0, 100, 2048, 2049})
  void aCallThatFindsItsSlotTakenLeavesItAlone(int length) {
    int slot = Staging.take();
    try {
      Staging.write(slot, 0, pattern(3, Staging.SLOT_BYTES));
      keysAndValuesOfAnyLengthComeBack(length);
      assertArrayEquals(pattern(3, Staging.SLOT_BYTES), Staging.read(slot, 0, Staging.SLOT_BYTES));
    } finally {
      Staging.giveBack(slot);
    }
  }

  @Test
  void moreThreadsThanSlotsEachReadTheirOwnWrites() throws Exception {
    inParallel(
        300,
        thread -> {
          // Each entry fills its slot to the last byte.
          byte[] key = numbered(thread);
          for (int i = 0; i < 30; i++) {
            byte[] value = pattern(thread * 30 + i, Staging.SLOT_BYTES - key.length);
            cache.put(key, value);
            assertArrayEquals(value, cache.get(key));
          }
        });
  }

  @Test
  void inputPastALimitChangesNothing() {
    byte[] key = bytes("key");
    cache.put(key, pattern(1, 16 << 20));
    assertRefused(IllegalArgumentException.class, "65535", () -> cache.put(new byte[65_536], key));
    assertRefused(
        IllegalArgumentException.class, "value", () -> cache.put(key, new byte[17 << 20]));
    assertArrayEquals(pattern(1, 16 << 20), cache.get(key));
    cache.clear();
    assertEquals(0, cache.count());
  }

  @Test
  void nullIsRefusedBeforeItReachesC() {
    byte[] key = bytes("key");
    List<Executable> calls =
        List.of(
            () -> cache.get(null),
            () -> cache.get(null, ByteBuffer.allocate(1)),
            () -> cache.get(ByteBuffer.wrap(key), null),
            () -> cache.put(key, null),
            () -> cache.put(null, key),
            () -> cache.put(ByteBuffer.wrap(key), null),
            () -> cache.remove((byte[]) null),
            () -> cache.contains((ByteBuffer) null),
            () -> cache.getMany(Arrays.asList(key, null)),
            () -> cache.scan(null),
            () -> region.cache(null),
            () -> region.dropCache(null),
            () -> region.metric(null),
            () -> region.batch().put(cache, key, null),
            () -> region.batch().put(null, key, key));
    calls.forEach(call -> assertThrows(NullPointerException.class, call));
  }

  @ParameterizedTest
  @ValueSource(ints = {0, 1, 64, 65, 1000})
  void aBulkGetAnswersEachKeyAtItsIndex(int count) {
    // Some are empty, and some pass the 64 KiB that one call carries, alone or together.
    int[] lengths = {100, 0, 30_000, -1, 70_000, 5, 30_000};
    List<byte[]> keys = new ArrayList<>();
    byte[][] expected = new byte[count][];
    for (int i = 0; i < count; i++) {
      keys.add(pattern(i, 8 + i % 90));
      if (lengths[i % lengths.length] >= 0) {
        expected[i] = pattern(i, lengths[i % lengths.length]);
        cache.put(keys.get(i), expected[i]);
      }
    }
    assertArrayEquals(expected, cache.getMany(keys).toArray());
  }

  @Test
  void aValueThatChangesLengthIsNeverReadInPart() throws Exception {
    byte[] key = bytes("key");
    int[] lengths = {10, 3000, 9000, 40_000};
    cache.put(key, pattern(10, 10));
    inParallel(
        3,
        thread -> {
          for (int i = 0; i < 4000; i++) {
            if (thread == 0) {
              cache.put(key, pattern(lengths[i % 4], lengths[i % 4]));
            } else {
              byte[] value = cache.get(key);
              assertArrayEquals(pattern(value.length, value.length), value);
            }
          }
        });
  }
}
