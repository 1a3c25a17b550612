package io.pagemem;

import java.lang.ref.Cleaner;
import java.nio.ByteBuffer;
import java.nio.ReadOnlyBufferException;
import java.time.Duration;
import java.time.temporal.ChronoUnit;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Consumer;
import java.util.function.Function;
import java.util.function.Supplier;

/**
 * A map from keys to values, both plain bytes, for any number of threads at once. It is open until
 * it is dropped or its region is closed.
 *
 * <p>A key holds up to 65,535 bytes, and a value up to 1 GiB or a quarter of the region's size,
 * whichever is less. Both may be empty, and neither may be null.
 *
 * <p>A key or value in a {@link ByteBuffer} is the bytes from its position to its limit, and
 * neither of those moves. No other thread may change or free the bytes during the call.
 *
 * <p>Each call on one key is atomic against every other writer. A write to a key that is locked
 * waits, up to the region's lock timeout, and then throws {@link PagememException.LockTimeout}.
 */
public final class Cache {
  /** What {@link #get(ByteBuffer, ByteBuffer)} returns if there is no such key. */
  public static final int ABSENT = -1;

  /** As a TTL it means no expiry, and as a timeout no limit. */
  public static final Duration NEVER = ChronoUnit.FOREVER.getDuration();

  // The shim has the same number, and ABSENT.
  static final long CACHE_TTL = -1;

  final Region region;
  final long handle;
  final Stamps stamps = new Stamps();
  final Set<Listener> listeners = ConcurrentHashMap.newKeySet();

  private final String name;
  private final Cleaner.Cleanable cleanable;
  private volatile boolean released;

  /** Whether a lock or a transaction has ever asked for one of its keys. */
  private volatile boolean usesLocks;

  Cache(Region region, String name, long handle) {
    this.region = region;
    this.name = name;
    this.handle = handle;
    cleanable = Handles.own(this, handle, Cache::free);
  }

  /** Returns the name that the cache has in its region. */
  public String name() {
    return name;
  }

  /** Returns a copy of the key's value, or null if there is no such key. */
  public byte[] get(byte[] key) {
    int length = 0;
    int slot = key.length < Staging.SLOT_BYTES ? Staging.take() : Staging.NONE;
    if (slot != Staging.NONE) {
      try {
        Staging.write(slot, 0, key);
        int room = Staging.SLOT_BYTES - key.length;
        length = getStaged(openHandle(), Staging.address(slot), key.length, room);
        if (length <= room) {
          return length == ABSENT ? null : Staging.read(slot, key.length, length);
        }
      } finally {
        Staging.giveBack(slot);
      }
    }
    return getUnstaged(key, length);
  }

  /** {@code knownLength} is the value's length if an earlier look-up has told it, or zero. */
  byte[] getUnstaged(byte[] key, int knownLength) {
    return get(openHandle(), key, Limits.key(key.length), knownLength);
  }

  /**
   * Copies the key's value to the target's position, and moves the position past it. If the value
   * is longer than what remains of the target, the position stays. Nothing is allocated on the Java
   * heap. Whatever the result, the bytes from the new position to the limit may have changed.
   *
   * @return the value's length, whether or not it fits, or {@link #ABSENT}
   * @throws ReadOnlyBufferException if the target is read-only
   */
  public int get(ByteBuffer key, ByteBuffer target) {
    if (target.isReadOnly()) {
      throw new ReadOnlyBufferException();
    }
    int keyAt = key.position();
    int keyLength = Limits.key(Buffers.length(key, keyAt));
    int at = target.position();
    int room = Buffers.length(target, at);
    int length =
        getInto(
            openHandle(),
            Buffers.keyArray(key, keyAt, keyLength), key, Buffers.offset(key, keyAt), keyLength,
            Buffers.array(target, at, room), target, Buffers.offset(target, at), room);
    if (length != ABSENT && length <= room) {
      target.position(at + length);
    }
    return length;
  }

  /**
   * Looks up many keys, faster than one by one. It is no snapshot: each key is read on its own.
   *
   * @return the values in the order of the keys, with null for each that is absent
   */
  public List<byte[]> getMany(List<byte[]> keys) {
    checkOpen();
    return new MultiGet(this, keys).run();
  }

  /** Tells whether the key is there, without copying its value. */
  public boolean contains(byte[] key) {
    return getInto(openHandle(), key, null, 0, Limits.key(key.length), null, null, 0, 0) != ABSENT;
  }

  /** Tells whether the key is there, without copying its value. */
  public boolean contains(ByteBuffer key) {
    int at = key.position();
    int length = Limits.key(Buffers.length(key, at));
    byte[] array = Buffers.keyArray(key, at, length);
    int offset = Buffers.offset(key, at);
    return getInto(openHandle(), array, key, offset, length, null, null, 0, 0) != ABSENT;
  }

  /**
   * Stores a value under a key, in place of any earlier one, with the cache's time to live if it
   * has one. After a failure the cache is as it was, unless that is a {@link
   * PagememException.IoError}.
   */
  public void put(byte[] key, byte[] value) {
    Limits.key(key.length);
    Limits.value(value.length);
    Writes.toKey(this, key, writes -> put(writes, key, value));
  }

  private Void put(Writes writes, byte[] key, byte[] value) {
    int slot = key.length + value.length <= Staging.SLOT_BYTES ? Staging.take() : Staging.NONE;
    if (slot == Staging.NONE) {
      return writes.put(openHandle(), key, key.length, value, value.length);
    }
    try {
      Staging.write(slot, 0, key);
      Staging.write(slot, key.length, value);
      return writes.putStaged(openHandle(), Staging.address(slot), key.length, value.length);
    } finally {
      Staging.giveBack(slot);
    }
  }

  /** Like {@link #put(byte[], byte[])}. */
  public void put(ByteBuffer key, ByteBuffer value) {
    int keyAt = key.position();
    int keyLength = Limits.key(Buffers.length(key, keyAt));
    int at = value.position();
    int length = Limits.value(Buffers.length(value, at));
    Writes.toKey(this, key, writes -> writes.putFrom(
        openHandle(),
        Buffers.keyArray(key, keyAt, keyLength), key, Buffers.offset(key, keyAt), keyLength,
        Buffers.array(value, at, length), value, Buffers.offset(value, at), length));
  }

  /**
   * Stores a value that expires after {@code ttl}, whatever the cache's TTL is. A TTL of zero
   * expires immediately, and one of 100 years or more means no expiry.
   */
  public void put(byte[] key, byte[] value, Duration ttl) {
    Limits.key(key.length);
    long ttlMs = Limits.milliseconds(ttl, "ttl");
    Limits.value(value.length);
    Writes.toKey(this, key, writes -> writes.putWithTtl(openHandle(), key, value, ttlMs));
  }

  /**
   * Returns the time that the key's entry has left, which may be {@link #NEVER}, or null if there
   * is no entry. Asking does not count as a use of it.
   */
  public Duration ttl(byte[] key) {
    long leftMs = getTtl(openHandleFor(key), key);
    if (leftMs == ABSENT) {
      return null;
    }
    return leftMs == Long.MAX_VALUE ? NEVER : Duration.ofMillis(leftMs);
  }

  /** Makes the key's entry expire {@code ttl} from now, and tells whether there is one. */
  public boolean setTtl(byte[] key, Duration ttl) {
    Limits.key(key.length);
    long ttlMs = Limits.milliseconds(ttl, "ttl");
    return Writes.toKey(this, key, writes -> writes.setTtl(openHandle(), key, ttlMs));
  }

  /** Keeps the key's entry from expiring, and tells whether there is one. */
  public boolean removeTtl(byte[] key) {
    return setTtl(key, NEVER);
  }

  /** Removes an entry, and tells whether there was one. It works in a full region too. */
  public boolean remove(byte[] key) {
    int length = Limits.key(key.length);
    return Writes.toKey(this, key, writes -> writes.remove(openHandle(), key, null, 0, length));
  }

  /** Like {@link #remove(byte[])}. */
  public boolean remove(ByteBuffer key) {
    int at = key.position();
    int length = Limits.key(Buffers.length(key, at));
    return Writes.toKey(this, key, writes -> writes.remove(
        openHandle(), Buffers.keyArray(key, at, length), key, Buffers.offset(key, at), length));
  }

  /** Stores a value unless the key has one, and tells whether it did. */
  public boolean putIfAbsent(byte[] key, byte[] value) {
    return compareAndSwap(key, null, Objects.requireNonNull(value, "value"));
  }

  /** Like {@link #putIfAbsent(byte[], byte[])}, for a value that expires after {@code ttl}. */
  public boolean putIfAbsent(byte[] key, byte[] value, Duration ttl) {
    return compareAndSwap(key, null, Objects.requireNonNull(value, "value"), ttl);
  }

  /**
   * Makes {@code value} the key's value if that is now {@code expected}, and tells whether it did.
   * For either, null stands for an absent entry. The entry keeps its deadline, unless the cache's
   * {@link TtlFrom} renews it.
   */
  public boolean compareAndSwap(byte[] key, byte[] expected, byte[] value) {
    return compareAndSwap(key, expected, value, CACHE_TTL);
  }

  /** Like {@link #compareAndSwap(byte[], byte[], byte[])}, with a TTL for the new value. */
  public boolean compareAndSwap(byte[] key, byte[] expected, byte[] value, Duration ttl) {
    return compareAndSwap(key, expected, value, Limits.milliseconds(ttl, "ttl"));
  }

  boolean compareAndSwap(byte[] key, byte[] expected, byte[] value, long ttlMs) {
    Limits.key(key.length);
    Limits.value(expected == null ? 0 : expected.length);
    Limits.value(value == null ? 0 : value.length);
    return Writes.toKey(
        this, key, writes -> writes.compareAndSwap(openHandle(), key, expected, value, ttlMs));
  }

  /** Stores a value as a put does, and returns the value that it replaced, or null. */
  public byte[] getAndPut(byte[] key, byte[] value) {
    Limits.value(value.length);
    return exchange(key, value, CACHE_TTL);
  }

  /** Like {@link #getAndPut(byte[], byte[])}, for a value that expires after {@code ttl}. */
  public byte[] getAndPut(byte[] key, byte[] value, Duration ttl) {
    Limits.value(value.length);
    return exchange(key, value, Limits.milliseconds(ttl, "ttl"));
  }

  /** Removes an entry, and returns its value, or null if there was none. */
  public byte[] getAndRemove(byte[] key) {
    return exchange(key, null, CACHE_TTL);
  }

  private byte[] exchange(byte[] key, byte[] value, long ttlMs) {
    Limits.key(key.length);
    return Writes.toKey(this, key, writes -> writes.exchange(openHandle(), key, value, ttlMs));
  }

  /**
   * Changes an entry by what {@code decide} makes of its value, which is null if there is none. The
   * entry keeps its deadline, unless the cache's {@link TtlFrom} renews it.
   *
   * <p>The function may use the region, and runs again if the value has changed meanwhile. If it
   * throws, nothing changes, and the exception passes on. It runs inside a native call, and so
   * keeps a virtual thread on its carrier.
   */
  public void update(byte[] key, Function<byte[], Change> decide) {
    update(key, CACHE_TTL, decide);
  }

  /** Like {@link #update(byte[], Function)}, where a new value expires after {@code ttl}. */
  public void update(byte[] key, Duration ttl, Function<byte[], Change> decide) {
    update(key, Limits.milliseconds(ttl, "ttl"), decide);
  }

  private void update(byte[] key, long ttlMs, Function<byte[], Change> decide) {
    Limits.key(key.length);
    Objects.requireNonNull(decide, "decide");
    Writes.toKeyOnThisThread(this, key, writes -> writes.update(openHandle(), key, ttlMs, decide));
  }

  /**
   * Removes the entries that a scan of the range finds, and returns their number. It works in small
   * batches, and is not atomic: a failure or a crash leaves a first part of the range removed.
   */
  public long removeRange(KeyRange<byte[]> range) {
    KeyRange<byte[]> keys = KeyRange.toBounds(range);
    return Writes.toAllKeys(
        this, writes -> writes.removeRange(openHandle(), keys.lower, keys.upper, keys.flags));
  }

  /**
   * Locks a key, present or not. Waiters are served in the order of their arrival.
   *
   * @throws PagememException.LockTimeout if that takes longer than {@code timeout}
   */
  public KeyLock lock(byte[] key, Duration timeout) {
    long cache = openHandleToLock(key);
    long timeoutMs = Limits.milliseconds(timeout, "timeout");
    long lock = LockWaits.call(this, key, timeoutMs, null, waitMs -> acquire(cache, key, waitMs));
    return new KeyLock(this, key.clone(), lock);
  }

  /** Removes every entry: all or none, across errors and crashes. */
  public void clear() {
    Writes.toAllKeys(this, writes -> writes.clear(openHandle()));
  }

  /**
   * Returns the number of entries, in a time that does not depend on it. One that has expired may
   * count for another second.
   */
  public long count() {
    return count(openHandle());
  }

  /**
   * Loads the cache's pages with sequential reads, and returns their number. It pushes nothing out
   * of memory, and ends when that is full.
   */
  public long warmUp() {
    return warmUp(openHandle());
  }

  /** Returns one of {@link Metric#all} that caches have, such as {@code hits}. */
  public long metric(String name) {
    return metric(openHandle(), Text.forC(name));
  }

  /** Opens a cursor over every entry. They are sorted if the cache has {@link Order#KEY}. */
  public Cursor scan() {
    return scan(KeyRange.all());
  }

  /**
   * Opens a cursor over a range of keys.
   *
   * @throws IllegalArgumentException if the range needs {@link Order#KEY} and the cache lacks it
   */
  public Cursor scan(KeyRange<byte[]> range) {
    Chunks.Opener open = keys -> openRange(openHandle(), keys.lower, keys.upper, keys.flags);
    return new Cursor(new Chunks.OfRange(range, open, this::partitionCount), this::checkOpen);
  }

  /** Returns the number of partitions that the cache was created with. */
  public int partitionCount() {
    return partitionCount(openHandle());
  }

  /** Returns the number of a key's partition. It is the same in every cache with as many. */
  public int partitionOf(byte[] key) {
    Limits.key(key.length);
    return partitionOf(openHandle(), key);
  }

  /** Returns the partition with this number, counted from zero. */
  public Partition partition(int number) {
    int count = partitionCount();
    if (number < 0 || number >= count) {
      throw new IllegalArgumentException(
          "there is no partition " + number + " in a cache of " + count);
    }
    return new Partition(this, number);
  }

  /** Returns the columns of the cache's schema, each like {@code "age int32 null"}. */
  public List<String> columns() {
    Map<String, String> types = list(listColumns(openHandle()));
    return types.keySet().stream().map(column -> column + " " + types.get(column)).toList();
  }

  /** Adds a nullable column after the others, unless it is there, and rewrites no row. */
  public void addColumn(String column) {
    addColumn(openHandle(), Text.forC(column));
  }

  /** Returns the definition of each index, by its name. */
  public Map<String, String> indexes() {
    return list(listIndexes(openHandle()));
  }

  /**
   * Builds an index such as {@code "city, age desc"} or {@code "unique (email)"}, unless that very
   * one is there. Meanwhile reads go on, and writes to this cache wait.
   */
  public void createIndex(String index, String definition) {
    createIndex(openHandle(), Text.forC(index), Text.forC(definition));
  }

  /** Removes an index, and tells whether there was one. */
  public boolean dropIndex(String index) {
    return dropIndex(openHandle(), Text.forC(index));
  }

  /**
   * Opens a cursor over entries in an index's order. The range's bounds, or its prefix, are {@link
   * Row}s with fields for the index's first columns. An entry that changes meanwhile may come at
   * its old position, its new one, both or neither. Close the cursor if it may stop before its end.
   */
  public Cursor scanIndex(String index, KeyRange<byte[]> range) {
    return indexCursor(Text.forC(index), ABSENT, range);
  }

  /**
   * Like {@link #scanIndex(String, KeyRange)}, but each value is a row of these columns. If the
   * index has them all, the scan need not read the entries.
   */
  public Cursor scanIndex(String index, KeyRange<byte[]> range, List<String> columns) {
    List<String> names = List.copyOf(columns);
    return indexCursor(Text.forC(index, names), names.size(), range);
  }

  private Cursor indexCursor(byte[] names, int columns, KeyRange<byte[]> range) {
    KeyRange<byte[]> rows = range.withPrefixAsBounds();
    long cursor = openIndex(openHandle(), names, columns, rows.lower, rows.upper, rows.flags);
    return new Cursor(cursor, this::checkOpen);
  }

  private Map<String, String> list(long cursor) {
    Map<String, String> texts = new LinkedHashMap<>();
    try (Cursor items = new Cursor(cursor, this::checkOpen)) {
      items.forEach(item -> texts.put(Text.of(item.key()), Text.of(item.value())));
    }
    return Collections.unmodifiableMap(texts);
  }

  /** Like {@link #listen(long, Consumer)}, with a queue of 1 MiB. */
  public Listener listen(Consumer<Event<byte[], byte[]>> function) {
    return listen(0, function);
  }

  /**
   * Has a function called for each entry that is evicted or expires from now on. The events wait in
   * a queue of {@code queueBytes}, where each takes its key, its value and 128 more. Zero means
   * 1 MiB, or one event of any size. Expiry waits for the listener unless the region needs the
   * room. Writers never wait, and an event that does not fit is {@linkplain Listener#lost counted}.
   */
  public Listener listen(long queueBytes, Consumer<Event<byte[], byte[]>> function) {
    checkOpen();
    Listener listener = new Listener(this, queueBytes, function);
    listeners.add(listener);
    if (released) {
      listener.close();
    }
    return listener;
  }

  /** Returns a view of this cache as a concurrent map, through the given codecs. */
  public <K, V> TypedCache<K, V> asMap(Codec<K> keys, Codec<V> values) {
    checkOpen();
    return new TypedCache<>(this, keys, values, null);
  }

  @Override
  public String toString() {
    return "Cache[" + name + "]";
  }

  /** For the region, when it drops this cache or closes. */
  void release() {
    released = true;
    cleanable.clean();
  }

  /** Follows {@link #release}, under no lock that a listener's function could be waiting for. */
  void closeListeners() {
    listeners.forEach(Listener::close);
  }

  void checkOpen() {
    if (released) {
      region.checkOpen();
      throw new IllegalStateException("the cache \"" + name + "\" was dropped");
    }
  }

  /** Returns the handle, for a call that locks a key. */
  long openHandleToLock(byte[] key) {
    if (!usesLocks) {
      usesLocks = true;
    }
    return openHandleFor(key);
  }

  /** Tells whether a write could wait for a key's lock on a virtual thread's carrier. */
  boolean mayPinCarrier() {
    return usesLocks && LockWaits.isOnVirtualThread();
  }

  /** Runs a write that takes no timeout of its own, once its key has been seen unlocked. */
  <T> T whenUnlocked(byte[] key, Supplier<T> write) {
    return LockWaits.call(
        this,
        key,
        region.lockTimeoutMs,
        null,
        waitMs -> {
          if (waitMs < region.lockTimeoutMs) {
            KeyLock.free(acquire(openHandle(), key, waitMs));
          }
          return write.get();
        });
  }

  private long openHandleFor(byte[] key) {
    Limits.key(key.length);
    return openHandle();
  }

  long openHandle() {
    checkOpen();
    return handle;
  }

  private static native void free(long cache);

  private native byte[] get(long cache, byte[] key, int keyLength, int knownLength);

  private native int getStaged(long cache, long address, int keyLength, int room);

  private native int getInto(
      long cache,
      byte[] keyArray, ByteBuffer keyBuffer, int keyOffset, int keyLength,
      byte[] array, ByteBuffer buffer, int offset, int room);

  private native long getTtl(long cache, byte[] key);

  private native long acquire(long cache, byte[] key, long timeoutMs);

  private native long count(long cache);

  private native long warmUp(long cache);

  private native long metric(long cache, byte[] name);

  private native long openRange(long cache, byte[] lower, byte[] upper, int flags);

  private native int partitionCount(long cache);

  private native int partitionOf(long cache, byte[] key);

  private native long listColumns(long cache);

  private native long listIndexes(long cache);

  private native void addColumn(long cache, byte[] column);

  private native void createIndex(long cache, byte[] index, byte[] definition);

  private native boolean dropIndex(long cache, byte[] index);

  private native long openIndex(
      long cache, byte[] names, int columns, byte[] lower, byte[] upper, int flags);
}
