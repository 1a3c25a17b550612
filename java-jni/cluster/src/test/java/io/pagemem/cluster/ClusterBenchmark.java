package io.pagemem.cluster;

import static io.pagemem.cluster.Fixtures.TIMEOUT;
import static io.pagemem.cluster.Fixtures.bytes;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;
import java.util.stream.IntStream;
import java.util.stream.LongStream;
import org.apache.commons.io.FileUtils;

/** Three nodes on 127.0.0.1 with the default timeouts: rates, failover and a group's cost. */
public final class ClusterBenchmark {
  private static final int KEYS = 10_000;
  private static final byte[] VALUE = new byte[100];
  private static final List<String> JVM = List.of("-Xmx512m", "-XX:+UseSerialGC");

  // Four JVMs compile on the cores that they are measured on.
  private static final int WARM_UP_SECONDS = 75;
  private static final int SETTLE_SECONDS = 25;

  private static final int RUN_SECONDS = 5;
  private static final int FAILOVERS = 5;

  private final LocalCluster cluster;
  private final ClusterClient cache;
  private final ClusterAdmin admin;
  private final ExecutorService threads = Threads.upTo(Integer.MAX_VALUE, "client");

  private ClusterBenchmark(LocalCluster cluster, ClusterClient cache, ClusterAdmin admin) {
    this.cluster = cluster;
    this.cache = cache;
    this.admin = admin;
  }

  /** Prints its figures, or only "rates" or "footprint". Its files go in the working directory. */
  public static void main(String[] arguments) throws IOException {
    Main.quietenLibraries("off");
    List<String> parts = List.of(arguments);
    if (parts.isEmpty() || parts.contains("rates")) {
      with(3, benchmark -> {
        benchmark.rates();
        benchmark.failover();
      });
    }
    if (parts.isEmpty() || parts.contains("footprint")) {
      with(3, ClusterBenchmark::footprint);
      with(60, ClusterBenchmark::footprint);
    }
  }

  private static void with(int groups, Consumer<ClusterBenchmark> measure) throws IOException {
    Path directory = Files.createTempDirectory(Path.of("").toAbsolutePath(), "nodes");
    String settings = "memory = 256MiB\ngroups = " + groups;
    try (LocalCluster cluster = new LocalCluster(directory, JVM, settings);
        ClusterClient cache = ClusterClient.connect(cluster.seeds(), TIMEOUT);
        ClusterAdmin admin = ClusterAdmin.connect(cluster.seeds(), TIMEOUT)) {
      admin.spread(cluster.seeds());
      measure.accept(new ClusterBenchmark(cluster, cache, admin));
    } finally {
      FileUtils.deleteDirectory(directory.toFile());
    }
  }

  private void footprint() {
    IntStream.range(0, 1000).forEach(key -> cache.put(key(key), VALUE));
    Threads.sleep(TimeUnit.SECONDS.toMillis(SETTLE_SECONDS));
    ProcessHandle node = cluster.processOf(cluster.founders.get(0)).toHandle();
    long before = node.info().totalCpuDuration().orElseThrow().toMillis();
    Threads.sleep(TimeUnit.SECONDS.toMillis(RUN_SECONDS));
    long busyMs = node.info().totalCpuDuration().orElseThrow().toMillis() - before;
    try {
      List<String> figures = Files.readAllLines(Path.of("/proc/" + node.pid() + "/status")).stream()
          .filter(line -> line.matches("(Threads|VmRSS):.*"))
          .map(line -> line.replaceAll("\\s+", " ")).toList();
      System.out.printf("An idle node with %d groups: %s, %d%% of a core%n",
          admin.groups(), figures, busyMs / (10 * RUN_SECONDS));
    } catch (IOException failure) {
      throw new IllegalStateException(failure);
    }
  }

  private void rates() {
    Consumer<byte[]> put = key -> cache.put(key, VALUE);
    Consumer<byte[]> get = cache::get;
    latencies(64, WARM_UP_SECONDS, put.andThen(get));
    System.out.println("| call | threads | a second | median, ms | 99%, ms |");
    for (int count : new int[] {1, 64, 256}) {
      print("put", count, latencies(count, RUN_SECONDS, put));
      print("get", count, latencies(count, RUN_SECONDS, get));
    }
  }

  /** From SIGKILL of a group's leader to the answer of a put that is sent then. */
  private void failover() {
    byte[] key = key(0);
    int group = cache.groupOf(key);
    List<Long> timesMs = new ArrayList<>();
    while (timesMs.size() < FAILOVERS) {
      cache.put(key, VALUE);
      String leader = Fixtures.leaderOf(admin, group);
      long start = System.nanoTime();
      cluster.kill(List.of(leader));
      cache.put(key, VALUE);
      timesMs.add(TimeUnit.NANOSECONDS.toMillis(System.nanoTime() - start));
      long applied = Fixtures.awaitReplica(admin, it -> it.group() == group).applied();
      cluster.start(leader);
      Fixtures.awaitReplica(
          admin, it -> it.group() == group && it.node().equals(leader) && it.applied() >= applied);
    }
    System.out.println("Failover, ms: " + timesMs.stream().sorted().toList());
  }

  /** Returns the sorted nanoseconds of all calls. */
  private long[] latencies(int count, int seconds, Consumer<byte[]> call) {
    long end = System.nanoTime() + TimeUnit.SECONDS.toNanos(seconds);
    return IntStream.range(0, count)
        .mapToObj(thread -> CompletableFuture.supplyAsync(() -> repeat(call, end), threads))
        .toList().stream().flatMapToLong(CompletableFuture::join).sorted().toArray();
  }

  private static LongStream repeat(Consumer<byte[]> call, long end) {
    LongStream.Builder nanos = LongStream.builder();
    for (long start = System.nanoTime(); start - end < 0; start = System.nanoTime()) {
      call.accept(key(ThreadLocalRandom.current().nextInt(KEYS)));
      nanos.add(System.nanoTime() - start);
    }
    return nanos.build();
  }

  private static void print(String call, int count, long[] nanos) {
    System.out.printf("| %s | %d | %,d | %.2f | %.2f |%n", call, count, nanos.length / RUN_SECONDS,
        nanos[nanos.length / 2] / 1e6, nanos[nanos.length * 99 / 100] / 1e6);
  }

  private static byte[] key(int number) {
    return bytes(Long.toString(1_000_000_000_000_000L + number));
  }
}
