package io.pagemem;

import java.nio.ByteBuffer;
import java.util.concurrent.atomic.AtomicLong;
import java.util.concurrent.atomic.AtomicLongArray;
import java.util.zip.CRC32C;

/**
 * Tells the near caches of one cache whether a key may have been written. A region has one {@link
 * Cache} for a name, and {@link Writes} runs every write between {@link #begin} and {@link #end}.
 *
 * <p>Keys share slots by their hash, and one more slot stands for them all. A slot's word is a
 * seqlock for many writers: it counts the writes that have begun in its high bits, and those under
 * way in its low bits. A key's stamp is the sum of its two words. So a value that was read after a
 * stamp with no write under way is current for as long as that stamp stays the same.
 *
 * <p>Keys have no words until the first near cache, and a write to one then costs two loads. Such
 * a write that began before them changes every stamp when it ends.
 */
final class Stamps {
  private static final int SLOTS = 1 << 15;

  static final int EVERY_KEY = SLOTS;
  static final int UNWATCHED = -1;

  private static final long ONE_BEGUN = 1L << 24;

  private final AtomicLong everyKey = new AtomicLong();
  private volatile AtomicLongArray words;

  synchronized void watch() {
    if (words == null) {
      words = new AtomicLongArray(SLOTS);
    }
  }

  static int hash(ByteBuffer key) {
    CRC32C checksum = new CRC32C();
    checksum.update(key.duplicate());
    return (int) checksum.getValue();
  }

  /** Only after {@link #watch}. */
  long read(int hash) {
    return words.get(hash & SLOTS - 1) + everyKey.get();
  }

  static boolean isStable(long stamp) {
    return (stamp & ONE_BEGUN - 1) == 0;
  }

  int slotOf(ByteBuffer key) {
    return words == null ? UNWATCHED : hash(key) & SLOTS - 1;
  }

  int slotOf(byte[] key) {
    return words == null ? UNWATCHED : slotOf(ByteBuffer.wrap(key));
  }

  void begin(int slot) {
    if (slot != UNWATCHED) {
      add(slot, ONE_BEGUN + 1);
    }
  }

  void end(int slot) {
    if (slot != UNWATCHED) {
      add(slot, -1);
    } else if (words != null) {
      add(EVERY_KEY, ONE_BEGUN);
    }
  }

  private void add(int slot, long amount) {
    if (slot == EVERY_KEY) {
      everyKey.addAndGet(amount);
    } else {
      words.addAndGet(slot, amount);
    }
  }
}
