package io.pagemem.cluster;

import com.alipay.sofa.jraft.Closure;
import com.alipay.sofa.jraft.Iterator;
import com.alipay.sofa.jraft.Status;
import com.alipay.sofa.jraft.core.StateMachineAdapter;
import com.alipay.sofa.jraft.error.RaftError;
import com.alipay.sofa.jraft.error.RaftException;
import com.alipay.sofa.jraft.storage.snapshot.SnapshotReader;
import com.alipay.sofa.jraft.storage.snapshot.SnapshotWriter;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Executor;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * A {@link GroupStore} as JRaft's state machine. A snapshot has no files. It only says that a
 * checkpoint of the region holds its index, so that JRaft may truncate the log through it.
 */
final class GroupMachine extends StateMachineAdapter {
  private static final Logger LOG = LoggerFactory.getLogger(GroupMachine.class);

  final GroupStore store;

  private final String groupId;
  private final Executor checkpointer;
  private volatile boolean leads;
  private volatile long snapshotIndex;
  private volatile String failure;

  GroupMachine(String groupId, GroupStore store, Executor checkpointer) {
    this.groupId = groupId;
    this.store = store;
    this.checkpointer = checkpointer;
  }

  /** Tells whether it is the leader, and has applied all that earlier leaders committed. */
  boolean leads() {
    return leads;
  }

  /** At least the index of any snapshot that JRaft has. */
  long snapshotIndex() {
    return snapshotIndex;
  }

  /** Why the replica has stopped, or null. */
  String failure() {
    return failure;
  }

  /** After an exception JRaft stops the replica, and fails the writes that wait. */
  @Override
  public void onApply(Iterator entries) {
    for (; entries.hasNext(); entries.next()) {
      long index = entries.getIndex();
      if (entries.done() instanceof Proposal proposal) {
        Write.Outcome outcome = store.apply(index, proposal.write);
        proposal.reply.complete(outcome == null
            ? Rejection.retry("a fill has overtaken the write").reply()
            : Rejection.ok().int64(index).choice(outcome));
      } else {
        store.apply(index, Write.decode(new Decoder(entries.getData())));
      }
    }
  }

  @Override
  public void onSnapshotSave(SnapshotWriter writer, Closure done) {
    long index = writer.getCurrentMeta().getLastIncludedIndex();
    snapshotIndex = index;
    Runnable save = () -> {
      store.advanceTo(index);
      store.forgetOldSessions();
      store.makeDurable(index);
    };
    CompletableFuture.runAsync(save, checkpointer).whenComplete((nothing, error) -> {
      if (error != null) {
        LOG.error("Cannot take a checkpoint, so the log of {} is kept", groupId, error);
      }
      // EIO would stop the replica, which can go on without a snapshot.
      done.run(error == null ? Status.OK() : new Status(RaftError.EAGAIN, "%s", error));
    });
  }

  /** The state is in place already: from the last checkpoint, or from {@link Fill}. */
  @Override
  public boolean onSnapshotLoad(SnapshotReader reader) {
    snapshotIndex = reader.load().getLastIncludedIndex();
    if (store.applied() < snapshotIndex) {
      failure = "its data ends at index " + store.applied() + ", and its log starts after "
          + snapshotIndex;
    }
    return failure == null;
  }

  @Override
  public void onLeaderStart(long term) {
    super.onLeaderStart(term);
    leads = true;
  }

  @Override
  public void onLeaderStop(Status status) {
    super.onLeaderStop(status);
    leads = false;
  }

  @Override
  public void onError(RaftException error) {
    leads = false;
    if (failure == null) {
      failure = String.valueOf(error.getStatus().getErrorMsg());
    }
    LOG.error("The replica of {} has stopped: {}", groupId, failure);
  }

  /** A write that waits at the leader. JRaft runs it only if it cannot commit it. */
  record Proposal(Write write, CompletableFuture<Encoder> reply) implements Closure {
    @Override
    public void run(Status status) {
      reply.completeExceptionally(Rejection.retry(status.toString()));
    }
  }
}
