package io.pagemem;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.time.Duration;

/**
 * Writes to any caches of one region that take effect together. Of several writes to one key, the
 * last counts. It is for one thread at a time, and is tied to none.
 *
 * <p>A batch keeps copies of its keys and values on the Java heap until the commit, which hands
 * them all over in one call. Together they may hold as much as one value: 1 GiB or a quarter of the
 * region's size, whichever is less. A write that is refused leaves the batch as it was.
 */
public final class Batch implements AutoCloseable {
  // batch.c describes the layout.
  private static final int HEADER_BYTES = 24;
  private static final int REMOVE = -1;

  private static final int FIRST_CAPACITY = 256;
  private static final int KEPT_CAPACITY = 1 << 20;
  private static final int MOST_CAPACITY = Integer.MAX_VALUE - 8;

  private final Region region;
  private final WriteSet keys = new WriteSet();
  private ByteBuffer writes = allocate(FIRST_CAPACITY);
  private int size;
  private long group;

  /** Zero unless the batch is an entry of the host's log. */
  private long index;

  private volatile boolean closed;

  Batch(Region region) {
    this.region = region;
  }

  /** Adds a put. */
  public Batch put(Cache cache, byte[] key, byte[] value) {
    return put(cache, ByteBuffer.wrap(key), ByteBuffer.wrap(value));
  }

  /** Adds a put of the buffers' remaining bytes. Their positions do not move. */
  public Batch put(Cache cache, ByteBuffer key, ByteBuffer value) {
    return add(cache, key, value, Limits.value(value.remaining()), Cache.CACHE_TTL);
  }

  /** Adds a put whose entry expires {@code ttl} after the commit. */
  public Batch put(Cache cache, byte[] key, byte[] value, Duration ttl) {
    int length = Limits.value(value.length);
    long ttlMs = Limits.milliseconds(ttl, "ttl");
    return add(cache, ByteBuffer.wrap(key), ByteBuffer.wrap(value), length, ttlMs);
  }

  /** Adds a remove. The key need not exist. */
  public Batch remove(Cache cache, byte[] key) {
    return remove(cache, ByteBuffer.wrap(key));
  }

  /** Adds a remove of the buffer's remaining bytes. Its position does not move. */
  public Batch remove(Cache cache, ByteBuffer key) {
    return add(cache, key, null, REMOVE, Cache.CACHE_TTL);
  }

  /**
   * Says that the batch is entry {@code logIndex} of the host's log for {@code logGroup}, in place
   * of any that was named before. The commit then sets the group's {@link Region#progress applied
   * index}, also if there are no writes. It is refused unless the index is above that, and the
   * region has {@link WalMode#NONE} or no path.
   */
  public Batch setApplied(long logGroup, long logIndex) {
    checkOpen();
    if (logIndex <= 0) {
      throw new IllegalArgumentException("an applied index begins at 1, and not at " + logIndex);
    }
    group = logGroup;
    index = logIndex;
    return this;
  }

  /** Returns the number of writes that wait for the commit. */
  public int size() {
    checkOpen();
    return size;
  }

  /**
   * Applies all of the writes or none, whatever error or crash comes between. Until it returns,
   * other threads may see some of them and not yet others. Success empties the batch for its next
   * use. A failure leaves the writes in it, to commit again or to clear.
   *
   * @throws IllegalArgumentException if the writes hold more than the region allows
   */
  public void commit() {
    checkOpen();
    ByteBuffer all = writes;
    Writes.toKeys(
        keys, it -> it.commitBatch(region.handle, all.array(), all.position(), group, index));
    empty();
  }

  /** Empties the batch without applying its writes. */
  public void clear() {
    checkOpen();
    empty();
  }

  /** Ends the batch without applying its writes. A second close does nothing. */
  @Override
  public void close() {
    // The writes stay in place, as a commit on another thread may be about to read them.
    closed = true;
  }

  private Batch add(Cache cache, ByteBuffer key, ByteBuffer value, int valueLength, long ttlMs) {
    checkOpen();
    cache.checkOpen();
    if (cache.region != region) {
      throw new IllegalArgumentException(cache + " belongs to another region than the batch");
    }
    int keyLength = Limits.key(key.remaining());
    int length = HEADER_BYTES + keyLength + Math.max(0, valueLength);
    ByteBuffer all = withRoomFor(length);
    int at = all.position();
    all.putLong(at, cache.handle).putInt(at + 8, keyLength).putInt(at + 12, valueLength);
    all.putLong(at + 16, ttlMs);
    all.put(at + HEADER_BYTES, key, key.position(), keyLength);
    if (value != null) {
      all.put(at + HEADER_BYTES + keyLength, value, value.position(), valueLength);
    }
    keys.add(cache, key);
    all.position(at + length);
    size++;
    return this;
  }

  private ByteBuffer withRoomFor(int length) {
    ByteBuffer all = writes;
    long needed = (long) all.position() + length;
    if (needed - HEADER_BYTES * (size + 1L) > Limits.VALUE_BYTES || needed > MOST_CAPACITY) {
      throw new IllegalArgumentException("the batch is full: its limit is 1 GiB");
    }
    if (needed > all.capacity()) {
      long capacity = Math.min(MOST_CAPACITY, Math.max(needed, all.capacity() * 3L / 2));
      all = allocate((int) capacity).put(all.array(), 0, all.position());
      writes = all;
    }
    return all;
  }

  private void empty() {
    writes = writes.capacity() > KEPT_CAPACITY ? allocate(FIRST_CAPACITY) : writes.clear();
    keys.clear();
    size = 0;
    index = 0;
  }

  private void checkOpen() {
    if (closed) {
      throw new IllegalStateException("the batch is closed");
    }
    region.checkOpen();
  }

  private static ByteBuffer allocate(int capacity) {
    return ByteBuffer.allocate(capacity).order(ByteOrder.nativeOrder());
  }
}
