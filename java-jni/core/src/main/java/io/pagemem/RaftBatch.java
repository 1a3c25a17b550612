package io.pagemem;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;

/**
 * Changes to any Raft groups, for {@link RaftLog#write}. It copies their payloads, needs no
 * closing, and is for one thread at a time.
 *
 * <p>Every op is valid in every state of its group: indexes may start anywhere from 0 up, and may
 * leave gaps. A batch holds up to 256 MiB, where each op counts 25 bytes and its payload. An op
 * past that, or with a negative index, is refused and leaves the batch as it was.
 */
public final class RaftBatch {
  // The kinds of pagemem.h.
  private static final int APPEND = 1;
  private static final int APPEND_CONFIGURATION = 2;
  private static final int PUT = 3;
  private static final int PUT_CONFIGURATION = 4;
  private static final int SET_METADATA = 5;
  private static final int REMOVE_METADATA = 6;
  private static final int TRUNCATE_SUFFIX = 7;
  private static final int TRUNCATE_PREFIX = 8;
  private static final int RESET = 9;
  private static final int DROP_GROUP = 10;

  private static final int HEADER_BYTES = 24;
  private static final int STORED_HEADER_BYTES = 25;
  private static final int MAX_BYTES = 256 << 20;
  private static final byte[] NO_PAYLOAD = {};

  /** Up to its position, the ops in the form that raft_log.c describes. */
  private ByteBuffer ops;

  private int size;

  /** Makes an empty batch on the Java heap. */
  public RaftBatch() {
    this(allocate(512, false));
  }

  private RaftBatch(ByteBuffer ops) {
    this.ops = ops;
  }

  /**
   * Returns an empty batch in direct memory. That costs more to make and spares each write a copy,
   * so it suits a batch that is cleared and used again.
   */
  public static RaftBatch direct() {
    return new RaftBatch(allocate(4096, true));
  }

  /** Makes this the group's last entry: any at or above {@code index} are removed. */
  public RaftBatch append(long group, long index, byte[] payload) {
    return add(APPEND, group, checkIndex(index), payload);
  }

  /** Appends an entry that {@link RaftLog#configurations} will list. */
  public RaftBatch appendConfiguration(long group, long index, byte[] payload) {
    return add(APPEND_CONFIGURATION, group, checkIndex(index), payload);
  }

  /** Sets the entry at {@code index}, and leaves those above it. */
  public RaftBatch put(long group, long index, byte[] payload) {
    return add(PUT, group, checkIndex(index), payload);
  }

  /** Puts an entry that {@link RaftLog#configurations} will list. */
  public RaftBatch putConfiguration(long group, long index, byte[] payload) {
    return add(PUT_CONFIGURATION, group, checkIndex(index), payload);
  }

  /** Removes the entries at and above {@code firstRemoved}. */
  public RaftBatch truncateSuffix(long group, long firstRemoved) {
    return add(TRUNCATE_SUFFIX, group, checkIndex(firstRemoved), NO_PAYLOAD);
  }

  /**
   * Removes the entries below {@code firstKept}, and raises the group's floor to it. It may lie
   * past the last entry.
   */
  public RaftBatch truncatePrefix(long group, long firstKept) {
    return add(TRUNCATE_PREFIX, group, checkIndex(firstKept), NO_PAYLOAD);
  }

  /** Removes all entries, and sets the floor, higher or lower. The metadata stays. */
  public RaftBatch reset(long group, long floor) {
    return add(RESET, group, checkIndex(floor), NO_PAYLOAD);
  }

  /** Removes the entries, the metadata and the floor. The group's number can be used again. */
  public RaftBatch dropGroup(long group) {
    return add(DROP_GROUP, group, 0, NO_PAYLOAD);
  }

  /** Sets a value of the group's metadata, such as its term and vote. The keys are the caller's. */
  public RaftBatch setMetadata(long group, long key, byte[] value) {
    return add(SET_METADATA, group, key, value);
  }

  /** Removes a value of the group's metadata, if it is there. */
  public RaftBatch removeMetadata(long group, long key) {
    return add(REMOVE_METADATA, group, key, NO_PAYLOAD);
  }

  /** Forgets the ops, and keeps the memory. */
  public RaftBatch clear() {
    ops.clear();
    size = 0;
    return this;
  }

  /** Returns the number of ops. */
  public int size() {
    return size;
  }

  ByteBuffer ops() {
    return ops;
  }

  /** The library would take a negative index for a huge one. */
  static long checkIndex(long index) {
    if (index < 0) {
      throw new IllegalArgumentException("the index " + index + " is negative");
    }
    return index;
  }

  private RaftBatch add(int kind, long group, long number, byte[] payload) {
    long end = (long) ops.position() + HEADER_BYTES + payload.length;
    long stored = end + (size + 1L) * (STORED_HEADER_BYTES - HEADER_BYTES);
    if (stored > MAX_BYTES) {
      throw new IllegalArgumentException(
          "a batch of " + stored + " bytes is past the limit of " + MAX_BYTES + " bytes");
    }
    if (end > ops.capacity()) {
      long capacity = Math.min(Math.max(end, 2L * ops.capacity()), MAX_BYTES);
      ops = allocate((int) capacity, ops.isDirect()).put(ops.flip());
    }
    ops.putLong(group).putLong(number).putInt(kind).putInt(payload.length).put(payload);
    size++;
    return this;
  }

  private static ByteBuffer allocate(int bytes, boolean direct) {
    ByteBuffer buffer = direct ? ByteBuffer.allocateDirect(bytes) : ByteBuffer.allocate(bytes);
    return buffer.order(ByteOrder.nativeOrder());
  }
}
