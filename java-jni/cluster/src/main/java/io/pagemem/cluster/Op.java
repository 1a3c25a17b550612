package io.pagemem.cluster;

/**
 * What a request asks for. A request is the protocol's version (4 bytes), the op (1), the cluster's
 * id (8), the group (4) and the op's arguments. A reply is a {@link Rejection.Code} (1), and then
 * the results or a message. The ordinals are on the wire, so new ops go last.
 */
enum Op {
  /** Any node, whatever the id and group: nothing, for a {@link Description}. */
  DESCRIBE,
  /** The leader: a key, for the value if there is one. */
  GET,
  /** The leader: a {@link Write}, for the index of its entry and its {@link Write.Outcome}. */
  WRITE,
  /** The leader: nothing, for an index that is committed. */
  INDEX,
  /** The leader: nothing, for the ids of the group's replicas. */
  MEMBERS,
  /** The leader: a replica's id, and whether it shall be a member. */
  CHANGE,
  /** The leader: the id of the replica that shall take over. */
  HAND_OVER,
  /** Any node: nothing, for its replica's id. It creates one, or restarts one that has failed. */
  HOST,
  /** Any node: the nodes that have the group now. It deletes its replica, and remembers them. */
  DROP,
  /** Any replica: nothing, for the digest of its entries. */
  DIGEST,
  /** Any replica: the caller and its applied index, for a fill's id and index if it needs one. */
  OPEN_FILL,
  /** Any replica: the caller, a fill's id and a part, for the next bytes, or none at the end. */
  READ_FILL;

  static final int VERSION = 1;

  Encoder request(long cluster, int group) {
    return new Encoder().int32(VERSION).choice(this).int64(cluster).int32(group);
  }
}
