#include "harness.h"

#include "fixtures.h"
#include "scratch.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

// CTest reports a suite that ends with this as skipped.
enum { EXIT_SKIPPED = 77 };

struct layout {
  const char *region_options;
  const char *cache_options;
};

static const struct layout LAYOUTS[] = {
    {"max_size=16MiB", "order=hash"},
    {"max_size=16MiB", "order=key"},
    {"max_size=16MiB page_size=16KiB", "order=key partitions=5"},
    {"max_size=16MiB path=data", "order=key"},
    {"max_size=16MiB path=data page_size=1KiB", "order=hash partitions=7"},
    {"max_size=16MiB path=data page_size=1KiB", "order=key partitions=3"},
};

struct run {
  const struct test *test;
  const struct layout *layout; // null for a test that opens its own regions
};

static struct test *tests;
static int passed;
static int failed;
static int skipped;
// Shared with the process that runs a test.
static bool *is_skipped;

void register_test(struct test *test) {
  struct test **end = &tests;
  while (*end != NULL)
    end = &(*end)->next;
  *end = test;
}

void fail(struct site site, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  fprintf(stderr, "%s:%d: %s ", site.file, site.line, site.text);
  vfprintf(stderr, format, arguments);
  fputc('\n', stderr);
  va_end(arguments);
  _exit(1);
}

void skip(const char *reason) {
  fprintf(stderr, "%s\n", reason);
  *is_skipped = true;
  _exit(0);
}

void check_equal(struct site site, uint64_t actual, uint64_t expected) {
  if (actual != expected)
    fail(site, "is %" PRIu64 ", not %" PRIu64, actual, expected);
}

void check_at_most(struct site site, uint64_t actual, uint64_t limit) {
  if (actual > limit)
    fail(site, "is %" PRIu64 ", more than %" PRIu64, actual, limit);
}

void check_status(struct site site, pagemem_status actual, pagemem_status expected) {
  if (actual != expected)
    fail(site, "is %s, not %s; last error: %s", pagemem_status_name(actual),
         pagemem_status_name(expected), pagemem_last_error());
}

void check_error(struct site site, pagemem_status actual, pagemem_status expected,
                 const char *mention) {
  check_status(site, actual, expected);
  if (strstr(pagemem_last_error(), mention) == NULL)
    fail(site, "says \"%s\", which does not mention \"%s\"", pagemem_last_error(), mention);
}

static void run_body(const void *argument) {
  const struct run *run = argument;
  if (run->layout == NULL) {
    run->test->body();
    return;
  }
  const struct store store = open_store(run->layout->region_options, run->layout->cache_options);
  run->test->body_with_cache(store.region, store.cache);
  close_store(store);
}

static void run_and_report(const struct test *test, const struct layout *layout) {
  *is_skipped = false;
  if (!run_in_scratch_directory(run_body, &(struct run){test, layout})) {
    failed++;
    printf("FAILED %s", test->name);
  } else if (*is_skipped) {
    skipped++;
    printf("SKIP   %s", test->name);
  } else {
    passed++;
    printf("ok     %s", test->name);
  }
  if (layout != NULL)
    printf(" (%s %s)", layout->region_options, layout->cache_options);
  printf("\n");
}

static void run_test(const struct test *test) {
  if (test->body != NULL) {
    run_and_report(test, NULL);
    return;
  }
  for (size_t i = 0; i < COUNT_OF(LAYOUTS); i++)
    if (!test->needs_key_order || strstr(LAYOUTS[i].cache_options, "order=key") != NULL)
      run_and_report(test, &LAYOUTS[i]);
}

int main(int argc, char **argv) {
  setvbuf(stdout, NULL, _IOLBF, 0);
  is_skipped = mmap(NULL, sizeof(bool), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  CHECK(is_skipped != MAP_FAILED);
  for (const struct test *test = tests; test != NULL; test = test->next)
    if (argc < 2 || strstr(test->name, argv[1]) != NULL)
      run_test(test);
  printf("%d passed, %d failed, %d skipped\n", passed, failed, skipped);
  if (failed == 0 && skipped > 0)
    return EXIT_SKIPPED;
  return passed > 0 && failed == 0 ? 0 : 1;
}
