// Declaring tests and checking things in them.
//
// A test program runs each test in a process and an empty current directory of its own. Given an
// argument, it runs only the tests whose names contain it.
#ifndef HARNESS_H
#define HARNESS_H

#include <pagemem.h>

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

struct test {
  const char *name;
  void (*body)(void);
  void (*body_with_cache)(pagemem_region *, pagemem_cache *);
  bool needs_key_order;
  struct test *next;
};

void register_test(struct test *test);

#define REGISTER_TEST(function, ...)                                                               \
  __attribute__((constructor)) static void register_##function(void) {                             \
    static struct test test = {#function, __VA_ARGS__, NULL};                                      \
    register_test(&test);                                                                          \
  }

#define TEST(name)                                                                                 \
  static void name(void);                                                                          \
  REGISTER_TEST(name, name, NULL, false)                                                           \
  static void name(void)

#define TEST_WITH_CACHE(name, key_order)                                                           \
  static void name(pagemem_region *, pagemem_cache *);                                             \
  REGISTER_TEST(name, NULL, name, key_order)                                                       \
  static void name(__attribute__((unused)) pagemem_region *region,                                 \
                   __attribute__((unused)) pagemem_cache *cache)

// These get an empty `cache` named "test" in a `region` of LAYOUT_MAX_SIZE, once for each layout:
// in memory and on disk, in each order, with partitions and without. The region must then verify.
#define CACHE_TEST(name) TEST_WITH_CACHE(name, false)
#define ORDERED_CACHE_TEST(name) TEST_WITH_CACHE(name, true)

enum { KIB = 1 << 10, MIB = 1 << 20, LAYOUT_MAX_SIZE = 16 * MIB };

struct site {
  const char *file;
  int line;
  const char *text;
};

#ifdef __cplusplus
#define SITE(text) (site{__FILE__, __LINE__, text})
#else
#define SITE(text) ((struct site){__FILE__, __LINE__, text})
#endif

#define CHECK(condition) ((condition) ? (void)0 : fail(SITE(#condition), "is false"))
#define CHECK_EQUAL(actual, expected) check_equal(SITE(#actual), actual, expected)
#define CHECK_AT_MOST(actual, limit) check_at_most(SITE(#actual), actual, limit)
#define CHECK_STATUS(call, expected) check_status(SITE(#call), call, expected)
#define CHECK_OK(call) check_status(SITE(#call), call, PAGEMEM_OK)
// The call fails with this status, and a message that contains `mention`.
#define CHECK_ERROR(call, expected, mention) check_error(SITE(#call), call, expected, mention)
#define CHECK_REFUSED(call, mention)                                                               \
  check_error(SITE(#call), call, PAGEMEM_INVALID_ARGUMENT, mention)

__attribute__((format(printf, 2, 3), noreturn)) void fail(struct site site, const char *format,
                                                          ...);
// Ends a test that cannot run here. Unless another test fails, its whole suite reports a skip.
__attribute__((noreturn)) void skip(const char *reason);
void check_equal(struct site site, uint64_t actual, uint64_t expected);
void check_at_most(struct site site, uint64_t actual, uint64_t limit);
void check_status(struct site site, pagemem_status actual, pagemem_status expected);
void check_error(struct site site, pagemem_status actual, pagemem_status expected,
                 const char *mention);

#ifdef __cplusplus
}
#endif

#endif
