package io.pagemem.cluster;

import com.alipay.sofa.jraft.util.NamedThreadFactory;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.SynchronousQueue;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.TimeUnit;

/** Named daemon threads, and waiting without a checked exception. */
final class Threads {
  private Threads() {}

  /** A pool for tasks that block. It has no queue, and rejects a task when all are busy. */
  static ExecutorService upTo(int count, String name) {
    return new ThreadPoolExecutor(
        0, count, 1, TimeUnit.MINUTES, new SynchronousQueue<>(), named(name));
  }

  /** Runs tasks in their order, on a thread that ends when there are none. */
  static ExecutorService onDemand(String name) {
    return new ThreadPoolExecutor(
        0, 1, 1, TimeUnit.SECONDS, new LinkedBlockingQueue<>(), named(name));
  }

  static ScheduledExecutorService single(String name) {
    return Executors.newSingleThreadScheduledExecutor(named(name));
  }

  /** Interrupts the pool's tasks, and waits for them. */
  static void stop(ExecutorService pool) {
    pool.shutdownNow();
    await(() -> pool.awaitTermination(1, TimeUnit.MINUTES));
  }

  static void sleep(long timeMs) {
    await(() -> Thread.sleep(timeMs));
  }

  static void await(Wait wait) {
    try {
      wait.run();
    } catch (InterruptedException interrupt) {
      throw ClusterException.interrupted();
    }
  }

  private static NamedThreadFactory named(String name) {
    return new NamedThreadFactory("pagemem-" + name + "-", true);
  }

  interface Wait {
    void run() throws InterruptedException;
  }
}
