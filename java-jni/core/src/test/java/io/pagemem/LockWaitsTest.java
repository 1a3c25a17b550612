package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.virtualThreads;
import static java.time.Duration.ZERO;
import static java.util.concurrent.TimeUnit.MINUTES;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.lang.management.ManagementFactory;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.stream.IntStream;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.condition.EnabledForJreRange;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** More virtual threads wait for keys than there are platform threads to wait for them. */
@EnabledForJreRange(minVersion = 21)
class LockWaitsTest {
  private static final byte[] KEY = bytes("key");
  private static final byte[] OTHER_KEY = bytes("other");

  private final Region region =
      Region.builder().maxSize(8L << 20).lockTimeout(Duration.ofDays(1)).open();
  private final Cache cache = region.cache("c");
  private final List<KeyLock> held = new ArrayList<>();
  private ExecutorService threads;

  @BeforeEach
  void startExecutor() throws ReflectiveOperationException {
    threads = virtualThreads();
  }

  @AfterEach
  void endEveryWait() throws InterruptedException {
    region.close();
    threads.shutdown();
    assertTrue(threads.awaitTermination(1, MINUTES));
  }

  /** Starts a virtual thread, and returns when it has parked. */
  private <T> Future<T> startWaiting(Callable<T> task) throws Exception {
    CompletableFuture<Thread> started = new CompletableFuture<>();
    Future<T> result =
        threads.submit(
            () -> {
              started.complete(Thread.currentThread());
              return task.call();
            });
    Thread thread = started.get(1, MINUTES);
    long start = System.nanoTime();
    while (!result.isDone() && !thread.getState().name().endsWith("WAITING")) {
      assertTrue(System.nanoTime() - start < MINUTES.toNanos(1), "it keeps its carrier");
      Thread.yield();
    }
    return result;
  }

  private void occupyThePool() throws Exception {
    byte[] key = bytes("never unlocked");
    held.add(cache.lock(key, ZERO));
    for (int i = 0; i < LockWaits.POOL_THREADS; i++) {
      startWaiting(() -> cache.lock(key, Cache.NEVER));
    }
  }

  private Void write(int kind, byte[] key) {
    try (Transaction transaction = region.transaction()) {
      switch (kind) {
        case 0 -> transaction.put(cache, key, key).commit();
        case 1 -> cache.lock(key, Cache.NEVER).close();
        case 2 -> cache.put(key, key);
        case 3 -> cache.put(ByteBuffer.wrap(key), ByteBuffer.wrap(key));
        default -> cache.getAndPut(key, key);
      }
    }
    return null;
  }

  @ParameterizedTest
  @ValueSource(ints = {1, 400})
  void waitersTakeABoundedNumberOfPlatformThreadsAndNoCarrier(int keys) throws Exception {
    IntStream.range(0, keys).forEach(i -> held.add(cache.lock(numbered(i), ZERO)));
    int before = ManagementFactory.getThreadMXBean().getThreadCount();
    List<Future<Void>> waiters = new ArrayList<>();
    for (int i = 0; i < 400; i++) {
      int number = i;
      waiters.add(startWaiting(() -> write(number % 5, numbered(number % keys))));
    }
    int started = ManagementFactory.getThreadMXBean().getThreadCount() - before;
    // The JVM starts carriers and timers as well.
    assertTrue(started < 2 * LockWaits.POOL_THREADS, started + " threads");
    assertTrue(waiters.stream().noneMatch(Future::isDone));
    threads.submit(() -> held.forEach(KeyLock::close));
    for (Future<Void> waiter : waiters) {
      waiter.get(1, MINUTES);
    }
  }

  @Test
  void queuedWaitersGetTheirKeyInOrderWhileThePoolWaitsForAnother() throws Exception {
    occupyThePool();
    KeyLock first = cache.lock(KEY, ZERO);
    List<Integer> order = new ArrayList<>();
    List<Future<Boolean>> waiters = new ArrayList<>();
    for (int i = 0; i < 20; i++) {
      int number = i;
      waiters.add(
          startWaiting(
              () -> {
                Thread.currentThread().interrupt();
                KeyLock lock = cache.lock(KEY, Cache.NEVER);
                order.add(number);
                lock.close();
                return Thread.interrupted();
              }));
    }
    first.close();
    for (Future<Boolean> keptItsInterrupt : waiters) {
      assertTrue(keptItsInterrupt.get(1, MINUTES));
    }
    assertEquals(IntStream.range(0, 20).boxed().toList(), order);
  }

  @Test
  void aQueuedWaitEndsAtItsTimeoutOrAtTheCloseOfItsTransaction() throws Exception {
    occupyThePool();
    held.add(cache.lock(KEY, ZERO));
    startWaiting(() -> cache.lock(KEY, Cache.NEVER));
    Duration timeout = Duration.ofMillis(20);
    Class<PagememException.LockTimeout> timedOut = PagememException.LockTimeout.class;
    startWaiting(() -> assertRefused(timedOut, "20ms", () -> cache.lock(KEY, timeout)))
        .get(1, MINUTES);

    Transaction transaction = region.transaction();
    Class<IllegalStateException> closed = IllegalStateException.class;
    Future<?> ended =
        startWaiting(() -> assertRefused(closed, "closed", () -> transaction.get(cache, KEY)));
    transaction.close();
    ended.get(1, MINUTES);
  }

  @ParameterizedTest
  @ValueSource(booleans = {false, true})
  void aDeadlockWithAQueuedTransactionIsFound(boolean olderIsVirtual) throws Exception {
    Transaction older = region.transaction().lock(cache, KEY, ZERO);
    Transaction younger = region.transaction().lock(cache, OTHER_KEY, ZERO);
    occupyThePool();
    Class<PagememException.Deadlock> deadlock = PagememException.Deadlock.class;
    Future<?> victim =
        startWaiting(() -> assertRefused(deadlock, "give way", () -> younger.get(cache, KEY)));
    ExecutorService platform = Executors.newSingleThreadExecutor();
    Future<?> survivor =
        (olderIsVirtual ? threads : platform).submit(() -> older.get(cache, OTHER_KEY));
    platform.shutdown();
    victim.get(1, MINUTES);
    survivor.get(1, MINUTES);
  }
}
