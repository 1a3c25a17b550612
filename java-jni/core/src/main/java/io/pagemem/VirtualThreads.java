package io.pagemem;

import java.lang.reflect.Method;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.function.Supplier;

/**
 * Keeps virtual threads from waiting for a key inside a native call. Enough of those would take
 * every carrier, and leave none for the virtual thread that is to unlock the key.
 */
final class VirtualThreads {
  private static final Method IS_VIRTUAL = findIsVirtual();

  private VirtualThreads() {}

  /**
   * Returns the result of {@code waiting}. A virtual thread tries {@code atOnce} in its place, and
   * if the key is locked has a platform thread do the waiting, as locks belong to no thread.
   */
  static <T> T whenLocked(Supplier<T> atOnce, Supplier<T> waiting) {
    if (!isVirtual(Thread.currentThread())) {
      return waiting.get();
    }
    try {
      return atOnce.get();
    } catch (PagememException.LockTimeout locked) {
      return onPlatformThread(waiting);
    }
  }

  private static <T> T onPlatformThread(Supplier<T> call) {
    try {
      // Unlike get, join neither heeds nor clears an interrupt.
      return CompletableFuture.supplyAsync(call, task -> new Thread(task, "pagemem-wait").start())
          .join();
    } catch (CompletionException failed) {
      if (failed.getCause() instanceof Error error) {
        throw error;
      }
      throw (RuntimeException) failed.getCause();
    }
  }

  private static boolean isVirtual(Thread thread) {
    try {
      return IS_VIRTUAL != null && (boolean) IS_VIRTUAL.invoke(thread);
    } catch (ReflectiveOperationException impossible) {
      throw new AssertionError(impossible);
    }
  }

  private static Method findIsVirtual() {
    try {
      return Thread.class.getMethod("isVirtual");
    } catch (NoSuchMethodException beforeJava19) {
      return null;
    }
  }
}
