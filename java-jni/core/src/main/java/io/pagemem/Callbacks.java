package io.pagemem;

import java.time.Duration;
import java.util.Arrays;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicReference;

/**
 * The calls of one piece of the application's code, such as a listener's function, that a close has
 * to wait for. They run one at a time.
 *
 * <p>{@code System.exit} never returns, and waits for the shutdown hooks. A hook that waited for a
 * callback that is in it, or that needs a thread which is, would keep the JVM from ending.
 */
final class Callbacks {
  private static final Duration POLL_INTERVAL = Duration.ofMillis(50);

  /** How long a close waits for one call while the JVM shuts down. */
  private static final Duration SHUTDOWN_TIMEOUT = Duration.ofSeconds(5);

  /** Null between calls. */
  private final AtomicReference<Call> running = new AtomicReference<>();

  /** Runs a callback. What it throws goes to the thread's uncaught exception handler. */
  void run(Runnable callback) {
    Thread thread = Thread.currentThread();
    Call outer = running.getAndSet(new Call(thread));
    try {
      callback.run();
    } catch (Throwable thrown) {
      thread.getUncaughtExceptionHandler().uncaughtException(thread, thrown);
    } finally {
      running.set(outer);
    }
  }

  /**
   * Repeats a wait that depends on the callbacks until it succeeds, and returns true. Returns false
   * if a callback holds up the JVM's shutdown. It neither heeds nor clears an interrupt.
   */
  boolean await(TimedWait wait) {
    boolean interrupted = false;
    try {
      while (true) {
        try {
          if (wait.succeedsWithin(POLL_INTERVAL.toNanos(), TimeUnit.NANOSECONDS)) {
            return true;
          }
          Call call = running.get();
          if (call != null && isShuttingDown() && call.isStuck()) {
            return false;
          }
        } catch (InterruptedException deferred) {
          interrupted = true;
        }
      }
    } finally {
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  /** The JVM tells of its shutdown only by refusing to change the hooks. */
  private static boolean isShuttingDown() {
    try {
      Runtime.getRuntime().removeShutdownHook(new Thread("no hook"));
      return false;
    } catch (IllegalStateException shuttingDown) {
      return true;
    }
  }

  interface TimedWait {
    boolean succeedsWithin(long timeout, TimeUnit unit) throws InterruptedException;
  }

  private static final class Call {
    private final Thread thread;

    /** When a close first found this call under way during the shutdown. */
    private Long awaitedSince;

    Call(Thread thread) {
      this.thread = thread;
    }

    synchronized boolean isStuck() {
      if (awaitedSince == null) {
        awaitedSince = System.nanoTime();
      }
      return System.nanoTime() - awaitedSince > SHUTDOWN_TIMEOUT.toNanos()
          || Arrays.stream(thread.getStackTrace()).anyMatch(Call::isExit);
    }

    private static boolean isExit(StackTraceElement frame) {
      return frame.getClassName().equals(Runtime.class.getName())
          && frame.getMethodName().equals("exit");
    }
  }
}
