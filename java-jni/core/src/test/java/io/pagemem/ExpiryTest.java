package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static java.time.Duration.ofHours;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.Duration;
import java.util.List;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;

class ExpiryTest {
  @AutoClose private final Region region = inMemory();

  private TypedCache<String, String> map(CacheOptions options) {
    return region.cache("c", options).asMap(Codec.STRING, Codec.STRING);
  }

  /** No test runs for as long as a minute. */
  private static void assertHoursLeft(int hours, Duration ttl) {
    assertEquals(0, Math.floorDiv(ofHours(hours).minus(ttl).toMillis(), 60_000), ttl::toString);
  }

  @Test
  void everyKindOfPutTakesATimeToLiveOrThatOfItsCache() {
    TypedCache<String, String> map = map(SORTED.ttl(ofHours(5)));
    Cache cache = map.cache();
    byte[] value = bytes("value");
    map.set("a", "", ofHours(1));
    region.batch().put(cache, bytes("b"), value, ofHours(2)).put(cache, bytes("e"), value).commit();
    region.transaction().put(map, "c", "", ofHours(3)).put(map, "f", "").commit();
    try (KeyLock timed = cache.lock(bytes("d"), Cache.NEVER);
        KeyLock plain = cache.lock(bytes("g"), Cache.NEVER)) {
      timed.put(value, ofHours(4));
      plain.put(value);
    }
    map.set("h", "", Cache.NEVER);
    for (String left : List.of("bcdefgh", "cdefgh", "defgh", "efgh", "h")) {
      region.advanceClock(ofHours(1));
      assertEquals(left, String.join("", map.keySet()));
    }
  }

  @Test
  void everyAtomicChangeKeepsTheDeadline() {
    TypedCache<String, String> map = map(SORTED);
    List<Runnable> changes =
        List.of(
            () -> map.merge("key", "new", (old, given) -> given),
            () -> map.compute("key", (key, old) -> "new"),
            () -> map.computeIfPresent("key", (key, old) -> "new"),
            () -> map.replace("key", "new"),
            () -> map.replace("key", "old", "new"),
            () -> map.replaceAll((key, old) -> "new"),
            () -> map.entrySet().iterator().next().setValue("new"),
            () -> map.cache().compareAndSwap(bytes("key"), bytes("old"), bytes("new")),
            () -> map.cache().update(bytes("key"), old -> Change.put(bytes("new"))));
    for (Runnable change : changes) {
      map.set("key", "old", ofHours(3));
      region.advanceClock(ofHours(1));
      change.run();
      assertEquals("new", map.get("key"));
      assertHoursLeft(2, map.ttl("key"));
    }
  }

  @Test
  void everyAtomicCallTakesATtl() {
    TypedCache<String, String> map = map(SORTED.ttl(ofHours(9)));
    Cache cache = map.cache();
    Duration ttl = ofHours(1);
    List<Runnable> replacements =
        List.of(
            () -> assertEquals("old", map.put("key", "new", ttl)),
            () -> assertEquals("old", map.getAndReplace("key", "new", ttl)),
            () -> assertTrue(map.replace("key", "old", "new", ttl)),
            () -> map.merge("key", "new", ttl, (old, given) -> given),
            () -> map.compute("key", ttl, (key, old) -> "new"),
            () -> map.computeIfPresent("key", ttl, (key, old) -> "new"),
            () -> cache.getAndPut(bytes("key"), bytes("new"), ttl),
            () -> cache.compareAndSwap(bytes("key"), bytes("old"), bytes("new"), ttl),
            () -> cache.update(bytes("key"), ttl, old -> Change.put(bytes("new"))));
    for (Runnable replacement : replacements) {
      map.set("key", "old");
      replacement.run();
      assertEquals("new", map.get("key"));
      assertHoursLeft(1, map.ttl("key"));
    }
    List<Runnable> insertions =
        List.of(
            () -> map.putIfAbsent("key", "new", ttl),
            () -> map.computeIfAbsent("key", ttl, key -> "new"),
            () -> cache.putIfAbsent(bytes("key"), bytes("new"), ttl));
    for (Runnable insertion : insertions) {
      map.set("key", "old");
      insertion.run();
      assertHoursLeft(9, map.ttl("key"));
      map.remove("key");
      insertion.run();
      assertHoursLeft(1, map.ttl("key"));
    }
  }

  @Test
  void aTimeToLiveIsReadChangedAndRemoved() {
    TypedCache<String, String> map = map(SORTED.ttl(Cache.NEVER));
    map.set("key", "", Duration.ZERO);
    assertNull(map.ttl("key"));
    assertFalse(map.setTtl("key", ofHours(1)) || map.removeTtl("key"));
    assertNull(map.putIfAbsent("key", ""));
    assertEquals(Cache.NEVER, map.ttl("key"));
    assertTrue(map.setTtl("key", ofHours(1)));
    assertHoursLeft(1, map.ttl("key"));
    assertTrue(map.cache().removeTtl(bytes("key")));
    assertEquals(Cache.NEVER, map.ttl("key"));
  }

  @ParameterizedTest
  @CsvSource({"CREATE, 1", "UPDATE, 2", "ACCESS, 3"})
  void aCacheCountsTtlsFromWhatItsOptionsSay(TtlFrom from, int hoursLeft) {
    TypedCache<String, String> map = map(SORTED.ttl(ofHours(3)).ttlFrom(from));
    map.set("key", "created");
    region.advanceClock(ofHours(1));
    map.set("key", "updated");
    region.advanceClock(ofHours(1));
    assertEquals("updated", map.get("key"));
    assertHoursLeft(hoursLeft, map.ttl("key"));
  }

  @Test
  void aTimeThatMeansNothingIsRefused() {
    Duration negative = Duration.ofMillis(-1);
    Class<IllegalArgumentException> refusal = IllegalArgumentException.class;
    assertRefused(refusal, "ttl", () -> map(SORTED.ttl(negative)));
    assertRefused(refusal, "ttl", () -> map(SORTED).set("key", "", negative));
    assertRefused(refusal, "ttl", () -> region.transaction().put(map(SORTED), "", "", negative));
    assertRefused(refusal, "time", () -> region.advanceClock(negative));
    assertRefused(refusal, "clock", () -> region.advanceClock(Cache.NEVER));
  }
}
