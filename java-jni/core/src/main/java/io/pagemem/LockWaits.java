package io.pagemem;

import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodHandles;
import java.lang.invoke.MethodType;
import java.util.concurrent.Executor;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.LockSupport;
import java.util.function.LongFunction;

/**
 * Keeps virtual threads from waiting for a key inside a native call. Enough of those would take
 * every carrier, and leave none for the virtual thread that is to unlock the key.
 *
 * <p>Locks belong to no thread, so a platform thread of a bounded pool does the waiting. While the
 * pool is busy, further virtual threads park in a {@link LockQueue}. The first of them for each key
 * tries again when that key is unlocked, so that long waits for other keys do not hold it up. It
 * also polls, as Java does not learn of every unlock.
 */
final class LockWaits {
  static final int POOL_THREADS = 64;

  private static final String THREAD_NAME = "pagemem-wait";
  private static final long SHORTEST_POLL_NANOS = TimeUnit.MICROSECONDS.toNanos(100);
  private static final long LONGEST_POLL_NANOS = TimeUnit.SECONDS.toNanos(1);

  private static final MethodHandle IS_VIRTUAL = findIsVirtual();
  private static final LockQueue QUEUE = new LockQueue(POOL_THREADS);
  private static final Executor POOL = newPool();

  /** Until a virtual thread asks for a lock, no wait is hidden from the library. */
  private static volatile boolean hasVirtualUsers;

  private LockWaits() {}

  /**
   * Makes a call that waits up to {@code timeoutMs} for a key. The call is given the time that it
   * may wait, and may be tried with zero any number of times before.
   *
   * @param owner the transaction that makes the call, or null
   */
  static <T> T call(
      Cache cache, byte[] key, long timeoutMs, LockOwner owner, LongFunction<T> call) {
    boolean isVirtual = isOnVirtualThread();
    if (isVirtual && !hasVirtualUsers) {
      hasVirtualUsers = true;
    }
    boolean mayDeadlock = hasVirtualUsers && owner != null && owner.holdsKeys();
    if (timeoutMs == 0 || !isVirtual && !mayDeadlock) {
      return call.apply(timeoutMs);
    }
    try {
      return call.apply(0);
    } catch (PagememException.LockTimeout locked) {
      LockQueue.Waiter waiter = QUEUE.add(LockOwner.hash(cache, key), owner, isVirtual);
      try {
        return isVirtual ? await(waiter, timeoutMs, call) : call.apply(timeoutMs);
      } finally {
        QUEUE.remove(waiter);
      }
    }
  }

  /** Follows the release of a key's lock. */
  static void unlocked(Cache cache, byte[] key) {
    if (QUEUE.mayHaveWaiters()) {
      QUEUE.wakeFirst(LockOwner.hash(cache, key));
    }
  }

  /** Follows the release of a transaction's locks. */
  static void unlocked(LockOwner owner) {
    if (QUEUE.mayHaveWaiters()) {
      owner.heldKeys().forEach(QUEUE::wakeFirst);
    }
  }

  private static <T> T await(LockQueue.Waiter waiter, long timeoutMs, LongFunction<T> call) {
    if (waiter.hasPermit()) {
      return Threads.call(POOL, () -> call.apply(timeoutMs));
    }
    long start = System.nanoTime();
    long pollNanos = SHORTEST_POLL_NANOS;
    boolean interrupted = false;
    try {
      while (true) {
        long leftMs = timeoutMs - TimeUnit.NANOSECONDS.toMillis(System.nanoTime() - start);
        try {
          return tryOnce(waiter, leftMs, call);
        } catch (PagememException.LockTimeout locked) {
          if (TimeUnit.NANOSECONDS.toMillis(System.nanoTime() - start) >= timeoutMs) {
            throw new PagememException.LockTimeout(
                "a key was still locked after " + timeoutMs + "ms");
          }
        }
        long parkNanos = TimeUnit.MILLISECONDS.toNanos(leftMs);
        if (QUEUE.isFirst(waiter)) {
          parkNanos = Math.min(parkNanos, pollNanos);
          pollNanos = Math.min(pollNanos * 3 / 2, LONGEST_POLL_NANOS);
        }
        interrupted |= Thread.interrupted();
        LockSupport.parkNanos(parkNanos);
      }
    } finally {
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  private static <T> T tryOnce(LockQueue.Waiter waiter, long leftMs, LongFunction<T> call) {
    if (leftMs > 0 && waiter.hasPermit()) {
      return Threads.call(POOL, () -> call.apply(leftMs));
    }
    if (leftMs > 0 && waiter.isInCycle()) {
      // The library sees the deadlock once all its members wait there, so none may be held back.
      QUEUE.dequeue(waiter);
      return Threads.call(Threads.dedicated(THREAD_NAME), () -> call.apply(leftMs));
    }
    return call.apply(0);
  }

  static boolean isOnVirtualThread() {
    try {
      return IS_VIRTUAL != null && (boolean) IS_VIRTUAL.invokeExact(Thread.currentThread());
    } catch (RuntimeException | Error unchecked) {
      throw unchecked;
    } catch (Throwable impossible) {
      throw new AssertionError(impossible);
    }
  }

  private static MethodHandle findIsVirtual() {
    try {
      return MethodHandles.publicLookup()
          .findVirtual(Thread.class, "isVirtual", MethodType.methodType(boolean.class));
    } catch (ReflectiveOperationException beforeJava19) {
      return null;
    }
  }

  /** Idle threads end, so that they keep no class loader alive. */
  private static Executor newPool() {
    ThreadPoolExecutor pool =
        new ThreadPoolExecutor(
            POOL_THREADS,
            POOL_THREADS,
            1,
            TimeUnit.SECONDS,
            new LinkedBlockingQueue<>(),
            task -> Threads.daemon(THREAD_NAME, task));
    pool.allowCoreThreadTimeOut(true);
    return pool;
  }
}
