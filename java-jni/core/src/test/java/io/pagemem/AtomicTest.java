package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.ByteBuffer;
import java.util.function.Function;
import java.util.stream.IntStream;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class AtomicTest {
  private static final byte[] KEY = bytes("key");

  @AutoClose private final Region region = inMemory();
  private final Cache cache = region.cache("c", SORTED);

  /** The shim has 2,048 bytes on its stack. */
  @ParameterizedTest
  @ValueSource(ints = {0, 1, 2048, 2049, 100_000})
  void eachWriteAnswersByWhatItFound(int length) {
    byte[] value = pattern(1, length);
    byte[] longer = pattern(2, length + 1);
    assertFalse(cache.compareAndSwap(KEY, value, longer));
    assertTrue(cache.putIfAbsent(KEY, value));
    assertFalse(cache.putIfAbsent(KEY, longer));
    assertTrue(cache.compareAndSwap(KEY, value, longer));
    assertArrayEquals(longer, cache.getAndPut(KEY, value));
    assertArrayEquals(value, cache.getAndRemove(KEY));
    assertNull(cache.getAndRemove(KEY));
    assertNull(cache.getAndPut(KEY, value));
    cache.update(KEY, old -> Change.put(old.length == length ? longer : old));
    assertTrue(cache.compareAndSwap(KEY, longer, null));
    assertEquals(0, cache.count());
  }

  @Test
  void anUpdateSeesTheValueOrNullAndPutsKeepsOrRemoves() {
    cache.update(KEY, old -> Change.put(bytes("was " + text(old))));
    cache.update(KEY, old -> Change.KEEP);
    assertEquals("was null", text(cache.get(KEY)));
    cache.update(KEY, old -> Change.REMOVE);
    assertNull(cache.get(KEY));
  }

  @Test
  void whatAnUpdateThrowsPassesOnAndChangesNothing() {
    cache.put(KEY, bytes("before"));
    Error thrown = new Error("the caller's own");
    Function<byte[], Change> throwing =
        old -> {
          throw thrown;
        };
    assertSame(thrown, assertThrows(Error.class, () -> cache.update(KEY, throwing)));
    assertThrows(NullPointerException.class, () -> cache.update(KEY, old -> null));
    assertThrows(NullPointerException.class, () -> cache.update(KEY, null));
    assertThrows(NullPointerException.class, () -> cache.putIfAbsent(KEY, null));
    assertThrows(NullPointerException.class, () -> cache.getAndPut(KEY, null));
    assertThrows(NullPointerException.class, () -> cache.getAndRemove(null));
    assertRefused(
        IllegalArgumentException.class,
        "limit",
        () -> cache.update(KEY, old -> Change.put(new byte[17 << 20])));
    assertEquals("before", text(cache.getAndRemove(KEY)));
  }

  /** -Xcheck:jni would warn if so many runs kept their references. */
  @Test
  void anUpdateMayUseTheRegionAndRunsAgainIfItsEntryChanged() {
    cache.put(KEY, numbered(0));
    cache.update(
        KEY,
        old -> {
          int number = ByteBuffer.wrap(old).getInt();
          cache.update(KEY, same -> Change.put(numbered(Math.min(number + 1, 200))));
          return Change.put(numbered(-number));
        });
    assertArrayEquals(numbered(-200), cache.get(KEY));
  }

  @Test
  void anUpdateMayCloseItsRegion() {
    Function<byte[], Change> closing =
        old -> {
          region.close();
          return Change.put(KEY);
        };
    assertRefused(IllegalStateException.class, "closed", () -> cache.update(KEY, closing));
  }

  @Test
  void removingARangeTakesItsKeysAndNoOthers() {
    IntStream.range(0, 1000).forEach(i -> cache.put(numbered(i), KEY));
    assertEquals(256, cache.removeRange(KeyRange.prefix(new byte[] {0, 0, 1})));
    assertEquals(742, cache.removeRange(KeyRange.after(numbered(0)).through(numbered(998))));
    assertTrue(cache.contains(numbered(0)) && cache.contains(numbered(999)));
    assertEquals(2, cache.removeRange(KeyRange.all()));
  }
}
