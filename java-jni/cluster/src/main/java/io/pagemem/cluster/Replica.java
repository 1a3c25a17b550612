package io.pagemem.cluster;

import com.alipay.sofa.jraft.RaftServiceFactory;
import com.alipay.sofa.jraft.Status;
import com.alipay.sofa.jraft.closure.ReadIndexClosure;
import com.alipay.sofa.jraft.conf.Configuration;
import com.alipay.sofa.jraft.core.DefaultJRaftServiceFactory;
import com.alipay.sofa.jraft.core.NodeImpl;
import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.entity.Task;
import com.alipay.sofa.jraft.option.NodeOptions;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import com.alipay.sofa.jraft.storage.SnapshotStorage;
import com.alipay.sofa.jraft.util.Endpoint;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Executor;
import java.util.concurrent.Semaphore;
import java.util.concurrent.TimeUnit;

/** One node's member of one Raft group. */
final class Replica implements AutoCloseable {
  /** The capacity of each of JRaft's four queues, which it allocates ahead for every group. */
  private static final int QUEUE_PLACES = 2048;

  /** The most that a leader's unanswered writes may hold. */
  static final int UNANSWERED_BYTES = 8 << 20;

  /**
   * A replica takes no more entries while it has this much in the heap, which it frees as it
   * applies them. Uncommitted entries must never reach it: they wait for the next leader's first.
   */
  static final int UNAPPLIED_BYTES = 3 * UNANSWERED_BYTES;

  /** Above what JRaft counts for an entry beside its data. */
  private static final int ENTRY_OVERHEAD_BYTES = 256;

  final PeerId id;
  final GroupStore store;
  final Supplies supplies;
  final Membership membership;

  private final int group;
  private final GroupMachine machine;
  private final Fill fill;
  private final LogStorage log;
  private final NodeImpl node;
  private final Semaphore room = new Semaphore(UNANSWERED_BYTES);

  /** What the replicas of a node share. */
  record Host(NodeConfig config, NodeStore store, Transport transport, Executor checkpointer) {}

  Replica(Host host, ClusterMetadata metadata, int group, PeerId id) {
    this.id = id;
    this.group = group;
    store = host.store.openGroup(metadata, group);
    supplies = new Supplies(store);
    machine = new GroupMachine(metadata.groupId(group), store, host.checkpointer);

    NodeOptions options = options(host.config, host.store.groupDirectory(group));
    options.setFsm(machine);
    if (metadata.firstMembers(group).contains(id)) {
      options.setInitialConf(new Configuration(metadata.firstMembers(group)));
    }
    fill = new Fill(host.transport, metadata, group, id.getEndpoint(), store);
    node = (NodeImpl) RaftServiceFactory.createRaftNode(metadata.groupId(group), id);
    membership = new Membership(node);
    log = host.store.logs.open(metadata.groupId(group), options.getRaftOptions());
    options.setServiceFactory(new DefaultJRaftServiceFactory() {
      @Override
      public LogStorage createLogStorage(String uri, RaftOptions raftOptions) {
        return log;
      }

      @Override
      public SnapshotStorage createSnapshotStorage(NodeOptions nodeOptions) {
        return new FillingSnapshots(nodeOptions, fill, () -> node.getCurrentConf().contains(id));
      }
    });
    start(options);
  }

  private void start(NodeOptions options) {
    Throwable cause = null;
    try {
      if (node.init(options)) {
        return;
      }
    } catch (RuntimeException | OutOfMemoryError failure) {
      // JRaft allocates whatever length a damaged vote or snapshot states.
      cause = failure;
    }
    String reason = Objects.requireNonNullElse(
        machine.failure(), Objects.toString(cause, "JRaft has logged the cause"));
    close();
    throw new IllegalStateException(
        "group " + group + " cannot start from " + options.getRaftMetaUri() + ": " + reason, cause);
  }

  boolean hasFailed() {
    return machine.failure() != null;
  }

  void checkLeads() {
    if (!machine.leads()) {
      throw Rejection.retry(machine.failure() == null
          ? "it does not lead group " + group
          : "its replica of group " + group + " has stopped: " + machine.failure());
    }
  }

  CompletableFuture<Encoder> write(Write write) {
    checkLeads();
    CompletableFuture<Encoder> reply = new CompletableFuture<>();
    ByteBuffer entry = ByteBuffer.wrap(write.encode(new Encoder()).toArray());
    int cost = entry.remaining() + ENTRY_OVERHEAD_BYTES;
    if (!room.tryAcquire(cost)) {
      throw Rejection.retry("group " + group + " is overloaded");
    }
    reply.whenComplete((answer, failure) -> room.release(cost));
    node.apply(new Task(entry, new GroupMachine.Proposal(write, reply)));
    return reply;
  }

  /** Completes when a majority has confirmed the leader, and the state has all earlier writes. */
  CompletableFuture<Void> whenCurrent() {
    checkLeads();
    CompletableFuture<Void> current = new CompletableFuture<>();
    node.readIndex(null, new ReadIndexClosure() {
      @Override
      public void run(Status status, long index, byte[] context) {
        if (status.isOk()) {
          current.complete(null);
        } else {
          current.completeExceptionally(Rejection.retry(status.toString()));
        }
      }
    });
    return current;
  }

  List<PeerId> members() {
    return node.listPeers();
  }

  /** A follower that has applied all that the snapshots here stand for needs only the log. */
  Encoder openFill(Endpoint follower, long applied) {
    boolean isNeeded = applied < machine.snapshotIndex();
    Encoder reply = Rejection.ok().flag(isNeeded);
    return isNeeded ? supplies.open(follower, reply) : reply;
  }

  /** A follower that is being filled needs the log from the last snapshot on, so that is kept. */
  void snapshot() {
    if (supplies.admitSnapshot()) {
      node.snapshot(null);
    }
  }

  Description.Held describe() {
    List<PeerId> members = node.getCurrentConf().listPeers();
    ReplicaStatus.Role role;
    if (hasFailed()) {
      role = ReplicaStatus.Role.FAILED;
    } else if (machine.leads()) {
      role = ReplicaStatus.Role.LEADER;
    } else {
      role = members.contains(id) ? ReplicaStatus.Role.FOLLOWER : ReplicaStatus.Role.OUTSIDE;
    }
    return new Description.Held(id, members, store.status(id.getEndpoint().toString(), role));
  }

  @Override
  public void close() {
    node.shutdown();
    Threads.await(node::join);
    log.shutdown();
    fill.close();
    supplies.close();
  }

  private static NodeOptions options(NodeConfig config, Path directory) {
    NodeOptions options = new NodeOptions();
    options.setRaftMetaUri(directory.toString());
    options.setSnapshotUri(directory.resolve("snapshots").toString());
    options.setElectionTimeoutMs(config.electionTimeoutMs);
    // A candidate connects under its lock, and a silent peer must not outlast the election.
    options.setRpcConnectTimeoutMs(config.electionTimeoutMs / 4);
    options.setRpcInstallSnapshotTimeout((int) TimeUnit.HOURS.toMillis(1));
    // The node asks all its groups for a snapshot at once, so that they share a checkpoint.
    options.setSnapshotIntervalSecs(0);
    options.setSharedTimerPool(true);
    options.setSharedElectionTimer(true);
    options.setSharedVoteTimer(true);
    options.setSharedStepDownTimer(true);
    options.setSharedSnapshotTimer(true);
    options.setRpcProcessorThreadPoolSize(6);
    options.setEnableBoltReconnect(false);

    RaftOptions raft = options.getRaftOptions();
    // By default JRaft does not sync a vote.
    raft.setSyncMeta(true);
    raft.setMaxElectionDelayMs(config.electionTimeoutMs);
    raft.setDisruptorBufferSize(QUEUE_PLACES);
    raft.setMaxLogsInMemoryBytes(UNAPPLIED_BYTES);
    // With small values, these two keep a follower's share of the network's buffer under
    // Transport.BUFFER_BYTES. Large ones can fill it in a catch-up, and JRaft then resends them.
    raft.setMaxReplicatorInflightMsgs(16);
    raft.setMaxBodySize(256 << 10);
    return options;
  }
}
