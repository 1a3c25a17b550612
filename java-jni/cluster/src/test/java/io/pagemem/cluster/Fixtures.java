package io.pagemem.cluster;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.function.BooleanSupplier;
import java.util.function.Predicate;

/** What the tests share. It needs no JUnit, since the runs of processes have none. */
final class Fixtures {
  /** It only ends a test that hangs, so it is long enough for a busy machine. */
  static final Duration TIMEOUT = Duration.ofMinutes(3);

  /** On a machine that is too busy for this, elections never end. */
  static final int ELECTION_TIMEOUT_MS = Integer.getInteger("election_timeout_ms", 1000);

  private Fixtures() {}

  static byte[] bytes(String text) {
    return text == null ? null : text.getBytes(UTF_8);
  }

  static String text(byte[] bytes) {
    return bytes == null ? null : new String(bytes, UTF_8);
  }

  static void check(boolean holds, String promise) {
    if (!holds) {
      throw new AssertionError("it is not so that " + promise);
    }
  }

  static void await(String promise, BooleanSupplier holds) {
    long deadline = System.nanoTime() + TIMEOUT.toNanos();
    while (!holds.getAsBoolean()) {
      check(System.nanoTime() - deadline < 0, promise);
      Threads.sleep(100);
    }
  }

  static ReplicaStatus awaitReplica(ClusterAdmin admin, Predicate<ReplicaStatus> isWanted) {
    List<ReplicaStatus> found = new ArrayList<>();
    await("there is such a replica",
        () -> found.addAll(admin.status().stream().filter(isWanted).toList()));
    return found.get(0);
  }

  static String leaderOf(ClusterAdmin admin, int group) {
    return awaitReplica(admin, it -> it.group() == group && it.role() == ReplicaStatus.Role.LEADER)
        .node();
  }
}
