package io.pagemem.cluster;

import static io.pagemem.cluster.Fixtures.TIMEOUT;
import static io.pagemem.cluster.Fixtures.await;
import static io.pagemem.cluster.Fixtures.bytes;
import static io.pagemem.cluster.Fixtures.check;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.List;
import java.util.Random;
import java.util.function.ToLongFunction;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.apache.commons.io.FileUtils;

/** Real nodes on 127.0.0.1 that are killed, paused, emptied and added under a {@link Workload}. */
public final class FaultRun {
  private static final int GROUPS = 3;
  private static final int REPLICAS = 3;
  private static final int BALLAST_VALUE_BYTES = 64 << 10;

  /** With 400 MiB of ballast, a group is larger than a node's heap and region together. */
  private static final List<String> JVM = List.of(
      "-Xmx96m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:+ExitOnOutOfMemoryError");

  private static final String SETTINGS = """
      groups = %d
      partitions = 2
      memory = 32MiB
      election_timeout_ms = %d
      snapshot_interval_ms = 500
      """.formatted(GROUPS, Fixtures.ELECTION_TIMEOUT_MS);

  private final LocalCluster cluster;
  private final ClusterAdmin admin;
  private final Workload workload;
  private final Random random;
  private final long start = System.nanoTime();

  private FaultRun(LocalCluster cluster, ClusterAdmin admin, Workload workload, long seed) {
    this.cluster = cluster;
    this.admin = admin;
    this.workload = workload;
    random = new Random(seed);
  }

  /**
   * Takes the number of rounds, the MiB of entries to write first, and a seed. A failure leaves the
   * nodes' files and output in the working directory.
   */
  public static void main(String[] arguments) throws IOException, InterruptedException {
    Main.quietenLibraries("off");
    int rounds = Integer.parseInt(arguments[0]);
    int ballast = (int) ((Long.parseLong(arguments[1]) << 20) / BALLAST_VALUE_BYTES);
    long seed = Long.parseLong(arguments[2]);
    Path directory = Files.createTempDirectory(Path.of("").toAbsolutePath(), "nodes");
    System.out.println("The nodes are in " + directory);
    try (LocalCluster cluster = new LocalCluster(directory, JVM, SETTINGS);
        ClusterClient cache = ClusterClient.connect(cluster.seeds(), TIMEOUT);
        ClusterAdmin admin = ClusterAdmin.connect(cluster.seeds(), TIMEOUT)) {
      IntStream.range(0, ballast).forEach(key -> cache.put(bytes("ballast " + key), ballast(key)));
      FaultRun run = new FaultRun(cluster, admin, new Workload(cache, seed), seed);
      String fourth = null;
      for (int round = 0; round < rounds; round++) {
        fourth = run.round(fourth);
      }
      run.say(run.workload.finish());
      for (int key = 0; key < ballast; key++) {
        check(Arrays.equals(ballast(key), cache.get(bytes("ballast " + key))), "ballast is kept");
      }
      run.compareDigests();
    }
    FileUtils.deleteDirectory(directory.toFile());
  }

  /** Takes the node that the last round has added, and returns the one that this round adds. */
  private String round(String fourth) throws IOException, InterruptedException {
    awaitConvergence();
    if (fourth != null) {
      retire(fourth);
      killDuringFill();
    }
    killLeader();
    pauseLeader();
    killAll();
    emptyOne();
    return addFourth();
  }

  /** It stays away until the log has left it behind. */
  private void killLeader() {
    int group = random.nextInt(GROUPS);
    String leader = leaderOf(group);
    say("Killing the leader " + leader);
    long fills = replica(group, leader).fills();
    cluster.kill(List.of(leader));
    workload.awaitProgress();
    // JRaft truncates through the snapshot before the last, and that only after the checkpoint.
    for (int snapshot = 0; snapshot < 3; snapshot++) {
      long applied = least(group, ReplicaStatus::applied);
      await("snapshots and checkpoints are taken", () ->
          least(group, this::lastSnapshot) > applied
              && least(group, ReplicaStatus::durable) > applied);
    }
    cluster.start(leader);
    awaitConvergence();
    check(replica(group, leader).fills() > fills, "a node that is far behind is filled");
  }

  private void pauseLeader() throws IOException, InterruptedException {
    String leader = leaderOf(random.nextInt(GROUPS));
    say("Pausing the leader " + leader);
    signal("STOP", leader);
    workload.awaitProgress();
    signal("CONT", leader);
    awaitConvergence();
  }

  private void killAll() {
    say("Killing all three");
    cluster.kill(cluster.founders);
    cluster.founders.forEach(cluster::start);
    awaitConvergence();
  }

  private void emptyOne() throws IOException {
    String node = leaderOf(random.nextInt(GROUPS));
    say("Restarting " + node + " with an empty directory");
    restartEmpty(node);
    awaitConvergence();
  }

  private void killDuringFill() throws IOException {
    String node = leaderOf(random.nextInt(GROUPS));
    say("Emptying " + node + ", and killing it as it is filled");
    restartEmpty(node);
    Fixtures.awaitReplica(admin, it -> it.node().equals(node));
    Threads.sleep(random.nextInt(500));
    cluster.kill(List.of(node));
    cluster.start(node);
    awaitConvergence();
  }

  private String addFourth() {
    String fourth = LocalCluster.freeAddress();
    say("Adding " + fourth);
    cluster.start(fourth);
    // A node that is slow to answer keeps its old copies until the call is repeated.
    await("the old copies are deleted", () -> {
      admin.spread(cluster.seeds() + "," + fourth);
      return admin.status().size() == GROUPS * REPLICAS;
    });
    awaitConvergence();
    long held = IntStream.range(0, GROUPS).filter(it -> admin.members(it).contains(fourth)).count();
    check(held == GROUPS * REPLICAS / 4, "the fourth node has its share");
    return fourth;
  }

  private void retire(String node) throws IOException {
    say("Retiring " + node);
    admin.spread(cluster.seeds());
    cluster.kill(List.of(node));
    FileUtils.deleteDirectory(cluster.directoryOf(node).toFile());
    awaitConvergence();
  }

  private void compareDigests() {
    for (int group = 0; group < GROUPS; group++) {
      int number = group;
      await("the digests agree", () -> admin.members(number).stream()
          .map(node -> admin.digest(number, node)).distinct().count() == 1);
    }
    Main.printDigests(admin, System.out);
  }

  /** Waits until each group has just its members, and they apply what the clients write. */
  private void awaitConvergence() {
    workload.awaitProgress();
    for (int group = 0; group < GROUPS; group++) {
      int number = group;
      long applied = replicas(group).stream().mapToLong(ReplicaStatus::applied).max().orElse(0);
      await("group " + group + " is whole", () -> {
        List<Description.Held> all = admin.routes.discover().stream()
            .filter(held -> held.status().group() == number).toList();
        return all.size() == REPLICAS && all.stream().allMatch(held ->
            held.status().applied() > applied && held.members().size() == REPLICAS
                && held.members().contains(held.id()));
      });
    }
  }

  private void restartEmpty(String node) throws IOException {
    cluster.kill(List.of(node));
    FileUtils.deleteDirectory(cluster.directoryOf(node).toFile());
    cluster.start(node);
  }

  private String leaderOf(int group) {
    return Fixtures.leaderOf(admin, group);
  }

  private List<ReplicaStatus> replicas(int group) {
    return admin.status().stream().filter(it -> it.group() == group).toList();
  }

  private ReplicaStatus replica(int group, String node) {
    return Fixtures.awaitReplica(admin, it -> it.group() == group && it.node().equals(node));
  }

  private long least(int group, ToLongFunction<ReplicaStatus> index) {
    return replicas(group).stream().mapToLong(index).min().orElse(0);
  }

  /** JRaft names a snapshot's folder by its index. */
  private long lastSnapshot(ReplicaStatus replica) {
    Path home = cluster.directoryOf(replica.node()).resolve("groups/" + replica.group());
    return Stream.ofNullable(home.resolve("snapshots").toFile().list()).flatMap(Arrays::stream)
        .filter(name -> name.startsWith("snapshot_"))
        .mapToLong(name -> Long.parseLong(name.substring("snapshot_".length()))).max().orElse(0);
  }

  private void signal(String name, String node) throws IOException, InterruptedException {
    String command = "kill -" + name + " " + cluster.processOf(node).pid();
    check(new ProcessBuilder("sh", "-c", command).start().waitFor() == 0, "the node has a signal");
  }

  private void say(String step) {
    System.out.printf("%5.1f s  %s%n", (System.nanoTime() - start) / 1e9, step);
  }

  private static byte[] ballast(int key) {
    byte[] value = new byte[BALLAST_VALUE_BYTES];
    new Random(key).nextBytes(value);
    return value;
  }
}
