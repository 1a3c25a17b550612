package io.pagemem;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;

/** The slots of {@link Stamps} that the commit of a batch or a transaction will change. */
final class WriteSet {
  private List<Slot> slots = new ArrayList<>();

  /** A run of writes to a cache that has no near cache takes one element. */
  void add(Cache cache, ByteBuffer key) {
    Stamps stamps = cache.stamps;
    int own = stamps.slotOf(key);
    int number = own == Stamps.UNWATCHED ? Stamps.EVERY_KEY : own;
    Slot last = slots.isEmpty() ? null : slots.get(slots.size() - 1);
    if (last == null || last.stamps != stamps || last.number != number) {
      slots.add(new Slot(stamps, number));
    }
  }

  /** Returns a copy. */
  List<Slot> slots() {
    return new ArrayList<>(slots);
  }

  void clear() {
    slots = new ArrayList<>();
  }

  record Slot(Stamps stamps, int number) {}
}
