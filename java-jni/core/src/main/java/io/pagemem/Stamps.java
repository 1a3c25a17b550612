package io.pagemem;

import java.nio.ByteBuffer;
import java.util.concurrent.atomic.AtomicLongArray;
import java.util.function.Supplier;
import java.util.zip.CRC32C;

/**
 * Tells the near caches of one cache whether a key may have been written. A region has one {@link
 * Cache} for a name, and every write to it runs between {@link #begin} and {@link #end}.
 *
 * <p>Keys share slots by their hash, and one more slot stands for them all. A slot's word counts
 * the writes that have begun in its high bits, and those under way in its low bits. A key's stamp
 * is the sum of its two words. So a value that was read after a quiet stamp is current for as long
 * as that stamp stays the same.
 *
 * <p>There are no words until the first near cache, and a write then costs two loads. A write that
 * began before them changes every stamp when it ends.
 */
final class Stamps {
  private static final int SLOTS = 1 << 15;

  static final int EVERY_KEY = SLOTS;

  private static final int UNWATCHED = -1;
  private static final long ONE_BEGUN = 1L << 24;

  private volatile AtomicLongArray words;

  synchronized void watch() {
    if (words == null) {
      words = new AtomicLongArray(SLOTS + 1);
    }
  }

  static int hash(ByteBuffer key) {
    CRC32C checksum = new CRC32C();
    checksum.update(key.duplicate());
    return (int) checksum.getValue();
  }

  /** Only after {@link #watch}. */
  long read(int hash) {
    AtomicLongArray all = words;
    return all.get(hash & SLOTS - 1) + all.get(EVERY_KEY);
  }

  static boolean isQuiet(long stamp) {
    return (stamp & ONE_BEGUN - 1) == 0;
  }

  int slotOf(ByteBuffer key) {
    return words == null ? EVERY_KEY : hash(key) & SLOTS - 1;
  }

  int slotOf(byte[] key) {
    return words == null ? EVERY_KEY : slotOf(ByteBuffer.wrap(key));
  }

  /** Returns what {@link #end} must be given, however the write ends. */
  int begin(int slot) {
    AtomicLongArray all = words;
    if (all == null) {
      return UNWATCHED;
    }
    all.addAndGet(slot, ONE_BEGUN + 1);
    return slot;
  }

  void end(int begun) {
    if (begun != UNWATCHED) {
      words.decrementAndGet(begun);
    } else if (words != null) {
      words.addAndGet(EVERY_KEY, ONE_BEGUN);
    }
  }

  <T> T call(int slot, Supplier<T> write) {
    int begun = begin(slot);
    try {
      return write.get();
    } finally {
      end(begun);
    }
  }

  void run(int slot, Runnable write) {
    int begun = begin(slot);
    try {
      write.run();
    } finally {
      end(begun);
    }
  }
}
