package io.pagemem;

import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.lang.reflect.Method;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import java.util.SplittableRandom;
import java.util.concurrent.Callable;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.function.BooleanSupplier;
import org.junit.jupiter.api.function.Executable;

final class Fixtures {
  static final CacheOptions SORTED = CacheOptions.defaults().order(Order.KEY);

  private Fixtures() {}

  static Region inMemory() {
    return Region.builder().maxSize(64L << 20).open();
  }

  static byte[] bytes(String text) {
    return text.getBytes(StandardCharsets.UTF_8);
  }

  static String text(byte[] bytes) {
    return bytes == null ? null : new String(bytes, StandardCharsets.UTF_8);
  }

  /** Returns a key that sorts by its number. */
  static byte[] numbered(int number) {
    return ByteBuffer.allocate(Integer.BYTES).putInt(number).array();
  }

  /** Returns bytes that follow from the seed. */
  static byte[] pattern(int seed, int length) {
    byte[] bytes = new byte[length];
    new SplittableRandom(seed).nextBytes(bytes);
    return bytes;
  }

  static <T extends Throwable> T assertRefused(Class<T> type, String words, Executable call) {
    T thrown = assertThrows(type, call);
    assertTrue(thrown.getMessage().contains(words), thrown.getMessage());
    return thrown;
  }

  /** Starts the threads together, gives each its number, and passes on what they throw. */
  static void inParallel(int threads, Worker worker) throws Exception {
    ExecutorService pool = Executors.newFixedThreadPool(threads);
    try {
      CyclicBarrier start = new CyclicBarrier(threads);
      List<Callable<Void>> tasks = new ArrayList<>();
      for (int i = 0; i < threads; i++) {
        int number = i;
        tasks.add(
            () -> {
              start.await();
              worker.run(number);
              return null;
            });
      }
      for (Future<Void> result : pool.invokeAll(tasks)) {
        result.get();
      }
    } finally {
      pool.shutdown();
    }
  }

  /** Needs Java 21. */
  static ExecutorService virtualThreads() throws ReflectiveOperationException {
    Method factory = Executors.class.getMethod("newVirtualThreadPerTaskExecutor");
    return (ExecutorService) factory.invoke(null);
  }

  static void collectUntil(BooleanSupplier done) throws InterruptedException {
    for (int collections = 0; !done.getAsBoolean(); collections++) {
      assertTrue(collections < 500, "no garbage collection brings it about");
      System.gc();
      Thread.sleep(20);
    }
  }

  interface Worker {
    void run(int number) throws Exception;
  }
}
