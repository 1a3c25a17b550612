package io.pagemem;

import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.Executor;
import java.util.function.Supplier;

/** The wrapper's own threads. */
final class Threads {
  private Threads() {}

  /** Returns a daemon thread that inherits no class loader and no thread-local value. */
  static Thread daemon(String name, Runnable task) {
    Thread thread = new Thread(null, task, name, 0, false);
    thread.setDaemon(true);
    thread.setContextClassLoader(null);
    return thread;
  }

  /** Returns an executor that starts a thread for each task. */
  static Executor dedicated(String name) {
    return task -> daemon(name, task).start();
  }

  /**
   * Runs a task on the executor, and returns its result or throws its exception. It neither heeds
   * nor clears an interrupt.
   */
  static <T> T call(Executor executor, Supplier<T> task) {
    try {
      return CompletableFuture.supplyAsync(task, executor).join();
    } catch (CompletionException failed) {
      if (failed.getCause() instanceof Error error) {
        throw error;
      }
      throw (RuntimeException) failed.getCause();
    }
  }
}
