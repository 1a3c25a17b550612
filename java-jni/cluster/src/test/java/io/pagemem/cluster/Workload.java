package io.pagemem.cluster;

import static io.pagemem.cluster.Fixtures.bytes;
import static io.pagemem.cluster.Fixtures.check;
import static io.pagemem.cluster.Fixtures.text;

import io.pagemem.cluster.History.Call;
import io.pagemem.cluster.History.Kind;
import java.util.List;
import java.util.Random;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.atomic.AtomicIntegerArray;
import java.util.stream.IntStream;
import java.util.stream.Stream;

/**
 * Concurrent clients. They contend for a few keys, whose histories are recorded, and each also
 * writes keys of its own that nothing overwrites. No call may fail.
 */
final class Workload {
  private static final int CLIENTS = 6;
  private static final int SHARED_KEYS = 8;
  private static final int CALLS_A_STEP = 4;
  private static final int STEPS_OF_PROGRESS = 10;

  private final ClusterClient cache;
  private final ExecutorService threads = Threads.upTo(2 * CLIENTS, "client");
  private final List<History> histories =
      Stream.generate(() -> new History(CLIENTS)).limit(SHARED_KEYS).toList();

  /** How many of its own keys each client has had acknowledged. */
  private final AtomicIntegerArray steps = new AtomicIntegerArray(CLIENTS);

  private final List<CompletableFuture<Void>> clients;
  private volatile boolean isStopped;

  Workload(ClusterClient cache, long seed) {
    this.cache = cache;
    clients = IntStream.range(0, CLIENTS)
        .mapToObj(client -> CompletableFuture.runAsync(() -> work(client, seed), threads))
        .toList();
  }

  /** Returns once every client has had some more calls answered. */
  void awaitProgress() {
    int[] before = IntStream.range(0, CLIENTS).map(steps::get).toArray();
    Fixtures.await("every client is served", () -> {
      clients.forEach(client -> client.getNow(null));
      return IntStream.range(0, CLIENTS)
          .allMatch(client -> steps.get(client) > before[client] + STEPS_OF_PROGRESS);
    });
  }

  /** Stops the clients, checks all that they have seen, and says how much that was. */
  String finish() {
    isStopped = true;
    clients.forEach(CompletableFuture::join);
    histories.forEach(History::checkLinearizable);
    IntStream.range(0, CLIENTS)
        .mapToObj(client -> CompletableFuture.runAsync(() -> checkOwnKeys(client), threads))
        .toList().forEach(CompletableFuture::join);
    return histories.stream().mapToInt(History::size).sum() + " calls are linearizable, and "
        + IntStream.range(0, CLIENTS).map(steps::get).sum() + " other writes are all there";
  }

  private void work(int client, long seed) {
    Random random = new Random(seed * CLIENTS + client);
    String[] lastSeen = new String[SHARED_KEYS];
    for (int step = 0; !isStopped; step = steps.incrementAndGet(client)) {
      for (int number = 0; number < CALLS_A_STEP; number++) {
        int key = random.nextInt(SHARED_KEYS);
        Kind kind = Kind.values()[random.nextInt(Kind.values().length)];
        String value = client + "/" + step + "/" + number;
        Call call = call(kind, bytes("shared " + key), lastSeen[key], value);
        histories.get(key).add(client, call);
        lastSeen[key] = kind == Kind.GET ? call.seen() : call.written();
      }
      byte[] own = ownKey(client, step);
      check(cache.compareAndSwap(own, null, own), "a swap of " + text(own) + " is applied once");
    }
  }

  private Call call(Kind kind, byte[] key, String expected, String value) {
    long start = System.nanoTime();
    String seen = expected;
    boolean isTrue = true;
    switch (kind) {
      case GET -> seen = text(cache.get(key));
      case PUT -> cache.put(key, bytes(value));
      case REMOVE -> isTrue = cache.remove(key);
      default -> isTrue = cache.compareAndSwap(key, bytes(expected), bytes(value));
    }
    String written = kind == Kind.REMOVE ? null : value;
    return new Call(kind, seen, written, isTrue, start, System.nanoTime());
  }

  private void checkOwnKeys(int client) {
    for (int step = 0; step < steps.get(client); step++) {
      byte[] key = ownKey(client, step);
      check(text(key).equals(text(cache.get(key))), "the write of " + text(key) + " is kept");
    }
  }

  private static byte[] ownKey(int client, int step) {
    return bytes("own " + client + "/" + step);
  }
}
