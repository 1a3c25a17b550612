package io.pagemem.cluster;

import com.alipay.sofa.jraft.RouteTable;
import com.alipay.sofa.jraft.conf.Configuration;
import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.util.Endpoint;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.stream.Collectors;
import java.util.stream.Stream;

/**
 * Takes a request to its group's leader, through JRaft's {@link RouteTable}. That follows the
 * leader among the replicas that it knows, and discovery of the nodes tells it where the replicas
 * are.
 */
final class Routes implements AutoCloseable {
  private static final int PAUSE_MS = 25;
  private static final int SURVEY_PAUSE_MS = 1000;
  private static final Duration LONGEST = Duration.ofDays(365);

  final Transport transport;
  final ClusterMetadata metadata;

  private final RouteTable table = RouteTable.getInstance();
  private final long timeoutNanos;
  private final List<Endpoint> seeds;
  private final Set<Integer> searching = ConcurrentHashMap.newKeySet();
  private final ScheduledExecutorService surveyor = Threads.single("routes");
  private final AtomicBoolean isSurveyDue = new AtomicBoolean();
  private volatile List<Endpoint> lastSeen = List.of();

  Routes(Transport transport, ClusterMetadata metadata, List<Endpoint> seeds, Duration timeout) {
    this.transport = transport;
    this.metadata = metadata;
    this.seeds = seeds;
    timeoutNanos = nanos(timeout);
  }

  /** Waits for one of the seeds to name its cluster. It owns the transport from the start. */
  static Routes connect(Transport transport, String seeds, Duration timeout) {
    try {
      List<Endpoint> nodes = Addresses.parseAll(seeds);
      long deadline = System.nanoTime() + nanos(timeout);
      while (true) {
        List<Description> found = transport.discover(nodes);
        Optional<ClusterMetadata> metadata = metadataOf(found);
        if (metadata.isPresent()) {
          Routes routes = new Routes(transport, metadata.get(), nodes, timeout);
          routes.learn(found);
          return routes;
        }
        if (System.nanoTime() - deadline >= 0) {
          throw new ClusterException(found.isEmpty()
              ? "none of " + nodes + " answers"
              : "the cluster of " + nodes + " is not founded yet, which takes all its nodes");
        }
        Threads.sleep(4 * PAUSE_MS);
      }
    } catch (RuntimeException failure) {
      transport.close();
      throw failure;
    }
  }

  static Optional<ClusterMetadata> metadataOf(List<Description> nodes) {
    return nodes.stream().map(Description::metadata).filter(Objects::nonNull).findFirst();
  }

  /** The {@link System#nanoTime} at which a call that starts now gives up. */
  long deadline() {
    return System.nanoTime() + timeoutNanos;
  }

  /**
   * Sends the request until a leader answers it. Time that the leader works on it is not counted.
   */
  Decoder call(int group, Encoder request, long firstDeadline) {
    long deadline = firstDeadline;
    String cause = "no leader is known";
    while (true) {
      transport.checkOpen();
      PeerId leader = table.selectLeader(metadata.groupId(group));
      try {
        if (leader != null) {
          long leftMs = TimeUnit.NANOSECONDS.toMillis(deadline - System.nanoTime());
          long attemptMs = Math.max(1, Math.min(leftMs, Transport.ATTEMPT_MS));
          return transport.call(leader.getEndpoint(), request, attemptMs);
        }
      } catch (Rejection rejection) {
        cause = rejection.getMessage();
        if (rejection.code == Rejection.Code.REFUSED) {
          throw new ClusterException(cause);
        }
        deadline = rejection.code == Rejection.Code.WORKING ? deadline() : deadline;
      }
      if (System.nanoTime() - deadline >= 0) {
        surveySoon();
        throw new ClusterException("group " + group + " did not answer in time: " + cause);
      }
      if (!findsOtherLeader(group, leader)) {
        Threads.sleep(PAUSE_MS);
      }
    }
  }

  /** Asks every node that can be found, and returns the replicas of this cluster. */
  List<Description.Held> discover() {
    return learn(transport.discover(Stream.concat(seeds.stream(), lastSeen.stream()).toList()));
  }

  /** One thread asks for a group at a time, and the others find its answer in the table. */
  private boolean findsOtherLeader(int group, PeerId failed) {
    String id = metadata.groupId(group);
    if (Objects.equals(failed, table.selectLeader(id)) && searching.add(group)) {
      try {
        askLast(id, failed);
        boolean isNamed = table.refreshLeader(transport.jraft, id, Transport.PROBE_MS).isOk();
        // A new leader may be the first sign that the group is moving to other nodes.
        if (!isNamed || !Objects.equals(failed, table.selectLeader(id))) {
          surveySoon();
        }
      } catch (TimeoutException silence) {
        surveySoon();
      } catch (InterruptedException interrupt) {
        throw ClusterException.interrupted();
      } finally {
        searching.remove(group);
      }
    }
    return !Objects.equals(failed, table.selectLeader(id));
  }

  /** The table asks the replicas in their order, and would wait for a silent one each time. */
  private void askLast(String id, PeerId failed) {
    Configuration known = table.getConfiguration(id);
    if (known != null && failed != null) {
      List<PeerId> peers = new ArrayList<>(known.getPeers());
      peers.remove(failed);
      peers.add(failed);
      table.updateConfiguration(id, new Configuration(peers));
    }
  }

  private void surveySoon() {
    if (isSurveyDue.compareAndSet(false, true)) {
      transport.checkOpen();
      surveyor.execute(() -> {
        try {
          discover();
          Threads.sleep(SURVEY_PAUSE_MS);
        } finally {
          isSurveyDue.set(false);
        }
      });
    }
  }

  private List<Description.Held> learn(List<Description> found) {
    List<Description> ours =
        found.stream().filter(node -> metadata.equals(node.metadata())).toList();
    if (!ours.isEmpty()) {
      lastSeen = ours.stream().flatMap(Description::acquaintances).distinct().toList();
    }
    List<Description.Held> all = ours.stream().flatMap(node -> node.replicas().stream()).toList();
    Map<Integer, List<Description.Held>> groups =
        all.stream().collect(Collectors.groupingBy(held -> held.status().group()));
    groups.forEach((group, replicas) -> {
      String id = metadata.groupId(group);
      Stream<PeerId> answering = replicas.stream().map(Description.Held::id);
      Stream<PeerId> named = replicas.stream().flatMap(held -> held.members().stream());
      table.updateConfiguration(
          id, new Configuration(Stream.concat(answering, named).distinct().toList()));
      replicas.stream().filter(Description.Held::leads)
          .forEach(held -> table.updateLeader(id, held.id()));
    });
    return all;
  }

  private static long nanos(Duration timeout) {
    if (timeout.isNegative() || timeout.isZero()) {
      throw new IllegalArgumentException("the timeout must be above zero, and is " + timeout);
    }
    return (timeout.compareTo(LONGEST) < 0 ? timeout : LONGEST).toNanos();
  }

  @Override
  public void close() {
    transport.close();
    surveyor.shutdownNow();
  }
}
