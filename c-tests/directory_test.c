// What the host and other programs may do to a directory, and who may read its files.

#include "support/fixtures.h"
#include "support/process.h"

#include <fcntl.h>
#include <glob.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define REGION "path=data max_size=4MiB"

static pagemem_raft_log *open_raft_log(const char *description) {
  pagemem_options *options;
  pagemem_raft_log *log;
  CHECK_OK(parse_options(description, &options));
  CHECK_OK(pagemem_raft_log_open(options, &log));
  CHECK_OK(pagemem_options_free(options));
  return log;
}

static pagemem_status append(pagemem_raft_log *log, uint64_t index) {
  const pagemem_raft_op op = {PAGEMEM_RAFT_APPEND, 1, index, text("payload")};
  return pagemem_raft_log_write(log, &op, 1);
}

static void make_directory(const char *path, mode_t mode) {
  CHECK(mkdir(path, 0) == 0 && chmod(path, mode) == 0);
}

static void close_standard_descriptors(void) {
  for (int descriptor = 0; descriptor <= STDERR_FILENO; descriptor++)
    close(descriptor);
}

static atomic_bool is_done;

// Whatever has these descriptors must act as if they were closed.
static void *use_standard_descriptors(void *unused) {
  char byte = '!';
  while (!is_done)
    for (int descriptor = 0; descriptor <= STDERR_FILENO; descriptor++)
      CHECK(write(descriptor, &byte, 1) < 0);
  return unused;
}

TEST(output_to_closed_standard_descriptors_reaches_no_file) {
  const pid_t daemon = fork_child();
  if (daemon == 0) {
    close_standard_descriptors();
    const pthread_t talker = start_thread(use_standard_descriptors, NULL);
    const struct store store = open_store(REGION, "partitions=40");
    pagemem_raft_log *log = open_raft_log("path=raft");
    for (uint32_t round = 0; round < 3; round++) {
      put_entries(store.cache, round * 1000, (round + 1) * 1000);
      CHECK_OK(pagemem_region_checkpoint(store.region));
      CHECK_OK(append(log, round + 1));
    }
    CHECK_OK(pagemem_region_backup(store.region, "backup"));
    CHECK_OK(pagemem_raft_log_close(log));
    close_store(store);
    is_done = true;
    join_thread(talker);
    _exit(0);
  }
  wait_for_success(daemon);
  const struct store store = open_store(REGION, "");
  CHECK(holds_exactly(store.cache, 3000));
  close_store(store);
}

TEST(standard_descriptors_may_be_closed_and_redirected_while_a_region_is_open) {
  const pid_t daemon = fork_child();
  if (daemon == 0) {
    const int output = open("output", O_WRONLY | O_CREAT, 0600);
    const struct store store = open_store(REGION, "");
    close_standard_descriptors();
    put_entries(store.cache, 0, 1000);
    CHECK_OK(pagemem_region_checkpoint(store.region));
    for (int descriptor = 0; descriptor <= STDERR_FILENO; descriptor++)
      CHECK(write(descriptor, "!", 1) < 0 && dup2(output, descriptor) == descriptor);
    close_store(store);
    for (int descriptor = 0; descriptor <= STDERR_FILENO; descriptor++)
      CHECK(write(descriptor, "!", 1) == 1);
    _exit(0);
  }
  wait_for_success(daemon);
}

static void leave_what_tools_leave(const char *path) {
  const char *const folders[] = {"lost+found", ".snapshot", "..2027_01_01", "@eaDir"};
  const char *const files[] = {".DS_Store", ".gitkeep", ".nfs000001", "Thumbs.db"};
  CHECK(mkdir(path, 0700) == 0 && chdir(path) == 0);
  for (size_t i = 0; i < COUNT_OF(files); i++)
    CHECK(mkdir(folders[i], 0700) == 0 && write_file(files[i], "theirs"));
  CHECK(symlink("..2027_01_01", "..data") == 0 && chdir("..") == 0);
}

TEST(what_tools_leave_in_a_new_folder_is_passed_over_and_kept) {
  leave_what_tools_leave("data");
  leave_what_tools_leave("backup");
  leave_what_tools_leave("raft");
  const struct store store = open_store(REGION, "");
  CHECK_OK(pagemem_region_backup(store.region, "backup"));
  CHECK(unlink("data/.nfs000001") == 0);
  close_store(store);
  CHECK_OK(pagemem_raft_log_close(open_raft_log("path=raft")));
  CHECK(access("data/.gitkeep", F_OK) == 0 && access("backup/.gitkeep", F_OK) == 0 &&
        access("raft/.gitkeep", F_OK) == 0);
}

static mode_t mode_of(const char *path) {
  struct stat facts;
  CHECK(stat(path, &facts) == 0);
  return facts.st_mode & 0777;
}

static void check_modes(const char *pattern, mode_t mode) {
  glob_t found;
  CHECK(glob(pattern, 0, NULL, &found) == 0);
  for (size_t i = 0; i < found.gl_pathc; i++)
    if (mode_of(found.gl_pathv[i]) != mode)
      fail(SITE(found.gl_pathv[i]), "has mode %o, not %o", mode_of(found.gl_pathv[i]), mode);
  globfree(&found);
}

TEST(a_directory_that_pagemem_creates_is_private) {
  umask(0);
  const struct store store = open_store("path=outer/data max_size=4MiB", "");
  CHECK_OK(pagemem_region_backup(store.region, "outer/backup"));
  close_store(store);
  CHECK_OK(pagemem_raft_log_close(open_raft_log("path=outer/raft")));
  check_modes("outer", 0700);
  check_modes("outer/*", 0700);
  check_modes("outer/*/*", 0600);
}

TEST(files_follow_their_directory) {
  const struct {
    mode_t directory, umask, file;
  } cases[] = {{0700, 0, 0600},    {0755, 022, 0644},  {0755, 077, 0600}, {0750, 077, 0640},
               {02770, 022, 0660}, {02777, 022, 0664}, {01777, 022, 0644}};
  for (size_t i = 0; i < COUNT_OF(cases); i++) {
    char name[] = {(char)('a' + i), '\0'};
    CHECK(mkdir(name, 0700) == 0 && chdir(name) == 0);
    make_directory("data", cases[i].directory);
    make_directory("raft", cases[i].directory);
    umask(cases[i].umask);
    close_store(open_store(REGION, ""));
    CHECK_OK(pagemem_raft_log_close(open_raft_log("path=raft")));
    check_modes("*", cases[i].directory & 0777);
    check_modes("*/*", cases[i].file);
  }
}

TEST(a_backup_is_no_more_open_than_its_source) {
  const struct {
    mode_t above_source, source, umask, target, copy;
  } cases[] = {{0755, 0700, 0, 0777, 0600},     {0755, 0755, 077, 0755, 0600},
               {0700, 0755, 022, 0755, 0600},   {0755, 0750, 022, 02775, 0640},
               {0750, 02770, 022, 02770, 0660}, {0755, 0755, 022, 0700, 0600}};
  // The group of the scratch directory is that of all below it.
  CHECK(chmod(".", 0750) == 0);
  if ((mode_of("..") & 001) == 0)
    skip("other users cannot reach TMPDIR");
  for (size_t i = 0; i < COUNT_OF(cases); i++) {
    char name[] = {(char)('a' + i), '\0'};
    make_directory(name, cases[i].above_source);
    CHECK(chdir(name) == 0);
    make_directory("data", cases[i].source);
    make_directory("backup", cases[i].target);
    umask(cases[i].umask);
    const struct store store = open_store(REGION, "");
    umask(0);
    CHECK_OK(pagemem_region_backup(store.region, "backup"));
    close_store(store);
    check_modes("backup/*", cases[i].copy);
    CHECK(chdir("..") == 0);
  }
}

static void remove_file(const char *path) {
  CHECK(unlink(path) == 0);
}

static void replace_file(const char *path) {
  CHECK(write_file("other", "") && rename("other", path) == 0);
}

static void harm_files(const char *pattern, void (*harm)(const char *)) {
  glob_t found;
  CHECK(glob(pattern, 0, NULL, &found) == 0);
  for (size_t i = 0; i < found.gl_pathc; i++)
    harm(found.gl_pathv[i]);
  globfree(&found);
}

static void enter_new_folder(void) {
  CHECK(mkdir("next", 0700) == 0 && chdir("next") == 0);
}

static void check_loss_is_reported(const char *options, const char *pattern,
                                   void (*harm)(const char *),
                                   pagemem_status (*call)(pagemem_region *)) {
  enter_new_folder();
  struct store store = open_store(options, "");
  put_entries(store.cache, 0, 10);
  close_store(store);
  store = open_store(options, "");
  harm_files(pattern, harm);
  CHECK_ERROR(call(store.region), PAGEMEM_IO_ERROR, harm == remove_file ? "removed" : "replaced");
  if (call != pagemem_region_close) {
    CHECK_ERROR(put_entry(store.cache, 10), PAGEMEM_IO_ERROR, "while it was in use");
    CHECK_STATUS(pagemem_region_close(store.region), PAGEMEM_IO_ERROR);
  }
  CHECK_OK(pagemem_cache_close(store.cache));
}

TEST(sync_checkpoint_and_close_report_a_file_that_was_removed_or_replaced) {
  const char *const patterns[] = {"data/*", "data/manifest", "data/part-*", "data/log-*",
                                  "data/pagemem.lock"};
  pagemem_status (*const calls[])(pagemem_region *) = {
      pagemem_region_sync, pagemem_region_checkpoint, pagemem_region_close};
  for (size_t call = 0; call < COUNT_OF(calls); call++) {
    for (size_t i = 0; i < COUNT_OF(patterns); i++)
      check_loss_is_reported(REGION, patterns[i], remove_file, calls[call]);
    check_loss_is_reported(REGION, "data/part-*", replace_file, calls[call]);
    check_loss_is_reported(REGION " wal_mode=none", "data/*", remove_file, calls[call]);
  }
}

TEST(a_synced_write_to_a_removed_log_is_not_acknowledged) {
  const struct store store = open_store(REGION " wal_mode=fsync", "");
  pagemem_raft_log *log = open_raft_log("path=raft wal_mode=fsync");
  CHECK_OK(put_entry(store.cache, 0));
  CHECK_OK(append(log, 1));
  harm_files("*/*", remove_file);
  CHECK_ERROR(put_entry(store.cache, 1), PAGEMEM_IO_ERROR, "removed");
  CHECK_ERROR(append(log, 2), PAGEMEM_IO_ERROR, "removed");
  CHECK_STATUS(pagemem_raft_log_close(log), PAGEMEM_IO_ERROR);
  CHECK_OK(pagemem_cache_close(store.cache));
  CHECK_STATUS(pagemem_region_close(store.region), PAGEMEM_IO_ERROR);
}

TEST(a_raft_log_reports_a_file_that_was_removed) {
  const char *const patterns[] = {"raft/raft-start-*", "raft/log-*2"};
  pagemem_status (*const calls[])(pagemem_raft_log *) = {pagemem_raft_log_sync,
                                                         pagemem_raft_log_close};
  for (size_t i = 0; i < COUNT_OF(patterns) * COUNT_OF(calls); i++) {
    enter_new_folder();
    for (uint64_t index = 1; index <= 3; index++) {
      pagemem_raft_log *earlier = open_raft_log("path=raft");
      CHECK_OK(append(earlier, index));
      CHECK_OK(pagemem_raft_log_close(earlier));
    }
    pagemem_raft_log *log = open_raft_log("path=raft");
    harm_files(patterns[i / 2], remove_file);
    CHECK_ERROR(calls[i % 2](log), PAGEMEM_IO_ERROR, "removed");
    if (calls[i % 2] != pagemem_raft_log_close)
      CHECK_STATUS(pagemem_raft_log_close(log), PAGEMEM_IO_ERROR);
  }
}
