package io.pagemem.cluster;

import java.time.Duration;
import java.util.Deque;
import java.util.Objects;
import java.util.UUID;
import java.util.concurrent.ConcurrentLinkedDeque;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicReferenceArray;

/**
 * A replicated cache, for any number of threads at once. Every call is linearizable. A call follows
 * the leader and tries again until its timeout, and a write takes effect once however often it is
 * sent.
 *
 * <pre>{@code
 * try (ClusterClient cache = ClusterClient.connect("7001,7002,7003")) {
 *   cache.put(key, value);
 *   byte[] found = cache.get(key);
 * }
 * }</pre>
 *
 * <p>A call that runs out of time or is interrupted throws {@link ClusterException}. If a write may
 * still take effect, that is a {@link ClusterException.UnknownOutcome}.
 */
public final class ClusterClient implements AutoCloseable {
  /** The longest key. */
  public static final int MAX_KEY_BYTES = 65_535;

  /** The longest value. */
  public static final int MAX_VALUE_BYTES = 1 << 20;

  static final Duration DEFAULT_TIMEOUT = Duration.ofSeconds(30);

  /** How long an index is recent enough for {@link Write#since}. */
  private static final long RECENT_NANOS = TimeUnit.SECONDS.toNanos(1);

  private final Routes routes;
  private final Deque<Session> idle = new ConcurrentLinkedDeque<>();
  private final AtomicReferenceArray<KnownIndex> knownIndexes;

  ClusterClient(Routes routes) {
    this.routes = routes;
    knownIndexes = new AtomicReferenceArray<>(routes.metadata.groups());
  }

  /** Connects with a timeout of 30 seconds. */
  public static ClusterClient connect(String nodes) {
    return connect(nodes, DEFAULT_TIMEOUT);
  }

  /**
   * Connects to the cluster, and finds its other nodes.
   *
   * @param nodes some of its nodes, as PORT or HOST:PORT with commas between them
   * @param timeout how long this call and each later one keeps trying
   */
  public static ClusterClient connect(String nodes, Duration timeout) {
    return new ClusterClient(Routes.connect(new Transport(), nodes, timeout));
  }

  /** Returns the key's value, or null if it has none. */
  public byte[] get(byte[] key) {
    int group = groupOf(key);
    Encoder request = routes.metadata.request(Op.GET, group).bytes(key);
    return routes.call(group, request, routes.deadline()).bytesOrNull(MAX_VALUE_BYTES);
  }

  /** Sets the key's value. It returns once a majority of the replicas has that on disk. */
  public void put(byte[] key, byte[] value) {
    write(key, false, null, Objects.requireNonNull(value, "value"));
  }

  /** Removes the key, and tells whether it had a value. */
  public boolean remove(byte[] key) {
    return write(key, false, null, null);
  }

  /**
   * Sets the key to {@code value} if it has the value {@code expected}, and tells whether it had.
   * Null stands for no value, on either side.
   */
  public boolean compareAndSwap(byte[] key, byte[] expected, byte[] value) {
    return write(key, true, expected, value);
  }

  /** Returns the number of the group that holds the key. */
  public int groupOf(byte[] key) {
    checkLength("key", Objects.requireNonNull(key, "key"), MAX_KEY_BYTES);
    return routes.metadata.groupOf(key);
  }

  /** Ends the connections. Calls under way and later ones throw {@link IllegalStateException}. */
  @Override
  public void close() {
    routes.close();
  }

  private boolean write(byte[] key, boolean isConditional, byte[] expected, byte[] value) {
    int group = groupOf(key);
    checkLength("expected value", expected, MAX_VALUE_BYTES);
    checkLength("value", value, MAX_VALUE_BYTES);
    long deadline = routes.deadline();
    long since = recentIndex(group, deadline);
    Session session = Objects.requireNonNullElseGet(idle.poll(), Session::new);
    Write write =
        new Write(session.id, ++session.sequence, since, key, isConditional, expected, value);
    Decoder reply;
    try {
      reply = routes.call(group, write.encode(routes.metadata.request(Op.WRITE, group)), deadline);
    } catch (ClusterException failure) {
      throw new ClusterException.UnknownOutcome(failure.getMessage());
    } finally {
      idle.push(session);
    }
    rememberIndex(group, reply.int64());
    Write.Outcome outcome = reply.choice(Write.Outcome.class);
    if (outcome == Write.Outcome.FORGOTTEN) {
      throw new ClusterException.UnknownOutcome("group " + group + " has gone too far past it");
    }
    return outcome == Write.Outcome.CHANGED;
  }

  private long recentIndex(int group, long deadline) {
    KnownIndex last = knownIndexes.get(group);
    if (last != null && System.nanoTime() - last.nanos < RECENT_NANOS) {
      return last.index;
    }
    Encoder request = routes.metadata.request(Op.INDEX, group);
    return rememberIndex(group, routes.call(group, request, deadline).int64());
  }

  private long rememberIndex(int group, long index) {
    knownIndexes.set(group, new KnownIndex(index, System.nanoTime()));
    return index;
  }

  private static void checkLength(String what, byte[] bytes, int limit) {
    if (bytes != null && bytes.length > limit) {
      throw new IllegalArgumentException(
          "the " + what + " has " + bytes.length + " bytes, and the limit is " + limit);
    }
  }

  /** A committed index of a group, and when it was learned. */
  private record KnownIndex(long index, long nanos) {}

  /** A sender of writes, which one thread at a time borrows. */
  private static final class Session {
    final UUID id = UUID.randomUUID();
    long sequence;
  }
}
