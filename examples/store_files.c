// Stores a tree of files in a region several times smaller than the data, and survives a crash.
//
//     store_files [DIRECTORY [PREFIX]]
//
// A child process stores each file under its path, and is killed halfway. The parent reopens the
// region, finds all that the child was told is stored, stores the rest, compares every byte, and
// lists the paths that begin with PREFIX. DIRECTORY is /usr/include by default, and is only read.
// The region lives in a temporary directory.

#include "support/file_list.h"
#include "support/scratch.h"

#include <pagemem.h>

#include <err.h>
#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
  MIB = 1 << 20,
  SMALLEST_REGION = 4 * MIB,
  LARGEST_REGION = 256 * MIB,
  DATA_TO_MEMORY = 8,
  // A value holds up to a quarter of the region's size, so a larger file is stored in pieces.
  PIECE_SIZE = SMALLEST_REGION / 4,
  PATHS_SHOWN = 5,
};

struct job {
  struct file_list list;
  const char *prefix;
  uint64_t region_size;
};

// Every call answers with a status. After a failure, pagemem_last_error() says what went wrong.
static void check(pagemem_status status) {
  if (status != PAGEMEM_OK)
    errx(1, "%s: %s", pagemem_status_name(status), pagemem_last_error());
}

// ---- Opening and closing

// A region is a budget of memory and, given a path, a directory. It holds named caches.
struct store {
  pagemem_region *region;
  pagemem_cache *files;
};

// The same calls create the store, reopen it, and recover it after a crash.
static struct store open_store(uint64_t region_size) {
  struct store store;
  pagemem_options *options;
  char max_size[32];
  snprintf(max_size, sizeof max_size, "%" PRIu64, region_size);

  check(pagemem_options_new(&options));
  check(pagemem_options_set(options, "path", "region"));
  check(pagemem_options_set(options, "max_size", max_size));
  check(pagemem_region_open(options, &store.region));
  check(pagemem_options_free(options));

  // The default order, by hash, has the fastest look-ups. Listing by prefix needs key order.
  check(pagemem_options_new(&options));
  check(pagemem_options_set(options, "order", "key"));
  check(pagemem_cache_open(store.region, "files", options, &store.files));
  check(pagemem_options_free(options));
  return store;
}

static void close_store(struct store store) {
  check(pagemem_cache_close(store.files));
  check(pagemem_region_close(store.region));
}

// ---- Putting and getting

// Keys and values are any bytes. A file's first piece has the path as its key, and later ones add
// a zero byte and their number.
struct piece {
  const char *path;
  char key[PATH_MAX + 1 + sizeof(uint64_t)];
  size_t key_len;
  char data[PIECE_SIZE];
  size_t len;
};

typedef void piece_action(pagemem_cache *cache, const struct piece *piece);

static void put_piece(pagemem_cache *cache, const struct piece *piece) {
  // Once this returns, killing the process cannot lose the entry. To survive a power cut as well,
  // call pagemem_region_sync() or open the region with wal_mode=fsync.
  check(pagemem_cache_put(cache, piece->key, piece->key_len, piece->data, piece->len));
}

static void compare_piece(pagemem_cache *cache, const struct piece *piece) {
  static char stored[PIECE_SIZE];
  size_t len;
  const pagemem_status status =
      pagemem_cache_get(cache, piece->key, piece->key_len, stored, sizeof stored, &len);
  if (status == PAGEMEM_NOT_FOUND)
    errx(1, "%s is missing from the store", piece->path);
  check(status);
  if (len != piece->len || memcmp(stored, piece->data, len) != 0)
    errx(1, "%s differs from its stored copy", piece->path);
}

static void for_each_piece(const struct file_list *list, size_t index, piece_action *action,
                           pagemem_cache *cache) {
  static struct piece piece;
  piece.path = list->files[index].path;
  const size_t path_len = strlen(piece.path);
  memcpy(piece.key, piece.path, path_len + 1);

  FILE *file = fdopen(file_list_open(list, index), "rb");
  if (file == NULL)
    err(1, "cannot read %s", piece.path);
  for (uint64_t number = 0; !feof(file); number++) {
    memcpy(piece.key + path_len + 1, &number, sizeof number);
    piece.key_len = number == 0 ? path_len : path_len + 1 + sizeof number;
    piece.len = fread(piece.data, 1, sizeof piece.data, file);
    if (ferror(file))
      err(1, "cannot read %s", piece.path);
    action(cache, &piece);
  }
  fclose(file);
}

static double now_seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

// Acts on the files from `first` up to `end`, and prints the rate, which includes reading them.
static void for_each_file(const char *what, const struct file_list *list, size_t first, size_t end,
                          piece_action *action, pagemem_cache *cache) {
  const double start = now_seconds();
  for (size_t i = first; i < end; i++)
    for_each_piece(list, i, action, cache);
  const double seconds = now_seconds() - start;
  const double mib = (double)file_list_bytes(list, first, end) / MIB;
  printf("%-24s %7zu files %8.1f MiB %9.0f files/s %7.1f MiB/s\n", what, end - first, mib,
         first == end ? 0 : (double)(end - first) / seconds, first == end ? 0 : mib / seconds);
}

// ---- The crash

// The child's work: it sends a byte for each file that it has stored, and never closes the store.
static _Noreturn void write_until_killed(const struct job *job, int parent) {
  const struct store store = open_store(job->region_size);
  char byte = 0;
  // Leaving out the last file keeps the work unfinished, however late the signal comes.
  for (size_t i = 0; i + 1 < job->list.count; i++) {
    for_each_piece(&job->list, i, put_piece, store.files);
    if (write(parent, &byte, 1) != 1)
      _exit(1);
  }
  _exit(read(parent, &byte, 1) < 0);
}

// Returns how many files the writer had reported as stored when it died.
static size_t start_and_kill_writer(const struct job *job) {
  int channel[2];
  if (socketpair(AF_UNIX, SOCK_STREAM, 0, channel) != 0)
    err(1, "cannot make a channel to the writer");
  const pid_t writer = fork();
  if (writer < 0)
    err(1, "cannot start the writer");
  if (writer == 0) {
    close(channel[0]);
    write_until_killed(job, channel[1]);
  }
  close(channel[1]);

  size_t acknowledged = 0;
  char byte;
  while (acknowledged < job->list.count / 2 && read(channel[0], &byte, 1) == 1)
    acknowledged++;
  kill(writer, SIGKILL);
  while (read(channel[0], &byte, 1) == 1)
    acknowledged++;
  close(channel[0]);

  int status;
  if (waitpid(writer, &status, 0) < 0 || !WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL)
    errx(1, "the writer failed before it could be killed");
  return acknowledged;
}

// ---- Scanning

static void list_prefix(pagemem_cache *cache, const char *prefix) {
  pagemem_cursor *cursor;
  pagemem_bytes key;
  pagemem_bytes value;
  pagemem_status status;
  size_t count = 0;

  printf("Paths that begin with \"%s\", in order:\n", prefix);
  check(pagemem_cursor_open_prefix(cache, prefix, strlen(prefix), 0, &cursor));
  // The cursor owns the bytes, which stay valid until its next call.
  while ((status = pagemem_cursor_next(cursor, &key, &value)) != PAGEMEM_END) {
    check(status);
    const bool is_first_piece = memchr(key.data, '\0', key.len) == NULL;
    if (is_first_piece && ++count <= PATHS_SHOWN)
      printf("  %.*s\n", (int)key.len, (const char *)key.data);
  }
  check(pagemem_cursor_close(cursor));
  printf("  (%zu in all)\n", count);
}

// ---- The whole story

static void run(const void *argument) {
  const struct job *job = argument;
  const struct file_list *list = &job->list;

  const size_t acknowledged = start_and_kill_writer(job);
  printf("Killed the writer with SIGKILL after %zu of %zu files.\n", acknowledged, list->count);

  const double start = now_seconds();
  const struct store store = open_store(job->region_size);
  printf("Reopened and recovered in %.0f ms.\n\n", (now_seconds() - start) * 1000);

  for_each_file("Found all acknowledged", list, 0, acknowledged, compare_piece, store.files);
  for_each_file("Stored the rest", list, acknowledged, list->count, put_piece, store.files);
  for_each_file("Compared every byte", list, 0, list->count, compare_piece, store.files);

  uint64_t pages_read;
  check(pagemem_region_metric(store.region, "pages_read", &pages_read));
  check(pagemem_region_verify(store.region));
  printf("\nRead %" PRIu64 " pages back from disk. Every page and tree verifies.\n", pages_read);

  list_prefix(store.files, job->prefix);
  close_store(store);
}

int main(int argc, char **argv) {
  if (argc > 3 || (argc > 1 && argv[1][0] == '-'))
    errx(2, "usage: store_files [DIRECTORY [PREFIX]]");
  const char *directory = argc > 1 ? argv[1] : "/usr/include";
  const char *default_prefix = argc > 1 ? "" : "net";
  struct job job = {file_list_read(directory), argc > 2 ? argv[2] : default_prefix, 0};

  const uint64_t bytes = file_list_bytes(&job.list, 0, job.list.count);
  job.region_size = bytes / DATA_TO_MEMORY / MIB * MIB;
  if (job.region_size < SMALLEST_REGION)
    job.region_size = SMALLEST_REGION;
  if (job.region_size > LARGEST_REGION)
    job.region_size = LARGEST_REGION;

  setvbuf(stdout, NULL, _IOLBF, 0);
  printf("Storing %zu files (%.1f MiB) from %s in a region of %" PRIu64 " MiB.\n", job.list.count,
         (double)bytes / MIB, directory, job.region_size / MIB);
  if (job.list.skipped > 0)
    printf("Skipping %zu links, special files and unreadable entries.\n", job.list.skipped);

  const bool succeeded = run_in_scratch_directory(run, &job);
  file_list_free(&job.list);
  return succeeded ? 0 : 1;
}
