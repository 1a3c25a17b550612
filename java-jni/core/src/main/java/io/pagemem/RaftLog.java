package io.pagemem;

import java.lang.ref.Cleaner;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;

/**
 * The entries and metadata of any number of Raft groups, in a directory of its own. A group is a
 * number, and needs no creating.
 *
 * <pre>{@code
 * try (RaftLog log = RaftLog.builder(Path.of("raft")).open()) {
 *   log.write(new RaftBatch().append(7, 1, first).append(7, 2, second));
 *   byte[] payload = log.get(7, log.bounds(7).last());
 * }
 * }</pre>
 *
 * <p>Any number of threads may use it, and their writes share syncs. Each call enters native code
 * once. No call heeds or clears an interrupt. A log that is abandoned is closed some time after a
 * garbage collection.
 */
public final class RaftLog implements AutoCloseable {
  /** The most entries that one {@link #read} returns. */
  public static final int MAX_READ_COUNT = 4096;

  /** The most bytes of payload that one {@link #read} returns, unless it has a single entry. */
  public static final int MAX_READ_BYTES = 4 << 20;

  private static final int ENTRY_HEADER_BYTES = 16;

  private final long handle;
  private final Cleaner.Cleanable cleanable;
  private final Lock closing = new ReentrantLock();

  private RaftLog(byte[] options) {
    handle = Messages.during(() -> open(options));
    cleanable = Handles.own(this, handle, RaftLog::end);
  }

  private static void end(long log) {
    try {
      free(log);
    } finally {
      Messages.release();
    }
  }

  /** Returns a builder for the log in a directory, which is created if it is missing. */
  public static Builder builder(Path directory) {
    return new Builder().option("path", Text.of(directory));
  }

  /**
   * Applies the batch's ops in order: all of them or none, whatever error or crash comes between.
   * Other threads see them all at once, perhaps before they are synced. The batch keeps its ops.
   */
  public void write(RaftBatch batch) {
    ByteBuffer ops = batch.ops();
    write(handle, ops.isDirect() ? null : ops.array(), ops, ops.position(), batch.size());
  }

  /** Makes all writes that returned before this call safe from a power cut. */
  public void sync() {
    sync(handle);
  }

  /** Returns a group's first and last index and its floor, all as they were at one moment. */
  public RaftBounds bounds(long group) {
    long[] fields = new long[3];
    bounds(handle, group, fields);
    return new RaftBounds(fields[0], fields[1], fields[2]);
  }

  /** Returns a copy of an entry's payload, or null if the index has no entry. */
  public byte[] get(long group, long index) {
    return get(handle, group, index, false);
  }

  /**
   * Returns the entries that the indexes from {@code first} through {@code last} had at one moment,
   * from the lowest, as far as their payloads stay within {@code maxBytes}. The first is returned
   * however long it is. See also {@link #MAX_READ_COUNT} and {@link #MAX_READ_BYTES}.
   */
  public List<RaftEntry> read(long group, long first, long last, int maxBytes) {
    if (last < RaftBatch.checkIndex(first)) {
      return new ArrayList<>();
    }
    int maxCount = (int) Math.min(last - first, MAX_READ_COUNT - 1) + 1;
    int capacity = Math.max(0, Math.min(maxBytes, MAX_READ_BYTES));
    byte[] range = read(handle, group, first, last, maxCount, capacity);

    ByteBuffer headers = ByteBuffer.wrap(range).order(ByteOrder.nativeOrder());
    int count = headers.getInt();
    int start = Integer.BYTES + count * ENTRY_HEADER_BYTES;
    List<RaftEntry> entries = new ArrayList<>(count);
    for (int i = 0; i < count; i++) {
      long index = headers.getLong();
      boolean isConfiguration = headers.getInt() != 0;
      int end = start + headers.getInt();
      entries.add(new RaftEntry(index, isConfiguration, Arrays.copyOfRange(range, start, end)));
      start = end;
    }
    return entries;
  }

  /** Returns a copy of a value of a group's metadata, or null if the key has none. */
  public byte[] metadata(long group, long key) {
    return get(handle, group, key, true);
  }

  /** Returns the indexes of a group's configuration entries, in order. */
  public long[] configurations(long group) {
    return list(handle, false, group);
  }

  /** Returns the groups that have an entry, metadata or a floor above 0, in unsigned order. */
  public long[] groups() {
    return list(handle, true, 0);
  }

  /** Gives back the room that truncations have freed, which a background thread does too. */
  public void collect() {
    collect(handle);
  }

  /** Returns one of the figures that pagemem.h lists, such as {@code live_bytes}. */
  public long metric(String name) {
    return metric(handle, Text.forC(name));
  }

  /**
   * Waits for calls under way, syncs, and gives up the memory and the directory. The log is closed
   * even if this throws. Later calls throw {@link IllegalStateException}. A second close only waits
   * for the first.
   */
  @Override
  public void close() {
    closing.lock();
    try {
      cleanable.clean();
    } finally {
      closing.unlock();
      Messages.flush();
    }
  }

  private static native long open(byte[] options);

  private static native void free(long log);

  private native void write(long log, byte[] array, ByteBuffer direct, int length, int count);

  private native void sync(long log);

  private native void bounds(long log, long group, long[] fields);

  private native byte[] get(long log, long group, long number, boolean isMetadata);

  private native byte[] read(long log, long group, long first, long last, int count, int bytes);

  private native long[] list(long log, boolean ofGroups, long group);

  private native void collect(long log);

  private native long metric(long log, byte[] name);

  /** The options of a Raft log. They are checked by {@link #open}. For one thread at a time. */
  public static final class Builder {
    private final Map<String, String> options = new LinkedHashMap<>();

    private Builder() {}

    /** Sets what a write survives: {@link WalMode#FSYNC}, the default, or log-only. */
    public Builder walMode(WalMode mode) {
      return option("wal_mode", mode.name().replace('_', '-'));
    }

    /** Sets how often the log is synced in {@link WalMode#LOG_ONLY}, in whole milliseconds. */
    public Builder walSyncInterval(Duration interval) {
      return option("wal_sync_interval", Text.of(interval));
    }

    /** Sets the size of the log's files: a power of two from 64 KiB to 8 MiB, the default. */
    public Builder segmentSize(int bytes) {
      return option("segment_size", Integer.toString(bytes));
    }

    /** Sets any option by the name and text that it has in C. */
    public Builder option(String name, String value) {
      options.put(Objects.requireNonNull(name, "name"), Objects.requireNonNull(value, "value"));
      return this;
    }

    /**
     * Opens the log.
     *
     * @throws IllegalArgumentException if an option is bad, or the directory holds something else
     * @throws PagememException.DirectoryInUse if the directory is open already
     * @throws UnsatisfiedLinkError if the native library cannot be loaded
     */
    public RaftLog open() {
      NativeLibrary.load();
      return new RaftLog(Text.forC(options));
    }
  }
}
