// What only root can arrange: other users, and volumes that fail. Each volume is an image in the
// test's own directory, and is mounted where no other process sees it.

#include "support/fixtures.h"
#include "support/process.h"

#include <fcntl.h>
#include <grp.h>
#include <linux/loop.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define REGION "path=data max_size=4MiB"

enum { SERVICE = 12345, COLLEAGUE = 12346, TEAM = 12347 };

static void make_directory(const char *path, uid_t owner, gid_t group, mode_t mode) {
  CHECK(mkdir(path, 0) == 0 && chmod(".", 0755) == 0);
  if (geteuid() != 0 || chown(path, owner, group) != 0)
    skip("this test needs root");
  CHECK(chmod(path, mode) == 0);
}

static void add_entry(const char *options) {
  const struct store store = open_store(options, "");
  CHECK_OK(put_entry(store.cache, count_of(store.cache)));
  CHECK_OK(pagemem_region_compact(store.region));
  close_store(store);
}

// The region's path is looked up from the root, so a private TMPDIR is out of that user's reach.
static void add_entry_as(uid_t user, const char *options) {
  const pid_t child = fork_child();
  if (child == 0) {
    const gid_t groups[] = {TEAM};
    CHECK(setgroups(1, groups) == 0 && setgid(user) == 0 && setuid(user) == 0);
    char *here = getcwd(NULL, 0);
    if (access(here, X_OK) != 0)
      skip("other users cannot reach TMPDIR");
    add_entry(options);
    _exit(0);
  }
  wait_for_success(child);
}

static void check_service_can_follow_root(void) {
  umask(077);
  add_entry_as(SERVICE, REGION);
  CHECK(unlink("data/pagemem.lock") == 0);
  add_entry(REGION);
  add_entry_as(SERVICE, REGION);
}

TEST(root_leaves_files_that_the_directorys_owner_can_use) {
  make_directory("data", SERVICE, SERVICE, 0700);
  check_service_can_follow_root();
}

TEST(in_its_own_directory_root_leaves_files_that_the_regions_owner_can_use) {
  make_directory("data", 0, 0, 0777);
  check_service_can_follow_root();
}

TEST(root_follows_no_link_that_the_owner_has_put_into_a_region) {
  struct stat facts;
  make_directory("data", SERVICE, SERVICE, 0700);
  add_entry_as(SERVICE, REGION);
  const int secret = open("secret", O_CREAT | O_WRONLY, 0600);
  CHECK(secret >= 0 && ftruncate(secret, 3000000) == 0 && close(secret) == 0);
  CHECK(unlink("data/manifest.reserve") == 0 && symlink("../secret", "data/manifest.reserve") == 0);
  const pid_t child = fork_child();
  if (child == 0) {
    pagemem_options *options;
    pagemem_region *region;
    CHECK_OK(pagemem_options_new(&options));
    CHECK_OK(pagemem_options_set(options, "path", "data"));
    _exit(pagemem_region_open(options, &region) == PAGEMEM_INTERNAL_ERROR);
  }
  wait_for_success(child);
  CHECK(stat("secret", &facts) == 0 && facts.st_size == 3000000 && facts.st_uid == 0);
}

TEST(a_backup_that_root_takes_belongs_to_the_regions_owner) {
  make_directory("data", SERVICE, SERVICE, 0700);
  const struct store store = open_store(REGION, "");
  CHECK_OK(pagemem_region_backup(store.region, "backups/today"));
  close_store(store);
  add_entry_as(SERVICE, "path=backups/today max_size=4MiB");
}

TEST(the_members_of_a_directorys_group_can_each_open_it) {
  make_directory("data", 0, TEAM, 0770);
  umask(077);
  add_entry_as(SERVICE, REGION);
  add_entry_as(COLLEAGUE, REGION);
  add_entry_as(SERVICE, REGION);
}

static bool run(const char *command) {
  return system(command) == 0;
}

static void mount_image(const char *command) {
  CHECK(mkdir("disk", 0700) == 0 && write_file("image", "") &&
        truncate("image", (off_t)320 * MIB) == 0);
  if (unshare(CLONE_NEWNS) != 0 || mount("none", "/", NULL, MS_REC | MS_PRIVATE, NULL) != 0 ||
      !run(command))
    skip("this test needs root, a loop device, and the file system's mkfs");
}

static dev_t device_of_image(void) {
  struct stat inside;
  struct stat outside;
  CHECK(stat("disk", &inside) == 0 && stat(".", &outside) == 0 && inside.st_dev != outside.st_dev);
  return inside.st_dev;
}

// ext4 and XFS share this request.
static void shut_down(void) {
  enum { WITHOUT_FLUSH = 2 };
  const uint32_t how = WITHOUT_FLUSH;
  device_of_image();
  const int disk = open("disk", O_RDONLY);
  CHECK(ioctl(disk, _IOR('X', 125, uint32_t), &how) == 0 && close(disk) == 0);
}

// Evicts what it can of the mapped WAL, as a shortage of memory would. Tells whether there is one.
static bool evict_wal(void) {
  FILE *maps = fopen("/proc/self/maps", "r");
  CHECK(maps != NULL);
  bool is_mapped = false;
  for (char line[4 * KIB]; fgets(line, sizeof line, maps) != NULL;) {
    char *start;
    char *end;
    if (strstr(line, "/data/log-") != NULL &&
        sscanf(line, "%p-%p", (void **)&start, (void **)&end) == 2) {
      madvise(start, end - start, MADV_PAGEOUT);
      is_mapped = true;
    }
  }
  CHECK(fclose(maps) == 0);
  return is_mapped;
}

static void evict_wal_and_lose_device(void) {
  if (!evict_wal())
    skip("the WAL is not mapped on this system");
  char path[64];
  const dev_t device = device_of_image();
  snprintf(path, sizeof path, "/dev/loop%u", minor(device));
  const int loop = open(path, O_RDONLY);
  struct stat facts;
  if (fstat(loop, &facts) != 0 || facts.st_rdev != device)
    skip("the loop device has an unusual name");
  CHECK(truncate("image", 0) == 0 && ioctl(loop, LOOP_SET_CAPACITY) == 0 && close(loop) == 0);
}

// Another thread may meet the shutdown first, and so spare a writer that has a mapping.
static void shut_down_under_unmapped_wal(void) {
  CHECK(!evict_wal());
  shut_down();
}

static void copy_and_fill(void) {
  device_of_image();
  CHECK(run("cp -r --reflink=auto disk/data disk/copy && "
            "fallocate -l $(($(df --output=avail -B1 disk | tail -1) - 2000000)) disk/ballast"));
  CHECK(!run("dd if=/dev/zero of=disk/filler bs=4k 2>/dev/null"));
}

// The sync makes the kernel write-protect the WAL's pages, so that the next writes fault.
static void check_writer_outlives(void (*accident)(void)) {
  const struct store store = open_store("path=disk/data max_size=64MiB wal_sync_interval=1h", "");
  uint32_t number = 20 * 1000;
  put_entries(store.cache, 0, number);
  CHECK_OK(pagemem_region_sync(store.region));
  accident();
  pagemem_status status;
  while ((status = put_entry(store.cache, number)) == PAGEMEM_OK)
    number++;
  CHECK(status == PAGEMEM_IO_ERROR || status == PAGEMEM_DISK_FULL);
  pagemem_cache_close(store.cache);
  pagemem_region_close(store.region);
}

#define XFS "mkfs.xfs -q image && mount -o loop image disk"
#define EXT4(options) "mkfs.ext4 -q -b 4096 image && mount -o loop," options " image disk"

TEST(a_writer_outlives_a_shutdown_of_xfs) {
  mount_image(XFS);
  check_writer_outlives(shut_down);
}

TEST(a_writer_outlives_a_reflink_copy_and_a_full_disk_on_xfs) {
  mount_image(XFS);
  check_writer_outlives(copy_and_fill);
}

TEST(a_writer_outlives_a_shutdown_of_ext4) {
  mount_image(EXT4("data=ordered"));
  check_writer_outlives(shut_down);
}

TEST(a_writer_outlives_a_shutdown_of_ext4_that_journals_data) {
  mount_image(EXT4("data=journal"));
  check_writer_outlives(shut_down_under_unmapped_wal);
}

TEST(a_writer_outlives_a_copy_and_a_full_disk_on_ext4) {
  mount_image(EXT4("data=ordered"));
  check_writer_outlives(copy_and_fill);
}

TEST(a_writer_outlives_the_loss_of_the_device_under_an_evicted_wal) {
  mount_image(EXT4("data=ordered"));
  check_writer_outlives(evict_wal_and_lose_device);
}

TEST(root_takes_no_needless_checkpoints_in_the_blocks_that_ext4_reserves_for_it) {
  struct statvfs volume;
  char command[128];
  mount_image("mkfs.ext4 -q -m 50 image && mount -o loop image disk");
  CHECK(statvfs("disk", &volume) == 0);
  snprintf(command, sizeof command, "fallocate -l %llu disk/padding",
           (unsigned long long)volume.f_bavail * volume.f_frsize + MIB);
  CHECK(run(command) && statvfs("disk", &volume) == 0 && volume.f_bavail == 0);
  const struct store store = open_store("path=disk/data max_size=64MiB", "");
  put_entries(store.cache, 0, 10000);
  CHECK_AT_MOST(metric_of(store.region, "checkpoints"), 1);
  close_store(store);
}
