package io.pagemem.cluster;

import com.alipay.sofa.jraft.NodeManager;
import com.alipay.sofa.jraft.core.NodeImpl;
import com.alipay.sofa.jraft.util.Describer;
import java.io.IOException;
import java.io.PrintWriter;
import java.io.StringWriter;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import org.apache.commons.io.FileUtils;
import org.apache.commons.lang3.StringUtils;

/** A cluster within the test's own process, with a client and an administrator. */
final class Nodes implements AutoCloseable {
  final List<String> founders;
  final String seeds;
  final ClusterClient cache;
  final ClusterAdmin admin;

  private final Path directory;
  private final int groups;
  private final Map<String, ClusterNode> running = new HashMap<>();

  Nodes(Path directory, int count, int groups) {
    this.directory = directory;
    this.groups = groups;
    founders = Stream.generate(LocalCluster::freeAddress).distinct().limit(count).toList();
    seeds = String.join(",", founders);
    founders.forEach(this::start);
    cache = ClusterClient.connect(seeds, Fixtures.TIMEOUT);
    admin = ClusterAdmin.connect(seeds, Fixtures.TIMEOUT);
  }

  /** For calls that are meant to run out of time. */
  Routes impatient(Duration timeout) {
    return new Routes(new Transport(), admin.routes.metadata, Addresses.parseAll(seeds), timeout);
  }

  Path directoryOf(String node) {
    return directory.resolve("node-" + Addresses.parse(node).getPort());
  }

  NodeConfig config(String node, Path home) {
    return NodeConfig.of(Map.of(
        "address", node, "directory", home.toString(), "nodes", seeds, "memory", "32MiB",
        "groups", Integer.toString(groups), "snapshot_interval_ms", "300",
        "election_timeout_ms", Integer.toString(Fixtures.ELECTION_TIMEOUT_MS)));
  }

  List<String> others(String node) {
    return founders.stream().filter(other -> !other.equals(node)).toList();
  }

  void start(String node) {
    running.put(node, ClusterNode.start(config(node, directoryOf(node))));
  }

  void stop(String node) {
    running.remove(node).close();
  }

  /** A running node's member of the group. */
  NodeImpl raft(String node, int group) {
    return (NodeImpl) NodeManager.getInstance()
        .getNodesByGroupId(admin.routes.metadata.groupId(group)).stream()
        .filter(it -> it.getNodeId().getPeerId().getEndpoint().toString().equals(node))
        .findFirst().orElseThrow();
  }

  /** The replica applies nothing while another thread has this object's lock. */
  GroupStore store(String node, int group) {
    return ((GroupMachine) raft(node, group).getOptions().getFsm()).store;
  }

  /** Waits until the node's log starts after the index. */
  void awaitTruncation(String node, int group, long index) {
    Fixtures.await("the log is truncated", () -> {
      StringWriter state = new StringWriter();
      raft(node, group).describe(new Describer.DefaultPrinter(new PrintWriter(state)));
      String first = StringUtils.substringBetween(state.toString(), "storage: [", ",");
      return Long.parseLong(first) > index;
    });
  }

  void delete(String node, String part) throws IOException {
    FileUtils.deleteDirectory(directoryOf(node).resolve(part).toFile());
  }

  @Override
  public void close() {
    cache.close();
    admin.close();
    new ArrayList<>(running.keySet()).forEach(this::stop);
  }
}
