package io.pagemem;

import java.lang.ref.Cleaner;
import java.time.Duration;

/**
 * An exclusive write lock on one key, held until it is closed. Any thread may use it or close it.
 *
 * <p>Other writes to the key wait, also those of the thread that took the lock, so the holder
 * writes through its own methods. Reads don't wait. To hold several keys, use a
 * {@link Transaction}, among which deadlocks are detected.
 *
 * <p>A lock that is abandoned is released some time after a garbage collection.
 */
public final class KeyLock implements AutoCloseable {
  /** It keeps the region reachable. */
  private final Cache cache;

  private final byte[] key;
  private final long handle;
  private final Cleaner.Cleanable cleanable;

  KeyLock(Cache cache, byte[] key, long handle) {
    this.cache = cache;
    this.key = key;
    this.handle = handle;
    cleanable = Handles.own(this, handle, KeyLock::free);
  }

  /** Stores a value under the locked key at once. */
  public void put(byte[] value) {
    write(value, Cache.CACHE_TTL);
  }

  /** Like {@link #put(byte[])}, for an entry that expires after {@code ttl}. */
  public void put(byte[] value, Duration ttl) {
    write(value, Limits.milliseconds(ttl, "ttl"));
  }

  /** Removes the locked key's entry, and tells whether there was one. The key stays locked. */
  public boolean remove() {
    cache.checkOpen();
    return Writes.toKeyOnThisThread(cache, key, writes -> writes.removeLocked(handle));
  }

  /** Unlocks the key. A second close does nothing. */
  @Override
  public void close() {
    cleanable.clean();
    LockWaits.unlocked(cache, key);
  }

  private void write(byte[] value, long ttlMs) {
    cache.checkOpen();
    Limits.value(value.length);
    Writes.toKeyOnThisThread(cache, key, writes -> writes.putLocked(handle, value, ttlMs));
  }

  static native void free(long lock);
}
