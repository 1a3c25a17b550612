package io.pagemem.cluster;

import static java.nio.charset.StandardCharsets.UTF_8;

import io.pagemem.Batch;
import io.pagemem.Cache;
import io.pagemem.CacheOptions;
import io.pagemem.Cursor;
import io.pagemem.Entry;
import io.pagemem.Partition;
import io.pagemem.Position;
import io.pagemem.Progress;
import io.pagemem.Region;
import io.pagemem.Supply;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.function.Consumer;

/**
 * One group's state in its node's region: a cache of entries, and one with each session's last
 * write.
 *
 * <ol>
 *   <li>Both stand for the group's applied index, in every checkpoint. An entry of the log is one
 *       batch, which carries its index.
 *   <li>A fill builds a new <em>generation</em> of both beside them, and one batch switches to it.
 *       So a fill that fails or is cut off by a crash leaves the state as it was.
 *   <li>A write counts only within {@code window} entries of its {@link Write#since}, and a session
 *       is remembered for as long after its last write. So no write is applied twice, and sessions
 *       are forgotten without a clock.
 * </ol>
 */
final class GroupStore {
  static final long WINDOW_ENTRIES = 1 << 22;

  private static final String GENERATIONS = "generations";

  private final Region region;
  private final int group;
  private final int partitions;
  private final long window;
  private final Batch batch;

  // Changed under this object's lock.
  private volatile Generation current;
  private volatile long applied;

  GroupStore(Region region, int group, int partitions, long window) {
    this.region = region;
    this.group = group;
    this.partitions = partitions;
    this.window = window;
    batch = region.batch();
    byte[] number = region.cache(GENERATIONS).get(prefixBytes(group));
    current = openGeneration(number == null ? 0 : new Decoder(number).int64());
    applied = region.progress(group).applied();
    dropOtherGenerations();
  }

  /** Removes all that the region has of a group which is not in use. */
  static void erase(Region region, int group) {
    region.forgetGroup(group);
    region.cache(GENERATIONS).remove(prefixBytes(group));
    cacheNames(region, group).forEach(region::dropCache);
  }

  long applied() {
    return applied;
  }

  byte[] get(byte[] key) {
    return current.entries.get(key);
  }

  /** Applies the log's entry {@code index}. Returns null, and does nothing, if the state has it. */
  synchronized Write.Outcome apply(long index, Write write) {
    if (index <= applied) {
      return null;
    }
    batch.clear();
    byte[] session = write.encodeSession(new Encoder()).toArray();
    LastWrite last = LastWrite.decode(current.sessions.get(session));
    Write.Outcome outcome;
    if (last != null && isRecent(last.index, index) && write.sequence() <= last.sequence) {
      outcome = write.sequence() == last.sequence ? last.outcome : Write.Outcome.FORGOTTEN;
    } else if (isRecent(write.since(), index)) {
      outcome = change(write) ? Write.Outcome.CHANGED : Write.Outcome.UNCHANGED;
      LastWrite next = new LastWrite(write.sequence(), index, outcome);
      batch.put(current.sessions, session, next.encode());
    } else {
      outcome = Write.Outcome.FORGOTTEN;
    }
    commit(index);
    return outcome;
  }

  /** Notes that the entries up to {@code index} hold no more writes. */
  synchronized void advanceTo(long index) {
    if (index > applied) {
      batch.clear();
      commit(index);
    }
  }

  /** Returns once a checkpoint holds the entries up to {@code index}, which are applied. */
  void makeDurable(long index) {
    if (region.progress(group).durable() < index) {
      region.checkpoint();
    }
  }

  /** Frees the sessions that no longer count. Replicas need not agree on when. */
  synchronized void forgetOldSessions() {
    try (Cursor sessions = current.sessions.scan()) {
      for (Entry session : sessions) {
        if (!isRecent(LastWrite.decode(session.value()).index, applied)) {
          current.sessions.remove(session.key());
        }
      }
    }
  }

  /** Opens a stream of each part. They all stand for one index, however slowly they are read. */
  synchronized Streams supply() {
    Streams streams = new Streams(applied, new ArrayList<>());
    try {
      current.parts().forEach(part -> streams.parts.add(part.supply(Position.NONE)));
      return streams;
    } catch (RuntimeException failure) {
      streams.close();
      throw failure;
    }
  }

  /**
   * Replaces the state with that at {@code index}, which {@code fill} writes to the parts that it
   * is given, in the order of {@link #supply}. For one thread at a time.
   */
  void replace(long index, Consumer<List<Partition>> fill) {
    dropOtherGenerations();
    try {
      Generation next = openGeneration(current.number + 1);
      fill.accept(next.parts());
      switchTo(next, index);
    } catch (RuntimeException failure) {
      dropOtherGenerations();
      throw failure;
    }
    makeDurable(index);
    dropOtherGenerations();
  }

  long digest() {
    Cache entries = current.entries;
    long digest = 0;
    for (int number = 0; number < partitions; number++) {
      digest = 31 * digest + entries.partition(number).digest();
    }
    return digest;
  }

  synchronized ReplicaStatus status(String node, ReplicaStatus.Role role) {
    Progress progress = region.progress(group);
    return new ReplicaStatus(group, node, role, progress.applied(), progress.durable(),
        current.entries.count(), current.number);
  }

  private boolean isRecent(long then, long now) {
    return then >= now - window;
  }

  private boolean change(Write write) {
    Cache entries = current.entries;
    if (write.isConditional() && !Arrays.equals(entries.get(write.key()), write.expected())) {
      return false;
    }
    if (write.value() != null) {
      batch.put(entries, write.key(), write.value());
      return true;
    }
    batch.remove(entries, write.key());
    return write.isConditional() || entries.contains(write.key());
  }

  private void commit(long index) {
    batch.setApplied(group, index).commit();
    applied = index;
  }

  private synchronized void switchTo(Generation next, long index) {
    if (index > applied) {
      batch.clear();
      byte[] number = new Encoder().int64(next.number).toArray();
      batch.put(region.cache(GENERATIONS), prefixBytes(group), number);
      commit(index);
      current = next;
    }
  }

  private Generation openGeneration(long number) {
    String prefix = prefix(group) + number;
    return new Generation(
        number,
        region.cache(prefix + "/entries", CacheOptions.defaults().partitions(partitions)),
        region.cache(prefix + "/sessions"));
  }

  private void dropOtherGenerations() {
    String kept = prefix(group) + current.number + "/";
    cacheNames(region, group).stream().filter(name -> !name.startsWith(kept))
        .forEach(region::dropCache);
  }

  private static List<String> cacheNames(Region region, int group) {
    return region.cacheNames().stream().filter(name -> name.startsWith(prefix(group))).toList();
  }

  private static String prefix(int group) {
    return "group-" + group + "/";
  }

  private static byte[] prefixBytes(int group) {
    return prefix(group).getBytes(UTF_8);
  }

  /** The whole state at one index. */
  record Streams(long index, List<Supply> parts) implements AutoCloseable {
    @Override
    public void close() {
      parts.forEach(Supply::close);
    }
  }

  private record Generation(long number, Cache entries, Cache sessions) {
    List<Partition> parts() {
      List<Partition> parts = new ArrayList<>(List.of(sessions.partition(0)));
      for (int part = 0; part < entries.partitionCount(); part++) {
        parts.add(entries.partition(part));
      }
      return parts;
    }
  }

  private record LastWrite(long sequence, long index, Write.Outcome outcome) {
    static LastWrite decode(byte[] bytes) {
      if (bytes == null) {
        return null;
      }
      Decoder in = new Decoder(bytes);
      return new LastWrite(in.int64(), in.int64(), in.choice(Write.Outcome.class));
    }

    byte[] encode() {
      return new Encoder().int64(sequence).int64(index).choice(outcome).toArray();
    }
  }
}
