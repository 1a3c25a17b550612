package io.pagemem;

import java.lang.System.Logger;
import java.lang.System.Logger.Level;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.LockSupport;
import java.util.concurrent.locks.ReentrantLock;
import java.util.function.LongSupplier;

/**
 * Takes the library's messages to the {@link System.Logger} named {@code io.pagemem}. A thread does
 * that for as long as a region or a Raft log is open, and no longer, so that it keeps no class
 * loader alive.
 */
final class Messages {
  private static final Logger LOGGER = System.getLogger("io.pagemem");
  private static final Duration FLUSH_INTERVAL = Duration.ofMillis(250);

  /** By their numbers in pagemem.h, from 1. */
  private static final Level[] LEVELS = {Level.ERROR, Level.WARNING, Level.INFO, Level.DEBUG};

  /** Keeps the messages in order. */
  private static final Lock FLUSH_LOCK = new ReentrantLock();

  private static final Callbacks HANDLERS = new Callbacks();

  private static int holders;
  private static volatile Thread flusher;

  private Messages() {}

  /** Returns the handle that {@code open} makes. Its owner calls {@link #release} at its end. */
  static long during(LongSupplier open) {
    hold();
    try {
      return open.getAsLong();
    } catch (RuntimeException | Error refused) {
      release();
      throw refused;
    } finally {
      flush();
    }
  }

  private static synchronized void hold() {
    listen(LOGGER.isLoggable(Level.DEBUG));
    if (holders == 0) {
      flusher = Threads.daemon("pagemem-messages", Messages::run);
      flusher.start();
    }
    holders++;
  }

  static synchronized void release() {
    if (--holders == 0) {
      Thread ended = flusher;
      flusher = null;
      LockSupport.unpark(ended);
    }
  }

  private static void run() {
    do {
      LockSupport.parkNanos(FLUSH_INTERVAL.toNanos());
      Thread.interrupted();
      flush();
    } while (flusher == Thread.currentThread());
    flush();
  }

  /** Logs the queued messages. The caller holds no lock that a logger might need. */
  static void flush() {
    if (!HANDLERS.await(FLUSH_LOCK::tryLock)) {
      return;
    }
    try {
      for (byte[] message = take(); message != null; message = take()) {
        String text = new String(message, 1, message.length - 1, StandardCharsets.UTF_8);
        Level level = LEVELS[message[0] - 1];
        HANDLERS.run(() -> LOGGER.log(level, text));
      }
    } finally {
      FLUSH_LOCK.unlock();
    }
  }

  private static native void listen(boolean withDebug);

  private static native byte[] take();
}
