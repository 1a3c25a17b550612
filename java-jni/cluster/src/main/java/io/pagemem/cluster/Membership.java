package io.pagemem.cluster;

import com.alipay.sofa.jraft.Node;
import com.alipay.sofa.jraft.Status;
import com.alipay.sofa.jraft.conf.Configuration;
import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.error.RaftError;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;

/** A leader's changes to its group. A change can take long, so the caller repeats its request. */
final class Membership {
  private static final int WAIT_MS = 250;

  /** How far behind a new replica may be when it gets its vote. */
  private static final int MARGIN_ENTRIES = 1000;

  private final Node node;

  /** The change that is under way, or whose end nobody has been told. */
  private CompletableFuture<Status> pending;

  private PeerId pendingId;

  Membership(Node node) {
    this.node = node;
  }

  /** Returns once a committed configuration has the replica as a member, or is without it. */
  synchronized void change(PeerId id, boolean isMember) {
    // In a short log the whole margin would let in a replica that has nothing, and cannot get it.
    node.getOptions().setCatchupMargin((int) Math.min(MARGIN_ENTRIES, node.getLastLogIndex() / 2));
    if (pending != null) {
      boolean isSame = id.equals(pendingId);
      Status earlier = awaitPending();
      if (isSame) {
        check(earlier);
      }
    }
    // JRaft answers at once if that is its configuration already, and no change is under way.
    Configuration wanted = new Configuration(isMember ? with(id) : without(id));
    pending = new CompletableFuture<>();
    pendingId = id;
    node.changePeers(wanted, pending::complete);
    check(awaitPending());
  }

  /** Returns if this is that replica. Otherwise the caller asks again, at the next leader. */
  void handOver(PeerId id) {
    if (!id.equals(node.getNodeId().getPeerId())) {
      if (!node.listAlivePeers().contains(id)) {
        throw Rejection.retry(id.getEndpoint() + " is not running, and cannot lead");
      }
      throw Rejection.retry("handing over to " + id + ": " + node.transferLeadershipTo(id));
    }
  }

  /** A replica that the node has lost goes in the same change, or it would raise the quorum. */
  private List<PeerId> with(PeerId id) {
    List<PeerId> members = new ArrayList<>(node.listPeers());
    members.removeIf(member -> member.getEndpoint().equals(id.getEndpoint()) && !member.equals(id));
    if (!members.contains(id)) {
      members.add(id);
    }
    return members;
  }

  private List<PeerId> without(PeerId id) {
    List<PeerId> members = new ArrayList<>(node.listPeers());
    members.remove(id);
    if (members.isEmpty()) {
      throw Rejection.refused("a group's last replica cannot be removed");
    }
    long running = node.listAlivePeers().stream().filter(members::contains).count();
    if (running <= members.size() / 2) {
      throw Rejection.retry("only " + running + " of the other " + members.size()
          + " replicas are running, so the group would stop");
    }
    return members;
  }

  private Status awaitPending() {
    Status status = pending.copy().completeOnTimeout(null, WAIT_MS, TimeUnit.MILLISECONDS).join();
    if (status == null) {
      throw new Rejection(Rejection.Code.WORKING, "the group's members are being changed");
    }
    pending = null;
    return status;
  }

  private static void check(Status status) {
    if (status.getRaftError() == RaftError.ECATCHUP) {
      throw Rejection.refused(status.getErrorMsg() + " Its node is silent, or has logged why.");
    }
    if (!status.isOk()) {
      throw Rejection.retry(status.toString());
    }
  }
}
