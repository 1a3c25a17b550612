package io.pagemem;

import java.lang.ref.Cleaner;
import java.util.Objects;
import java.util.function.Consumer;

/**
 * A daemon thread that calls a function for each entry of a cache that is evicted or expires, one
 * at a time and under no lock. It lasts until it is closed, its cache is dropped or its region is
 * closed, whether or not anything else refers to it.
 *
 * <p>The function may use or close the region, and close the listener. What it throws goes to the
 * thread's uncaught exception handler, and it is called again for the next entry.
 */
public final class Listener implements AutoCloseable {
  private final Cache cache;
  private final Consumer<Event<byte[], byte[]>> function;
  private final long handle;
  private final Cleaner.Cleanable cleanable;

  Listener(Cache cache, long queueBytes, Consumer<Event<byte[], byte[]>> function) {
    if (queueBytes < 0) {
      throw new IllegalArgumentException("a queue cannot have " + queueBytes + " bytes");
    }
    this.cache = cache;
    this.function = Objects.requireNonNull(function, "function");
    handle = open(cache.handle, queueBytes);
    cleanable = Handles.own(this, handle, Listener::free);
  }

  /** Returns the number of events that did not fit the queue. */
  public long lost() {
    cache.checkOpen();
    return lost(handle);
  }

  /**
   * Waits until the function has heard what is in the queue. From the function of any listener it
   * does not wait, and forgets the queue. A second close does nothing.
   */
  @Override
  public void close() {
    cleanable.clean();
    cache.listeners.remove(this);
  }

  /** The shim calls this by name. */
  private void hear(boolean hasExpired, byte[] key, byte[] value) {
    Event.Cause cause = hasExpired ? Event.Cause.EXPIRED : Event.Cause.EVICTED;
    function.accept(new Event<>(cause, key, value));
  }

  /** The shim calls this by name. */
  private void report(Throwable thrown) {
    Thread thread = Thread.currentThread();
    thread.getUncaughtExceptionHandler().uncaughtException(thread, thrown);
  }

  private static native void free(long listener);

  private native long open(long cacheHandle, long queueBytes);

  private native long lost(long listener);
}
