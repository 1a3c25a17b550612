package io.pagemem.cluster;

import com.alipay.sofa.jraft.util.Endpoint;
import io.pagemem.Demand;
import io.pagemem.Partition;
import java.util.BitSet;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.atomic.AtomicInteger;

/**
 * The follower's end of the fills of one group. A fill takes the leader's present state, which is
 * at or past the snapshot that JRaft installs. The entries between the two are then skipped.
 *
 * <p>That state is committed whoever leads later, so a fill goes on when JRaft gives up its
 * snapshot for an election. The next attempt then finds the work done.
 */
final class Fill implements AutoCloseable {
  private static final int PIECE_TIMEOUT_MS = 10_000;
  private static final int ATTEMPTS = 10;

  private final Transport transport;
  private final ClusterMetadata metadata;
  private final int group;
  private final Endpoint follower;
  private final GroupStore store;
  private final ExecutorService thread;
  private final AtomicInteger failures = new AtomicInteger();

  Fill(Transport transport, ClusterMetadata metadata, int group, Endpoint follower,
      GroupStore store) {
    this.transport = transport;
    this.metadata = metadata;
    this.group = group;
    this.follower = follower;
    this.store = store;
    thread = Threads.onDemand("fill-" + group);
  }

  /**
   * Completes once a checkpoint here holds all that the leader's snapshots stand for. Cancelling
   * it has an effect only while it waits for an earlier fill.
   */
  CompletableFuture<Void> from(Endpoint leader) {
    Runnable counted = () -> {
      try {
        run(leader);
        failures.set(0);
      } catch (RuntimeException failure) {
        failures.incrementAndGet();
        throw failure;
      }
    };
    return CompletableFuture.runAsync(counted, thread);
  }

  boolean keepsFailing() {
    return failures.get() >= ATTEMPTS;
  }

  @Override
  public void close() {
    Threads.stop(thread);
  }

  private void run(Endpoint leader) {
    Encoder request = metadata.request(Op.OPEN_FILL, group).text(follower).int64(store.applied());
    Decoder reply = transport.call(leader, request, PIECE_TIMEOUT_MS);
    if (reply.flag()) {
      long id = reply.int64();
      store.replace(reply.int64(), parts -> pull(leader, id, parts));
    }
    store.makeDurable(store.applied());
  }

  /** Reads the parts round-robin, as the leader keeps overwritten entries for unread parts. */
  private void pull(Endpoint leader, long id, List<Partition> parts) {
    List<Demand> demands = parts.stream().map(Partition::demand).toList();
    BitSet ended = new BitSet();
    try {
      for (int part = 0; ended.cardinality() < parts.size(); part = (part + 1) % parts.size()) {
        if (!ended.get(part)) {
          Encoder request =
              metadata.request(Op.READ_FILL, group).text(follower).int64(id).int32(part);
          byte[] piece =
              transport.call(leader, request, PIECE_TIMEOUT_MS).bytes(Supplies.PIECE_BYTES);
          demands.get(part).write(piece);
          ended.set(part, piece.length == 0);
        }
      }
      demands.forEach(Demand::finish);
    } finally {
      demands.forEach(Demand::close);
    }
  }
}
