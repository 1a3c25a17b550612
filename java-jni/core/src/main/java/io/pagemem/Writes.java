package io.pagemem;

import java.lang.ref.Reference;
import java.nio.ByteBuffer;
import java.util.List;
import java.util.function.Function;

/**
 * The only way to change entries. The native methods that do so are instance methods of this class,
 * and its one instance is handed out only while the write's {@link Stamps} are marked. So no write
 * can leave a stale value in a near cache. The shim lets no other class have such a method.
 *
 * <p>A write is a function that captures the owners of the handles that it uses. It is kept
 * reachable until it returns. Methods without a result return {@link Void}, to serve as functions.
 */
final class Writes {
  private static final Writes INSTANCE = new Writes();

  private Writes() {}

  /** Runs a write to one key. A virtual thread gives up its carrier while the key is locked. */
  static <T> T toKey(Cache cache, byte[] key, Function<Writes, T> write) {
    if (cache.mayPinCarrier()) {
      return cache.whenUnlocked(key, () -> toKeyOnThisThread(cache, key, write));
    }
    return toKeyOnThisThread(cache, key, write);
  }

  /** Runs a write to the key that is the buffer's remaining bytes. */
  static <T> T toKey(Cache cache, ByteBuffer key, Function<Writes, T> write) {
    if (cache.mayPinCarrier()) {
      byte[] copy = new byte[key.remaining()];
      key.get(key.position(), copy);
      return toKey(cache, copy, write);
    }
    return toSlot(cache.stamps, cache.stamps.slotOf(key), write);
  }

  /** Runs a write that has the key's lock already, or that calls the application's code. */
  static <T> T toKeyOnThisThread(Cache cache, byte[] key, Function<Writes, T> write) {
    return toSlot(cache.stamps, cache.stamps.slotOf(key), write);
  }

  /** Runs a write that may change any of a cache's keys. */
  static <T> T toAllKeys(Cache cache, Function<Writes, T> write) {
    return toSlot(cache.stamps, Stamps.EVERY_KEY, write);
  }

  /** Runs a write to the keys of a batch or a transaction. */
  static <T> T toKeys(WriteSet keys, Function<Writes, T> write) {
    List<WriteSet.Slot> slots = keys.slots();
    int begun = 0;
    try {
      for (WriteSet.Slot slot : slots) {
        slot.stamps().begin(slot.number());
        begun++;
      }
      return apply(write);
    } finally {
      for (int i = 0; i < begun; i++) {
        slots.get(i).stamps().end(slots.get(i).number());
      }
    }
  }

  private static <T> T toSlot(Stamps stamps, int slot, Function<Writes, T> write) {
    stamps.begin(slot);
    try {
      return apply(write);
    } finally {
      stamps.end(slot);
    }
  }

  private static <T> T apply(Function<Writes, T> write) {
    try {
      return write.apply(INSTANCE);
    } finally {
      Reference.reachabilityFence(write);
    }
  }

  native Void put(long cache, byte[] key, int keyLength, byte[] value, int valueLength);

  native Void putStaged(long cache, long address, int keyLength, int valueLength);

  native Void putFrom(
      long cache,
      byte[] keyArray, ByteBuffer keyBuffer, int keyOffset, int keyLength,
      byte[] array, ByteBuffer buffer, int offset, int length);

  native Void putWithTtl(long cache, byte[] key, byte[] value, long ttlMs);

  native boolean setTtl(long cache, byte[] key, long ttlMs);

  native boolean remove(long cache, byte[] array, ByteBuffer buffer, int offset, int length);

  native boolean compareAndSwap(
      long cache, byte[] key, byte[] expectedOrNull, byte[] valueOrNull, long ttlMs);

  native byte[] exchange(long cache, byte[] key, byte[] valueOrNull, long ttlMs);

  native Void update(long cache, byte[] key, long ttlMs, Function<byte[], Change> decide);

  native long removeRange(long cache, byte[] lower, byte[] upper, int flags);

  native Void clear(long cache);

  native Void clearPartition(long cache, int partition);

  native boolean dropCache(long region, byte[] name);

  native Void putLocked(long lock, byte[] value, long ttlMs);

  native boolean removeLocked(long lock);

  native Void commitBatch(long region, byte[] writes, int length, long logGroup, long logIndex);

  native Void commitTransaction(long transaction);

  native Void applyStream(long demand, byte[] bytes, int offset, int length);
}
