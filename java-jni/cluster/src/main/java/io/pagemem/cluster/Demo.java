package io.pagemem.cluster;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.io.PrintStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.TimeUnit;
import java.util.stream.IntStream;
import org.apache.commons.io.FileUtils;

/** Three local nodes, of which one is killed and comes back. */
record Demo(LocalCluster cluster, ClusterClient cache, ClusterAdmin admin, PrintStream out) {
  private static final int KEYS = 100;
  private static final Duration TIMEOUT = Duration.ofMinutes(1);

  /** Its directory is deleted if all goes well, and otherwise has the nodes' output. */
  static void run(PrintStream out) throws IOException {
    Path directory = Files.createTempDirectory("pagemem-demo");
    out.println("Starting three nodes in " + directory);
    String settings = "groups = 3\nmemory = 64MiB\n";
    try (LocalCluster cluster = new LocalCluster(directory, LocalCluster.LIGHT_JVM, settings);
        ClusterClient cache = ClusterClient.connect(cluster.seeds(), TIMEOUT);
        ClusterAdmin admin = ClusterAdmin.connect(cluster.seeds(), TIMEOUT)) {
      new Demo(cluster, cache, admin, out).show();
    }
    FileUtils.deleteDirectory(directory.toFile());
  }

  private void show() {
    out.println("Writing " + KEYS + " keys");
    IntStream.range(0, KEYS).forEach(this::put);
    Main.printStatus(admin, out);

    String leader = admin.status().stream().filter(it -> it.role() == ReplicaStatus.Role.LEADER)
        .map(ReplicaStatus::node).findFirst().orElse(cluster.founders.get(0));
    out.println("Killing " + leader + ", and writing " + KEYS + " more");
    cluster.kill(List.of(leader));
    long start = System.nanoTime();
    IntStream.range(KEYS, 2 * KEYS).forEach(this::put);
    out.println("That took " + TimeUnit.NANOSECONDS.toMillis(System.nanoTime() - start) + " ms");
    for (int number = 0; number < 2 * KEYS; number++) {
      if (!Arrays.equals(cache.get(bytes("key", number)), bytes("value", number))) {
        throw new IllegalStateException("key " + number + " has lost its value");
      }
    }
    out.println("All " + 2 * KEYS + " keys have their values");

    out.println("Starting " + leader + " again");
    cluster.start(leader);
    long deadline = System.nanoTime() + TIMEOUT.toNanos();
    while (admin.status().stream().mapToLong(ReplicaStatus::entries).sum() < 3 * 2 * KEYS) {
      if (System.nanoTime() - deadline > 0) {
        throw new IllegalStateException(leader + " has not caught up");
      }
      Threads.sleep(200);
    }
    Main.printDigests(admin, out);
  }

  private void put(int number) {
    cache.put(bytes("key", number), bytes("value", number));
  }

  private static byte[] bytes(String word, int number) {
    return (word + " " + number).getBytes(UTF_8);
  }
}
