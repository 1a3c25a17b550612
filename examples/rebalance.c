// Two processes keep copies of a cache, and bring each other up to date through pipes.
//
//   rebalance [ENTRIES [PARTITIONS]]
//
// For each partition the copy that is behind sends its position. The other answers with the kind of
// its stream, and then the stream, in pieces that each follow their length.

#include "support/scratch.h"

#include <pagemem.h>

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { KEY_LEN = 16, VALUE_LEN = 100, PIECE_LEN = 64 << 10 };

struct plan {
  const char *partitions;
  uint32_t entries;
};

struct node {
  const char *name;
  FILE *from_peer;
  FILE *to_peer;
  pagemem_region *region;
  pagemem_cache *cache;
  uint32_t partitions;
};

static void require(bool condition, const char *complaint) {
  if (!condition) {
    fprintf(stderr, "rebalance: %s\n", complaint);
    exit(EXIT_FAILURE);
  }
}

static pagemem_status check(pagemem_status status) {
  require(status < PAGEMEM_INVALID_ARGUMENT, pagemem_last_error());
  return status;
}

static void tell(const struct node *node, const void *bytes, size_t len) {
  require(fwrite(bytes, 1, len, node->to_peer) == len, "the other process is gone");
}

static void hear(const struct node *node, void *bytes, size_t len) {
  require(fflush(node->to_peer) == 0 && fread(bytes, 1, len, node->from_peer) == len,
          "the other process is gone");
}

static double now_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (double)time.tv_sec * 1e3 + (double)time.tv_nsec / 1e6;
}

static void open_node(struct node *node, const struct plan *plan) {
  pagemem_options *options;
  check(pagemem_options_new(&options));
  check(pagemem_options_set(options, "path", node->name));
  check(pagemem_options_set(options, "max_size", "512MiB"));
  // Without an archive, the changes would reach back only to the last checkpoint.
  check(pagemem_options_set(options, "wal_archive_size", "64MiB"));
  check(pagemem_region_open(options, &node->region));
  check(pagemem_options_free(options));

  check(pagemem_options_new(&options));
  check(pagemem_options_set(options, "partitions", plan->partitions));
  check(pagemem_cache_open(node->region, "accounts", options, &node->cache));
  check(pagemem_options_free(options));
  check(pagemem_cache_partition_count(node->cache, &node->partitions));
}

// Gives every `step`-th key a value full of `letter`.
static void write_entries(const struct node *node, uint32_t entries, uint32_t step, char letter) {
  char key[KEY_LEN + 1];
  char value[VALUE_LEN];
  memset(value, letter, sizeof value);
  for (uint32_t number = 0; number < entries; number += step) {
    snprintf(key, sizeof key, "%016" PRIu32, number);
    check(pagemem_cache_put(node->cache, key, KEY_LEN, value, sizeof value));
  }
  check(pagemem_region_checkpoint(node->region));
}

static uint64_t digest_of(const struct node *node) {
  uint64_t sum = 0;
  for (uint32_t partition = 0; partition < node->partitions; partition++) {
    uint64_t digest;
    check(pagemem_partition_digest(node->cache, partition, &digest));
    sum += digest;
  }
  return sum;
}

static void supply_partition(const struct node *node, uint32_t partition) {
  static char piece[PIECE_LEN];
  pagemem_position position;
  pagemem_supply *supply;
  pagemem_stream_kind kind;
  hear(node, &position, sizeof position);
  check(pagemem_supply_open(node->cache, partition, &position, &supply));
  check(pagemem_supply_describe(supply, &kind, &position));
  tell(node, &kind, sizeof kind);
  // Nothing writes here meanwhile. A host would answer PAGEMEM_START_AGAIN with another stream.
  for (size_t len = 1; len > 0;) {
    check(pagemem_supply_read(supply, piece, sizeof piece, &len));
    tell(node, &len, sizeof len);
    tell(node, piece, len);
  }
  check(pagemem_supply_close(supply));
}

// Adds the stream's length to `bytes`, and says whether it held the whole partition.
static bool demand_partition(const struct node *node, uint32_t partition, uint64_t *bytes) {
  static char piece[PIECE_LEN];
  pagemem_partition_status status;
  pagemem_demand *demand;
  pagemem_stream_kind kind;
  check(pagemem_partition_get_status(node->cache, partition, &status));
  tell(node, &status.position, sizeof status.position);
  hear(node, &kind, sizeof kind);
  check(pagemem_demand_open(node->cache, partition, &demand));
  for (size_t len = 1; len > 0; *bytes += len) {
    hear(node, &len, sizeof len);
    require(len <= sizeof piece, "a piece is too long");
    hear(node, piece, len);
    check(pagemem_demand_write(demand, piece, len));
  }
  check(pagemem_demand_finish(demand));
  check(pagemem_demand_close(demand));
  return kind == PAGEMEM_STREAM_WHOLE;
}

// The owner sends its digest first, and in the end hears the other's.
static void supply_all(const struct node *node) {
  uint64_t digest = digest_of(node);
  tell(node, &digest, sizeof digest);
  for (uint32_t partition = 0; partition < node->partitions; partition++)
    supply_partition(node, partition);
  hear(node, &digest, sizeof digest);
}

static void demand_all(const struct node *node, const char *why) {
  uint64_t expected;
  uint64_t bytes = 0;
  uint32_t whole = 0;
  hear(node, &expected, sizeof expected);
  const double began_ms = now_ms();
  for (uint32_t partition = 0; partition < node->partitions; partition++)
    whole += demand_partition(node, partition, &bytes);
  const double took_ms = now_ms() - began_ms;
  const uint64_t digest = digest_of(node);
  require(digest == expected, "the copies differ");
  printf("The %s copy %s: %" PRIu32 " whole and %" PRIu32 " by changes, %" PRIu64
         " bytes in %.1f ms. The digests agree.\n",
         node->name, why, whole, node->partitions - whole, bytes, took_ms);
  fflush(stdout);
  tell(node, &digest, sizeof digest);
}

static void run(const void *argument) {
  const struct plan *plan = argument;
  int down[2];
  int up[2];
  require(pipe(down) == 0 && pipe(up) == 0, "there is no pipe");
  const pid_t child = fork();
  require(child >= 0, "there is no second process");
  close(child ? down[0] : down[1]);
  close(child ? up[1] : up[0]);
  struct node node = {.name = child ? "first" : "second",
                      .from_peer = fdopen(child ? up[0] : down[0], "r"),
                      .to_peer = fdopen(child ? down[1] : up[1], "w")};
  require(node.from_peer != NULL && node.to_peer != NULL, "there is no memory");
  open_node(&node, plan);

  if (child) {
    write_entries(&node, plan->entries, 1, 'a');
    supply_all(&node);
    write_entries(&node, plan->entries, 100, 'b');
    supply_all(&node);
    demand_all(&node, "has missed 1% in turn");
  } else {
    write_entries(&node, plan->entries, 100, 'x');
    demand_all(&node, "has diverged");
    check(pagemem_region_checkpoint(node.region));
    demand_all(&node, "has missed 1%");
    write_entries(&node, plan->entries, 100, 'c');
    supply_all(&node);
  }

  require(fclose(node.to_peer) == 0 && fclose(node.from_peer) == 0, "the other process is gone");
  check(pagemem_cache_close(node.cache));
  check(pagemem_region_close(node.region));
  int outcome = 0;
  require(!child || (waitpid(child, &outcome, 0) == child && outcome == 0), "a process failed");
}

int main(int argc, char **argv) {
  char *end = "";
  const unsigned long entries = argc > 1 ? strtoul(argv[1], &end, 10) : 100000;
  if (argc > 3 || *end != '\0' || entries == 0 || entries > INT32_MAX) {
    fprintf(stderr, "usage: rebalance [ENTRIES [PARTITIONS]]\n");
    return 2;
  }
  const struct plan plan = {argc > 2 ? argv[2] : "1", (uint32_t)entries};
  return run_in_scratch_directory(run, &plan) ? EXIT_SUCCESS : EXIT_FAILURE;
}
