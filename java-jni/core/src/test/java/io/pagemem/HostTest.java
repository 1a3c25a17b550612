package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.collectUntil;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static io.pagemem.Fixtures.virtualThreads;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.lang.ref.WeakReference;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.List;
import java.util.Set;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.condition.EnabledForJreRange;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** What the JVM does around the library: interrupts, virtual threads, class loaders and exits. */
class HostTest {
  @TempDir Path directory;

  private Region.Builder onDisk() {
    return Region.builder().path(directory).maxSize(8L << 20);
  }

  @Test
  void interruptsStopNoCallAndAreKept() throws Exception {
    Thread writer = Thread.currentThread();
    AtomicBoolean done = new AtomicBoolean();
    Thread interrupter =
        new Thread(
            () -> {
              while (!done.get()) {
                writer.interrupt();
                Thread.yield();
              }
            });
    interrupter.start();
    try (Region region = onDisk().walMode(WalMode.FSYNC).open()) {
      TypedCache<Integer, Integer> map = region.cache("c").asMap(Codec.INTEGER, Codec.INTEGER);
      IntStream.range(0, 50).forEach(i -> map.merge(0, 1, Integer::sum));
      region.checkpoint();
    } finally {
      done.set(true);
      while (interrupter.isAlive()) {
        Thread.yield();
      }
    }

    writer.interrupt();
    try (Region region = onDisk().open()) {
      assertEquals(50, region.cache("c").asMap(Codec.INTEGER, Codec.INTEGER).put(0, 0));
      region.sync();
    }
    assertTrue(Thread.interrupted());
  }

  @Test
  @EnabledForJreRange(minVersion = 21)
  void virtualThreadsMayChangeCarrierInTheMiddleOfABatchOrAScan() throws Exception {
    ExecutorService threads = virtualThreads();
    try (Region region = onDisk().open()) {
      List<Callable<Boolean>> tasks = new ArrayList<>();
      for (int i = 0; i < 50; i++) {
        String name = "cache " + i;
        tasks.add(() -> changesCarrierWhileItWorks(region, name));
      }
      boolean changed = false;
      for (Future<Boolean> result : threads.invokeAll(tasks)) {
        changed |= result.get();
      }
      assertTrue(changed);
    } finally {
      threads.shutdown();
    }
  }

  private static boolean changesCarrierWhileItWorks(Region region, String name) throws Exception {
    Set<String> carriers = new HashSet<>();
    Cache cache = region.cache(name, SORTED);
    Batch batch = region.batch();
    for (int i = 0; i < 60; i++) {
      batch.put(cache, numbered(i), pattern(i, 50));
      Thread.sleep(1);
      // A virtual thread's text names its carrier.
      carriers.add(Thread.currentThread().toString());
    }
    batch.commit();
    int seen = 0;
    for (Entry entry : cache.scan()) {
      assertEquals(new Entry(numbered(seen), pattern(seen++, 50)), entry);
      assertRefused(IllegalArgumentException.class, name + "!", () -> region.metric(name + "!"));
      Thread.sleep(1);
    }
    assertEquals(60, seen);
    return carriers.size() > 1;
  }

  @Test
  void twoClassLoadersWorkSideBySideAndOneMayBeCollected() throws Exception {
    try (Region mine = onDisk().open()) {
      WeakReference<ClassLoader> loader = useAnotherLoader();
      collectUntil(() -> loader.refersTo(null));
      mine.cache("c").put(bytes("key"), bytes("mine"));
    }
    try (Region theirs = onDisk().path(directory.resolve("other")).open()) {
      assertEquals("theirs", text(theirs.cache("c").get(bytes("key"))));
    }
  }

  private WeakReference<ClassLoader> useAnotherLoader() throws Exception {
    try (IsolatedCopy copy = new IsolatedCopy();
        AutoCloseable region = copy.open(directory.resolve("other"))) {
      IsolatedCopy.put(region, "c", bytes("key"), bytes("theirs"));
      Throwable refusal = assertThrows(Exception.class, () -> copy.open(directory)).getCause();
      assertEquals(PagememException.DirectoryInUse.class.getName(), refusal.getClass().getName());
      assertSame(copy, refusal.getClass().getClassLoader());
      return new WeakReference<>(copy);
    }
  }

  @Test
  void aThreadMayEndAfterTheLoaderThatItUsedIsGone() throws Exception {
    assertEquals("ended", new ChildJvm().run(Scenario.OUTLIVE_A_LOADER, directory));
  }

  @Test
  void theJvmMayExitWhileThreadsWrite() throws Exception {
    assertEquals("", new ChildJvm().run(Scenario.EXIT_WHILE_WRITING, directory));
    try (Region region = onDisk().open()) {
      region.verify();
      assertArrayEquals(pattern(400, 100), region.cache("c").get(numbered(400)));
    }
  }

  @ParameterizedTest
  @ValueSource(strings = {"listener", "exception", "helper", "update", "logger"})
  void aCallbackMayEndTheJvmThoughAHookClosesTheRegion(String callback) throws Exception {
    assertEquals("closed", new ChildJvm().run(Scenario.EXIT_FROM_A_CALLBACK, callback, directory));
  }

  @Test
  void aHookThatClosesTheRegionWaitsForAListenerThatMakesProgress() throws Exception {
    assertEquals("event\nevent\nevent", new ChildJvm().run(Scenario.EXIT_WITH_QUEUED_EVENTS));
  }

  @Test
  void aFullStackIsAStackOverflowErrorAndNoCrash() throws Exception {
    assertEquals(
        "0", new ChildJvm().option("-Xss256k").run(Scenario.CALL_ON_A_FULL_STACK, directory));
  }

  @Test
  void aValueLargerThanTheHeapIsAnOutOfMemoryErrorAndIsNotSkipped() throws Exception {
    ChildJvm jvm = new ChildJvm().option("-Xmx16m").option("-XX:MaxDirectMemorySize=64m");
    assertEquals("small", jvm.run(Scenario.READ_MORE_THAN_THE_HEAP));
  }
}
