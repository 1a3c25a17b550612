package io.pagemem;

import java.util.Arrays;
import java.util.stream.LongStream;

/** What {@link LockWaits} knows of a transaction: the hashes of the keys that it has locked. */
final class LockOwner {
  private static final long[] NONE = {};

  private long[] held = NONE;
  private int count;

  /** The transaction's latest wait, which may have ended, or null. */
  volatile LockQueue.Waiter lastWaiter;

  /** Returns the 64-bit FNV-1a hash of a key in a cache. */
  static long hash(Cache cache, byte[] key) {
    long hash = 0xcbf29ce484222325L * cache.handle;
    for (byte next : key) {
      hash = (hash ^ Byte.toUnsignedInt(next)) * 0x100000001b3L;
    }
    return hash;
  }

  void add(Cache cache, byte[] key) {
    if (count == held.length) {
      // Keys that were locked repeatedly take no more room.
      long[] distinct = count < 1024 ? held : heldKeys().sorted().distinct().toArray();
      count = distinct.length;
      held = Arrays.copyOf(distinct, Math.max(8, 2 * count));
    }
    held[count++] = hash(cache, key);
  }

  boolean holdsKeys() {
    return count > 0;
  }

  /** A thread that closes the transaction may call this at any time. */
  LongStream heldKeys() {
    long[] hashes = held;
    return Arrays.stream(hashes, 0, Math.min(count, hashes.length));
  }

  void clear() {
    held = NONE;
    count = 0;
    lastWaiter = null;
  }

  /** Makes a queued wait try again, and so find that its transaction is closed. */
  void wake() {
    LockQueue.Waiter waiter = lastWaiter;
    if (waiter != null) {
      waiter.wake();
    }
  }
}
