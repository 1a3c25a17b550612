package io.pagemem.cluster;

import java.util.ArrayList;
import java.util.Collection;
import java.util.Collections;
import java.util.Comparator;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/** Decides which nodes have which groups. A list's index is the group's number. */
final class Placement {
  private Placement() {}

  /**
   * Gives each group {@code replicas} of the nodes, so that no node has two groups more than
   * another. Replicas stay where they are as far as that allows.
   */
  static <N> List<List<N>> spread(List<List<N>> current, List<N> nodes, int replicas) {
    if (nodes.size() < replicas) {
      throw new IllegalArgumentException(
          replicas + " replicas need as many nodes, and there are " + nodes.size());
    }
    Load<N> load = new Load<>();
    List<List<N>> plan = new ArrayList<>();
    for (List<N> members : current) {
      List<N> kept = members.stream().filter(nodes::contains).distinct().limit(replicas).toList();
      kept.forEach(node -> load.add(node, 1));
      plan.add(new ArrayList<>(kept));
    }
    for (List<N> members : plan) {
      while (members.size() < replicas) {
        N node = load.least(nodes.stream().filter(other -> !members.contains(other)).toList());
        members.add(node);
        load.add(node, 1);
      }
    }
    while (load.of(load.most(nodes)) - load.of(load.least(nodes)) > 1) {
      N from = load.most(nodes);
      N to = load.least(nodes);
      List<N> members = plan.stream().filter(group -> group.contains(from) && !group.contains(to))
          .findFirst().orElseThrow();
      members.set(members.indexOf(from), to);
      load.add(from, -1);
      load.add(to, 1);
    }
    return plan;
  }

  /** Picks a leader for each group, so that none leads two groups more than a follower of it. */
  static <N> List<N> leaders(List<List<N>> plan) {
    Load<N> load = new Load<>();
    List<N> leaders = new ArrayList<>();
    plan.forEach(members -> leaders.add(members.get(0)));
    leaders.forEach(leader -> load.add(leader, 1));
    for (boolean hasMoved = true; hasMoved; ) {
      hasMoved = false;
      for (int group = 0; group < plan.size(); group++) {
        N idlest = load.least(plan.get(group));
        if (load.of(leaders.get(group)) - load.of(idlest) > 1) {
          load.add(leaders.set(group, idlest), -1);
          load.add(idlest, 1);
          hasMoved = true;
        }
      }
    }
    return leaders;
  }

  private static final class Load<N> {
    private final Map<N, Integer> counts = new HashMap<>();

    int of(N node) {
      return counts.getOrDefault(node, 0);
    }

    void add(N node, int count) {
      counts.merge(node, count, Integer::sum);
    }

    N least(Collection<N> nodes) {
      return Collections.min(nodes, Comparator.comparingInt(this::of));
    }

    N most(Collection<N> nodes) {
      return Collections.max(nodes, Comparator.comparingInt(this::of));
    }
  }
}
