package io.pagemem.cluster;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.alipay.sofa.jraft.entity.LocalStorageOutter.StablePBMeta;
import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.storage.io.ProtoBufFile;
import com.alipay.sofa.jraft.util.Endpoint;
import com.alipay.sofa.jraft.util.Utils;
import io.pagemem.Batch;
import io.pagemem.Cache;
import io.pagemem.Cursor;
import io.pagemem.Region;
import io.pagemem.WalMode;
import io.pagemem.jraft.GroupLogs;
import io.pagemem.jraft.PagememServiceFactory;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.SecureRandom;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.stream.IntStream;
import org.apache.commons.io.FileUtils;
import org.apache.commons.lang3.ArrayUtils;

/**
 * A node's directory: the region in {@code data}, the Raft log store in {@code log}, and each
 * group's vote and snapshot under {@code groups}.
 *
 * <p>Raft is safe only if a member never forgets its vote or its log. So a replica's id has a
 * random <em>incarnation</em>, which is stored here and dies with the replica. A node that has lost
 * its directory cannot answer under its old ids, and its groups take it for down until it has
 * joined them again under new ones. A replica gets an empty log and a blank vote before its id is
 * stored, so one that lacks either has lost it.
 */
final class NodeStore implements AutoCloseable {
  private static final byte[] FOUNDER_ID = "founder id".getBytes(UTF_8);
  private static final byte[] METADATA_KEY = "charter".getBytes(UTF_8);
  private static final SecureRandom RANDOM = new SecureRandom();

  final PeerId founderId;
  final GroupLogs logs;

  private final Path directory;
  private final Region region;
  private final Cache node;

  /** The id of each replica, by its group. A replica exists once a checkpoint has it here. */
  private final Cache replicas;

  /** Where each group went that the node has given up, for clients that know only this node. */
  private final Cache redirects;

  NodeStore(NodeConfig config) {
    directory = config.directory;
    Region.Builder builder = Region.builder().path(directory.resolve("data")).walMode(WalMode.NONE);
    region = (config.memory == null ? builder : builder.option("max_size", config.memory)).open();
    try {
      node = region.cache("node");
      replicas = region.cache("replicas");
      redirects = region.cache("heirs");
      founderId = identify(config.address);
      logs = openLogs();
    } catch (RuntimeException failure) {
      region.close();
      throw failure;
    }
    try {
      tidy();
    } catch (RuntimeException failure) {
      close();
      throw failure;
    }
  }

  /** Null until the node has joined a cluster. */
  ClusterMetadata metadata() {
    byte[] stored = node.get(METADATA_KEY);
    return stored == null ? null : ClusterMetadata.decode(new Decoder(stored));
  }

  /** Stores the metadata, together with the replicas that it gives to a founder. */
  void join(ClusterMetadata metadata) {
    try (Batch batch = region.batch()) {
      for (int group = 0; group < metadata.groups(); group++) {
        if (metadata.firstMembers(group).contains(founderId)) {
          createFiles(metadata, group);
          batch.put(replicas, key(group), encode(founderId));
        }
      }
      batch.put(node, METADATA_KEY, metadata.encode(new Encoder()).toArray()).commit();
    }
    region.checkpoint();
  }

  Map<Integer, PeerId> replicas() {
    Map<Integer, PeerId> ids = new TreeMap<>();
    try (Cursor all = replicas.scan()) {
      all.forEach(entry -> ids.put(
          new Decoder(entry.key()).int32("a group", ClusterMetadata.MAX_GROUPS),
          new Decoder(entry.value()).peer()));
    }
    return ids;
  }

  /** Returns the id of the group's replica, and creates an empty one if there is none. */
  PeerId create(int group) {
    if (!replicas.contains(key(group))) {
      erase(group);
      redirects.remove(key(group));
      createFiles(metadata(), group);
      replicas.put(key(group), encode(newId(founderId.getEndpoint())));
    }
    region.checkpoint();
    return new Decoder(replicas.get(key(group))).peer();
  }

  /** Deletes a replica that is not running. */
  void delete(int group, List<Endpoint> members) {
    Encoder addresses = new Encoder();
    redirects.put(key(group), addresses.list(members, addresses::text).toArray());
    replicas.remove(key(group));
    region.checkpoint();
    erase(group);
  }

  List<Endpoint> redirects() {
    try (Cursor all = redirects.scan()) {
      return all.stream().map(entry -> new Decoder(entry.value()))
          .flatMap(in -> in.list(in::address).stream()).distinct().toList();
    }
  }

  GroupStore openGroup(ClusterMetadata metadata, int group) {
    return new GroupStore(region, group, metadata.partitions(), GroupStore.WINDOW_ENTRIES);
  }

  Path groupDirectory(int group) {
    return directory.resolve("groups").resolve(Integer.toString(group));
  }

  @Override
  public void close() {
    try {
      logs.close();
    } finally {
      region.close();
    }
  }

  private Path logDirectory() {
    return directory.resolve("log");
  }

  /** JRaft's file of a replica's term and vote. */
  private Path voteFile(int group) {
    return groupDirectory(group).resolve("raft_meta");
  }

  /** No new store is made where a lost one may be put back. */
  private GroupLogs openLogs() {
    if (replicas.count() > 0 && ArrayUtils.isEmpty(logDirectory().toFile().list())) {
      throw incomplete(logDirectory());
    }
    return new GroupLogs(logDirectory());
  }

  private PeerId identify(Endpoint address) {
    if (!node.contains(FOUNDER_ID)) {
      if (Files.exists(logDirectory()) || Files.exists(directory.resolve("groups"))) {
        throw incomplete(directory.resolve("data"));
      }
      node.put(FOUNDER_ID, encode(newId(address)));
      region.checkpoint();
    }
    PeerId id = new Decoder(node.get(FOUNDER_ID)).peer();
    if (!id.getEndpoint().equals(address)) {
      throw new IllegalArgumentException(
          directory + " belongs to the node at " + id.getEndpoint() + ", not at " + address);
    }
    return id;
  }

  /** Checks that each replica has its files, and finishes deletions that a crash has cut off. */
  private void tidy() {
    ClusterMetadata metadata = metadata();
    IntStream.range(0, metadata == null ? 0 : metadata.groups()).forEach(group -> {
      boolean hasDirectory = Files.exists(groupDirectory(group));
      if (!replicas.contains(key(group))) {
        if (hasDirectory) {
          erase(group);
        }
      } else if (Files.notExists(voteFile(group))) {
        throw incomplete(hasDirectory ? voteFile(group) : groupDirectory(group));
      } else if (!logs.has(metadata.groupId(group))) {
        throw incomplete("the log of group " + group + " in " + logDirectory());
      }
    });
  }

  /** The group's directory goes last, since it marks that there is something to erase. */
  private void erase(int group) {
    GroupStore.erase(region, group);
    if (Files.exists(groupDirectory(group))) {
      region.checkpoint();
      new PagememServiceFactory(logDirectory()).dropLog(metadata().groupId(group));
      try {
        FileUtils.deleteDirectory(groupDirectory(group).toFile());
      } catch (IOException failure) {
        throw new UncheckedIOException("cannot delete " + groupDirectory(group), failure);
      }
    }
  }

  private void createFiles(ClusterMetadata metadata, int group) {
    StablePBMeta blank =
        StablePBMeta.newBuilder().setTerm(0).setVotedfor(PeerId.emptyPeer().toString()).build();
    try {
      Utils.fsync(Files.createDirectories(groupDirectory(group)).getParent().toFile());
      Utils.fsync(directory.toFile());
      if (!new ProtoBufFile(voteFile(group).toString()).save(blank, true)) {
        throw new IOException("cannot write " + voteFile(group));
      }
    } catch (IOException failure) {
      throw new UncheckedIOException("cannot create " + groupDirectory(group), failure);
    }
    logs.create(metadata.groupId(group));
  }

  private IllegalStateException incomplete(Object missing) {
    return new IllegalStateException(missing + " is lost. Restore it, or empty " + directory
        + " to have the node filled from the others");
  }

  private static PeerId newId(Endpoint address) {
    return new PeerId(address, RANDOM.nextInt(1, Integer.MAX_VALUE));
  }

  private static byte[] encode(PeerId id) {
    return new Encoder().text(id).toArray();
  }

  private static byte[] key(int group) {
    return new Encoder().int32(group).toArray();
  }
}
