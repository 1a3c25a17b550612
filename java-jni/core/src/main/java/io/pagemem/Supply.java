package io.pagemem;

import java.io.InputStream;
import java.lang.ref.Cleaner;
import java.util.Objects;

/**
 * The bytes that a {@link Demand} needs. It is for one thread at a time, but any may close it.
 *
 * <p>It holds nothing back. If it is read too slowly for the writes, it throws {@link
 * PagememException.StartAgain}. Once it has failed, each read fails alike. Close it when done:
 * until its end, a stream of a whole partition has writers keep old entries for it.
 */
public final class Supply extends InputStream {
  /** The most that one native call copies. */
  static final int PIECE_BYTES = 128 << 10;

  /** It keeps the region reachable. */
  private final Cache cache;

  private final long handle;
  private final Cleaner.Cleanable cleanable;

  Supply(Cache cache, long handle) {
    this.cache = cache;
    this.handle = handle;
    cleanable = Handles.own(this, handle, Supply::free);
  }

  /** Tells whether it holds the whole partition, and not only the changes. */
  public boolean isWhole() {
    return describe(handle)[0] != 0;
  }

  /** Returns where the demander will be at the end. */
  public Position position() {
    long[] fields = describe(handle);
    return new Position(fields[1], fields[2]);
  }

  @Override
  public int read() {
    byte[] one = new byte[1];
    return read(one) < 0 ? -1 : Byte.toUnsignedInt(one[0]);
  }

  @Override
  public int read(byte[] buffer) {
    return read(buffer, 0, buffer.length);
  }

  @Override
  public int read(byte[] buffer, int offset, int length) {
    Objects.checkFromIndexSize(offset, length, buffer.length);
    cache.checkOpen();
    if (length == 0) {
      return 0;
    }
    int copied = next(handle, buffer, offset, Math.min(length, PIECE_BYTES));
    return copied == 0 ? -1 : copied;
  }

  /** Frees the stream, at its end or before. A second close does nothing. */
  @Override
  public void close() {
    cleanable.clean();
  }

  private static native void free(long supply);

  private native long[] describe(long supply);

  private native int next(long supply, byte[] buffer, int offset, int capacity);
}
