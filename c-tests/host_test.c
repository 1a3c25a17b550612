// The library as a guest in a process that forks, exits, and owns its signals and output.

#include "support/handle_set.h"
#include "support/process.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define ON_DISK "path=data max_size=4MiB"

TEST(a_forked_child_cannot_use_inherited_handles_but_opens_its_own) {
  const struct handle_set inherited = open_handle_set(ON_DISK);
  const pid_t child = fork_child();
  if (child == 0) {
    const struct handle_set own = open_handle_set("path=child max_size=4MiB");
    for (enum kind kind = REGION; kind < KINDS; kind++) {
      check_handle_is_ended(kind, inherited.handles[kind], &own);
      CHECK_STATUS(close_handle(kind, inherited.handles[kind]), PAGEMEM_INVALID_HANDLE);
    }
    close_handle_set(&own);
    _exit(0);
  }
  wait_for_success(child);
  CHECK_OK(pagemem_batch_commit(inherited.handles[BATCH]));
  CHECK_OK(pagemem_region_checkpoint(inherited.handles[REGION]));
  CHECK_EQUAL(count_of(inherited.handles[CACHE]), 2);
  close_handle_set(&inherited);
}

TEST(a_forked_child_does_not_release_the_directory) {
  const struct store store = open_store(ON_DISK, "");
  pagemem_region *second;
  const pid_t child = fork_child();
  if (child == 0) {
    CHECK_STATUS(pagemem_region_close(store.region), PAGEMEM_INVALID_HANDLE);
    CHECK_STATUS(try_open_region(ON_DISK, &second), PAGEMEM_DIRECTORY_IN_USE);
    _exit(0);
  }
  wait_for_success(child);
  CHECK_STATUS(try_open_region(ON_DISK, &second), PAGEMEM_DIRECTORY_IN_USE);
  close_store(store);
}

TEST(a_forked_child_does_not_hold_the_directory_and_can_take_it_over) {
  const struct store store = open_store(ON_DISK, "");
  const pid_t child = fork_child();
  if (child == 0) {
    stop_self();
    const struct store taken_over = open_store(ON_DISK, "");
    CHECK(holds_exactly(taken_over.cache, 100));
    close_store(taken_over);
    _exit(0);
  }
  wait_until_stopped(child);
  put_entries(store.cache, 0, 100);
  close_store(store);
  close_store(open_store(ON_DISK, ""));
  CHECK(kill(child, SIGCONT) == 0);
  wait_for_success(child);
}

TEST(a_forked_child_does_not_hold_the_directory_of_a_killed_parent) {
  int lifeline[2];
  CHECK(pipe(lifeline) == 0);
  const pid_t parent = fork_child();
  if (parent == 0) {
    int started[2];
    char byte = 0;
    open_store(ON_DISK, "");
    CHECK(pipe(started) == 0);
    if (fork() == 0) {
      close(lifeline[1]);
      _exit(write(started[1], &byte, 1) != 1 || read(lifeline[0], &byte, 1) != 0);
    }
    // The child has a share in the lock until it first runs.
    CHECK(read(started[0], &byte, 1) == 1);
    stop_self();
  }
  wait_until_stopped(parent);
  kill_child(parent);
  close_store(open_store(ON_DISK, ""));
  CHECK(close(lifeline[0]) == 0 && close(lifeline[1]) == 0);
}

// The handlers do nothing in other tests, which leave it empty.
static struct store of_handlers;

static void open_another_directory(void) {
  if (of_handlers.region != NULL)
    close_store(open_store("path=other max_size=4MiB", ""));
}

static void use_inherited_cache(void) {
  if (of_handlers.region != NULL)
    CHECK_ERROR(put_entry(of_handlers.cache, 0), PAGEMEM_INVALID_HANDLE, "fork");
}

__attribute__((constructor)) static void register_fork_handlers(void) {
  CHECK(pthread_atfork(open_another_directory, NULL, use_inherited_cache) == 0);
}

TEST(fork_handlers_from_before_the_first_call_may_call_the_library) {
  of_handlers = open_store(ON_DISK, "");
  alarm(PATIENCE_S);
  const pid_t child = fork_child();
  if (child == 0)
    _exit(0);
  wait_for_success(child);
  close_store(of_handlers);
}

static atomic_bool stopping;
static atomic_uint rounds;

// A leak checker's allocator does not survive a fork among busy threads.
#if !UNDER_LEAK_CHECKER
static void *open_and_close_handles(void *unused) {
  while (!stopping) {
    const struct handle_set set = open_handle_set(ON_DISK);
    close_handle_set(&set);
  }
  return unused;
}

TEST(a_fork_among_busy_threads_leaves_the_child_no_lock_held) {
  const pthread_t busy = start_thread(open_and_close_handles, NULL);
  for (int i = 0; i < 50; i++) {
    const pid_t child = fork_child();
    if (child == 0) {
      const struct handle_set set = open_handle_set("path=child max_size=4MiB");
      close_handle_set(&set);
      _exit(0);
    }
    wait_for_success(child);
  }
  stopping = true;
  join_thread(busy);
}
#endif

static void *rewrite_entries(void *cache) {
  for (; !stopping; rounds++)
    put_entries(cache, 0, 1000);
  return NULL;
}

TEST(exiting_with_a_region_open_and_in_use_is_safe_and_loses_nothing) {
  const pid_t child = fork_child();
  if (child == 0) {
    const struct store store = open_store(ON_DISK " checkpoint_interval=1ms", "");
    CHECK(pthread_detach(start_thread(rewrite_entries, store.cache)) == 0);
    while (rounds < 3)
      sched_yield();
    exit(0);
  }
  wait_for_success(child);
  const struct store store = open_store(ON_DISK, "");
  CHECK(holds_exactly(store.cache, 1000));
  close_store(store);
}

static struct store closed_at_exit;

// By now the exiting thread's thread-local variables are destroyed.
static void finish_at_exit(void) {
  CHECK_STATUS(put_entry(NULL, 0), PAGEMEM_INVALID_HANDLE);
  CHECK(pagemem_last_error() != NULL);
  put_entries(closed_at_exit.cache, 50, 100);
  close_store(closed_at_exit);
}

TEST(a_region_can_be_used_and_closed_in_an_exit_handler) {
  const pid_t child = fork_child();
  if (child == 0) {
    CHECK(atexit(finish_at_exit) == 0);
    closed_at_exit = open_store(ON_DISK " wal_mode=none", "");
    put_entries(closed_at_exit.cache, 0, 50);
    CHECK_STATUS(put_entry(NULL, 0), PAGEMEM_INVALID_HANDLE);
    exit(0);
  }
  wait_for_success(child);
  const struct store store = open_store(ON_DISK, "");
  CHECK(holds_exactly(store.cache, 100));
  close_store(store);
}

// Enough data to replace pages, which is the one event that the library has a warning for.
static struct store open_busy_store(void) {
  const struct store store = open_store(ON_DISK, "");
  put_entries(store.cache, 0, 50000);
  CHECK_STATUS(put_entry(NULL, 0), PAGEMEM_INVALID_HANDLE);
  return store;
}

TEST(the_library_installs_no_signal_handler) {
  struct sigaction before[NSIG] = {0};
  for (int number = 1; number < NSIG; number++)
    sigaction(number, NULL, &before[number]);
  const struct store store = open_busy_store();
  for (int number = 1; number < NSIG; number++) {
    struct sigaction now = {0};
    sigaction(number, NULL, &now);
    CHECK(now.sa_handler == before[number].sa_handler);
  }
  close_store(store);
}

TEST(the_library_prints_nothing) {
  const pid_t child = fork_child();
  if (child == 0) {
    const int output = open("output", O_WRONLY | O_CREAT, 0600);
    CHECK(dup2(output, STDOUT_FILENO) >= 0 && dup2(output, STDERR_FILENO) >= 0);
    close_store(open_busy_store());
    exit(0);
  }
  wait_for_success(child);
  struct stat output;
  CHECK(stat("output", &output) == 0);
  CHECK_EQUAL(output.st_size, 0);
}

TEST(no_descriptor_of_a_region_survives_an_exec) {
  enum { DESCRIPTORS = 256 };
  int before[DESCRIPTORS];
  for (int descriptor = 0; descriptor < DESCRIPTORS; descriptor++)
    before[descriptor] = fcntl(descriptor, F_GETFD);
  const struct store store = open_busy_store();
  for (int descriptor = 0; descriptor < DESCRIPTORS; descriptor++) {
    const int flags = fcntl(descriptor, F_GETFD);
    CHECK(flags == before[descriptor] || flags == FD_CLOEXEC);
  }
  close_store(store);
}
