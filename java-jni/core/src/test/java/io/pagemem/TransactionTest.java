package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.collectUntil;
import static io.pagemem.Fixtures.inParallel;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static io.pagemem.Fixtures.virtualThreads;
import static java.time.Duration.ZERO;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Random;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Future;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.condition.EnabledForJreRange;
import org.junit.jupiter.api.function.Executable;

class TransactionTest {
  private static final byte[] KEY = bytes("key");

  /** It only turns a hang into a failure. */
  private static final Duration PATIENT = Duration.ofSeconds(30);

  @AutoClose private final Region impatient = regionThatWaits(ZERO);
  @AutoClose private final Region patient = regionThatWaits(PATIENT);
  private final Cache cache = impatient.cache("c");

  private static Region regionThatWaits(Duration timeout) {
    return Region.builder().maxSize(8L << 20).lockTimeout(timeout).open();
  }

  private static void assertLocked(String words, Executable call) {
    assertRefused(PagememException.LockTimeout.class, words, call);
  }

  @Test
  void aRegionTellsItsLockTimeout() {
    assertEquals(List.of(ZERO, PATIENT), List.of(impatient.lockTimeout(), patient.lockTimeout()));
  }

  @Test
  void aLockKeepsOutWritesButNotReadsAndBelongsToNoThread() throws Exception {
    KeyLock lock = cache.lock(KEY, ZERO);
    assertLocked("lock_timeout", () -> cache.put(KEY, KEY));
    assertLocked("2ms", () -> cache.lock(KEY, Duration.ofNanos(1_000_001)));
    assertLocked("3ms", () -> impatient.transaction().lock(cache, KEY, Duration.ofMillis(3)));
    assertRefused(
        IllegalArgumentException.class, "timeout", () -> cache.lock(KEY, Duration.ofNanos(-1)));
    lock.put(bytes("held"));
    assertEquals("held", text(cache.get(KEY)));
    assertTrue(lock.remove());
    assertFalse(lock.remove());
    inParallel(2, thread -> lock.close());
    assertRefused(IllegalStateException.class, "closed", () -> lock.put(KEY));
    assertNull(cache.getAndPut(KEY, KEY));
  }

  @Test
  void onlyATransactionSeesItsWritesUntilItCommits() {
    Cache other = impatient.cache("other");
    byte[] value = pattern(1, 5000);
    cache.put(KEY, value);
    try (Transaction transaction = impatient.transaction()) {
      transaction.put(other, KEY, transaction.get(cache, KEY)).remove(cache, KEY);
      assertNull(transaction.get(cache, KEY));
      assertArrayEquals(value, transaction.get(other, KEY));
      assertNull(other.get(KEY));
      assertRefused(
          IllegalArgumentException.class,
          "another region",
          () -> transaction.get(patient.cache("c"), KEY));
      transaction.commit();
    }
    assertNull(cache.get(KEY));
    assertArrayEquals(value, other.get(KEY));
  }

  @Test
  void aRollbackOrACloseForgetsTheWritesAndUnlocksTheKeys() {
    Transaction transaction = impatient.transaction();
    for (Runnable end : List.<Runnable>of(transaction::rollback, transaction::close)) {
      transaction.put(cache, KEY, KEY);
      assertLocked("lock_timeout", () -> cache.remove(KEY));
      end.run();
      assertFalse(cache.remove(KEY));
    }
    transaction.close();
    assertRefused(IllegalStateException.class, "closed", transaction::commit);
  }

  @Test
  void aCloseFromAnotherThreadEndsAWait() throws Exception {
    KeyLock lock = cache.lock(KEY, ZERO);
    Transaction transaction = impatient.transaction();
    inParallel(
        2,
        thread -> {
          if (thread == 0) {
            assertRefused(
                IllegalStateException.class, "closed", () -> transaction.lock(cache, KEY, PATIENT));
          } else {
            Thread.sleep(50);
            transaction.close();
          }
        });
    lock.close();
  }

  @Test
  void whatIsAbandonedReleasesItsLocks() throws InterruptedException {
    impatient.transaction().put(cache, KEY, KEY);
    cache.lock(bytes("locked"), ZERO);
    collectUntil(() -> isUnlocked(KEY) && isUnlocked(bytes("locked")));
    assertEquals(0, cache.count());
  }

  private boolean isUnlocked(byte[] key) {
    try {
      cache.lock(key, ZERO).close();
      return true;
    } catch (PagememException.LockTimeout locked) {
      return false;
    }
  }

  @Test
  void theYoungerTransactionInADeadlockThrowsUntilItRollsBack() throws Exception {
    TypedCache<String, String> map = patient.cache("c").asMap(Codec.STRING, Codec.STRING);
    try (Transaction older = patient.transaction().lock(map, "a", ZERO);
        Transaction younger = patient.transaction().put(map, "b", "younger")) {
      inParallel(
          2,
          thread -> {
            if (thread == 0) {
              older.put(map, "b", "older").commit();
            } else {
              assertThrows(PagememException.Deadlock.class, () -> younger.remove(map, "a"));
            }
          });
      assertThrows(PagememException.Deadlock.class, younger::commit);
      younger.rollback();
      assertEquals("older", younger.get(map, "b"));
    }
  }

  @Test
  void transfersUnderThreadsKeepTheTotal() throws Exception {
    TypedCache<Integer, Long> accounts = patient.cache("c").asMap(Codec.INTEGER, Codec.LONG);
    List.of(0, 1, 2, 3).forEach(account -> accounts.set(account, 100L));
    inParallel(
        4,
        thread -> {
          Random random = new Random(thread);
          try (Transaction transfer = patient.transaction()) {
            for (int i = 0; i < 500; i++) {
              int from = random.nextInt(4);
              int to = random.nextInt(4);
              try {
                transfer.put(accounts, from, transfer.get(accounts, from) - i);
                Thread.yield();
                transfer.put(accounts, to, transfer.get(accounts, to) + i).commit();
              } catch (PagememException.Deadlock deadlock) {
                transfer.rollback();
              }
            }
          }
        });
    assertEquals(400, accounts.values().stream().mapToLong(Long::longValue).sum());
    assertFalse(accounts.values().stream().allMatch(balance -> balance == 100));
  }

  @Test
  @EnabledForJreRange(minVersion = 21)
  void moreVirtualThreadsThanCarriersMayWaitForOneThatSleeps() throws Exception {
    Cache shared = patient.cache("c");
    TypedCache<byte[], Integer> counts = shared.asMap(Codec.BYTES, Codec.INTEGER);
    counts.set(KEY, 0);
    Callable<Void> underLock =
        () -> {
          try (KeyLock lock = shared.lock(KEY, PATIENT)) {
            assertLocked("1ms", () -> shared.lock(KEY, Duration.ofMillis(1)));
            lock.put(Codec.INTEGER.encode(afterANap(counts.get(KEY) + 1)));
          }
          return null;
        };
    Callable<Void> inTransaction =
        () -> {
          try (Transaction transaction = patient.transaction()) {
            transaction.put(counts, KEY, afterANap(transaction.get(counts, KEY) + 1)).commit();
          }
          return null;
        };
    List<Callable<Void>> tasks = new ArrayList<>();
    for (int i = 0; i < 20; i++) {
      tasks.addAll(List.of(underLock, inTransaction));
    }
    ExecutorService threads = virtualThreads();
    for (Future<Void> result : threads.invokeAll(tasks)) {
      result.get();
    }
    threads.shutdown();
    assertEquals(40, counts.get(KEY));
  }

  private static int afterANap(int number) throws InterruptedException {
    Thread.sleep(1);
    return number;
  }
}
