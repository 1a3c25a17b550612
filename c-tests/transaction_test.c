// Key locks and transactions.

#include "support/fixtures.h"
#include "support/process.h"

#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define IMPATIENT "max_size=4MiB lock_timeout=1ms"
// This timeout only turns a hang into a failure.
#define PATIENT "max_size=4MiB lock_timeout=2m"

#define CHECK_LOCKED(call) CHECK_ERROR(call, PAGEMEM_LOCK_TIMEOUT, "locked")

static pagemem_lock *lock_of(pagemem_cache *cache, const char *key) {
  pagemem_lock *lock = NULL;
  CHECK_OK(pagemem_lock_acquire(cache, key, strlen(key), 0, &lock));
  return lock;
}

static pagemem_transaction *transaction_in(pagemem_region *region) {
  pagemem_transaction *transaction = NULL;
  CHECK_OK(pagemem_transaction_new(region, &transaction));
  return transaction;
}

static void *release(void *lock) {
  CHECK_OK(pagemem_lock_release(lock));
  return NULL;
}

TEST(a_lock_keeps_out_writes_but_not_reads_and_belongs_to_no_thread) {
  const struct store store = open_store(IMPATIENT, "");
  pagemem_lock *lock = lock_of(store.cache, "key");
  pagemem_lock *second = lock;
  CHECK_ERROR(pagemem_lock_acquire(store.cache, "key", 3, 7, &second), PAGEMEM_LOCK_TIMEOUT, "7ms");
  CHECK(second == NULL);
  CHECK_LOCKED(put_text(store.cache, "key", "plain"));
  CHECK_STATUS(pagemem_lock_remove(lock), PAGEMEM_NOT_FOUND);
  CHECK_OK(pagemem_lock_put(lock, "held", 4));
  CHECK_LOCKED(pagemem_cache_remove(store.cache, "key", 3));
  CHECK_LOCKED(pagemem_cache_clear(store.cache));
  CHECK(holds_text(store.cache, "key", "held"));
  CHECK_OK(pagemem_lock_remove(lock));
  CHECK(lacks(store.cache, "key"));
  join_thread(start_thread(release, lock));
  CHECK_OK(put_text(store.cache, "key", "plain"));
  close_store(store);
}

static void *wait_without_end(void *cache) {
  pagemem_lock *lock;
  CHECK_STATUS(pagemem_lock_acquire(cache, "key", 3, PAGEMEM_NEVER, &lock), PAGEMEM_INVALID_HANDLE);
  return NULL;
}

TEST(a_wait_without_end_holds_up_no_close_and_ends_with_the_region) {
  for (int round = 0; round < 20; round++) {
    const struct store store = open_store(PATIENT, "");
    pagemem_lock *lock = lock_of(store.cache, "key");
    const pthread_t waiter = start_thread(wait_without_end, store.cache);
    usleep(round * 200);
    close_store(store);
    join_thread(waiter);
    CHECK_OK(pagemem_lock_release(lock));
  }
}

struct waiter {
  pagemem_transaction *transaction;
  pagemem_cache *cache;
};

static void *lock_without_end(void *context) {
  const struct waiter *waiter = context;
  CHECK_STATUS(
      pagemem_transaction_lock(waiter->transaction, waiter->cache, "key", 3, PAGEMEM_NEVER),
      PAGEMEM_INVALID_HANDLE);
  return NULL;
}

TEST(freeing_a_transaction_ends_its_wait_and_lets_its_keys_go) {
  const struct store store = open_store(IMPATIENT, "");
  pagemem_lock *lock = lock_of(store.cache, "key");
  alarm(PATIENCE_S);
  for (int round = 0; round < 10; round++) {
    struct waiter waiter = {transaction_in(store.region), store.cache};
    CHECK_OK(pagemem_transaction_put(waiter.transaction, store.cache, "own", 3, "", 0));
    const pthread_t thread = start_thread(lock_without_end, &waiter);
    usleep(round * 1000);
    CHECK_OK(pagemem_transaction_free(waiter.transaction));
    join_thread(thread);
  }
  CHECK_OK(pagemem_lock_release(lock));
  CHECK_OK(pagemem_cache_clear(store.cache));
  close_store(store);
}

CACHE_TEST(a_transaction_sees_its_writes_and_others_do_after_the_commit) {
  pagemem_cache *other = open_cache(region, "other", "");
  pagemem_transaction *transaction = transaction_in(region);
  char value[8];
  size_t len = 0;
  CHECK_OK(put_text(cache, "key", "value"));
  CHECK_STATUS(pagemem_transaction_get(transaction, cache, "key", 3, value, 4, &len),
               PAGEMEM_BUFFER_TOO_SMALL);
  CHECK_OK(pagemem_transaction_get(transaction, cache, "key", 3, value, len, &len));
  CHECK_OK(pagemem_transaction_put(transaction, other, "key", 3, value, len - 1));
  CHECK_OK(pagemem_transaction_remove(transaction, cache, "key", 3));
  CHECK_STATUS(pagemem_transaction_get(transaction, cache, "key", 3, NULL, 0, &len),
               PAGEMEM_NOT_FOUND);
  CHECK_OK(pagemem_transaction_get(transaction, other, "key", 3, value, sizeof value, &len));
  CHECK(len == 4 && holds_text(cache, "key", "value") && lacks(other, "key"));
  CHECK_OK(pagemem_transaction_commit(transaction));
  CHECK(lacks(cache, "key") && holds_text(other, "key", "valu"));
  CHECK_OK(pagemem_transaction_free(transaction));
  CHECK_OK(pagemem_cache_close(other));
}

TEST(a_rollback_or_a_free_forgets_the_writes_and_unlocks_the_keys) {
  const struct store store = open_store(IMPATIENT, "");
  pagemem_transaction *transaction = transaction_in(store.region);
  pagemem_status (*const endings[])(pagemem_transaction *) = {pagemem_transaction_rollback,
                                                              pagemem_transaction_free};
  for (size_t i = 0; i < COUNT_OF(endings); i++) {
    CHECK_OK(pagemem_transaction_put(transaction, store.cache, "put", 3, "v", 1));
    CHECK_OK(pagemem_transaction_lock(transaction, store.cache, "locked", 6, 0));
    CHECK_LOCKED(put_text(store.cache, "locked", ""));
    CHECK_OK(endings[i](transaction));
    CHECK_STATUS(pagemem_cache_remove(store.cache, "put", 3), PAGEMEM_NOT_FOUND);
    CHECK_OK(put_text(store.cache, "locked", ""));
  }
  close_store(store);
}

struct party {
  pagemem_transaction *transaction;
  pagemem_cache *cache;
};

static void *take_b_and_commit(void *argument) {
  const struct party *older = argument;
  CHECK_OK(pagemem_transaction_put(older->transaction, older->cache, "b", 1, "older", 5));
  CHECK_OK(pagemem_transaction_commit(older->transaction));
  return NULL;
}

TEST(in_a_deadlock_the_younger_gets_a_status_of_its_own_until_it_rolls_back) {
  const struct store store = open_store(PATIENT, "");
  struct party older = {transaction_in(store.region), store.cache};
  pagemem_transaction *younger = transaction_in(store.region);
  CHECK_OK(pagemem_transaction_put(older.transaction, store.cache, "a", 1, "older", 5));
  CHECK_OK(pagemem_transaction_put(younger, store.cache, "b", 1, "younger", 7));
  const pthread_t thread = start_thread(take_b_and_commit, &older);
  CHECK_ERROR(pagemem_transaction_remove(younger, store.cache, "a", 1), PAGEMEM_DEADLOCK, "way");
  join_thread(thread);
  CHECK_STATUS(pagemem_transaction_commit(younger), PAGEMEM_DEADLOCK);
  CHECK_OK(pagemem_transaction_rollback(younger));
  CHECK_OK(pagemem_transaction_commit(younger));
  CHECK(holds_text(store.cache, "a", "older") && holds_text(store.cache, "b", "older"));
  CHECK_OK(pagemem_transaction_free(younger));
  CHECK_OK(pagemem_transaction_free(older.transaction));
  close_store(store);
}

enum { ACCOUNTS = 6, TELLERS = 3, TRANSFERS = 300 };

// An account that has no entry holds zero, and so do all of them together.
static pagemem_status add(struct party party, uint8_t account, int32_t amount) {
  int32_t balance = 0;
  size_t len;
  const pagemem_status status = pagemem_transaction_get(party.transaction, party.cache, &account, 1,
                                                        &balance, sizeof balance, &len);
  if (status != PAGEMEM_OK && status != PAGEMEM_NOT_FOUND)
    return status;
  balance += amount;
  sched_yield();
  return pagemem_transaction_put(party.transaction, party.cache, &account, 1, &balance,
                                 sizeof balance);
}

static atomic_uint transfers;

static void *transfer_forever(void *argument) {
  const struct store *store = argument;
  const struct party party = {transaction_in(store->region), store->cache};
  static atomic_uint seeds;
  for (unsigned seed = ++seeds;;) {
    const int32_t amount = 1 + rand_r(&seed) % 100;
    pagemem_status status = add(party, rand_r(&seed) % ACCOUNTS, -amount);
    if (status == PAGEMEM_OK)
      status = add(party, rand_r(&seed) % ACCOUNTS, amount);
    if (status == PAGEMEM_DEADLOCK) {
      CHECK_OK(pagemem_transaction_rollback(party.transaction));
      continue;
    }
    CHECK_OK(status);
    CHECK_OK(pagemem_transaction_commit(party.transaction));
    if (++transfers == TRANSFERS)
      stop_self();
  }
  return NULL;
}

TEST(transfers_under_threads_and_kills_keep_the_total) {
  for (int round = 0; round < 5; round++) {
    const pid_t child = fork_child();
    struct store store;
    if (child == 0) {
      store = open_store(PATIENT " path=data", "");
      for (int i = 1; i < TELLERS; i++)
        start_thread(transfer_forever, &store);
      transfer_forever(&store);
    }
    wait_until_stopped(child);
    kill_child(child);

    store = open_store(PATIENT " path=data", "");
    int32_t total = 0;
    for (int i = 0; i < ACCOUNTS; i++) {
      int32_t balance;
      size_t len;
      CHECK_OK(pagemem_cache_get(store.cache, &(uint8_t){i}, 1, &balance, sizeof balance, &len));
      total += balance;
    }
    CHECK(total == 0);
    close_store(store);
  }
}
