package io.pagemem;

import java.lang.ref.Cleaner;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.function.LongFunction;

/**
 * Reads and writes across the caches of one region, serializable for the keys that they touch. It
 * is for one thread at a time, and is tied to none.
 *
 * <p>Each call locks its key, present or not, and waits for that up to the region's lock timeout.
 * The locks are held until {@link #commit} or {@link #rollback}, after which the next transaction
 * can begin on the same object. One that is abandoned is rolled back some time after a garbage
 * collection.
 *
 * <p>A call that throws leaves the writes and locks as they were, except with {@link
 * PagememException.Deadlock}. Then they are gone, and every call throws that until the rollback.
 *
 * <p>Its keys and written values together may hold as much as a {@link Batch}.
 */
public final class Transaction implements AutoCloseable {
  private final Region region;
  private final long handle;
  private final Cleaner.Cleanable cleanable;
  private final WriteSet writtenKeys = new WriteSet();
  private final LockOwner lockedKeys = new LockOwner();

  Transaction(Region region, long handle) {
    this.region = region;
    this.handle = handle;
    cleanable = Handles.own(this, handle, Transaction::free);
  }

  /** Locks a key, and returns its value or null, with this transaction's own writes counted in. */
  public byte[] get(Cache cache, byte[] key) {
    return withKey(cache, key, inCache -> read(handle, inCache, key));
  }

  /** Like {@link #get(Cache, byte[])}, through a view's codecs. */
  public <K, V> V get(TypedCache<K, V> view, K key) {
    return view.decodeValue(get(view.cache(), view.encodeKey(key)));
  }

  /** Locks a key, and buffers a put for the commit. */
  public Transaction put(Cache cache, byte[] key, byte[] value) {
    Limits.value(value.length);
    return buffer(cache, key, value, Cache.CACHE_TTL);
  }

  /** Locks a key, and buffers a put whose entry expires {@code ttl} after the commit. */
  public Transaction put(Cache cache, byte[] key, byte[] value, Duration ttl) {
    Limits.value(value.length);
    return buffer(cache, key, value, Limits.milliseconds(ttl, "ttl"));
  }

  /** Like {@link #put(Cache, byte[], byte[])}, through a view's codecs. */
  public <K, V> Transaction put(TypedCache<K, V> view, K key, V value) {
    return put(view.cache(), view.encodeKey(key), view.encodeValue(value));
  }

  /** Like {@link #put(Cache, byte[], byte[], Duration)}, through a view's codecs. */
  public <K, V> Transaction put(TypedCache<K, V> view, K key, V value, Duration ttl) {
    return put(view.cache(), view.encodeKey(key), view.encodeValue(value), ttl);
  }

  /** Locks a key, and buffers a remove for the commit. The key need not exist. */
  public Transaction remove(Cache cache, byte[] key) {
    return buffer(cache, key, null, Cache.CACHE_TTL);
  }

  /** Like {@link #remove(Cache, byte[])}, through a view's codec. */
  public <K> Transaction remove(TypedCache<K, ?> view, K key) {
    return remove(view.cache(), view.encodeKey(key));
  }

  /** Only locks a key, and waits up to {@code timeout} in place of the region's lock timeout. */
  public Transaction lock(Cache cache, byte[] key, Duration timeout) {
    long timeoutMs = Limits.milliseconds(timeout, "timeout");
    long inCache = handleOf(cache, key);
    return locking(
        cache,
        key,
        timeoutMs,
        waitMs -> {
          acquire(handle, inCache, key, waitMs);
          return this;
        });
  }

  /** Like {@link #lock(Cache, byte[], Duration)}, through a view's codec. */
  public <K> Transaction lock(TypedCache<K, ?> view, K key, Duration timeout) {
    return lock(view.cache(), view.encodeKey(key), timeout);
  }

  /**
   * Applies the writes as one batch, and unlocks the keys. A failure leaves both in the
   * transaction, to commit again or to roll back.
   */
  public void commit() {
    region.checkOpen();
    Writes.toKeys(writtenKeys, writes -> writes.commitTransaction(handle));
    forgetKeys();
  }

  /** Forgets the writes, and unlocks the keys. */
  public void rollback() {
    region.checkOpen();
    rollback(handle);
    forgetKeys();
  }

  /** Rolls back what was not committed. A second close does nothing. */
  @Override
  public void close() {
    cleanable.clean();
    lockedKeys.wake();
    LockWaits.unlocked(lockedKeys);
  }

  private Transaction buffer(Cache cache, byte[] key, byte[] valueOrNull, long ttlMs) {
    return withKey(
        cache,
        key,
        inCache -> {
          writtenKeys.add(cache, ByteBuffer.wrap(key));
          write(handle, inCache, key, valueOrNull, ttlMs);
          return this;
        });
  }

  /** Makes a call that waits for the key up to the region's timeout, with the cache's handle. */
  private <T> T withKey(Cache cache, byte[] key, LongFunction<T> call) {
    long inCache = handleOf(cache, key);
    return locking(
        cache,
        key,
        region.lockTimeoutMs,
        waitMs -> {
          if (waitMs < region.lockTimeoutMs) {
            acquire(handle, inCache, key, waitMs);
          }
          return call.apply(inCache);
        });
  }

  private <T> T locking(Cache cache, byte[] key, long timeoutMs, LongFunction<T> call) {
    T result = LockWaits.call(cache, key, timeoutMs, lockedKeys, call);
    lockedKeys.add(cache, key);
    return result;
  }

  private long handleOf(Cache cache, byte[] key) {
    region.checkOpen();
    if (cache.region != region) {
      throw new IllegalArgumentException(cache + " belongs to another region than the transaction");
    }
    return cache.openHandleToLock(key);
  }

  private void forgetKeys() {
    writtenKeys.clear();
    LockWaits.unlocked(lockedKeys);
    lockedKeys.clear();
  }

  private static native void free(long transaction);

  private native byte[] read(long transaction, long cache, byte[] key);

  private native void write(
      long transaction, long cache, byte[] key, byte[] valueOrNull, long ttlMs);

  private native void acquire(long transaction, long cache, byte[] key, long timeoutMs);

  private native void rollback(long transaction);
}
