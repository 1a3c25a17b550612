// Status names, error messages and the version.

#include "support/fixtures.h"
#include "support/process.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define CHECK_NAME(number, status)                                                                 \
  CHECK((status) == (number) && strcmp(pagemem_status_name(number), #status) == 0)

TEST(every_status_keeps_its_number_and_has_the_name_of_its_constant) {
  CHECK_NAME(0, PAGEMEM_OK);
  CHECK_NAME(1, PAGEMEM_NOT_FOUND);
  CHECK_NAME(2, PAGEMEM_END);
  CHECK_NAME(3, PAGEMEM_BUFFER_TOO_SMALL);
  CHECK_NAME(4, PAGEMEM_INVALID_ARGUMENT);
  CHECK_NAME(5, PAGEMEM_INVALID_HANDLE);
  CHECK_NAME(6, PAGEMEM_REGION_FULL);
  CHECK_NAME(7, PAGEMEM_DIRECTORY_IN_USE);
  CHECK_NAME(8, PAGEMEM_DISK_FULL);
  CHECK_NAME(9, PAGEMEM_IO_ERROR);
  CHECK_NAME(10, PAGEMEM_CORRUPTED);
  CHECK_NAME(11, PAGEMEM_OUT_OF_MEMORY);
  CHECK_NAME(12, PAGEMEM_INTERNAL_ERROR);
  CHECK_NAME(13, PAGEMEM_LOCK_TIMEOUT);
  CHECK_NAME(14, PAGEMEM_DEADLOCK);
  CHECK_NAME(15, PAGEMEM_UNIQUE_VIOLATION);
  CHECK_NAME(16, PAGEMEM_START_AGAIN);
  CHECK_NAME(17, PAGEMEM_BEING_FILLED);
}

TEST(an_unknown_status_has_a_name_too) {
  const pagemem_status unknown[] = {-1, 1000, INT32_MIN, INT32_MAX};
  for (size_t i = 0; i < COUNT_OF(unknown); i++)
    CHECK(strcasestr(pagemem_status_name(unknown[i]), "unknown") != NULL);
}

TEST(the_version_is_that_of_the_project) {
  CHECK(strcmp(pagemem_version(), PROJECT_VERSION) == 0);
}

TEST(the_last_error_is_empty_before_any_failure) {
  CHECK(strcmp(pagemem_last_error(), "") == 0);
}

static void *fail_in_another_way(void *unused) {
  pagemem_region *region;
  CHECK(strstr(pagemem_last_error(), "first") == NULL);
  CHECK_REFUSED(try_open_region("second=1", &region), "second");
  return unused;
}

TEST(each_thread_has_its_own_last_error) {
  pagemem_region *region;
  CHECK_REFUSED(try_open_region("first=1", &region), "first");
  const char *message = pagemem_last_error();
  join_thread(start_thread(fail_in_another_way, NULL));
  CHECK(strstr(message, "first") != NULL);
  CHECK(strstr(pagemem_last_error(), "first") != NULL);
}

// Gives the id that the failure has left in errno.
static int fail_on_option(int number) {
  char settings[32];
  pagemem_options *options;
  snprintf(settings, sizeof settings, "option_%d_", number);
  CHECK_OK(pagemem_options_new(&options));
  pagemem_status status = pagemem_options_set(options, settings, "1");
  int id = errno;
  CHECK_STATUS(status, PAGEMEM_INVALID_ARGUMENT);
  CHECK_OK(pagemem_options_free(options));
  return id;
}

static void check_taken(int id, int number) {
  char message[2000] = {0};
  char expected[32];
  size_t len;
  snprintf(expected, sizeof expected, "option_%d_", number);
  CHECK_OK(pagemem_take_error(id, message, sizeof message - 1, &len));
  CHECK(strstr(message, expected) != NULL && len == strlen(message));
}

static void *fail_in_three_ways(void *ids) {
  for (int number = 0; number < 3; number++)
    ((int *)ids)[number] = fail_on_option(number);
  return NULL;
}

TEST(a_failure_leaves_an_id_in_errno_for_which_any_thread_can_take_the_message_once) {
  int ids[3];
  size_t len;
  join_thread(start_thread(fail_in_three_ways, ids));
  int own = fail_on_option(3);
  CHECK_STATUS(pagemem_take_error(own, NULL, 0, &len), PAGEMEM_BUFFER_TOO_SMALL);
  CHECK_EQUAL(len, strlen(pagemem_last_error()));
  check_taken(ids[1], 1);
  check_taken(own, 3);
  check_taken(ids[0], 0);
  check_taken(ids[2], 2);
  const int unknown[] = {own, 0, ENOENT, -1, INT32_MAX};
  for (size_t i = 0; i < COUNT_OF(unknown); i++)
    CHECK_STATUS(pagemem_take_error(unknown[i], NULL, 0, &len), PAGEMEM_NOT_FOUND);
}

TEST(only_messages_that_nobody_takes_push_an_old_one_out) {
  enum { FAILURES = 20000 };
  size_t len;
  int waiting = fail_on_option(-1);
  for (int number = 0; number < FAILURES; number++)
    check_taken(fail_on_option(number), number);
  CHECK_STATUS(pagemem_take_error(waiting, NULL, 0, &len), PAGEMEM_BUFFER_TOO_SMALL);
  for (int number = 0; number < FAILURES; number++)
    fail_on_option(number);
  CHECK_STATUS(pagemem_take_error(waiting, NULL, 0, &len), PAGEMEM_NOT_FOUND);
}

CACHE_TEST(answers_that_are_not_failures_leave_the_last_error_alone) {
  uint64_t metric;
  size_t len;
  pagemem_cursor *cursor;
  CHECK_OK(put_text(cache, "key", "value"));
  CHECK_REFUSED(pagemem_region_metric(region, "marker", &metric), "marker");

  CHECK_ERROR(pagemem_cache_get(cache, "no", 2, NULL, 0, &len), PAGEMEM_NOT_FOUND, "marker");
  CHECK_ERROR(pagemem_cache_remove(cache, "no", 2), PAGEMEM_NOT_FOUND, "marker");
  CHECK_ERROR(pagemem_cache_get(cache, "key", 3, NULL, 0, &len), PAGEMEM_BUFFER_TOO_SMALL,
              "marker");
  CHECK_OK(pagemem_cursor_open(cache, NULL, NULL, 0, &cursor));
  CHECK_KEYS(cursor, "key,");
  CHECK(strstr(pagemem_last_error(), "marker") != NULL);
}

TEST(a_message_is_whole_when_the_text_that_it_quotes_holds_format_characters) {
  pagemem_region *region;
  CHECK_REFUSED(try_open_region("max_size=%s%n{}ключ", &region), "%s%n{}ключ");
}
