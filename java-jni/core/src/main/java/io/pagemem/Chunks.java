package io.pagemem;

import java.lang.ref.Cleaner;
import java.util.function.IntSupplier;

/** Where a {@link Cursor} gets its entries, many at a time. cursor.c describes a chunk. */
abstract class Chunks {
  // Chunks start small, so that a scan that stops early has not read much in vain.
  private static final int FIRST_ENTRIES = 16;
  private static final int MOST_ENTRIES = 1024;
  private static final int MOST_BYTES = 64 << 10;

  private int entries = FIRST_ENTRIES;

  /** Returns the chunk that follows {@code lastKey}, or for null the first chunk. */
  abstract byte[] next(byte[] lastKey);

  /** Frees what is native. Any thread may call it, any number of times. */
  abstract void close();

  /** Reads a chunk that is {@code scale} times the usual size. */
  final byte[] read(long cursor, int scale) {
    byte[] chunk = nextChunk(cursor, scale * entries, scale * MOST_BYTES);
    entries = Math.min(2 * entries, MOST_ENTRIES);
    return chunk;
  }

  private native byte[] nextChunk(long cursor, int mostRecords, int mostBytes);

  private static native void free(long cursor);

  /** Opens a native cursor over a range that has no prefix. */
  interface Opener {
    long open(KeyRange<byte[]> range);
  }

  /** Opens a native cursor for each chunk, and so holds nothing native in between. */
  static final class OfRange extends Chunks {
    private static final int MOST_SCALE = 64;

    private final KeyRange<byte[]> range;
    private final Opener opener;
    private final IntSupplier partitions;

    OfRange(KeyRange<byte[]> range, Opener opener, IntSupplier partitions) {
      this.range = KeyRange.toBounds(range);
      this.opener = opener;
      this.partitions = partitions;
      // A bad range is refused at once. A cursor reads nothing until it is asked.
      free(opener.open(this.range));
    }

    @Override
    byte[] next(byte[] lastKey) {
      // In key order a new cursor reads from every partition, which larger chunks make up for.
      int scale = lastKey == null ? 1 : Math.min(partitions.getAsInt(), MOST_SCALE);
      long cursor = opener.open(lastKey == null ? range : range.rest(lastKey));
      try {
        return read(cursor, scale);
      } finally {
        free(cursor);
      }
    }

    @Override
    void close() {}
  }

  /** Keeps one native cursor open. */
  static final class OfHandle extends Chunks {
    private final long handle;
    private final Cleaner.Cleanable cleanable;

    OfHandle(long handle) {
      this.handle = handle;
      cleanable = Handles.own(this, handle, Chunks::free);
    }

    /** The shim copies bytes that belong to the native cursor, so a close must wait for it. */
    @Override
    synchronized byte[] next(byte[] lastKey) {
      return read(handle, 1);
    }

    @Override
    synchronized void close() {
      cleanable.clean();
    }
  }
}
