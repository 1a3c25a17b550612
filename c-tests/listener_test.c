// Hearing of entries that are evicted or expire.

#include "support/fixtures.h"
#include "support/process.h"

#include <pthread.h>
#include <semaphore.h>

enum { HOUR = 3600 * 1000, ENTRIES = 60 * 1000 };

// Only the listener's thread changes one of these, until it posts `released`.
struct hearing {
  struct store store;
  pagemem_listener *listener;
  void (*react)(struct hearing *);
  uint64_t heard[PAGEMEM_CAUSE_EXPIRED + 1];
  pthread_t opener;
  sem_t released;
};

static void hear(void *context, pagemem_cause cause, pagemem_bytes key, pagemem_bytes value) {
  struct hearing *hearing = context;
  CHECK(!pthread_equal(pthread_self(), hearing->opener));
  hearing->heard[cause]++;
  if (hearing->react != NULL)
    hearing->react(hearing);
  CHECK(number_of(key, value) < ENTRIES);
}

static void release(void *context) {
  CHECK(sem_post(&((struct hearing *)context)->released) == 0);
}

static void start(struct hearing *hearing, size_t queue_size) {
  hearing->opener = pthread_self();
  CHECK(sem_init(&hearing->released, 0, 0) == 0);
  CHECK_OK(pagemem_listener_open(hearing->store.cache, queue_size, hear, release, hearing,
                                 &hearing->listener));
}

static void check_released_once(struct hearing *hearing) {
  CHECK(sem_trywait(&hearing->released) == 0);
  CHECK(sem_trywait(&hearing->released) != 0);
}

static uint64_t lost_by(pagemem_listener *listener) {
  uint64_t lost = UINT64_MAX;
  CHECK_OK(pagemem_listener_lost(listener, &lost));
  return lost;
}

static void expire_entries(struct store store, uint32_t count) {
  put_entries(store.cache, 0, count);
  CHECK_OK(pagemem_region_advance_clock(store.region, HOUR));
}

static sem_t go_on;

static void stall(struct hearing *hearing) {
  hearing->react = NULL;
  CHECK(sem_wait(&go_on) == 0);
}

TEST(each_eviction_is_heard_or_counted_and_no_writer_waits) {
  const struct store store = open_store("max_size=4MiB eviction=random-lru", "");
  struct hearing roomy = {.store = store};
  struct hearing stalled = {.store = store, .react = stall};
  CHECK(sem_init(&go_on, 0, 0) == 0);
  start(&roomy, 64 * MIB);
  start(&stalled, 10 * (ENTRY_KEY_LEN + ENTRY_VALUE_LEN + 128));
  put_entries(store.cache, 0, ENTRIES);
  const uint64_t evicted = metric_of(store.region, "entries_evicted");
  const uint64_t lost = lost_by(stalled.listener);
  CHECK(evicted > 1000 && lost + 11 >= evicted && lost_by(roomy.listener) == 0);
  close_store(store);
  CHECK(sem_post(&go_on) == 0);

  CHECK_OK(pagemem_listener_close(roomy.listener));
  CHECK_OK(pagemem_listener_close(stalled.listener));
  CHECK_EQUAL(roomy.heard[PAGEMEM_CAUSE_EVICTED], evicted);
  CHECK_EQUAL(stalled.heard[PAGEMEM_CAUSE_EVICTED], evicted - lost);
  check_released_once(&roomy);
  check_released_once(&stalled);
}

static void write_and_close_everything(struct hearing *hearing) {
  stall(hearing);
  CHECK_OK(put_text(hearing->store.cache, "written", "by the listener"));
  CHECK_EQUAL(lost_by(hearing->listener), 0);
  close_store(hearing->store);
  CHECK_OK(pagemem_listener_close(hearing->listener));
  CHECK(sem_trywait(&hearing->released) != 0);
}

TEST(a_listener_may_write_and_close_its_region_and_itself) {
  struct hearing hearing = {.store = open_store("max_size=4MiB path=data", "ttl=1h"),
                            .react = write_and_close_everything};
  CHECK(sem_init(&go_on, 0, 0) == 0);
  start(&hearing, 0);
  expire_entries(hearing.store, 100);
  CHECK(sem_post(&go_on) == 0);
  CHECK(sem_wait(&hearing.released) == 0);
  CHECK_EQUAL(hearing.heard[PAGEMEM_CAUSE_EXPIRED], 1);
  CHECK_STATUS(pagemem_listener_close(hearing.listener), PAGEMEM_INVALID_HANDLE);
  const struct store store = open_store("max_size=4MiB path=data", "");
  CHECK(holds_text(store.cache, "written", "by the listener"));
  close_store(store);
}

static struct hearing pair[2];
static pthread_barrier_t both_hear;

static void close_the_other(struct hearing *hearing) {
  pthread_barrier_wait(&both_hear);
  CHECK_OK(pagemem_listener_close(pair[hearing == &pair[0]].listener));
  pthread_barrier_wait(&both_hear);
}

TEST(two_listeners_may_close_each_other) {
  const struct store store = open_store("max_size=4MiB", "ttl=1h");
  CHECK(pthread_barrier_init(&both_hear, NULL, 2) == 0);
  for (int i = 0; i < 2; i++) {
    pair[i] = (struct hearing){.store = store, .react = close_the_other};
    start(&pair[i], 0);
  }
  expire_entries(store, 1);
  CHECK(sem_wait(&pair[0].released) == 0 && sem_wait(&pair[1].released) == 0);
  CHECK_EQUAL(metric_of(store.region, "entries_expired"), 1);
  close_store(store);
}

TEST(a_failed_open_releases_its_context_and_gives_no_handle) {
  struct hearing hearing = {.store = open_store("max_size=4MiB", "")};
  pagemem_cache *cache = hearing.store.cache;
  CHECK(sem_init(&hearing.released, 0, 0) == 0);
  CHECK_REFUSED(pagemem_listener_open(cache, 0, NULL, release, &hearing, &hearing.listener),
                "hear");
  check_released_once(&hearing);
  CHECK_REFUSED(pagemem_listener_open(cache, 0, hear, release, &hearing, NULL), "out");
  check_released_once(&hearing);
  CHECK_OK(pagemem_cache_drop(hearing.store.region, "test"));
  CHECK_ERROR(pagemem_listener_open(cache, 0, hear, release, &hearing, &hearing.listener),
              PAGEMEM_INVALID_HANDLE, "dropped");
  check_released_once(&hearing);
  CHECK(hearing.listener == NULL);
  close_store(hearing.store);
}

static void reuse_place(void *listener) {
  CHECK(*(pagemem_listener **)listener == NULL);
  *(pagemem_listener **)listener = listener;
}

TEST(a_failed_open_writes_nothing_to_a_context_that_it_has_released) {
  const struct store store = open_store("max_size=4MiB", "");
  CHECK_OK(pagemem_cache_drop(store.region, "test"));
  pagemem_cache *const caches[2] = {NULL, store.cache};
  for (size_t i = 0; i < 2; i++) {
    pagemem_listener *listener = (void *)&store;
    void *context = (void *)&listener;
    CHECK_STATUS(pagemem_listener_open(caches[i], 0, ignore_event, reuse_place, context, &listener),
                 PAGEMEM_INVALID_HANDLE);
    CHECK(listener == context);
  }
  close_store(store);
}

static void close_listener(void *hearing) {
  CHECK_OK(pagemem_listener_close(((struct hearing *)hearing)->listener));
  check_released_once(hearing);
}

// The key comes after those that the library makes, and so does its destructor.
static void *listen_until_the_end(void *context) {
  struct hearing *hearing = context;
  pthread_key_t key;
  hearing->store = open_store("path=data max_size=4MiB", "");
  start(hearing, 0);
  CHECK(pthread_key_create(&key, close_listener) == 0 && pthread_setspecific(key, hearing) == 0);
  return NULL;
}

TEST(a_thread_that_ends_can_close_a_listener_from_a_destructor) {
  struct hearing hearing = {0};
  join_thread(start_thread(listen_until_the_end, &hearing));
  close_store(hearing.store);
}
