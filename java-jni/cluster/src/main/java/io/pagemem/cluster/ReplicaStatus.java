package io.pagemem.cluster;

/**
 * One node's replica of one group, as that node sees it.
 *
 * @param group the group's number
 * @param node the node's address
 * @param role what it does in the group
 * @param applied the index of the log that its entries stand for
 * @param durable the index that its last checkpoint holds
 * @param entries how many keys it has
 * @param fills how often it has been filled from a leader
 */
public record ReplicaStatus(
    int group, String node, Role role, long applied, long durable, long entries, long fills) {
  /** What a replica does in its group. */
  public enum Role {
    /** It takes the group's reads and writes. */
    LEADER,
    /** It is a member, and does not lead. */
    FOLLOWER,
    /** It is not a member yet, or no longer. */
    OUTSIDE,
    /** It has stopped after an error, which its node has logged. */
    FAILED
  }

  static ReplicaStatus decode(Decoder in) {
    return new ReplicaStatus(
        in.int32("a group", ClusterMetadata.MAX_GROUPS - 1), in.address().toString(),
        in.choice(Role.class), in.int64(), in.int64(), in.int64(), in.int64());
  }

  Encoder encode(Encoder out) {
    return out.int32(group).text(node).choice(role).int64(applied).int64(durable).int64(entries)
        .int64(fills);
  }
}
