package io.pagemem.cluster;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.io.PrintStream;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Set;
import java.util.TreeSet;
import java.util.concurrent.CountDownLatch;

/** The commands of the cluster's jar. */
public final class Main {
  private static final String USAGE = """
      usage: java -jar pagemem-cluster.jar COMMAND

        node FILE                          run a node with the settings in FILE
        demo                               run three local nodes, and kill one
        get NODES KEY                      print a value; the status is 1 if there is none
        put NODES KEY VALUE
        remove NODES KEY                   the status is 1 if there was no value
        status NODES                       list the replicas
        digests NODES                      compare the replicas, while nothing writes
        add-replica NODES GROUP NODE
        remove-replica NODES GROUP NODE
        spread NODES                       move all replicas onto exactly these nodes

      NODE is PORT, on 127.0.0.1, or HOST:PORT. NODES are some of them, with commas between.
      """;

  private static final int ABSENT = 1;
  private static final int FAILED = 2;

  private Main() {}

  /** Runs one command. The status is 2 after a failure. */
  public static void main(String[] arguments) {
    boolean isNode = arguments.length > 0 && arguments[0].equals("node");
    quietenLibraries(isNode ? "warn" : "off");
    System.exit(run(List.of(arguments), System.out, System.err));
  }

  /** Sets how JRaft logs, except where the JVM's options say so. */
  static void quietenLibraries(String level) {
    Map.of(
        "org.slf4j.simpleLogger.defaultLogLevel", level,
        "org.slf4j.simpleLogger.showDateTime", "true",
        "org.slf4j.simpleLogger.dateTimeFormat", "yyyy-MM-dd HH:mm:ss.SSS",
        // Bolt logs each failed attempt with its stack, and JRaft says the same in a line.
        "org.slf4j.simpleLogger.log.com.alipay.sofa.common.log", "off",
        "sofa.middleware.log.disable", "true",
        "sofa.middleware.log.internal.level", "ERROR")
        .forEach(System.getProperties()::putIfAbsent);
  }

  static int run(List<String> words, PrintStream out, PrintStream errors) {
    try {
      switch (words.isEmpty() ? "" : words.get(0) + "/" + (words.size() - 1)) {
        case "node/1" -> serve(NodeConfig.load(Path.of(words.get(1))), out);
        case "demo/0" -> Demo.run(out);
        case "get/2", "put/3", "remove/2" -> {
          return access(words, out) ? 0 : ABSENT;
        }
        case "status/1", "digests/1", "add-replica/3", "remove-replica/3", "spread/1" ->
          administer(words, out);
        case "--help/0", "help/0" -> out.print(USAGE);
        default -> {
          errors.print(USAGE);
          return FAILED;
        }
      }
      return 0;
    } catch (IOException | RuntimeException failure) {
      boolean isPlain = failure instanceof RuntimeException && failure.getMessage() != null;
      errors.println("pagemem: " + (isPlain ? failure.getMessage() : failure));
      return FAILED;
    }
  }

  static void printStatus(ClusterAdmin admin, PrintStream out) {
    String row = "%5s  %-21s  %-8s  %10s  %10s  %10s  %5s%n";
    out.printf(row, "group", "node", "role", "applied", "durable", "entries", "fills");
    List<ReplicaStatus> replicas = admin.status();
    for (ReplicaStatus it : replicas) {
      out.printf(row, it.group(), it.node(), it.role().name().toLowerCase(Locale.ROOT),
          it.applied(), it.durable(), it.entries(), it.fills());
    }
    long led = replicas.stream().filter(it -> it.role() == ReplicaStatus.Role.LEADER)
        .map(ReplicaStatus::group).distinct().count();
    out.println(led + " of " + admin.groups() + " groups have a leader");
  }

  static void printDigests(ClusterAdmin admin, PrintStream out) {
    Map<Integer, Long> firsts = new HashMap<>();
    Set<Integer> differing = new TreeSet<>();
    for (int group = 0; group < admin.groups(); group++) {
      for (String node : admin.members(group)) {
        long digest = admin.digest(group, node);
        out.printf("%5d  %-21s  %016x%n", group, node, digest);
        if (firsts.computeIfAbsent(group, first -> digest) != digest) {
          differing.add(group);
        }
      }
    }
    if (!differing.isEmpty()) {
      throw new ClusterException("the replicas differ in the groups " + differing);
    }
    out.println("The replicas of each group agree");
  }

  private static void serve(NodeConfig config, PrintStream out) {
    ClusterNode node = ClusterNode.start(config);
    Runtime.getRuntime().addShutdownHook(new Thread(node::close));
    out.println("Listening on " + config.address + ", without authentication");
    Threads.await(new CountDownLatch(1)::await);
  }

  /** Returns false if the key had no value to get or remove. */
  private static boolean access(List<String> words, PrintStream out) {
    byte[] key = words.get(2).getBytes(UTF_8);
    try (ClusterClient cache = ClusterClient.connect(words.get(1))) {
      if (words.get(0).equals("put")) {
        cache.put(key, words.get(3).getBytes(UTF_8));
        return true;
      }
      if (words.get(0).equals("remove")) {
        return cache.remove(key);
      }
      byte[] value = cache.get(key);
      if (value != null) {
        out.writeBytes(value);
        out.println();
      }
      return value != null;
    }
  }

  private static void administer(List<String> words, PrintStream out) {
    try (ClusterAdmin admin = ClusterAdmin.connect(words.get(1))) {
      switch (words.get(0)) {
        case "status" -> printStatus(admin, out);
        case "digests" -> printDigests(admin, out);
        case "add-replica" -> admin.addReplica(group(words.get(2)), words.get(3));
        case "remove-replica" -> admin.removeReplica(group(words.get(2)), words.get(3));
        default -> admin.spread(words.get(1));
      }
    }
  }

  private static int group(String word) {
    if (!word.matches("\\d{1,9}")) {
      throw new IllegalArgumentException("\"" + word + "\" is not a group's number");
    }
    return Integer.parseInt(word);
  }
}
