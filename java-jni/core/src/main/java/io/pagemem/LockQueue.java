package io.pagemem;

import java.util.HashMap;
import java.util.LinkedHashMap;
import java.util.LinkedHashSet;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.locks.LockSupport;

/**
 * Hands out the permits to wait for a key on a thread of the pool: first come, first served for
 * each key, and round-robin among the keys.
 *
 * <p>The library cannot see a waiter that is queued here, and so would miss a deadlock that it is
 * part of. This class therefore keeps the waits-for graph of the transactions, and marks the
 * members of a cycle. The library still chooses the victim.
 *
 * <p>Keys are known by their {@linkplain LockOwner#hash hashes}. No method blocks in the monitor.
 */
final class LockQueue {
  /** The virtual threads without a permit, by the key that they want. No set is empty. */
  private final Map<Long, Set<Waiter>> queues = new LinkedHashMap<>();

  /** The waiting transactions, by each key that they hold. */
  private final Map<Long, Waiter> holders = new HashMap<>();

  private int freePermits;
  private volatile boolean isSaturated;

  LockQueue(int permits) {
    freePermits = permits;
  }

  /** Notes that the current thread waits for a key. Only a virtual thread needs a permit. */
  synchronized Waiter add(long key, LockOwner ownerOrNull, boolean needsPermit) {
    Waiter waiter = new Waiter(key, ownerOrNull);
    for (long held : waiter.heldKeys) {
      holders.put(held, waiter);
    }
    if (needsPermit) {
      queues.computeIfAbsent(waiter.key, absent -> new LinkedHashSet<>()).add(waiter);
      grantPermits();
    }
    markCycle(waiter);
    return waiter;
  }

  /** Ends a wait, and passes on its permit. */
  synchronized void remove(Waiter waiter) {
    for (long held : waiter.heldKeys) {
      holders.remove(held, waiter);
    }
    dequeue(waiter);
    if (waiter.hasPermit) {
      freePermits++;
      grantPermits();
    }
  }

  /** Nobody is queued while a permit is free. */
  boolean mayHaveWaiters() {
    return isSaturated;
  }

  synchronized void wakeFirst(long key) {
    Set<Waiter> queue = queues.get(key);
    if (queue != null) {
      queue.iterator().next().wake();
    }
  }

  synchronized boolean isFirst(Waiter waiter) {
    Set<Waiter> queue = queues.get(waiter.key);
    return queue != null && queue.iterator().next() == waiter;
  }

  /** Takes a waiter out of its key's queue, if it is there, and wakes a new first one to poll. */
  synchronized void dequeue(Waiter waiter) {
    boolean wasFirst = isFirst(waiter);
    Set<Waiter> queue = queues.get(waiter.key);
    if (queue == null || !queue.remove(waiter)) {
      return;
    }
    if (queue.isEmpty()) {
      queues.remove(waiter.key);
    } else if (wasFirst) {
      queue.iterator().next().wake();
    }
  }

  private void grantPermits() {
    while (freePermits > 0 && !queues.isEmpty()) {
      Waiter next = queues.values().iterator().next().iterator().next();
      queues.put(next.key, queues.remove(next.key));
      dequeue(next);
      freePermits--;
      next.hasPermit = true;
      next.wake();
    }
    isSaturated = freePermits == 0;
  }

  /** Only a wait that begins can close a cycle, and each waiter waits for one holder. */
  private void markCycle(Waiter start) {
    Set<Waiter> chain = new LinkedHashSet<>();
    Waiter next = start;
    while (next != null && chain.add(next)) {
      next = holders.get(next.key);
    }
    if (next == start) {
      for (Waiter member : chain) {
        member.isInCycle = true;
        member.wake();
      }
    }
  }

  /** One thread's wait for one key. */
  static final class Waiter {
    private final Thread thread = Thread.currentThread();
    private final long key;
    private final long[] heldKeys;
    private volatile boolean hasPermit;
    private volatile boolean isInCycle;

    private Waiter(long key, LockOwner ownerOrNull) {
      this.key = key;
      heldKeys = ownerOrNull == null ? new long[0] : ownerOrNull.heldKeys().toArray();
      if (ownerOrNull != null) {
        ownerOrNull.lastWaiter = this;
      }
    }

    boolean hasPermit() {
      return hasPermit;
    }

    boolean isInCycle() {
      return isInCycle;
    }

    void wake() {
      LockSupport.unpark(thread);
    }
  }
}
