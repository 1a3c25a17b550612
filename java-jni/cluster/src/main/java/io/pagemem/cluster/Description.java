package io.pagemem.cluster;

import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.util.Endpoint;
import java.util.List;
import java.util.stream.Stream;

/**
 * What a node says of itself.
 *
 * @param founderId the id that its replicas get if it founds the cluster
 * @param metadata null until it has found its cluster
 * @param nodes those of its configuration
 * @param redirects where the groups went that it has given up
 */
record Description(
    PeerId founderId, ClusterMetadata metadata, List<Endpoint> nodes, List<Endpoint> redirects,
    List<Held> replicas) {
  /** A replica, with its group's members as far as it knows them. */
  record Held(PeerId id, List<PeerId> members, ReplicaStatus status) {
    boolean leads() {
      return status.role() == ReplicaStatus.Role.LEADER;
    }
  }

  static Description decode(Decoder in) {
    return new Description(
        in.peer(), in.flag() ? ClusterMetadata.decode(in) : null, in.list(in::address),
        in.list(in::address),
        in.list(() -> new Held(in.peer(), in.list(in::peer), ReplicaStatus.decode(in))));
  }

  Encoder encode(Encoder out) {
    out.text(founderId).flag(metadata != null);
    if (metadata != null) {
      metadata.encode(out);
    }
    return out.list(nodes, out::text).list(redirects, out::text).list(
        replicas, held -> held.status.encode(out.text(held.id).list(held.members, out::text)));
  }

  /** The nodes that it knows of. */
  Stream<Endpoint> acquaintances() {
    return Stream.concat(
        Stream.concat(nodes.stream(), redirects.stream()),
        replicas.stream().flatMap(held -> held.members.stream()).map(PeerId::getEndpoint));
  }
}
