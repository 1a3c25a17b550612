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
  private final PendingWrites pending = new PendingWrites();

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

  /** Locks a key, and notes a put for the commit. */
  public Transaction put(Cache cache, byte[] key, byte[] value) {
    Limits.value(value.length);
    return note(cache, key, value, Cache.CACHE_TTL);
  }

  /** Locks a key, and notes a put whose entry expires {@code ttl} after the commit. */
  public Transaction put(Cache cache, byte[] key, byte[] value, Duration ttl) {
    Limits.value(value.length);
    return note(cache, key, value, Limits.milliseconds(ttl, "ttl"));
  }

  /** Like {@link #put(Cache, byte[], byte[])}, through a view's codecs. */
  public <K, V> Transaction put(TypedCache<K, V> view, K key, V value) {
    return put(view.cache(), view.encodeKey(key), view.encodeValue(value));
  }

  /** Like {@link #put(Cache, byte[], byte[], Duration)}, through a view's codecs. */
  public <K, V> Transaction put(TypedCache<K, V> view, K key, V value, Duration ttl) {
    return put(view.cache(), view.encodeKey(key), view.encodeValue(value), ttl);
  }

  /** Locks a key, and notes a remove for the commit. The key need not exist. */
  public Transaction remove(Cache cache, byte[] key) {
    return note(cache, key, null, Cache.CACHE_TTL);
  }

  /** Like {@link #remove(Cache, byte[])}, through a view's codec. */
  public <K> Transaction remove(TypedCache<K, ?> view, K key) {
    return remove(view.cache(), view.encodeKey(key));
  }

  /** Only locks a key, and waits up to {@code timeout} in place of the region's lock timeout. */
  public Transaction lock(Cache cache, byte[] key, Duration timeout) {
    long timeoutMs = Limits.milliseconds(timeout, "timeout");
    return withKey(
        cache,
        key,
        inCache -> {
          acquire(handle, inCache, key, timeoutMs);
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
    pending.around(() -> end(handle, true));
    pending.clear();
  }

  /** Forgets the writes, and unlocks the keys. */
  public void rollback() {
    region.checkOpen();
    end(handle, false);
    pending.clear();
  }

  /** Rolls back what was not committed. A second close does nothing. */
  @Override
  public void close() {
    cleanable.clean();
  }

  private Transaction note(Cache cache, byte[] key, byte[] valueOrNull, long ttlMs) {
    return withKey(
        cache,
        key,
        inCache -> {
          pending.add(cache, ByteBuffer.wrap(key));
          write(handle, inCache, key, valueOrNull, ttlMs);
          return this;
        });
  }

  /** Makes a call that locks the key, with the cache's handle. */
  private <T> T withKey(Cache cache, byte[] key, LongFunction<T> call) {
    region.checkOpen();
    if (cache.region != region) {
      throw new IllegalArgumentException(cache + " belongs to another region than the transaction");
    }
    long inCache = cache.openHandleFor(key);
    return VirtualThreads.whenLocked(
        () -> {
          acquire(handle, inCache, key, 0);
          return call.apply(inCache);
        },
        () -> call.apply(inCache));
  }

  private static native void free(long transaction);

  private native byte[] read(long transaction, long cache, byte[] key);

  private native void write(
      long transaction, long cache, byte[] key, byte[] valueOrNull, long ttlMs);

  private native void acquire(long transaction, long cache, byte[] key, long timeoutMs);

  private native void end(long transaction, boolean commits);
}
