package io.pagemem.jraft;

import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.storage.LogStorage;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Random;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import org.apache.commons.io.FileUtils;

/** Appends beside RocksDBLogStorage, with a thread for each group as in JRaft. */
public final class LogStorageBenchmark {
  private static final int ENTRY_BYTES = 256;
  private static final int ROUNDS = 3;
  private static final long RUN_NANOS = 1_500_000_000L;

  private record Shape(int groups, boolean sync, int batch) {}

  private LogStorageBenchmark() {}

  /** Prints a table of entries a second. Its files go in the working directory. */
  public static void main(String[] arguments) throws Exception {
    measure(new Shape(1, false, 32), true);
    measure(new Shape(1, false, 32), false);
    System.out.println("| groups | synced | entries a call | pagemem | RocksDB | ratio |");
    for (int groups : new int[] {1, 64}) {
      for (boolean sync : new boolean[] {true, false}) {
        compare(new Shape(groups, sync, 1));
        compare(new Shape(groups, sync, 32));
      }
    }
  }

  private static void compare(Shape shape) throws Exception {
    double[] ours = new double[ROUNDS];
    double[] theirs = new double[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
      ours[round] = measure(shape, true);
      theirs[round] = measure(shape, false);
    }
    System.out.printf("| %d | %s | %d | %,.0f | %,.0f | %.1f |%n",
        shape.groups, shape.sync ? "yes" : "no", shape.batch,
        median(ours), median(theirs), median(ours) / median(theirs));
  }

  private static double measure(Shape shape, boolean isOurs)
      throws IOException, InterruptedException, ExecutionException {
    Path directory = Files.createTempDirectory(Path.of(""), "logs");
    List<LogStorage> logs = new ArrayList<>();
    ExecutorService threads = Executors.newFixedThreadPool(shape.groups);
    try {
      for (int i = 0; i < shape.groups; i++) {
        logs.add(isOurs
            ? Logs.pagemem(directory, shape.sync)
            : Logs.rocksDb(directory.resolve("group" + i), shape.sync));
        Logs.init(logs.get(i), "group" + i);
      }
      long start = System.nanoTime();
      List<Callable<Long>> work = new ArrayList<>();
      logs.forEach(log -> work.add(() -> append(log, shape.batch, start + RUN_NANOS)));
      long entries = 0;
      for (Future<Long> count : threads.invokeAll(work)) {
        entries += count.get();
      }
      return entries * 1e9 / (System.nanoTime() - start);
    } finally {
      threads.shutdown();
      logs.forEach(LogStorage::shutdown);
      FileUtils.deleteDirectory(directory.toFile());
    }
  }

  private static long append(LogStorage log, int batch, long end) {
    byte[][] payloads = new byte[256][ENTRY_BYTES];
    Random random = new Random(1);
    Arrays.stream(payloads).forEach(random::nextBytes);
    List<LogEntry> entries = new ArrayList<>();
    long index = 0;
    while (System.nanoTime() < end) {
      entries.clear();
      for (int i = 0; i < batch; i++) {
        entries.add(Logs.data(++index, 1, payloads[(int) index % payloads.length]));
      }
      if (log.appendEntries(entries) != batch) {
        throw new IllegalStateException("an append failed");
      }
    }
    if (log.getLastLogIndex() != index) {
      throw new IllegalStateException("entries are missing");
    }
    return index;
  }

  private static double median(double[] figures) {
    return Arrays.stream(figures).sorted().toArray()[figures.length / 2];
  }
}
