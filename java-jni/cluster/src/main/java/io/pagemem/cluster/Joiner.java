package io.pagemem.cluster;

import com.alipay.sofa.jraft.entity.PeerId;
import java.security.SecureRandom;
import java.util.Comparator;
import java.util.List;
import java.util.Optional;
import java.util.function.Supplier;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * What a node does after it has started, until it is done or interrupted: it finds or founds its
 * cluster, and replaces the replicas that it has lost.
 */
record Joiner(NodeConfig config, Replicas replicas) implements Runnable {
  private static final Logger LOG = LoggerFactory.getLogger(Joiner.class);
  private static final int FIRST_PAUSE_MS = 50;
  private static final int LONGEST_PAUSE_MS = 5000;

  @Override
  public void run() {
    try (Transport transport = new Transport()) {
      repeat(() -> join(transport));
      Routes routes =
          new Routes(transport, replicas.metadata(), config.nodes, ClusterClient.DEFAULT_TIMEOUT);
      try (ClusterAdmin admin = new ClusterAdmin(routes)) {
        repeat(() -> replaceLost(routes, admin));
      }
    }
  }

  /** A step returns what it waits for, or null when it is done. */
  private void repeat(Supplier<String> step) {
    long pauseMs = FIRST_PAUSE_MS;
    for (String reason = attempt(step); reason != null; reason = attempt(step)) {
      if (pauseMs == LONGEST_PAUSE_MS) {
        LOG.warn("{} is waiting: {}", config.address, reason);
      }
      Threads.sleep(pauseMs);
      pauseMs = Math.min(pauseMs * 5 / 4, LONGEST_PAUSE_MS);
    }
  }

  private static String attempt(Supplier<String> step) {
    try {
      return step.get();
    } catch (RuntimeException failure) {
      return failure.toString();
    }
  }

  private String join(Transport transport) {
    if (replicas.metadata() == null) {
      List<Description> found = transport.discover(config.nodes);
      Optional<ClusterMetadata> metadata = Routes.metadataOf(found).or(() -> found(found));
      if (metadata.isEmpty()) {
        return "no cluster is founded until all of " + config.nodes + " run with those nodes";
      }
      replicas.join(metadata.get());
    }
    replicas.startAll();
    return null;
  }

  /** The first node founds a cluster, once all have told it that they know of none. */
  private Optional<ClusterMetadata> found(List<Description> blank) {
    List<PeerId> ids = blank.stream().map(Description::founderId)
        .sorted(Comparator.comparing(PeerId::getEndpoint, Addresses.ORDER)).toList();
    boolean allAgree = ids.stream().map(PeerId::getEndpoint).toList().equals(config.nodes)
        && blank.stream().allMatch(node -> node.nodes().equals(config.nodes));
    if (!allAgree || !config.nodes.get(0).equals(config.address)) {
      return Optional.empty();
    }
    long id = new SecureRandom().nextLong();
    return Optional.of(
        new ClusterMetadata(id, config.groups, config.partitions, config.replicas, ids));
  }

  private String replaceLost(Routes routes, ClusterAdmin admin) {
    List<Description.Held> leaders =
        routes.discover().stream().filter(Description.Held::leads).toList();
    String reason = null;
    for (Description.Held leader : leaders) {
      int group = leader.status().group();
      if (leader.members().stream().anyMatch(id -> isLost(group, id))) {
        String failure = attempt(() -> replace(admin, group));
        reason = failure == null ? reason : failure;
      }
    }
    long led = leaders.stream().map(leader -> leader.status().group()).distinct().count();
    return led < admin.groups() ? admin.groups() - led + " groups have no leader" : reason;
  }

  private String replace(ClusterAdmin admin, int group) {
    LOG.warn("{} has lost its replica of group {}, and gets a new one", config.address, group);
    admin.add(group, config.address);
    return null;
  }

  private boolean isLost(int group, PeerId id) {
    return id.getEndpoint().equals(config.address) && !replicas.has(group, id);
  }
}
