package io.pagemem.cluster;

import static io.pagemem.cluster.Fixtures.TIMEOUT;
import static io.pagemem.cluster.Fixtures.bytes;
import static io.pagemem.cluster.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTimeoutPreemptively;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.alipay.sofa.jraft.entity.Task;
import com.alipay.sofa.jraft.util.Endpoint;
import io.pagemem.jraft.GroupLogs;
import java.io.ByteArrayOutputStream;
import java.io.File;
import java.io.IOException;
import java.io.PrintStream;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.UUID;
import java.util.concurrent.atomic.AtomicBoolean;
import org.apache.commons.io.FileUtils;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.api.io.TempDir;

/** The client, the commands, the port and the directory, with a cluster of one node. */
class OneNodeTest {
  private static final byte[] KEY = bytes("key");

  @TempDir Path directory;
  private Nodes nodes;
  private ClusterClient cache;
  private String node;
  private Endpoint address;

  @BeforeEach
  void start() {
    nodes = new Nodes(directory, 1, 2);
    cache = nodes.cache;
    node = nodes.seeds;
    address = Addresses.parse(node);
  }

  @AfterEach
  void stop() {
    nodes.close();
  }

  @Test
  void theCallsAnswerAsAMapDoes() {
    assertNull(cache.get(KEY));
    assertFalse(cache.remove(KEY));
    assertFalse(cache.compareAndSwap(KEY, new byte[0], bytes("no")));
    assertTrue(cache.compareAndSwap(KEY, null, new byte[0]));
    assertArrayEquals(new byte[0], cache.get(KEY));
    assertFalse(cache.compareAndSwap(KEY, null, bytes("no")));
    assertTrue(cache.compareAndSwap(KEY, new byte[0], null));
    assertTrue(cache.compareAndSwap(KEY, null, null));
    cache.put(new byte[0], KEY);
    assertTrue(cache.remove(new byte[0]));
    assertNull(cache.get(new byte[0]));

    byte[] tooLong = new byte[ClusterClient.MAX_VALUE_BYTES + 1];
    assertFails(IllegalArgumentException.class, "1048577 bytes", () -> cache.put(KEY, tooLong));
    assertFails(IllegalArgumentException.class, "limit is 65535", () -> cache.get(tooLong));
    cache.close();
    assertFails(IllegalStateException.class, "closed", () -> cache.get(KEY));
  }

  @Test
  void aWriteWhoseReplyIsLostIsAppliedOnce() {
    AtomicBoolean isLost = new AtomicBoolean();
    Runnable loseFirst = () -> {
      if (!isLost.getAndSet(true)) {
        cache.put(KEY, bytes("meanwhile"));
        throw Rejection.retry("the reply is lost");
      }
    };
    try (ClusterClient retrying = clientThatAfterEachWrite(loseFirst)) {
      retrying.put(KEY, bytes("once"));
    }
    assertEquals("meanwhile", text(cache.get(KEY)));
  }

  @Test
  void anInterruptedWriteSaysThatItMayHaveTakenEffect() {
    Runnable interrupt = () -> {
      Thread.currentThread().interrupt();
      throw Rejection.retry("the reply is lost");
    };
    try (ClusterClient interrupted = clientThatAfterEachWrite(interrupt)) {
      assertThrows(ClusterException.UnknownOutcome.class, () -> interrupted.put(KEY, KEY));
      assertTrue(Thread.interrupted());
    }
    assertArrayEquals(KEY, cache.get(KEY));
  }

  @Test
  void aReplicaThatCannotApplyAnEntryStopsAloneAndSaysWhy() {
    cache.put(KEY, KEY);
    int group = cache.groupOf(KEY);
    nodes.raft(node, group).apply(new Task(ByteBuffer.allocate(1), null));
    Fixtures.awaitReplica(
        nodes.admin, it -> it.group() == group && it.role() == ReplicaStatus.Role.FAILED);
    Encoder get = nodes.admin.routes.metadata.request(Op.GET, group).bytes(KEY);
    assertRejects("has stopped", get);
    assertRejects("cut short", get);
    assertEquals(List.of(node), nodes.admin.members(1 - group));
  }

  @Test
  void addingAReplicaWhoseFillsKeepFailingEndsAndCanBeRepeated() {
    int group = cache.groupOf(KEY);
    cache.put(KEY, KEY);
    nodes.awaitTruncation(node, group, 1);
    String second = LocalCluster.freeAddress();
    nodes.start(second);
    // The leader has no fill left to give. These followers are only names.
    for (int port = 1; port <= ClusterMetadata.MAX_REPLICAS; port++) {
      Encoder open = nodes.admin.routes.metadata.request(Op.OPEN_FILL, group);
      nodes.admin.routes.transport.call(address, open.text(port).int64(0), TIMEOUT.toMillis());
    }
    assertFails(ClusterException.class, "failed to catch up",
        () -> nodes.admin.addReplica(group, second));
    assertEquals(List.of(node), nodes.admin.members(group));

    nodes.stop(node);
    nodes.start(node);
    nodes.admin.addReplica(group, second);
    Fixtures.awaitReplica(nodes.admin, it -> it.node().equals(second) && it.entries() == 1);
  }

  @Test
  void aLeaderBoundsTheWritesThatItHasNotAnswered() {
    int group = cache.groupOf(KEY);
    byte[] value = new byte[ClusterClient.MAX_VALUE_BYTES];
    cache.put(KEY, KEY);
    Encoder write = new Write(UUID.randomUUID(), 1, 0, KEY, false, null, value)
        .encode(nodes.admin.routes.metadata.request(Op.WRITE, group));
    synchronized (nodes.store(node, group)) {
      long first = nodes.raft(node, group).getLastLogIndex();
      Executable send = () -> nodes.admin.routes.transport.call(address, write, 100);
      Fixtures.await("a write is turned away",
          () -> assertThrows(Rejection.class, send).getMessage().contains("overloaded"));
      long taken = nodes.raft(node, group).getLastLogIndex() - first;
      assertTrue(taken * value.length <= Replica.UNANSWERED_BYTES, taken + " writes");
    }
    cache.put(KEY, value);
  }

  @Test
  void theCommandsDoWhatTheUsageSays() {
    assertEquals("0 ", command("put", node, "key", "value"));
    assertEquals("0 value\n", command("get", node, "key"));
    assertTrue(command("digests", node).endsWith("The replicas of each group agree\n"));
    assertTrue(command("status", node).endsWith("2 of 2 groups have a leader\n"));
    assertEquals("0 ", command("remove", node, "key"));
    assertEquals("1 ", command("get", node, "key"));
    assertEquals("2 pagemem: " + node + ": a group's last replica cannot be removed\n",
        command("remove-replica", node, "1", node));
    assertEquals("2 pagemem: there is no group 2: they go from 0 to 1\n",
        command("add-replica", node, "2", node));
    assertTrue(command("get", node).startsWith("2 usage"));
    assertTrue(command("node", directory + "/none").contains("NoSuchFileException"));
  }

  @Test
  void thePortIsOnLoopbackAlone() throws IOException {
    List<String> bound = new ArrayList<>();
    for (Path table : List.of(Path.of("/proc/net/tcp"), Path.of("/proc/net/tcp6"))) {
      for (String line : Files.exists(table) ? Files.readAllLines(table) : List.<String>of()) {
        String[] fields = line.strip().split(" +");
        if (fields[1].endsWith(":%04X".formatted(address.getPort())) && fields[3].equals("0A")) {
          bound.add(fields[1].split(":")[0].replace("0000000000000000FFFF0000", ""));
        }
      }
    }
    assertEquals(List.of("0100007F"), bound);
  }

  @Test
  void aBadRequestIsRefusedAndTheNodeGoesOn() throws IOException {
    cache.put(KEY, KEY);
    ClusterMetadata metadata = nodes.admin.routes.metadata;
    int group = cache.groupOf(KEY);
    assertRejects("cut short", new Encoder());
    assertRejects("version 1, and not 7", new Encoder().int32(7));
    assertRejects("not joined this cluster", Op.GET.request(metadata.id() + 1, group).bytes(KEY));
    assertRejects("the group is 2", metadata.request(Op.GET, 2).bytes(KEY));
    assertRejects("does not belong", metadata.request(Op.GET, 1 - group).bytes(KEY));
    assertRejects("limit is 65535", metadata.request(Op.GET, group).int32(Integer.MAX_VALUE));
    assertRejects("cut short", metadata.request(Op.WRITE, group).int64(1));
    assertRejects("no such fill", metadata.request(Op.READ_FILL, 0).text(node).int64(1).int32(0));

    ByteBuffer header = ByteBuffer.allocate(22).put(new byte[] {1, 1});
    try (Socket socket = new Socket(address.getIp(), address.getPort())) {
      socket.setSoTimeout(30_000);
      socket.getOutputStream().write(header.putInt(18, FrameLimit.FRAME_BYTES).array());
      assertEquals(-1, socket.getInputStream().read());
    }
    assertArrayEquals(KEY, cache.get(KEY));
  }

  @Test
  void aNodeRefusesADirectoryThatIsNotWhollyItsOwn() throws IOException {
    Path home = nodes.directoryOf(node);
    cache.put(KEY, KEY);
    assertFails(IllegalStateException.class, "cannot listen on " + node,
        () -> ClusterNode.start(nodes.config(node, directory.resolve("second"))));
    nodes.stop(node);
    assertFails(IllegalArgumentException.class, "belongs to the node at " + node,
        () -> ClusterNode.start(nodes.config(LocalCluster.freeAddress(), home)));
    for (String part : List.of("data", "log", "groups/1")) {
      Path aside = Files.move(home.resolve(part), directory.resolve("aside"));
      assertFails(IllegalStateException.class, part + " is lost", () -> nodes.start(node));
      nodes.delete(node, part);
      Files.move(aside, home.resolve(part));
    }
    nodes.start(node);
    assertArrayEquals(KEY, cache.get(KEY));
  }

  @Test
  void aReplicaThatHasLostItsLogOrItsVoteIsRefused() throws IOException {
    Path home = nodes.directoryOf(node);
    cache.put(KEY, KEY);
    nodes.stop(node);
    Path aside = Files.move(home.resolve("log"), directory.resolve("aside"));
    Files.createDirectory(home.resolve("log"));
    assertFails(IllegalStateException.class, "log is lost", () -> nodes.start(node));
    assertTrue(FileUtils.isEmptyDirectory(home.resolve("log").toFile()));
    new GroupLogs(home.resolve("log")).close();
    assertFails(IllegalStateException.class, "the log of group 0", () -> nodes.start(node));
    nodes.delete(node, "log");
    Files.move(aside, home.resolve("log"));
    Files.delete(home.resolve("groups/1/raft_meta"));
    assertFails(IllegalStateException.class, "raft_meta is lost", () -> nodes.start(node));
  }

  @Test
  void damagedFilesEndTheStartAndAreNamed() throws IOException {
    Path home = nodes.directoryOf(node);
    cache.put(KEY, KEY);
    nodes.stop(node);
    for (String part : List.of("log", "groups/1")) {
      File damaged = home.resolve(part).toFile();
      for (String damage : List.of("", "damage that is read as a length")) {
        FileUtils.copyDirectory(damaged, directory.resolve("whole").toFile());
        for (File file : FileUtils.listFiles(damaged, null, false)) {
          Files.writeString(file.toPath(), damage);
        }
        assertTimeoutPreemptively(TIMEOUT,
            () -> assertFails(RuntimeException.class, damaged.getPath(), () -> nodes.start(node)));
        nodes.delete(node, part);
        Files.move(directory.resolve("whole"), damaged.toPath());
      }
    }
    nodes.start(node);
    assertArrayEquals(KEY, cache.get(KEY));
  }

  @Test
  void dataThatIsOlderThanItsLogIsRefused() throws IOException {
    Path data = nodes.directoryOf(node).resolve("data");
    cache.put(KEY, bytes("old"));
    nodes.stop(node);
    FileUtils.copyDirectory(data.toFile(), directory.resolve("old").toFile());
    nodes.start(node);
    cache.put(KEY, bytes("new"));
    int group = cache.groupOf(KEY);
    long index = Fixtures.awaitReplica(nodes.admin, it -> it.group() == group).applied();
    Path snapshot = data.resolveSibling("groups/" + group + "/snapshots/snapshot_" + index);
    Fixtures.await("a snapshot is taken", () -> Files.exists(snapshot));
    nodes.stop(node);
    nodes.delete(node, "data");
    Files.move(directory.resolve("old"), data);
    assertFails(IllegalStateException.class, "its data ends at index", () -> nodes.start(node));
  }

  @Test
  void aClientSaysThatNoNodeAnswers() {
    nodes.stop(node);
    assertFails(ClusterException.class, "none of [" + node + "] answers",
        () -> ClusterClient.connect(node, Duration.ofMillis(100)));
  }

  private ClusterClient clientThatAfterEachWrite(Runnable fault) {
    Transport faulty = new Transport() {
      @Override
      Decoder call(Endpoint to, Encoder request, long timeoutMs) {
        Decoder reply = super.call(to, request, timeoutMs);
        if (request.toArray()[Integer.BYTES] == Op.WRITE.ordinal()) {
          fault.run();
        }
        return reply;
      }
    };
    return new ClusterClient(Routes.connect(faulty, node, TIMEOUT));
  }

  private void assertRejects(String message, Encoder request) {
    Transport transport = nodes.admin.routes.transport;
    assertFails(
        Rejection.class, message, () -> transport.call(address, request, TIMEOUT.toMillis()));
  }

  static void assertFails(Class<? extends Exception> type, String message, Executable call) {
    String actual = assertThrows(type, call).getMessage();
    assertTrue(actual.contains(message), actual);
  }

  /** Returns the status, and then all output. */
  private static String command(String... words) {
    ByteArrayOutputStream output = new ByteArrayOutputStream();
    PrintStream printer = new PrintStream(output, true);
    return Main.run(List.of(words), printer, printer) + " " + text(output.toByteArray());
  }
}
