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
  private static final Duration PAUSE = Duration.ofMillis(250);

  /** By their numbers in pagemem.h, from 1. */
  private static final Level[] LEVELS = {Level.ERROR, Level.WARNING, Level.INFO, Level.DEBUG};

  /** Keeps the messages in order. */
  private static final Lock PASSING_ON = new ReentrantLock();

  private static int holders;
  private static volatile Thread courier;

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
      courier = new Thread(null, Messages::run, "pagemem-messages", 0, false);
      courier.setDaemon(true);
      courier.setContextClassLoader(null);
      courier.start();
    }
    holders++;
  }

  static synchronized void release() {
    if (--holders == 0) {
      Thread ended = courier;
      courier = null;
      LockSupport.unpark(ended);
    }
  }

  private static void run() {
    do {
      LockSupport.parkNanos(PAUSE.toNanos());
      Thread.interrupted();
      flush();
    } while (courier == Thread.currentThread());
    flush();
  }

  /** Passes on what is waiting. The caller holds no lock that a logger might need. */
  static void flush() {
    PASSING_ON.lock();
    try {
      for (byte[] message = take(); message != null; message = take()) {
        String text = new String(message, 1, message.length - 1, StandardCharsets.UTF_8);
        log(LEVELS[message[0] - 1], text);
      }
    } finally {
      PASSING_ON.unlock();
    }
  }

  private static void log(Level level, String text) {
    try {
      LOGGER.log(level, text);
    } catch (RuntimeException thrown) {
      Thread thread = Thread.currentThread();
      thread.getUncaughtExceptionHandler().uncaughtException(thread, thrown);
    }
  }

  private static native void listen(boolean withDebug);

  private static native byte[] take();
}
