package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.collectUntil;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.inParallel;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static java.util.concurrent.TimeUnit.MINUTES;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.Phaser;
import java.util.stream.IntStream;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

class ListenerTest {
  @AutoClose private final Region region = inMemory();
  private final TypedCache<Integer, String> map =
      region.cache("c").asMap(Codec.INTEGER, Codec.STRING);

  private static void expire(TypedCache<Integer, String> map, int key) {
    map.set(key, "value " + key, Duration.ZERO);
  }

  @ParameterizedTest
  @EnumSource(names = {"RANDOM_LRU", "RANDOM_2_LRU"})
  void eachEvictionIsDeliveredOrCounted(Eviction policy, @TempDir Path directory) {
    Region.Builder builder = Region.builder().maxSize(4L << 20).eviction(policy);
    List<Event<byte[], byte[]>> seen = new ArrayList<>();
    long evicted;
    try (Region small = builder.open()) {
      Cache cache = small.cache("c");
      cache.listen(64L << 20, seen::add);
      Listener cramped = cache.listen(1000, seen::add);
      IntStream.range(0, 6000).forEach(i -> cache.put(numbered(i), pattern(i, 1000)));
      evicted = small.metric("entries_evicted");
      assertEquals(6000 - cache.count(), cramped.lost());
    }
    assertTrue(evicted > 1000);
    assertEquals(evicted, seen.size());
    for (Event<byte[], byte[]> event : seen) {
      assertEquals(Event.Cause.EVICTED, event.cause());
      assertArrayEquals(pattern(ByteBuffer.wrap(event.key()).getInt(), 1000), event.value());
    }
    assertRefused(IllegalArgumentException.class, "replacement", builder.path(directory)::open);
  }

  /** An overflow of the stack is a signal, which the JVM must be able to take on this thread. */
  @Test
  void whatAListenerThrowsGoesToItsThreadsHandlerAndItGetsTheNextEvent() throws Exception {
    BlockingQueue<Object> seen = new LinkedBlockingQueue<>();
    map.listen(
        event -> {
          Thread.currentThread().setUncaughtExceptionHandler((thread, thrown) -> seen.add(thrown));
          seen.add(event);
          overflow();
        });
    System.gc();
    for (int key = 0; key < 2; key++) {
      expire(map, key);
      assertEquals(new Event<>(Event.Cause.EXPIRED, key, "value " + key), seen.poll(1, MINUTES));
      assertInstanceOf(StackOverflowError.class, seen.poll(1, MINUTES));
    }
  }

  /** Compiled code finds a null by the SIGSEGV of using it. */
  @Test
  void aHotListenerCatchesItsNullPointerException() throws Exception {
    CompletableFuture<Integer> caught = new CompletableFuture<>();
    map.listen(event -> caught.complete(countNulls()));
    expire(map, 1);
    assertEquals(20, caught.get(1, MINUTES));
  }

  private static int countNulls() {
    int nulls = 0;
    int[][] arrays = {null, {}};
    for (int i = 1; i <= 20_000_000; i++) {
      try {
        nulls += arrays[Math.min(1, i % 1_000_000)].length;
      } catch (NullPointerException expected) {
        nulls++;
      }
    }
    return nulls;
  }

  @Test
  void aListenerHasTheContextClassLoaderOfTheThreadThatAddedIt() throws Exception {
    ClassLoader loader = new ClassLoader() {};
    CompletableFuture<ClassLoader> seen = new CompletableFuture<>();
    inParallel(
        1,
        thread -> {
          Thread.currentThread().setContextClassLoader(loader);
          map.listen(event -> seen.complete(Thread.currentThread().getContextClassLoader()));
        });
    expire(map, 1);
    assertEquals(loader, seen.get(1, MINUTES));
  }

  private static int overflow() {
    return overflow() + 1;
  }

  @Test
  void listenersMayCloseThemselvesAndTheirRegionAllAtOnce() throws Exception {
    Phaser together = new Phaser(4);
    List<Listener> listeners = new ArrayList<>();
    BlockingQueue<Thread> done = new LinkedBlockingQueue<>();
    for (int i = 0; i < 3; i++) {
      boolean closesItself = i == 0;
      listeners.add(
          map.listen(
              event -> {
                map.set(-1, "written by a listener");
                together.arriveAndAwaitAdvance();
                if (closesItself) {
                  listeners.get(0).close();
                }
                region.close();
                done.add(Thread.currentThread());
              }));
    }
    expire(map, 1);
    together.awaitAdvanceInterruptibly(together.arrive(), 1, MINUTES);
    for (int i = 0; i < 3; i++) {
      Thread thread = done.poll(1, MINUTES);
      thread.join(60_000);
      assertFalse(thread.isAlive());
    }
  }

  @Test
  void aCloseOrADropEndsTheThread() throws Exception {
    for (boolean drops : List.of(false, true)) {
      CompletableFuture<Thread> seen = new CompletableFuture<>();
      Listener listener = map.listen(event -> seen.complete(Thread.currentThread()));
      expire(map, 1);
      Thread thread = seen.get(1, MINUTES);
      assertTrue(thread.isDaemon() && thread.isAlive());
      if (drops) {
        region.dropCache("c");
      } else {
        listener.close();
      }
      assertFalse(thread.isAlive());
      assertRefused(IllegalStateException.class, drops ? "dropped" : "closed", listener::lost);
    }
  }

  @Test
  void aListenerThatRefersToItsRegionDoesNotKeepItFromBeingAbandoned() throws Exception {
    Thread thread = listenAndAbandon();
    collectUntil(() -> !thread.isAlive());
  }

  private static Thread listenAndAbandon() throws Exception {
    TypedCache<Integer, String> own = inMemory().cache("c").asMap(Codec.INTEGER, Codec.STRING);
    CompletableFuture<Thread> seen = new CompletableFuture<>();
    own.listen(event -> seen.complete(own.containsKey(1) ? null : Thread.currentThread()));
    expire(own, 1);
    Thread thread = seen.get(1, MINUTES);
    own.clear();
    return thread;
  }
}
