package io.pagemem;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Iterator;
import java.util.NoSuchElementException;
import java.util.Spliterator;
import java.util.Spliterators;
import java.util.stream.Stream;
import java.util.stream.StreamSupport;

/**
 * One walk over a cache's entries, as either an iterator or a stream. It is for one thread at a
 * time, but any thread may close it.
 *
 * <p>A cursor holds up no writer, and is no snapshot. It returns every entry that is in the cache
 * from its start to its end, perhaps some that come or go meanwhile, and no key twice. It reads
 * ahead, so an entry may have changed by the time it is returned.
 *
 * <p>A scan of a cache or a partition holds only Java memory, and needs no close. A scan of an
 * index frees its native memory at its end. Close it if it may stop sooner.
 */
public final class Cursor implements Iterable<Entry>, AutoCloseable {
  private final Chunks chunks;

  /** Throws if the cache or region is closed, and keeps them reachable. */
  private final Runnable checkSource;

  private volatile boolean closed;
  private boolean started;

  Cursor(Chunks chunks, Runnable checkSource) {
    this.chunks = chunks;
    this.checkSource = checkSource;
  }

  /** Takes over a native cursor that cannot be resumed. */
  Cursor(long handle, Runnable checkSource) {
    this(new Chunks.OfHandle(handle), checkSource);
  }

  /**
   * Returns the entries.
   *
   * @throws IllegalStateException if the walk has been started already
   */
  @Override
  public Iterator<Entry> iterator() {
    checkOpen();
    if (started) {
      throw new IllegalStateException("a cursor can be walked only once");
    }
    started = true;
    return new Walk();
  }

  @Override
  public Spliterator<Entry> spliterator() {
    int traits = Spliterator.ORDERED | Spliterator.NONNULL | Spliterator.CONCURRENT;
    return Spliterators.spliteratorUnknownSize(iterator(), traits);
  }

  /** Returns the entries as a stream, whose {@code close} closes the cursor. */
  public Stream<Entry> stream() {
    return StreamSupport.stream(spliterator(), false).onClose(this::close);
  }

  /** Ends the walk. A second close does nothing. */
  @Override
  public void close() {
    closed = true;
    chunks.close();
  }

  private void checkOpen() {
    if (closed) {
      throw new IllegalStateException("the cursor is closed");
    }
    checkSource.run();
  }

  /** Takes chunks apart. cursor.c describes them. */
  private final class Walk implements Iterator<Entry> {
    private static final int HEADER_BYTES = 8;

    private ByteBuffer chunk = ByteBuffer.allocate(0);
    private int lastEntryAt;

    @Override
    public boolean hasNext() {
      checkOpen();
      if (!chunk.hasRemaining()) {
        readChunk();
      }
      int at = chunk.position();
      int status = -chunk.getInt(at);
      if (status <= 0) {
        return true;
      }
      // The last record is never consumed, so every later call answers the same.
      chunks.close();
      if (status == Status.END) {
        return false;
      }
      byte[] message = new byte[chunk.getInt(at + Integer.BYTES)];
      chunk.get(at + HEADER_BYTES, message);
      throw Status.exception(status, message);
    }

    @Override
    public Entry next() {
      if (!hasNext()) {
        throw new NoSuchElementException();
      }
      int at = chunk.position();
      byte[] key = new byte[chunk.getInt(at)];
      byte[] value = new byte[chunk.getInt(at + Integer.BYTES)];
      chunk.position(at + HEADER_BYTES).get(key).get(value);
      lastEntryAt = at;
      return new Entry(key, value);
    }

    private void readChunk() {
      boolean read = false;
      try {
        chunk = ByteBuffer.wrap(chunks.next(lastKey())).order(ByteOrder.nativeOrder());
        read = true;
      } finally {
        // Without memory for a chunk its entries may be gone, and going on would skip them.
        if (!read) {
          close();
        }
      }
    }

    /** The key is copied from the chunk, as the caller may have changed the entry's own array. */
    private byte[] lastKey() {
      if (chunk.capacity() == 0) {
        return null;
      }
      byte[] key = new byte[chunk.getInt(lastEntryAt)];
      chunk.get(lastEntryAt + HEADER_BYTES, key);
      return key;
    }
  }
}
