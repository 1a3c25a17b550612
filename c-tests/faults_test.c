// The statuses that a caller sees when the disk or the system lets it down.

#include "support/fixtures.h"
#include "support/process.h"

#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <linux/capability.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static const char MARKER[] = "a value that is easy to find in a file";
static int markers_damaged;

static int damage_markers(const char *path, const struct stat *info, int kind, struct FTW *walk) {
  (void)walk;
  if (kind != FTW_F || info->st_size == 0)
    return 0;
  const int file = open(path, O_RDWR);
  char *bytes = mmap(NULL, info->st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  CHECK(bytes != MAP_FAILED);
  const char *end = bytes + info->st_size;
  for (char *found = bytes; (found = memmem(found, end - found, MARKER, strlen(MARKER)));) {
    *found ^= 1;
    markers_damaged++;
  }
  CHECK(munmap(bytes, info->st_size) == 0 && close(file) == 0);
  return 0;
}

TEST(a_flipped_bit_is_reported_as_corruption_and_spares_other_caches) {
  struct store store = open_store("path=data max_size=4MiB", "");
  pagemem_cache *damaged = open_cache(store.region, "damaged", "");
  put_entries(store.cache, 0, 100);
  CHECK_OK(put_text(damaged, "key", MARKER));
  CHECK_OK(pagemem_cache_close(damaged));
  close_store(store);
  CHECK(nftw("data", damage_markers, 16, FTW_PHYS) == 0);
  CHECK(markers_damaged > 0);

  char value[sizeof MARKER];
  size_t len;
  store = open_store("path=data max_size=4MiB", "");
  damaged = open_cache(store.region, "damaged", "");
  CHECK_ERROR(pagemem_cache_get(damaged, "key", 3, value, sizeof value, &len), PAGEMEM_CORRUPTED,
              "page");
  CHECK_ERROR(pagemem_region_verify(store.region), PAGEMEM_CORRUPTED, "page");
  CHECK(holds_exactly(store.cache, 100));
  CHECK_OK(pagemem_cache_close(damaged));
  CHECK_OK(pagemem_cache_close(store.cache));
  CHECK_OK(pagemem_region_close(store.region));
}

// A limit on the size of files stands in for a full disk.
static void limit_file_size(rlim_t size) {
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_FSIZE, &limit) == 0);
  limit.rlim_cur = size < limit.rlim_max ? size : limit.rlim_max;
  CHECK(signal(SIGXFSZ, SIG_IGN) != SIG_ERR);
  CHECK(setrlimit(RLIMIT_FSIZE, &limit) == 0);
}

TEST(a_full_disk_refuses_writes_and_loses_nothing) {
  struct store store = open_store("path=data max_size=4MiB", "order=key");
  limit_file_size(MIB);
  const uint32_t stored = put_until(store.cache, PAGEMEM_DISK_FULL);
  CHECK(holds_exactly(store.cache, stored));

  limit_file_size(RLIM_INFINITY);
  close_store(store);
  store = open_store("path=data max_size=4MiB", "");
  CHECK(holds_exactly(store.cache, stored));
  close_store(store);
}

static int backdate(const char *path, const struct stat *info, int kind, struct FTW *walk) {
  (void)info, (void)kind, (void)walk;
  return utimensat(AT_FDCWD, path, (struct timespec[2]){{0}, {0}}, 0);
}

static int was_changed(const char *path, const struct stat *info, int kind, struct FTW *walk) {
  (void)path, (void)kind, (void)walk;
  return info->st_mtime != 0;
}

static void check_refused_and_untouched(pagemem_status status, const char *mention) {
  pagemem_region *region;
  CHECK(nftw("data", backdate, 16, FTW_PHYS) == 0);
  CHECK_ERROR(try_open_region("path=data max_size=4MiB", &region), status, mention);
  CHECK(nftw("data", was_changed, 16, FTW_PHYS) == 0);
}

TEST(a_directory_with_other_files_is_refused_and_untouched) {
  CHECK(mkdir("data", 0700) == 0 && write_file("data/log-book", "") &&
        write_file("data/thesis", "text"));
  check_refused_and_untouched(PAGEMEM_INVALID_ARGUMENT, "other files, such as \"thesis\"");
}

// Without them, root too is bound by a file's mode.
static void give_up_capabilities(void) {
  struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};
  CHECK(syscall(SYS_capset, &header, none) == 0);
}

TEST(a_read_only_directory_is_refused_and_untouched) {
  close_store(open_store("path=data max_size=4MiB", ""));
  give_up_capabilities();
  CHECK(chmod("data", 0500) == 0);
  check_refused_and_untouched(PAGEMEM_IO_ERROR, "read-only");
  CHECK(chmod("data", 0700) == 0);
}

static uint32_t crc32_of(const uint8_t *bytes, size_t len) {
  uint32_t crc = UINT32_MAX;
  for (size_t bit = 0; bit < 8 * len; bit++)
    crc = crc >> 1 ^ ((crc ^ bytes[bit / 8] >> bit % 8) & 1 ? 0xEDB88320 : 0);
  return ~crc;
}

TEST(a_directory_of_a_newer_format_is_refused_and_untouched) {
  enum { VERSION_AT = 8, CRC_LEN = 4 };
  close_store(open_store("path=data max_size=4MiB", ""));
  uint8_t manifest[KIB];
  const int file = open("data/manifest", O_RDWR);
  const ssize_t len = read(file, manifest, sizeof manifest);
  CHECK(len > VERSION_AT + CRC_LEN && len < KIB);
  manifest[VERSION_AT] = 99;
  const uint32_t crc = htole32(crc32_of(manifest, len - CRC_LEN));
  memcpy(manifest + len - CRC_LEN, &crc, CRC_LEN);
  CHECK(pwrite(file, manifest, len, 0) == len && close(file) == 0);
  // An open would take this for a leftover.
  CHECK(write_file("data/manifest.tmp", ""));
  check_refused_and_untouched(PAGEMEM_INVALID_ARGUMENT, "version 99");
}

// The library's syncs come here, since a program's symbols go before the C library's.
static pthread_mutex_t synced_lock = PTHREAD_MUTEX_INITIALIZER;
static char synced[64 * KIB];
static atomic_bool syncs_fail;
static atomic_int syncs_until_kill;

static int note_sync(long call, int file) {
  if (syncs_until_kill > 0 && --syncs_until_kill == 0)
    raise(SIGKILL);
  char link[32];
  char path[PATH_MAX] = "";
  snprintf(link, sizeof link, "/proc/self/fd/%d", file);
  CHECK(readlink(link, path, sizeof path - 1) > 0);
  pthread_mutex_lock(&synced_lock);
  const size_t len = strlen(synced);
  snprintf(synced + len, sizeof synced - len, "%s\n", path);
  pthread_mutex_unlock(&synced_lock);
  return (int)syscall(call, syncs_fail ? -1 : file);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
int fsync(int file) {
  return note_sync(SYS_fsync, file);
}

int fdatasync(int file) {
  return note_sync(SYS_fdatasync, file);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)

static bool was_synced(const char *part_of_path) {
  pthread_mutex_lock(&synced_lock);
  const bool found = strstr(synced, part_of_path) != NULL;
  pthread_mutex_unlock(&synced_lock);
  return found;
}

TEST(syncs_reach_the_system_and_a_failed_one_ends_writing_but_not_reading) {
  const struct store store = open_store("path=outer/inner/data max_size=4MiB wal_mode=fsync", "");
  CHECK(was_synced("/outer\n") && was_synced("/inner\n") && was_synced("/data\n"));
  CHECK(was_synced("/data/manifest") && was_synced("/data/log-"));
  CHECK_OK(put_entry(store.cache, 0));

  syncs_fail = true;
  CHECK_ERROR(put_entry(store.cache, 1), PAGEMEM_IO_ERROR, "cannot sync");
  syncs_fail = false;
  CHECK_ERROR(put_entry(store.cache, 2), PAGEMEM_IO_ERROR, "reopened");
  CHECK(holds_exactly(store.cache, 1));
  CHECK_OK(pagemem_cache_close(store.cache));
  CHECK_STATUS(pagemem_region_close(store.region), PAGEMEM_IO_ERROR);

  const struct store reopened = open_store("path=outer/inner/data max_size=4MiB", "");
  CHECK(holds_exactly(reopened.cache, 1) || holds_exactly(reopened.cache, 2));
  close_store(reopened);
}

TEST(a_new_region_syncs_the_directories_that_a_failed_open_has_made) {
  pagemem_region *region;
  syncs_fail = true;
  CHECK_ERROR(try_open_region("path=outer/inner/data max_size=4MiB", &region), PAGEMEM_IO_ERROR,
              "cannot sync");
  syncs_fail = false;
  synced[0] = '\0';
  close_store(open_store("path=outer/inner/data max_size=4MiB", ""));
  CHECK(was_synced("/outer\n") && was_synced("/inner\n"));
}

TEST(a_new_region_may_lie_under_a_directory_that_cannot_be_read) {
  CHECK(mkdir("outer", 0300) == 0);
  give_up_capabilities();
  close_store(open_store("path=outer/data max_size=4MiB", ""));
  CHECK(chmod("outer", 0700) == 0);
}

// Tells whether the checkpoint got as far as that sync.
static bool kill_in_checkpoint(const char *options, uint32_t first, uint32_t end, int sync) {
  const pid_t writer = fork_child();
  if (writer == 0) {
    const struct store store = open_store(options, "");
    put_entries(store.cache, first, end);
    syncs_until_kill = sync;
    CHECK_OK(pagemem_region_checkpoint(store.region));
    _exit(0);
  }
  int status = 0;
  CHECK(waitpid(writer, &status, 0) == writer);
  CHECK(status == 0 || status == W_EXITCODE(0, SIGKILL));
  return status != 0;
}

TEST(a_kill_at_any_sync_of_a_checkpoint_loses_nothing) {
  enum { ENTRIES = 100 };
  const char *const options[] = {"path=delta max_size=4MiB",
                                 "path=physical max_size=4MiB checkpoint_mode=physical"};
  for (size_t i = 0; i < COUNT_OF(options); i++) {
    int sync = 0;
    for (bool was_killed = true; was_killed; sync++) {
      was_killed = kill_in_checkpoint(options[i], sync * ENTRIES, (sync + 1) * ENTRIES, sync + 1);
      const struct store store = open_store(options[i], "");
      CHECK(holds_exactly(store.cache, (sync + 1) * ENTRIES));
      close_store(store);
    }
    CHECK(sync > 5);
  }
}
