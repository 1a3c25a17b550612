package io.pagemem;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;

/** The {@link Stamps} that the commit of a batch or a transaction will change. */
final class PendingWrites {
  private List<Write> writes = new ArrayList<>();

  /** A run of writes to a cache that has no near cache takes one place. */
  void add(Cache cache, ByteBuffer key) {
    int own = cache.stamps.slotOf(key);
    int slot = own == Stamps.UNWATCHED ? Stamps.EVERY_KEY : own;
    Write last = writes.isEmpty() ? null : writes.get(writes.size() - 1);
    if (last == null || last.stamps != cache.stamps || last.slot != slot) {
      writes.add(new Write(cache.stamps, slot));
    }
  }

  void around(Runnable commit) {
    Write[] all = writes.toArray(new Write[0]);
    int[] begun = new int[all.length];
    int count = 0;
    try {
      for (; count < all.length; count++) {
        begun[count] = all[count].stamps.begin(all[count].slot);
      }
      commit.run();
    } finally {
      for (int i = 0; i < count; i++) {
        all[i].stamps.end(begun[i]);
      }
    }
  }

  void clear() {
    writes = new ArrayList<>();
  }

  private record Write(Stamps stamps, int slot) {}
}
