package io.pagemem.cluster;

import static io.pagemem.cluster.Fixtures.await;
import static io.pagemem.cluster.Fixtures.awaitReplica;
import static io.pagemem.cluster.Fixtures.bytes;
import static io.pagemem.cluster.Fixtures.text;
import static io.pagemem.cluster.OneNodeTest.assertFails;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.alipay.sofa.jraft.entity.EnumOutter.EntryType;
import com.alipay.sofa.jraft.entity.LocalStorageOutter.StablePBMeta;
import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.entity.LogId;
import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import com.alipay.sofa.jraft.storage.io.ProtoBufFile;
import com.alipay.sofa.jraft.util.Endpoint;
import io.pagemem.jraft.GroupLogs;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Random;
import java.util.Set;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** One group in the situations that {@link FaultRun} would meet only by chance. */
class ThreeNodesTest {
  private static final byte[] KEY = bytes("key");

  @TempDir Path directory;
  private Nodes nodes;
  private String leader;
  private List<String> followers;

  @BeforeEach
  void start() {
    nodes = new Nodes(directory, 3, 1);
    nodes.cache.put(KEY, bytes("first"));
    await("all three have the key",
        () -> nodes.admin.status().stream().mapToLong(ReplicaStatus::entries).sum() == 3);
    leader = Fixtures.leaderOf(nodes.admin, 0);
    followers = nodes.others(leader);
  }

  @AfterEach
  void stop() {
    nodes.close();
  }

  @Test
  void aLeaderWithoutAMajorityAnswersNothing() {
    try (ClusterClient cache = new ClusterClient(nodes.impatient(Duration.ofMillis(300)))) {
      followers.forEach(nodes::stop);
      assertFails(ClusterException.class, "did not answer in time", () -> cache.get(KEY));
      assertThrows(ClusterException.class, () -> cache.put(KEY, bytes("second")));
    }
  }

  @Test
  void anEmptiedNodeDoesNotHelpAStaleOneToLead() throws IOException {
    String stale = followers.get(0);
    String emptied = followers.get(1);
    nodes.stop(stale);
    nodes.cache.put(KEY, bytes("second"));
    nodes.stop(leader);
    nodes.stop(emptied);
    nodes.delete(emptied, "");
    nodes.start(stale);
    nodes.start(emptied);
    Duration elections = Duration.ofMillis(5 * Fixtures.ELECTION_TIMEOUT_MS);
    try (ClusterClient cache = new ClusterClient(nodes.impatient(elections))) {
      assertThrows(ClusterException.class, () -> cache.get(KEY));
    }
    nodes.start(leader);
    assertEquals("second", text(nodes.cache.get(KEY)));
    awaitReplica(nodes.admin, it -> it.node().equals(emptied) && it.entries() == 1);
  }

  @Test
  void aReplicaWhoseLogASnapshotHasReplacedVotesAfterARestart() throws IOException {
    followers.forEach(nodes::stop);
    long index = nodes.raft(leader, 0).getLastLogIndex() + 1;
    nodes.stop(leader);
    Path home = nodes.directoryOf(leader);
    StablePBMeta vote = new ProtoBufFile(home.resolve("groups/0/raft_meta").toString()).load();
    try (GroupLogs logs = new GroupLogs(home.resolve("log"))) {
      LogStorage log = logs.open(nodes.admin.routes.metadata.groupId(0), new RaftOptions());
      LogEntry uncommitted = new LogEntry(EntryType.ENTRY_TYPE_NO_OP);
      uncommitted.setId(new LogId(index, vote.getTerm()));
      assertTrue(log.appendEntry(uncommitted));
      log.shutdown();
    }
    followers.forEach(nodes::start);
    nodes.awaitTruncation(Fixtures.leaderOf(nodes.admin, 0), 0, index);
    nodes.start(leader);
    await("it has the snapshot", () -> nodes.raft(leader, 0).getLastAppliedLogIndex() >= index);
    nodes.stop(leader);
    followers.forEach(nodes::stop);

    nodes.start(leader);
    nodes.start(followers.get(0));
    nodes.cache.put(KEY, bytes("second"));
  }

  @Test
  void aLostReplicaGoesInTheChangeThatAddsItsSuccessor() {
    Routes routes = nodes.admin.routes;
    Endpoint node = Addresses.parse(followers.get(0));
    long timeoutMs = Fixtures.TIMEOUT.toMillis();
    Encoder drop = routes.metadata.request(Op.DROP, 0);
    routes.transport.call(node, drop.list(List.of(node), drop::text), timeoutMs);
    PeerId id = routes.transport.call(node, routes.metadata.request(Op.HOST, 0), timeoutMs).peer();
    Encoder change = routes.metadata.request(Op.CHANGE, 0).text(id).flag(true);
    await("the successor catches up", () -> {
      try {
        routes.call(0, change, routes.deadline());
        return true;
      } catch (ClusterException failure) {
        // JRaft gives up on one that is silent for an election timeout, and then changes nothing.
        assertTrue(failure.getMessage().contains("failed to catch up"), failure::getMessage);
        return false;
      }
    });
    nodes.stop(followers.get(0));
    nodes.cache.put(KEY, bytes("second"));
  }

  @Test
  void aFollowerThatAppliesSlowlyTakesNoMoreThanItsHeapMayHold() {
    String slow = followers.get(0);
    byte[] value = new byte[ClusterClient.MAX_VALUE_BYTES];
    int most = Replica.UNAPPLIED_BYTES / value.length + 2;
    // As a leader it would wait for this thread, so it must never stand.
    nodes.raft(slow, 0).resetElectionTimeoutMs((int) Fixtures.TIMEOUT.toMillis());
    synchronized (nodes.store(slow, 0)) {
      long first = nodes.raft(leader, 0).getLastLogIndex();
      for (int write = 0; write < most + 8; write++) {
        nodes.cache.put(KEY, value);
      }
      long taken = nodes.raft(slow, 0).getLastLogIndex() - first;
      assertTrue(taken <= most, taken + " entries");
    }
    nodes.cache.put(KEY, KEY);
    await("it catches up", () -> Arrays.equals(KEY, nodes.store(slow, 0).get(KEY)));
  }

  @Test
  void aRemovalThatWouldStopTheGroupIsRefused() {
    nodes.stop(followers.get(0));
    Threads.sleep(2 * Fixtures.ELECTION_TIMEOUT_MS);
    try (ClusterAdmin admin = new ClusterAdmin(nodes.impatient(Duration.ofSeconds(1)))) {
      assertThrows(ClusterException.class, () -> admin.removeReplica(0, followers.get(1)));
    }
    nodes.cache.put(KEY, bytes("second"));
    assertEquals(3, nodes.admin.members(0).size());
  }

  @Test
  void spreadingDeletesTheCopyOfANodeThatWasDownAtItsRemoval() {
    String fourth = LocalCluster.freeAddress();
    nodes.start(fourth);
    nodes.admin.addReplica(0, fourth);
    nodes.stop(fourth);
    nodes.admin.removeReplica(0, fourth);
    nodes.start(fourth);
    try (ClusterAdmin admin = ClusterAdmin.connect(nodes.seeds + "," + fourth, Fixtures.TIMEOUT)) {
      awaitReplica(admin, it -> it.node().equals(fourth));
      await("the copy is deleted", () -> {
        admin.spread(nodes.seeds);
        return !Files.exists(nodes.directoryOf(fourth).resolve("groups/0"));
      });
      assertEquals(3, admin.members(0).size());
    }
    assertEquals("first", text(nodes.cache.get(KEY)));
  }

  @Test
  void spreadingKeepsAReplicaOnANodeThatIsGivenByAnotherName() {
    String fourth = LocalCluster.freeAddress();
    nodes.start(fourth);
    String alias = fourth.replace("127.0.0.1", "127.1");
    nodes.admin.spread(String.join(",", leader, followers.get(0), alias));
    assertEquals(Set.of(leader, followers.get(0), fourth), Set.copyOf(nodes.admin.members(0)));
    assertTrue(Files.exists(nodes.directoryOf(fourth).resolve("groups/0")));
  }

  @Test
  void aClientFollowsItsGroupToANodeThatItHasNeverSeen() {
    byte[] key = new byte[ClusterClient.MAX_KEY_BYTES];
    byte[] value = new byte[ClusterClient.MAX_VALUE_BYTES];
    new Random(1).nextBytes(value);
    nodes.cache.put(key, value);
    assertTrue(nodes.cache.compareAndSwap(key, value, value));

    String fourth = LocalCluster.freeAddress();
    nodes.start(fourth);
    nodes.admin.addReplica(0, fourth);
    nodes.admin.removeReplica(0, leader);
    assertFalse(Files.exists(nodes.directoryOf(leader).resolve("groups/0")));
    followers.forEach(node -> nodes.admin.removeReplica(0, node));
    assertEquals(List.of(fourth), nodes.admin.members(0));
    assertArrayEquals(value, nodes.cache.get(key));
    // A new client that knows only nodes without replicas.
    try (ClusterAdmin fresh = ClusterAdmin.connect(nodes.seeds, Fixtures.TIMEOUT)) {
      assertEquals(List.of(fourth), fresh.status().stream().map(ReplicaStatus::node).toList());
    }
  }
}
