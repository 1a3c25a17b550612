package io.pagemem;

import java.io.OutputStream;
import java.lang.ref.Cleaner;
import java.util.Objects;

/**
 * Applies a {@link Supply}'s bytes to a partition. It is for one thread at a time, but any may
 * close it.
 *
 * <p>From the stream's header until {@link #finish} the partition is being filled. It stays so
 * after a failure, a close or a crash, until another stream finishes or it is cleared. Damage
 * throws {@link PagememException.Corrupted}, and is never applied. Once the stream has failed, each
 * call fails alike.
 *
 * <p>A stream that would move the counter of an owning copy with entries backwards is refused with
 * {@link IllegalArgumentException}. To accept such a stream, {@link Partition#clear} first.
 */
public final class Demand extends OutputStream {
  private final Cache cache;
  private final long handle;
  private final Cleaner.Cleanable cleanable;

  Demand(Cache cache, long handle) {
    this.cache = cache;
    this.handle = handle;
    cleanable = Handles.own(this, handle, Demand::free);
  }

  @Override
  public void write(int oneByte) {
    write(new byte[] {(byte) oneByte});
  }

  @Override
  public void write(byte[] bytes) {
    write(bytes, 0, bytes.length);
  }

  /** Takes the stream's next bytes, which may be cut anywhere. */
  @Override
  public void write(byte[] bytes, int offset, int length) {
    Objects.checkFromIndexSize(offset, length, bytes.length);
    cache.checkOpen();
    int left = length;
    while (left > 0) {
      int at = offset + length - left;
      int piece = Math.min(left, Supply.PIECE_BYTES);
      Writes.toAllKeys(cache, writes -> writes.applyStream(handle, bytes, at, piece));
      left -= piece;
    }
  }

  /**
   * Makes the partition owning, as durably as any write.
   *
   * @throws PagememException.Corrupted if the stream has not ended
   */
  public void finish() {
    cache.checkOpen();
    finish(handle);
  }

  /** Frees the demand, and leaves the partition as it is. A second close does nothing. */
  @Override
  public void close() {
    cleanable.clean();
  }

  private static native void free(long demand);

  private native void finish(long demand);
}
