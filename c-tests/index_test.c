// Schemas, rows and indexes.
#include "support/fixtures.h"

#include <string.h>

#define SCHEMA "name string, city string, age int32 null"

struct row {
  uint8_t data[128];
  size_t len;
};

static pagemem_field string(const char *value) {
  return (pagemem_field){.type = PAGEMEM_TYPE_STRING, .bytes = text(value)};
}

static pagemem_field int32(int64_t value) {
  return (pagemem_field){.type = PAGEMEM_TYPE_INT32, .integer = value};
}

static struct row row_of(const pagemem_field *fields, size_t count) {
  struct row row;
  CHECK_OK(pagemem_row_build(fields, count, row.data, sizeof row.data, &row.len));
  return row;
}

static pagemem_status put_person(pagemem_cache *cache, const char *key, const char *name,
                                 const char *city, pagemem_field age) {
  const struct row row = row_of((pagemem_field[]){string(name), string(city), age}, 3);
  return pagemem_cache_put(cache, key, strlen(key), row.data, row.len);
}

static struct store open_people(const char *region_options) {
  struct store store = {open_region(region_options), NULL};
  pagemem_options *options;
  CHECK_OK(pagemem_options_new(&options));
  CHECK_OK(pagemem_options_set(options, "schema", SCHEMA));
  CHECK_OK(pagemem_cache_open(store.region, "test", options, &store.cache));
  CHECK_OK(pagemem_options_free(options));
  CHECK_OK(put_person(store.cache, "a", "Ada", "London", int32(36)));
  CHECK_OK(put_person(store.cache, "b", "Blaise", "Paris", int32(39)));
  CHECK_OK(pagemem_cache_create_index(store.cache, "by_place", "city, age desc"));
  CHECK_OK(put_person(store.cache, "c", "Charles", "London", int32(79)));
  CHECK_OK(put_person(store.cache, "d", "Dora", "London", (pagemem_field){0}));
  return store;
}

static pagemem_cursor *scan(pagemem_cache *cache, const pagemem_bytes *lower,
                            const pagemem_bytes *upper, pagemem_scan_flags flags) {
  pagemem_cursor *cursor;
  CHECK_OK(pagemem_cursor_open_index(cache, "by_place", lower, upper, flags, NULL, 0, &cursor));
  return cursor;
}

static void check_next(pagemem_cursor *cursor, const char *key, pagemem_bytes value) {
  pagemem_bytes found_key, found_value;
  CHECK_OK(pagemem_cursor_next(cursor, &found_key, &found_value));
  CHECK(same_bytes(found_key, text(key)) && same_bytes(found_value, value));
}

TEST(a_scan_takes_bounds_on_any_prefix_in_either_direction) {
  const char *const regions[] = {"max_size=4MiB", "max_size=4MiB path=data"};
  const struct row city = row_of((pagemem_field[]){string("London")}, 1);
  const struct row both = row_of((pagemem_field[]){string("London"), int32(36)}, 2);
  const pagemem_bytes london = {city.data, city.len}, ada = {both.data, both.len};
  const pagemem_scan_flags closed = PAGEMEM_SCAN_LOWER_INCLUSIVE | PAGEMEM_SCAN_UPPER_INCLUSIVE;
  for (size_t i = 0; i < COUNT_OF(regions); i++) {
    const struct store store = open_people(regions[i]);
    CHECK_KEYS(scan(store.cache, NULL, NULL, 0), "c,a,d,b,");
    CHECK_KEYS(scan(store.cache, &london, &london, closed | PAGEMEM_SCAN_REVERSE), "d,a,c,");
    CHECK_KEYS(scan(store.cache, &ada, NULL, 0), "d,b,");
    CHECK_KEYS(scan(store.cache, &london, &ada, PAGEMEM_SCAN_LOWER_INCLUSIVE), "c,");
    close_store(store);
  }
}

TEST(a_projection_gives_the_named_columns_or_none) {
  const struct store store = open_people("max_size=4MiB");
  const char *const columns[] = {"age", "name"};
  const struct row expected = row_of((pagemem_field[]){int32(79), string("Charles")}, 2);
  const size_t lengths[] = {0, 5, expected.len};
  for (size_t count = 0; count <= 2; count++) {
    pagemem_cursor *cursor;
    CHECK_OK(
        pagemem_cursor_open_index(store.cache, "by_place", NULL, NULL, 0, columns, count, &cursor));
    check_next(cursor, "c", (pagemem_bytes){expected.data, lengths[count]});
    CHECK_OK(pagemem_cursor_close(cursor));
  }
  close_store(store);
}

TEST(a_unique_violation_has_a_status_of_its_own_and_names_the_index) {
  const struct store store = open_people("max_size=4MiB");
  CHECK_ERROR(pagemem_cache_create_index(store.cache, "by_city", "unique (city)"),
              PAGEMEM_UNIQUE_VIOLATION, "by_city");
  CHECK_OK(pagemem_cache_create_index(store.cache, "by_name", "unique (name)"));
  CHECK_ERROR(put_person(store.cache, "e", "Ada", "Turin", int32(27)), PAGEMEM_UNIQUE_VIOLATION,
              "by_name");
  CHECK(lacks(store.cache, "e"));
  close_store(store);
}

TEST(columns_and_indexes_are_listed_after_a_restart_and_a_drop_ends_cursors) {
  struct store store = open_people("max_size=4MiB path=data");
  CHECK_OK(pagemem_cache_add_column(store.cache, "score double null"));
  close_store(store);
  store = open_store("max_size=4MiB path=data", "");
  pagemem_cursor *cursor;
  CHECK_OK(pagemem_cache_list_columns(store.cache, &cursor));
  check_next(cursor, "name", text("string"));
  check_next(cursor, "city", text("string"));
  check_next(cursor, "age", text("int32 null"));
  CHECK_KEYS(cursor, "score,");
  CHECK_OK(pagemem_cache_list_indexes(store.cache, &cursor));
  check_next(cursor, "by_place", text("city, age desc"));
  CHECK_KEYS(cursor, "");

  cursor = scan(store.cache, NULL, NULL, 0);
  CHECK_OK(pagemem_cache_drop_index(store.cache, "by_place"));
  CHECK_STATUS(pagemem_cache_drop_index(store.cache, "by_place"), PAGEMEM_NOT_FOUND);
  pagemem_bytes key, value;
  CHECK_ERROR(pagemem_cursor_next(cursor, &key, &value), PAGEMEM_INVALID_HANDLE, "by_place");
  CHECK_OK(pagemem_cursor_close(cursor));
  close_store(store);
}

TEST(bad_arguments_are_refused_by_name) {
  const struct store store = open_people("max_size=4MiB");
  pagemem_cache *cache = store.cache;
  pagemem_cursor *cursor;
  const char *const columns[] = {"name", NULL};
  CHECK_REFUSED(put_text(cache, "e", "plain text"), "no row");
  CHECK_REFUSED(pagemem_cache_add_column(cache, NULL), "column");
  CHECK_REFUSED(pagemem_cache_create_index(cache, "other", NULL), "definition");
  CHECK_REFUSED(pagemem_cache_drop_index(cache, NULL), "name");
  CHECK_REFUSED(pagemem_cursor_open_index(cache, "other", NULL, NULL, 0, NULL, 0, &cursor),
                "other");
  CHECK_REFUSED(pagemem_cursor_open_index(cache, "by_place", NULL, NULL, 8, NULL, 0, &cursor),
                "flags");
  CHECK_REFUSED(pagemem_cursor_open_index(cache, "by_place", NULL, NULL, 0, NULL, 1, &cursor),
                "columns");
  CHECK_REFUSED(pagemem_cursor_open_index(cache, "by_place", NULL, NULL, 0, columns, 2, &cursor),
                "columns");
  CHECK_REFUSED(pagemem_cursor_open_index(cache, "by_place", NULL, NULL, 0, columns, 1025, &cursor),
                "1024");
  close_store(store);
}

TEST(a_row_has_the_documented_bytes_and_reads_back) {
  const pagemem_field fields[] = {
      {.type = PAGEMEM_TYPE_NULL},
      {.type = PAGEMEM_TYPE_BOOL, .integer = 1},
      int32(-2),
      {.type = PAGEMEM_TYPE_INT64, .integer = 3},
      {.type = PAGEMEM_TYPE_DOUBLE, .real = -2.0},
      string("я"),
      {.type = PAGEMEM_TYPE_BYTES, .bytes = text("\xff")},
  };
  const char expected[] = "\0\1\1\2\xfe\xff\xff\xff\3\3\0\0\0\0\0\0\0\4\0\0\0\0\0\0\0\xc0"
                          "\5\2\0\0\0\xd1\x8f\6\1\0\0\0\xff";
  struct row row = row_of(fields, COUNT_OF(fields));
  CHECK(row.len == sizeof expected - 1 && memcmp(row.data, expected, row.len) == 0);

  pagemem_field found[COUNT_OF(fields) + 1];
  CHECK_OK(pagemem_row_read(row.data, row.len, found, COUNT_OF(found)));
  for (size_t i = 0; i < COUNT_OF(fields); i++) {
    CHECK(found[i].type == fields[i].type && found[i].integer == fields[i].integer);
    CHECK(found[i].real == fields[i].real && same_bytes(found[i].bytes, fields[i].bytes));
  }
  CHECK_EQUAL(found[COUNT_OF(fields)].type, PAGEMEM_TYPE_NULL);
  CHECK_REFUSED(pagemem_row_read(row.data, row.len - 1, found, COUNT_OF(found)), "cut off");
  CHECK_REFUSED(pagemem_row_read(found, 8, found, 1), "overlap");

  size_t len = 0;
  CHECK_STATUS(pagemem_row_build(fields, COUNT_OF(fields), row.data, row.len - 1, &len),
               PAGEMEM_BUFFER_TOO_SMALL);
  CHECK_EQUAL(len, row.len);
  const pagemem_field unfit[] = {int32(INT64_C(1) << 31),
                                 string("\xff"),
                                 {.type = 7},
                                 {.type = PAGEMEM_TYPE_BOOL, .integer = 2},
                                 {.type = PAGEMEM_TYPE_BYTES, .bytes = {NULL, 1}}};
  for (size_t i = 0; i < COUNT_OF(unfit); i++)
    CHECK_REFUSED(pagemem_row_build(&unfit[i], 1, row.data, sizeof row.data, &len), "field 0");
}
