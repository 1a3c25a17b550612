package io.pagemem.jraft;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNotNull;

import com.alipay.sofa.jraft.entity.EnumOutter.EntryType;
import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.storage.LogStorage;
import com.alipay.sofa.jraft.util.ThreadPoolsFactory;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Random;
import java.util.concurrent.SynchronousQueue;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.TimeUnit;
import java.util.function.Function;
import java.util.stream.LongStream;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.MethodSource;

/**
 * Random calls on groups of one store, and on a RocksDBLogStorage each, get the same answers.
 *
 * <p>Left out are calls that JRaft never makes, and whose outcome in RocksDB is an accident: an
 * append below the first index or over a configuration, and a truncation of a backward range.
 */
class DifferentialTest {
  private static final int GROUPS = 2;
  private static final int CALLS = 600;

  static LongStream seeds() {
    return LongStream.range(0, Long.getLong("seeds", 3));
  }

  @ParameterizedTest
  @MethodSource("seeds")
  void randomCallsGetTheAnswersOfRocksDb(long seed, @TempDir Path directory) {
    Random random = new Random(seed);
    List<Pair> pairs = new ArrayList<>();
    try {
      for (int i = 0; i < GROUPS; i++) {
        pairs.add(new Pair(directory, "seed-" + seed + "-group-" + i, random));
      }
      for (int i = 0; i < CALLS; i++) {
        pairs.get(random.nextInt(GROUPS)).step();
      }
      pairs.forEach(Pair::stop);
      pairs.forEach(Pair::start);
      pairs.forEach(Pair::compareEntries);
    } finally {
      pairs.forEach(Pair::stop);
    }
  }

  /** RocksDBLogStorage truncates in the background. Here that ends before the call returns. */
  private static final class SameThread extends ThreadPoolExecutor {
    SameThread() {
      super(0, 1, 0, TimeUnit.SECONDS, new SynchronousQueue<>());
    }

    @Override
    public void execute(Runnable task) {
      task.run();
    }
  }

  private static final class Pair {
    private final String id;
    private final Random random;
    private final LogStorage theirs;
    private final LogStorage ours;
    private boolean isRunning;

    /** No append goes below it. Asking for the first index instead would fix that. */
    private long floor;

    Pair(Path directory, String id, Random random) {
      this.id = id;
      this.random = random;
      ThreadPoolsFactory.registerThreadPool(id, new SameThread());
      theirs = Logs.rocksDb(directory.resolve(id), false);
      ours = Logs.pagemem(directory.resolve("shared"), false);
      start();
    }

    void start() {
      assertNotNull(both("init", it -> Logs.init(it, id)));
      isRunning = true;
    }

    void stop() {
      if (isRunning) {
        isRunning = false;
        theirs.shutdown();
        ours.shutdown();
      }
    }

    void step() {
      long last = both("the last index", LogStorage::getLastLogIndex);
      int choice = random.nextInt(100);
      if (choice < 45) {
        append(Math.max(floor, last == 0 ? random.nextInt(2) : last + 1));
      } else if (choice < 52) {
        overwrite(near(last));
      } else if (choice < 62) {
        floor = both("the first index", LogStorage::getFirstLogIndex);
        floor = last == 0 ? Math.max(floor, 1) : floor;
      } else if (choice < 71) {
        long kept = Math.max(near(last), both("the first index", LogStorage::getFirstLogIndex));
        both("truncatePrefix " + kept, it -> it.truncatePrefix(kept));
        floor = kept;
      } else if (choice < 80) {
        long kept = Math.min(near(last), last);
        both("truncateSuffix " + kept, it -> it.truncateSuffix(kept));
      } else if (choice < 83) {
        floor = 1 + near(last);
        both("reset " + floor, it -> it.reset(floor));
        // RocksDB's reset leaves one entry, and ours none.
        theirs.truncatePrefix(floor);
        theirs.truncateSuffix(floor - 1);
      } else if (choice < 86) {
        stop();
        start();
      } else {
        compareEntries();
      }
    }

    @SuppressWarnings("deprecation")
    void compareEntries() {
      long end = Math.max(floor, both("the last index", LogStorage::getLastLogIndex)) + 2;
      LongStream.range(0, end).forEach(index -> {
        both("entry " + index, it -> it.getEntry(index));
        both("the term of " + index, it -> it.getTerm(index));
      });
    }

    private void append(long from) {
      List<LogEntry> entries = new ArrayList<>();
      long index = from;
      for (int left = random.nextInt(6); left > 0; left--) {
        entries.add(entry(index));
        index += random.nextInt(10) == 0 ? 3 : 1;
      }
      both("appendEntries from " + from, it -> it.appendEntries(entries));
    }

    private void overwrite(long index) {
      LogEntry old = both("entry " + index, it -> it.getEntry(index));
      if (index >= floor && (old == null || old.getType() != EntryType.ENTRY_TYPE_CONFIGURATION)) {
        LogEntry entry = entry(index);
        both("appendEntry " + index, it -> it.appendEntry(entry));
      }
    }

    private LogEntry entry(long index) {
      long term = 1 + random.nextInt(1000);
      if (random.nextInt(5) == 0) {
        return Logs.configuration(index, term, random.nextBoolean());
      }
      byte[] data = new byte[random.nextInt(20) == 0 ? 20_000 : random.nextInt(40)];
      random.nextBytes(data);
      return Logs.data(index, term, data);
    }

    private long near(long last) {
      return Math.max(0, Math.max(floor, last) + 3 - random.nextInt(16));
    }

    private <T> T both(String call, Function<LogStorage, T> ask) {
      T expected = ask.apply(theirs);
      assertEquals(expected, ask.apply(ours), () -> id + ": " + call);
      return expected;
    }
  }
}
