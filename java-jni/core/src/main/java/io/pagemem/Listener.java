package io.pagemem;

import java.lang.ref.Cleaner;
import java.util.Objects;
import java.util.concurrent.CountDownLatch;
import java.util.function.Consumer;

/**
 * A daemon thread that calls a function for each entry of a cache that is evicted or expires, one
 * at a time and under no lock. It lasts until it is closed, its cache is dropped or its region is
 * closed, whether or not anything else refers to it.
 *
 * <p>The function runs with the context class loader of the thread that added the listener. It may
 * use or close the region, close the listener, and call {@code System.exit}. What it throws goes to
 * the thread's uncaught exception handler, and it is called again for the next entry.
 */
public final class Listener implements AutoCloseable {
  private static final ThreadLocal<Boolean> IS_LISTENER_THREAD = new ThreadLocal<>();

  private final Cache cache;
  private final Consumer<Event<byte[], byte[]>> function;
  private final ClassLoader contextLoader = Thread.currentThread().getContextClassLoader();
  private final Callbacks callbacks = new Callbacks();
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
   * Waits until the function has handled the events in the queue. From the function of any listener
   * it does not wait, and discards them. While the JVM shuts down, it stops waiting if the function
   * has called {@code System.exit}, or spends five seconds on one event. A second close does
   * nothing.
   */
  @Override
  public void close() {
    if (IS_LISTENER_THREAD.get() != null) {
      cleanable.clean();
    } else {
      closeFromAnotherThread();
    }
    cache.listeners.remove(this);
  }

  /** The library's close cannot stop waiting, so a thread that can be left behind calls it. */
  private void closeFromAnotherThread() {
    CountDownLatch closed = new CountDownLatch(1);
    Runnable close =
        () -> {
          try {
            cleanable.clean();
          } finally {
            closed.countDown();
          }
        };
    Threads.daemon("pagemem-close", close).start();
    callbacks.await(closed::await);
  }

  /** The shim calls this by name. */
  private void onEvent(boolean hasExpired, byte[] key, byte[] value) {
    Event.Cause cause = hasExpired ? Event.Cause.EXPIRED : Event.Cause.EVICTED;
    run(() -> function.accept(new Event<>(cause, key, value)));
  }

  /** The shim calls this by name if it cannot deliver an event, as when the heap is full. */
  private void onError(Throwable thrown) {
    Thread thread = Thread.currentThread();
    run(() -> thread.getUncaughtExceptionHandler().uncaughtException(thread, thrown));
  }

  /** Between calls the thread has no class loader, which would keep an abandoned region open. */
  private void run(Runnable callback) {
    IS_LISTENER_THREAD.set(true);
    Thread.currentThread().setContextClassLoader(contextLoader);
    try {
      callbacks.run(callback);
    } finally {
      Thread.currentThread().setContextClassLoader(null);
    }
  }

  private static native void free(long listener);

  private native long open(long cacheHandle, long queueBytes);

  private native long lost(long listener);
}
