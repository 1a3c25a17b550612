package io.pagemem;

import java.lang.ref.Cleaner;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.time.Duration;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicReference;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;
import java.util.function.Consumer;
import java.util.function.Function;
import java.util.stream.IntStream;

/**
 * Named caches that share one budget of memory outside the Java heap. With a directory they are a
 * crash-safe store, and without one a bounded cache.
 *
 * <pre>{@code
 * try (Region region = Region.builder().path(Path.of("data")).maxSize(64L << 20).open()) {
 *   Cache users = region.cache("users");
 *   users.put(key, value);
 *   byte[] found = users.get(key);
 * }
 * }</pre>
 *
 * <p>Any number of threads may use a region, and any of them may close it. No call heeds or clears
 * an interrupt. A region that is abandoned with all that came from it is closed some time after a
 * garbage collection.
 */
public final class Region implements AutoCloseable {
  final long handle;
  final long lockTimeoutMs;
  final boolean evicts;

  private final Cleaner.Cleanable cleanable;
  private final Map<String, Cache> caches = new ConcurrentHashMap<>();

  /** Held to change {@link #caches}, so that it agrees with the library. */
  private final Lock catalogLock = new ReentrantLock();

  /** Empty until {@link #registerBeans}. The cleaner has it too. */
  private final AtomicReference<Beans> beans = new AtomicReference<>();

  private volatile boolean closed;

  private Region(Map<String, String> options) {
    byte[] text = Text.forC(options);
    handle = Messages.during(() -> open(text));
    AtomicReference<Beans> registered = beans;
    cleanable = Handles.own(this, handle, region -> end(region, registered.get()));
    lockTimeoutMs = lockTimeout(handle);
    evicts = !options.getOrDefault("eviction", "none").equalsIgnoreCase("none");
  }

  private static void end(long region, Beans beansOrNull) {
    try {
      if (beansOrNull != null) {
        beansOrNull.removeAll();
      }
      free(region);
    } finally {
      Messages.release();
    }
  }

  /** Returns a builder with every option at its default, which gives a region in memory. */
  public static Builder builder() {
    return new Builder();
  }

  /**
   * Returns the cache of that name, and creates it with the default settings if there is none. It
   * is the same object each time, until the cache is dropped, and needs no closing.
   */
  public Cache cache(String name) {
    Cache known = caches.get(name);
    return known != null && !closed ? known : cache(name, CacheOptions.defaults());
  }

  /**
   * Returns the cache of that name, and creates it with {@code options} if there is none.
   *
   * @throws IllegalArgumentException if an option is bad, or the cache exists with another value
   */
  public Cache cache(String name, CacheOptions options) {
    catalogLock.lock();
    try {
      checkOpen();
      // Only opening compares the options with the stored ones.
      Cache opened = new Cache(this, name, openCache(handle, Text.forC(name), options.forC()));
      Cache known = caches.putIfAbsent(name, opened);
      if (known == null) {
        withBeans(it -> it.add(name, opened));
        return opened;
      }
      opened.release();
      return known;
    } finally {
      catalogLock.unlock();
    }
  }

  /**
   * Removes a cache with all its entries, and tells whether there was one. Its {@link Cache} is
   * closed for good, even if the name is used again.
   */
  public boolean dropCache(String name) {
    boolean dropped;
    Cache known;
    catalogLock.lock();
    try {
      checkOpen();
      known = caches.get(name);
      Function<Writes, Boolean> drop = writes -> writes.dropCache(handle, Text.forC(name));
      if (known == null) {
        // No near cache can have its values.
        return Writes.toKeys(new WriteSet(), drop);
      }
      dropped = Writes.toAllKeys(known, drop);
      caches.remove(name);
      withBeans(it -> it.remove(name));
      known.release();
    } finally {
      catalogLock.unlock();
    }
    known.closeListeners();
    return dropped;
  }

  /** Returns the names of the caches, sorted by code point. */
  public List<String> cacheNames() {
    checkOpen();
    try (Cursor names = new Cursor(listCaches(handle), this::checkOpen)) {
      return names.stream().map(name -> new String(name.key(), StandardCharsets.UTF_8)).toList();
    }
  }

  /** Returns an empty batch, for writes to any of this region's caches. */
  public Batch batch() {
    checkOpen();
    return new Batch(this);
  }

  /** Starts a transaction over this region's caches. */
  public Transaction transaction() {
    checkOpen();
    return new Transaction(this, newTransaction(handle));
  }

  /** Returns how long a write, or a call of a transaction, waits for locked keys. */
  public Duration lockTimeout() {
    checkOpen();
    return Duration.ofMillis(lockTimeoutMs);
  }

  /** Makes all writes that returned before this call safe from a power cut. */
  public void sync() {
    checkOpen();
    sync(handle);
  }

  /** Waits for a checkpoint that covers all writes that returned before this call. */
  public void checkpoint() {
    checkOpen();
    checkpoint(handle);
  }

  /**
   * Writes a copy of the region to a missing or empty directory, while others go on writing. The
   * copy opens as a region. One that is interrupted never opens, and may be taken again.
   */
  public void backup(Path directory) {
    checkOpen();
    backup(handle, Text.forC(Text.of(directory)));
  }

  /** Gives the room of removed entries back to the file system, while others go on. */
  public void compact() {
    checkOpen();
    compact(handle);
  }

  /**
   * Reads the whole region and checks its structure.
   *
   * @throws PagememException.Corrupted at the first fault
   */
  public void verify() {
    checkOpen();
    verify(handle);
  }

  /** Makes {@code time} pass at once for every entry, so that a test need not sleep. */
  public void advanceClock(Duration time) {
    checkOpen();
    advance(handle, Limits.milliseconds(time, "time"));
  }

  /** Returns how far the region has come in the host's log for {@code group}. */
  public Progress progress(long group) {
    checkOpen();
    return Progress.of(progress(handle, group), 0);
  }

  /** Returns the progress of every group that has any, by their unsigned numbers. */
  public List<Progress> groups() {
    checkOpen();
    long[] all = listGroups(handle);
    int count = all.length / Progress.FIELDS;
    return IntStream.range(0, count).mapToObj(item -> Progress.of(all, item)).toList();
  }

  /** Sets a group's applied index back to zero, and leaves all entries as they are. */
  public void forgetGroup(long group) {
    checkOpen();
    forgetGroup(handle, group);
  }

  /** Returns one of {@link Metric#all}, such as {@code pages_used}. */
  public long metric(String name) {
    checkOpen();
    return metric(handle, Text.forC(name));
  }

  /**
   * Shows the metrics in the platform's MBean server until the region is closed, as {@code
   * io.pagemem:type=Region,name="NAME"}, and for each cache as {@code
   * io.pagemem:type=Cache,region="NAME",name="CACHE"}.
   *
   * @throws IllegalArgumentException if another region has that name
   */
  public void registerBeans(String name) {
    catalogLock.lock();
    try {
      if (beans.get() != null) {
        throw new IllegalStateException("the region has its beans already");
      }
      cacheNames().forEach(this::cache);
      beans.set(new Beans(this, name));
      caches.forEach(beans.get()::add);
    } finally {
      catalogLock.unlock();
    }
  }

  private void withBeans(Consumer<Beans> change) {
    if (beans.get() != null) {
      change.accept(beans.get());
    }
  }

  /**
   * Waits for calls under way, takes a last checkpoint, and gives up the memory and the directory.
   * The region is closed even if this throws. Later calls on it, or on what came from it, throw
   * {@link IllegalStateException}. It then closes the listeners. A second close only waits for the
   * first to give up the directory.
   */
  @Override
  public void close() {
    List<Cache> ended = List.of();
    catalogLock.lock();
    try {
      closed = true;
      ended = List.copyOf(caches.values());
      try {
        cleanable.clean();
      } finally {
        ended.forEach(Cache::release);
        caches.clear();
      }
    } finally {
      catalogLock.unlock();
      ended.forEach(Cache::closeListeners);
      Messages.flush();
    }
  }

  void checkOpen() {
    if (closed) {
      throw new IllegalStateException("the region is closed");
    }
  }

  private static native long open(byte[] options);

  private static native void free(long region);

  private native long lockTimeout(long region);

  private native long newTransaction(long region);

  private native void sync(long region);

  private native void checkpoint(long region);

  private native void backup(long region, byte[] directory);

  private native void compact(long region);

  private native void verify(long region);

  private native long[] progress(long region, long group);

  private native long[] listGroups(long region);

  private native void forgetGroup(long region, long group);

  private native void advance(long region, long timeMs);

  private native long metric(long region, byte[] name);

  private native long listCaches(long region);

  private native long openCache(long region, byte[] name, byte[] options);

  /**
   * The options of a region. They are checked by {@link #open}, and durations are rounded up to
   * milliseconds. For one thread at a time.
   */
  public static final class Builder {
    private final Map<String, String> options = new LinkedHashMap<>();

    private Builder() {}

    /** Sets the directory, which is created if it is missing. Its name is passed on as UTF-8. */
    public Builder path(Path directory) {
      return option("path", Text.of(directory));
    }

    /** Opens an existing region without changing a byte of it, beside other readers. */
    public Builder readOnly(boolean readOnly) {
      return option("read_only", Boolean.toString(readOnly));
    }

    /** Sets all the memory that the region may use: from 4 MiB, and by default 20% of RAM. */
    public Builder maxSize(long bytes) {
      return option("max_size", Long.toString(bytes));
    }

    /** Sets the memory that is committed at once. */
    public Builder initialSize(long bytes) {
      return option("initial_size", Long.toString(bytes));
    }

    /** Sets the unit of memory and of disk I/O: a power of two from 1 KiB to 16 KiB. */
    public Builder pageSize(int bytes) {
      return option("page_size", Integer.toString(bytes));
    }

    /** Sets how many threads should be able to load and replace pages without meeting. */
    public Builder concurrencyLevel(int threads) {
      return option("concurrency_level", Integer.toString(threads));
    }

    /** Sets what a write survives once it has returned. */
    public Builder walMode(WalMode mode) {
      return option("wal_mode", mode.name().replace('_', '-'));
    }

    /** Sets the length of log at which writers wait for a checkpoint. */
    public Builder walSize(long bytes) {
      return option("wal_size", Long.toString(bytes));
    }

    /** Sets how often the log is synced in {@link WalMode#LOG_ONLY}. */
    public Builder walSyncInterval(Duration interval) {
      return option("wal_sync_interval", Text.of(interval));
    }

    /** Sets the most that is kept of the log that recovery no longer needs. */
    public Builder walArchiveSize(long bytes) {
      return option("wal_archive_size", Long.toString(bytes));
    }

    /** Sets how checkpoints get their pages to the disk. */
    public Builder checkpointMode(CheckpointMode mode) {
      return option("checkpoint_mode", mode.name());
    }

    /** Sets the longest time between checkpoints. */
    public Builder checkpointInterval(Duration interval) {
      return option("checkpoint_interval", Text.of(interval));
    }

    /** Sets the part of the memory that is for copies of pages that change during a checkpoint. */
    public Builder checkpointBufferSize(long bytes) {
      return option("checkpoint_buffer_size", Long.toString(bytes));
    }

    /** Sets how long a write, or a call of a transaction, waits for locked keys. */
    public Builder lockTimeout(Duration timeout) {
      return option("lock_timeout", Text.of(timeout));
    }

    /** Sets what the region does when it is full. It is for regions without a directory. */
    public Builder eviction(Eviction policy) {
      return option("eviction", policy.name().replace('_', '-'));
    }

    /** Sets what stores the region's entries. */
    public Builder engine(Engine engine) {
      return option("engine", engine.name());
    }

    /** Sets any option by the name and text that it has in C, such as "max_size" and "2GiB". */
    public Builder option(String name, String value) {
      options.put(Objects.requireNonNull(name, "name"), Objects.requireNonNull(value, "value"));
      return this;
    }

    /**
     * Opens the region, and recovers it if it was not closed.
     *
     * @throws IllegalArgumentException if an option is unknown or bad
     * @throws PagememException.DirectoryInUse if another region has the directory open
     * @throws UnsatisfiedLinkError if the native library cannot be loaded
     */
    public Region open() {
      NativeLibrary.load();
      return new Region(options);
    }
  }
}
