package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.collectUntil;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.lang.management.ManagementFactory;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;
import java.util.logging.Level;
import java.util.logging.LogRecord;
import java.util.logging.Logger;
import java.util.stream.IntStream;
import javax.management.AttributeNotFoundException;
import javax.management.MBeanServer;
import javax.management.ObjectName;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** Backups, compaction, read-only regions, warm-up, metrics and log messages. */
class OperationsTest {
  private static final MBeanServer SERVER = ManagementFactory.getPlatformMBeanServer();

  @TempDir Path directory;

  private Region.Builder at(String name) {
    return Region.builder().path(directory.resolve(name)).maxSize(4L << 20);
  }

  private static void fill(Cache cache, int count) {
    IntStream.range(0, count).forEach(i -> cache.put(numbered(i), pattern(i, 1000)));
  }

  @Test
  void aCompactedRegionIsBackedUpAndTheCopyIsReadAndWarmed() {
    try (Region region = at("data").open()) {
      Cache cache = region.cache("c");
      fill(cache, 2000);
      IntStream.range(0, 1800).forEach(i -> cache.remove(numbered(i)));
      long before = cache.metric("stored_bytes");
      region.compact();
      assertTrue(cache.metric("stored_bytes") < before / 5);
      Path copy = directory.resolve("copy");
      region.backup(copy);
      assertRefused(IllegalArgumentException.class, "empty directory", () -> region.backup(copy));
    }
    try (Region first = at("copy").readOnly(true).open();
        Region second = at("copy").readOnly(true).open()) {
      Cache cache = first.cache("c");
      assertEquals(cache.metric("pages_used") - 1, cache.warmUp());
      assertArrayEquals(pattern(1999, 1000), second.cache("c").get(numbered(1999)));
      assertRefused(IllegalArgumentException.class, "read_only", () -> fill(cache, 1));
    }
  }

  @Test
  void metricsAreListedAndWrittenForPrometheusHoweverLong() {
    String name = "🐘".repeat(3000);
    try (Region first = inMemory();
        Region second = inMemory()) {
      first.cache(name).get(bytes("key"));
      Metric.all().forEach(metric -> first.metric(metric.name()));
      assertTrue(Metric.all().contains(new Metric("misses", "Look-ups that did not.", true, true)));
      assertTrue(Metric.prometheusText(first).contains("misses_total{cache=\"" + name + "\"} 1\n"));
      String both = Metric.prometheusText(Map.of("a", first, "b", second));
      assertTrue(both.contains("{region=\"a\"} 1\npagemem_misses_total{region=\"b\"} 0\n"));
      assertEquals("", Metric.prometheusText(Map.of()));
    }
  }

  private static ObjectName beanOfCache(String name) throws Exception {
    return new ObjectName("io.pagemem:type=Cache,region=\"a,b\",name=" + ObjectName.quote(name));
  }

  @Test
  void beansFollowTheCachesAndEndWithTheRegion() throws Exception {
    try (Region region = at("data").open()) {
      fill(region.cache("old"), 3);
    }
    ObjectName all = new ObjectName("io.pagemem:*");
    try (Region region = at("data").open();
        Region other = inMemory()) {
      region.registerBeans("a,b");
      assertRefused(IllegalArgumentException.class, "a,b", () -> other.registerBeans("a,b"));
      assertRefused(IllegalStateException.class, "already", () -> region.registerBeans("c"));
      String odd = "new=*\"\n";
      fill(region.cache(odd), 2);
      ObjectName ofRegion = new ObjectName("io.pagemem:type=Region,name=\"a,b\"");
      assertEquals(5L, SERVER.getAttribute(ofRegion, "entries"));
      assertEquals(Metric.all().size(), SERVER.getMBeanInfo(ofRegion).getAttributes().length);
      assertEquals(3L, SERVER.getAttribute(beanOfCache("old"), "entries"));
      String[] wanted = {"entries", "checkpoints"};
      assertEquals(1, SERVER.getAttributes(beanOfCache(odd), wanted).size());
      assertThrows(AttributeNotFoundException.class, () -> SERVER.getAttribute(ofRegion, "x"));
      region.dropCache(odd);
      assertFalse(SERVER.isRegistered(beanOfCache(odd)));
      assertEquals(2, SERVER.queryNames(all, null).size());
    }
    assertTrue(SERVER.queryNames(all, null).isEmpty());

    inMemory().registerBeans("abandoned");
    collectUntil(() -> SERVER.queryNames(all, null).isEmpty());
  }

  @Test
  void messagesReachTheSystemLoggerWhileARegionIsOpenAndByItsClose() throws Exception {
    BlockingQueue<LogRecord> seen = new LinkedBlockingQueue<>();
    Logger logger = Logger.getLogger("io.pagemem");
    logger.setFilter(
        record -> {
          if (record.getMessage().contains(directory.toString())) {
            seen.add(record);
          }
          return false;
        });
    try {
      try (Region region = at("data {0}").open()) {
        fill(region.cache("c"), 6000);
        LogRecord first;
        do {
          first = seen.poll(2, TimeUnit.MINUTES);
        } while (!first.getMessage().contains("data {0}\": the data no longer fits"));
        assertEquals(Level.WARNING, first.getLevel());
        region.compact();
      }
      List<LogRecord> rest = seen.stream().filter(it -> it.getLevel() == Level.INFO).toList();
      assertTrue(rest.size() == 1 && rest.get(0).getMessage().contains("compaction"));
    } finally {
      logger.setFilter(null);
    }
  }
}
