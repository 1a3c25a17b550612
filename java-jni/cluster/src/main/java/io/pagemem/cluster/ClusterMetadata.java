package io.pagemem.cluster;

import com.alipay.sofa.jraft.entity.PeerId;
import java.util.List;
import java.util.stream.IntStream;
import java.util.zip.CRC32C;

/**
 * What is fixed when a cluster is founded. Every node keeps a copy.
 *
 * @param id tells the cluster from any other that has been at the same addresses
 * @param partitions how many each group has
 * @param replicas how many each group should have
 */
record ClusterMetadata(long id, int groups, int partitions, int replicas, List<PeerId> founders) {
  static final int MAX_GROUPS = 4096;
  static final int MAX_PARTITIONS = 64;
  static final int MAX_REPLICAS = 9;

  ClusterMetadata {
    if (groups < 1 || partitions < 1 || replicas < 1 || replicas > founders.size()) {
      throw new IllegalArgumentException("a cluster needs groups, partitions, replicas and nodes");
    }
  }

  static ClusterMetadata decode(Decoder in) {
    return new ClusterMetadata(
        in.int64(), in.int32("groups", MAX_GROUPS), in.int32("partitions", MAX_PARTITIONS),
        in.int32("replicas", MAX_REPLICAS), in.list(in::peer));
  }

  Encoder encode(Encoder out) {
    return out.int64(id).int32(groups).int32(partitions).int32(replicas).list(founders, out::text);
  }

  int groupOf(byte[] key) {
    CRC32C hash = new CRC32C();
    hash.update(key);
    return (int) (hash.getValue() * groups >>> Integer.SIZE);
  }

  /** The group's name in JRaft. */
  String groupId(int group) {
    return "pagemem-" + Long.toHexString(id) + "-" + group;
  }

  /** Each group starts one founder further round than the one before. */
  List<PeerId> firstMembers(int group) {
    return IntStream.range(group, group + replicas)
        .mapToObj(position -> founders.get(position % founders.size()))
        .toList();
  }

  Encoder request(Op op, int group) {
    return op.request(id, group);
  }
}
