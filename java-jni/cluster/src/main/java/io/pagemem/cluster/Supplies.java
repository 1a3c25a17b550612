package io.pagemem.cluster;

import com.alipay.sofa.jraft.util.Endpoint;
import io.pagemem.Supply;
import java.util.Arrays;
import java.util.BitSet;
import java.util.HashMap;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;

/** The leader's end of the fills of one group. Each follower pulls its own, a piece at a time. */
final class Supplies implements AutoCloseable {
  static final int PIECE_BYTES = 128 << 10;

  private static final long IDLE_NANOS = TimeUnit.SECONDS.toNanos(30);

  /** For the follower's checkpoint, and for JRaft to install the snapshot. */
  private static final long INSTALL_NANOS = TimeUnit.SECONDS.toNanos(2);

  private final GroupStore store;
  private final Map<Endpoint, Open> byFollower = new HashMap<>();

  /** The followers that have opened a fill since the last snapshot. */
  private final Set<Endpoint> tried = new HashSet<>();

  private long caughtUpNanos = System.nanoTime();

  Supplies(GroupStore store) {
    this.store = store;
  }

  /** Opens a fill in place of the follower's last one, and adds its id and index to the reply. */
  synchronized Encoder open(Endpoint follower, Encoder reply) {
    end(follower);
    endIdleOnes();
    if (byFollower.size() >= ClusterMetadata.MAX_REPLICAS) {
      throw Rejection.retry("too many followers are being filled");
    }
    Open fill = new Open(store.supply(), tried.add(follower));
    byFollower.put(follower, fill);
    return reply.int64(fill.id).int64(fill.streams.index());
  }

  /** Returns a part's next bytes, or none at its end. The fill ends with its last part. */
  synchronized byte[] read(Endpoint follower, long id, int part) {
    Open fill = byFollower.get(follower);
    if (fill == null || fill.id != id || part >= fill.streams.parts().size()) {
      throw Rejection.retry("there is no such fill");
    }
    try {
      byte[] piece = fill.read(part);
      if (fill.ended.cardinality() == fill.streams.parts().size()) {
        end(follower);
        long then = fill.usedNanos + (fill.usedNanos - fill.openedNanos) + INSTALL_NANOS;
        caughtUpNanos = fill.holdsLog && then - caughtUpNanos > 0 ? then : caughtUpNanos;
      }
      return piece;
    } catch (RuntimeException failure) {
      end(follower);
      throw failure;
    }
  }

  /**
   * Tells whether a snapshot may be taken, and assumes that it then is. A fill holds the log, and
   * for as long again, so that the follower can fetch what was written meanwhile. Only a follower's
   * first since a snapshot does, or one that keeps failing would make the log grow for ever.
   */
  synchronized boolean admitSnapshot() {
    endIdleOnes();
    if (byFollower.values().stream().anyMatch(fill -> fill.holdsLog)
        || System.nanoTime() - caughtUpNanos < 0) {
      return false;
    }
    tried.clear();
    return true;
  }

  @Override
  public synchronized void close() {
    byFollower.keySet().stream().toList().forEach(this::end);
  }

  private void endIdleOnes() {
    long now = System.nanoTime();
    byFollower.keySet().stream().filter(name -> now - byFollower.get(name).usedNanos > IDLE_NANOS)
        .toList().forEach(this::end);
  }

  private void end(Endpoint follower) {
    Open fill = byFollower.remove(follower);
    if (fill != null) {
      fill.streams.close();
    }
  }

  private static final class Open {
    final long id = ThreadLocalRandom.current().nextLong();
    final GroupStore.Streams streams;
    final boolean holdsLog;
    final BitSet ended = new BitSet();
    final long openedNanos = System.nanoTime();
    long usedNanos = openedNanos;

    Open(GroupStore.Streams streams, boolean holdsLog) {
      this.streams = streams;
      this.holdsLog = holdsLog;
    }

    byte[] read(int part) {
      usedNanos = System.nanoTime();
      Supply stream = streams.parts().get(part);
      byte[] piece = new byte[PIECE_BYTES];
      int length = stream.read(piece);
      ended.set(part, length < 0);
      return Arrays.copyOf(piece, Math.max(0, length));
    }
  }
}
