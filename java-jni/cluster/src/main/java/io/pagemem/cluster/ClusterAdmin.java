package io.pagemem.cluster;

import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.util.Endpoint;
import java.time.Duration;
import java.util.Comparator;
import java.util.List;
import java.util.stream.Collectors;
import java.util.stream.IntStream;

/**
 * Inspects a cluster and moves its replicas while it serves. Make one change at a time. Each can be
 * repeated, and one that has failed with {@link ClusterException} then goes on where it stopped.
 */
public final class ClusterAdmin implements AutoCloseable {
  /** How long a node may take to create or delete a replica, or to read all of one. */
  private static final int WORK_MS = 10 * 60_000;

  /** JRaft gives up on a new member that misses the heartbeats of one election timeout. */
  private static final int ADD_ATTEMPTS = 3;

  private static final int PAUSE_MS = 200;

  final Routes routes;
  private final ClusterMetadata metadata;

  ClusterAdmin(Routes routes) {
    this.routes = routes;
    metadata = routes.metadata;
  }

  /** Connects as {@link ClusterClient#connect(String)} does. */
  public static ClusterAdmin connect(String nodes) {
    return connect(nodes, ClusterClient.DEFAULT_TIMEOUT);
  }

  /** Connects with a timeout, which does not count the time that a new replica is being filled. */
  public static ClusterAdmin connect(String nodes, Duration timeout) {
    return new ClusterAdmin(Routes.connect(new Transport(), nodes, timeout));
  }

  /** Returns the number of groups. They are numbered from zero. */
  public int groups() {
    return metadata.groups();
  }

  /** Returns the replicas of the nodes that answer, by group and node. */
  public List<ReplicaStatus> status() {
    return routes.discover().stream().map(Description.Held::status)
        .sorted(Comparator.comparingInt(ReplicaStatus::group).thenComparing(ReplicaStatus::node))
        .toList();
  }

  /** Returns the nodes that are members of the group, whether they run or not. */
  public List<String> members(int group) {
    return nodesOf(group).stream().map(Endpoint::toString).toList();
  }

  /**
   * Returns a hash of all the entries in a node's replica. Those of a group's replicas are equal
   * once they have all applied its last write.
   */
  public long digest(int group, String node) {
    return ask(Addresses.parse(node), request(Op.DIGEST, group)).int64();
  }

  /** Gives a running node a replica of the group, and returns once that has caught up and votes. */
  public void addReplica(int group, String node) {
    add(group, Addresses.parse(node));
  }

  /**
   * Takes the node's replica out of the group. A node that runs then deletes it, and one that is
   * down does so when the call is repeated. It is refused unless a majority of the rest is running.
   */
  public void removeReplica(int group, String node) {
    remove(group, Addresses.parse(node));
  }

  /**
   * Spreads the replicas and the leaders evenly over these nodes, and takes them off all others. A
   * group gets its new replicas before it loses its old ones. Copies that an earlier removal has
   * left on a node are deleted too, if that node is known and answers.
   */
  public void spread(String nodes) {
    List<Endpoint> targets = Addresses.parseAll(nodes);
    List<List<Endpoint>> current = IntStream.range(0, groups()).mapToObj(this::nodesOf).toList();
    List<List<Endpoint>> plan = Placement.spread(current, targets, metadata.replicas());
    List<Endpoint> leaders = Placement.leaders(plan);
    for (int group = 0; group < groups(); group++) {
      move(group, current.get(group), plan.get(group), leaders.get(group));
    }
    status().stream().collect(Collectors.groupingBy(ReplicaStatus::group))
        .forEach(this::deleteStrays);
  }

  /** Ends the connections. */
  @Override
  public void close() {
    routes.close();
  }

  /** The new replica also takes the place of any that the node has lost. */
  void add(int group, Endpoint node) {
    PeerId added = ask(node, request(Op.HOST, group)).peer();
    for (int attempt = 1; !tryToAdd(group, added, attempt == ADD_ATTEMPTS); attempt++) {
      Threads.sleep(PAUSE_MS);
    }
  }

  private boolean tryToAdd(int group, PeerId id, boolean isLastAttempt) {
    try {
      change(group, id, true);
      return true;
    } catch (ClusterException failure) {
      if (isLastAttempt) {
        throw failure;
      }
      return false;
    }
  }

  private void remove(int group, Endpoint node) {
    idsOf(group).stream().filter(id -> id.getEndpoint().equals(node))
        .forEach(id -> change(group, id, false));
    deleteCopy(group, node);
  }

  /** The group decides and not a plan, which may know a member by another name. */
  private void deleteStrays(int group, List<ReplicaStatus> copies) {
    List<String> members = members(group);
    copies.stream().map(ReplicaStatus::node).filter(node -> !members.contains(node))
        .forEach(node -> deleteCopy(group, Addresses.parse(node)));
  }

  private void deleteCopy(int group, Endpoint node) {
    if (isRunning(node)) {
      Encoder request = request(Op.DROP, group);
      ask(node, request.list(nodesOf(group), request::text));
    }
  }

  private void move(int group, List<Endpoint> from, List<Endpoint> to, Endpoint leader) {
    to.stream().filter(node -> !from.contains(node)).forEach(node -> add(group, node));
    idsOf(group).stream().filter(id -> id.getEndpoint().equals(leader)).findFirst().ifPresent(
        id -> routes.call(group, request(Op.HAND_OVER, group).text(id), routes.deadline()));
    from.stream().filter(node -> !to.contains(node)).forEach(node -> remove(group, node));
  }

  private void change(int group, PeerId id, boolean isMember) {
    routes.call(group, request(Op.CHANGE, group).text(id).flag(isMember), routes.deadline());
  }

  private List<Endpoint> nodesOf(int group) {
    return idsOf(group).stream().map(PeerId::getEndpoint).distinct().sorted(Addresses.ORDER)
        .toList();
  }

  private List<PeerId> idsOf(int group) {
    Decoder reply = routes.call(group, request(Op.MEMBERS, group), routes.deadline());
    return reply.list(reply::peer);
  }

  private boolean isRunning(Endpoint node) {
    try {
      return metadata.equals(routes.transport.describe(node).metadata());
    } catch (Rejection silence) {
      return false;
    }
  }

  /** It waits for a node that is still starting. */
  private Decoder ask(Endpoint node, Encoder request) {
    long deadline = routes.deadline();
    while (true) {
      try {
        // A node that is silent is found out sooner by a request that takes no time.
        routes.transport.describe(node);
        return routes.transport.call(node, request, WORK_MS);
      } catch (Rejection rejection) {
        if (rejection.code == Rejection.Code.REFUSED || System.nanoTime() - deadline >= 0) {
          throw new ClusterException(rejection.getMessage());
        }
      }
      Threads.sleep(PAUSE_MS);
    }
  }

  private Encoder request(Op op, int group) {
    if (group < 0 || group >= groups()) {
      throw new IllegalArgumentException(
          "there is no group " + group + ": they go from 0 to " + (groups() - 1));
    }
    return metadata.request(op, group);
  }
}
