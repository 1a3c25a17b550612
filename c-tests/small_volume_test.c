// A region on a volume that is full or read-only.

#include "support/fixtures.h"
#include "support/process.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

// Mounts 32 MiB that only this process sees, or skips the test.
static void mount_small_disk(const char *path) {
  char user[32];
  char group[32];
  snprintf(user, sizeof user, "0 %u 1", geteuid());
  snprintf(group, sizeof group, "0 %u 1", getegid());
  CHECK(mkdir(path, 0700) == 0);
  const bool is_mounted =
      unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0 && write_file("/proc/self/setgroups", "deny") &&
      write_file("/proc/self/uid_map", user) && write_file("/proc/self/gid_map", group) &&
      mount("none", path, "tmpfs", 0, "size=32m") == 0;
  if (!is_mounted)
    skip("this process may not mount a tmpfs in a user namespace");
}

static void fill_disk_but_for(off_t room) {
  static const char block[4 * KIB];
  const int file = open("disk/filler", O_WRONLY | O_CREAT | O_EXCL, 0600);
  off_t size = 0;
  while (write(file, block, sizeof block) > 0)
    size += sizeof block;
  CHECK(errno == ENOSPC && ftruncate(file, size - room) == 0 && close(file) == 0);
}

// A checkpoint that has found the disk full may need a moment to notice the room.
static void free_disk_and_put(pagemem_cache *cache, uint32_t number) {
  CHECK(unlink("disk/filler") == 0);
  pagemem_status status;
  for (int waits = 0; (status = put_entry(cache, number)) == PAGEMEM_DISK_FULL; waits++) {
    CHECK(waits < 30 * 1000);
    usleep(1000);
  }
  CHECK_OK(status);
}

static void check_full_file_system(const char *options) {
  struct store store = open_store(options, "order=key");
  fill_disk_but_for(3 * MIB);
  const uint32_t stored = put_until(store.cache, PAGEMEM_DISK_FULL);
  CHECK(stored > 0 && holds_exactly(store.cache, stored));
  free_disk_and_put(store.cache, stored);
  close_store(store);

  fill_disk_but_for(0);
  store = open_store("path=disk/data max_size=4MiB", "");
  CHECK(holds_exactly(store.cache, stored + 1));
  CHECK_ERROR(put_entry(store.cache, stored + 1), PAGEMEM_DISK_FULL, "disk/data");
  free_disk_and_put(store.cache, stored + 1);
  CHECK_OK(pagemem_cache_drop(store.region, "test"));
  close_store(store);
}

TEST(on_a_full_file_system_a_region_opens_and_reads_and_writes_again_once_there_is_room) {
  mount_small_disk("disk");
  check_full_file_system("path=disk/data max_size=4MiB");
  check_full_file_system("path=disk/data max_size=4MiB wal_mode=fsync");
  check_full_file_system("path=disk/data max_size=4MiB wal_mode=none");
  check_full_file_system("path=disk/data max_size=4MiB checkpoint_mode=physical");
}

TEST(a_region_on_a_read_only_file_system_opens_with_read_only) {
  mount_small_disk("disk");
  struct store store = open_store("path=disk/data max_size=4MiB", "");
  put_entries(store.cache, 0, 1000);
  close_store(store);
  CHECK(mount("none", "disk", "tmpfs", MS_REMOUNT | MS_RDONLY, NULL) == 0);
  store = open_store("path=disk/data max_size=4MiB read_only=true", "");
  CHECK(holds_exactly(store.cache, 1000));
  close_store(store);
}
