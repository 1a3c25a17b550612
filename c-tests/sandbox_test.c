// Hosts whose system calls, limits or signal handlers are not the usual ones.

#include "support/fixtures.h"
#include "support/process.h"

#include <errno.h>
#include <glob.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#define REGION "path=data max_size=4MiB"

static void answer_with(unsigned call, unsigned action) {
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, action),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  const struct sock_fprog filter = {COUNT_OF(steps), steps};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
      prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0)
    skip("this process may not filter its system calls");
}

static void check_writes_survive_a_kill(void) {
  enum { ENTRIES = 40 * 1000 };
  const pid_t writer = fork_child();
  if (writer == 0) {
    put_entries(open_store("path=data max_size=64MiB", "").cache, 0, ENTRIES);
    _exit(0);
  }
  wait_for_success(writer);
  const struct store store = open_store("path=data max_size=64MiB", "");
  CHECK(holds_exactly(store.cache, ENTRIES));
  close_store(store);
}

// Old versions of Docker answer so for each call that is newer than they are.
TEST(a_region_works_where_new_system_calls_fail_with_eperm) {
  answer_with(SYS_faccessat2, SECCOMP_RET_ERRNO | EPERM);
  answer_with(SYS_statx, SECCOMP_RET_ERRNO | EPERM);
  check_writes_survive_a_kill();
  const struct store store = open_store(REGION, "");
  CHECK(unlink("data/manifest") == 0);
  CHECK_OK(pagemem_cache_close(store.cache));
  CHECK_ERROR(pagemem_region_close(store.region), PAGEMEM_IO_ERROR, "removed");
}

// A service of systemd without the group @privileged is killed for this call.
TEST(a_region_in_a_directory_of_its_own_user_changes_no_owner) {
  answer_with(SYS_fchown, SECCOMP_RET_KILL_PROCESS);
  const struct store store = open_store(REGION, "");
  CHECK_OK(pagemem_region_backup(store.region, "backup"));
  close_store(store);
}

TEST(writes_survive_a_kill_where_no_memory_can_be_locked) {
  answer_with(SYS_mlock, SECCOMP_RET_ERRNO | ENOMEM);
  check_writes_survive_a_kill();
}

TEST(wals_share_a_small_limit_on_locked_memory_and_give_it_back) {
  const struct rlimit limit = {(rlim_t)64 * KIB, (rlim_t)64 * KIB};
  CHECK(setrlimit(RLIMIT_MEMLOCK, &limit) == 0);
  check_writes_survive_a_kill();
  struct store stores[12];
  for (size_t i = 0; i < COUNT_OF(stores); i++) {
    char options[64];
    snprintf(options, sizeof options, "path=data%zu max_size=4MiB", i);
    stores[i] = open_store(options, "");
    put_entries(stores[i].cache, 0, 1000);
    CHECK_AT_MOST(process_bytes("VmLck"), limit.rlim_cur);
  }
  for (size_t i = 0; i < COUNT_OF(stores); i++)
    close_store(stores[i]);
  CHECK_EQUAL(process_bytes("VmLck"), 0);
}

// Gives 0 for a thread that is not the library's.
static uint64_t signals_blocked_by(const char *status_path) {
  char status[4 * KIB] = "";
  FILE *file = fopen(status_path, "r");
  CHECK(file != NULL && fread(status, 1, sizeof status - 1, file) > 0 && fclose(file) == 0);
  if (strstr(status, "Name:\tpagemem-") == NULL)
    return 0;
  return strtoull(strstr(status, "SigBlk:") + strlen("SigBlk:"), NULL, 16);
}

static uint64_t bit_of(int signal_number) {
  return UINT64_C(1) << (signal_number - 1);
}

TEST(the_librarys_threads_block_all_signals_but_those_of_their_own_instructions) {
  const uint64_t synchronous = bit_of(SIGBUS) | bit_of(SIGFPE) | bit_of(SIGILL) | bit_of(SIGSEGV) |
                               bit_of(SIGSYS) | bit_of(SIGTRAP);
  const uint64_t hosts = bit_of(SIGINT) | bit_of(SIGTERM) | bit_of(SIGPIPE) | bit_of(SIGRTMAX);
  const struct store store = open_store(REGION, "");
  CHECK_OK(pagemem_region_checkpoint(store.region));
  glob_t threads;
  CHECK(glob("/proc/self/task/*/status", 0, NULL, &threads) == 0);
  int own_threads = 0;
  for (size_t i = 0; i < threads.gl_pathc; i++) {
    const uint64_t blocked = signals_blocked_by(threads.gl_pathv[i]);
    if (blocked != 0) {
      CHECK_EQUAL(blocked & (synchronous | hosts), hosts);
      own_threads++;
    }
  }
  CHECK(own_threads > 0);
  globfree(&threads);
  close_store(store);
}
