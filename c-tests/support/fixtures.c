#include "fixtures.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// Far more entries than any test's limit admits.
enum { ENTRIES_BEYOND_ANY_LIMIT = 5 * 1000 * 1000 };

pagemem_status parse_options(const char *description, pagemem_options **out) {
  CHECK_OK(pagemem_options_new(out));
  pagemem_status status = PAGEMEM_OK;
  char *copy = strdup(description);
  char *rest = NULL;
  for (char *value = strtok_r(copy, " ", &rest); value != NULL && status == PAGEMEM_OK;
       value = strtok_r(NULL, " ", &rest)) {
    const char *name = strsep(&value, "=");
    status = pagemem_options_set(*out, name, value);
  }
  free(copy);
  return status;
}

pagemem_status try_open_region(const char *options, pagemem_region **out) {
  pagemem_options *parsed;
  pagemem_status status = parse_options(options, &parsed);
  if (status == PAGEMEM_OK)
    status = pagemem_region_open(parsed, out);
  CHECK_OK(pagemem_options_free(parsed));
  return status;
}

pagemem_status try_open_cache(pagemem_region *region, const char *name, const char *options,
                              pagemem_cache **out) {
  pagemem_options *parsed;
  pagemem_status status = parse_options(options, &parsed);
  if (status == PAGEMEM_OK)
    status = pagemem_cache_open(region, name, parsed, out);
  CHECK_OK(pagemem_options_free(parsed));
  return status;
}

pagemem_region *open_region(const char *options) {
  pagemem_region *region = NULL;
  CHECK_OK(try_open_region(options, &region));
  return region;
}

pagemem_cache *open_cache(pagemem_region *region, const char *name, const char *options) {
  pagemem_cache *cache = NULL;
  CHECK_OK(try_open_cache(region, name, options, &cache));
  return cache;
}

struct store open_store(const char *region_options, const char *cache_options) {
  pagemem_region *region = open_region(region_options);
  return (struct store){region, open_cache(region, "test", cache_options)};
}

void close_store(struct store store) {
  CHECK_OK(pagemem_region_verify(store.region));
  CHECK_OK(pagemem_cache_close(store.cache));
  CHECK_OK(pagemem_region_close(store.region));
}

uint64_t count_of(pagemem_cache *cache) {
  uint64_t count = UINT64_MAX;
  CHECK_OK(pagemem_cache_count(cache, &count));
  return count;
}

uint64_t metric_of(pagemem_region *region, const char *name) {
  uint64_t value = UINT64_MAX;
  CHECK_OK(pagemem_region_metric(region, name, &value));
  return value;
}

pagemem_bytes text(const char *string) {
  return (pagemem_bytes){(const uint8_t *)string, strlen(string)};
}

bool same_bytes(pagemem_bytes left, pagemem_bytes right) {
  return left.len == right.len && (left.len == 0 || memcmp(left.data, right.data, left.len) == 0);
}

// The top bytes of a linear congruential generator with Knuth's MMIX constants.
static void fill_pattern(uint8_t *bytes, size_t len, uint64_t seed) {
  for (size_t i = 0; i < len; i++) {
    seed = seed * 6364136223846793005U + 1442695040888963407U;
    bytes[i] = seed >> 56;
  }
}

uint8_t *new_pattern(size_t len, uint64_t seed) {
  uint8_t *bytes = malloc(len);
  CHECK(bytes != NULL);
  fill_pattern(bytes, len, seed);
  return bytes;
}

pagemem_status put_text(pagemem_cache *cache, const char *key, const char *value) {
  return pagemem_cache_put(cache, key, strlen(key), value, strlen(value));
}

bool holds(pagemem_cache *cache, pagemem_bytes key, pagemem_bytes value) {
  // A buffer of the exact size lets the sanitizer see a copy that runs over.
  uint8_t *buffer = value.len == 0 ? NULL : malloc(value.len);
  size_t len = SIZE_MAX;
  const pagemem_status status =
      pagemem_cache_get(cache, key.data, key.len, buffer, value.len, &len);
  if (status != PAGEMEM_NOT_FOUND && status != PAGEMEM_BUFFER_TOO_SMALL)
    CHECK_OK(status);
  const bool same = status == PAGEMEM_OK && same_bytes((pagemem_bytes){buffer, len}, value);
  free(buffer);
  return same;
}

bool holds_text(pagemem_cache *cache, const char *key, const char *value) {
  return holds(cache, text(key), text(value));
}

bool lacks(pagemem_cache *cache, const char *key) {
  size_t len;
  return pagemem_cache_get(cache, key, strlen(key), NULL, 0, &len) == PAGEMEM_NOT_FOUND;
}

struct entry entry_of(uint32_t number) {
  struct entry entry;
  snprintf(entry.key, sizeof entry.key, "%016u", number);
  fill_pattern(entry.value, sizeof entry.value, number);
  return entry;
}

uint32_t number_of(pagemem_bytes key, pagemem_bytes value) {
  char digits[ENTRY_KEY_LEN + 1] = "";
  CHECK_EQUAL(key.len, ENTRY_KEY_LEN);
  memcpy(digits, key.data, ENTRY_KEY_LEN);
  const uint32_t number = strtoul(digits, NULL, 10);
  const struct entry entry = entry_of(number);
  CHECK(same_bytes(key, text(entry.key)));
  CHECK(same_bytes(value, (pagemem_bytes){entry.value, ENTRY_VALUE_LEN}));
  return number;
}

pagemem_status put_entry(pagemem_cache *cache, uint32_t number) {
  const struct entry entry = entry_of(number);
  return pagemem_cache_put(cache, entry.key, ENTRY_KEY_LEN, entry.value, ENTRY_VALUE_LEN);
}

pagemem_status remove_entry(pagemem_cache *cache, uint32_t number) {
  return pagemem_cache_remove(cache, entry_of(number).key, ENTRY_KEY_LEN);
}

pagemem_status batch_put_entry(pagemem_batch *batch, pagemem_cache *cache, uint32_t number) {
  const struct entry entry = entry_of(number);
  return pagemem_batch_put(batch, cache, entry.key, ENTRY_KEY_LEN, entry.value, ENTRY_VALUE_LEN);
}

void put_entries(pagemem_cache *cache, uint32_t first, uint32_t end) {
  for (uint32_t number = first; number < end; number++)
    CHECK_OK(put_entry(cache, number));
}

void remove_entries(pagemem_cache *cache, uint32_t first, uint32_t end) {
  for (uint32_t number = first; number < end; number++)
    CHECK_OK(remove_entry(cache, number));
}

bool holds_entries(pagemem_cache *cache, uint32_t first, uint32_t end) {
  for (uint32_t number = first; number < end; number++) {
    const struct entry entry = entry_of(number);
    if (!holds(cache, text(entry.key), (pagemem_bytes){entry.value, ENTRY_VALUE_LEN})) {
      fprintf(stderr, "entry %u is missing or wrong\n", number);
      return false;
    }
  }
  return true;
}

bool holds_exactly(pagemem_cache *cache, uint32_t end) {
  return holds_entries(cache, 0, end) && count_of(cache) == end;
}

uint32_t put_until(pagemem_cache *cache, pagemem_status refusal) {
  uint32_t count = 0;
  pagemem_status status;
  while ((status = put_entry(cache, count)) == PAGEMEM_OK && count < ENTRIES_BEYOND_ANY_LIMIT)
    count++;
  CHECK_STATUS(status, refusal);
  return count;
}

void ignore_event(void *context, pagemem_cause cause, pagemem_bytes key, pagemem_bytes value) {
  (void)context, (void)cause, (void)key, (void)value;
}

void check_keys(struct site site, pagemem_cursor *cursor, const char *expected) {
  char keys[KIB] = "";
  size_t len = 0;
  pagemem_bytes key;
  pagemem_bytes value;
  pagemem_status status;
  while ((status = pagemem_cursor_next(cursor, &key, &value)) == PAGEMEM_OK) {
    CHECK(len + key.len + 1 < sizeof keys);
    if (key.len > 0)
      memcpy(keys + len, key.data, key.len);
    len += key.len;
    keys[len++] = ',';
  }
  check_status(site, status, PAGEMEM_END);
  if (!same_bytes((pagemem_bytes){(const uint8_t *)keys, len}, text(expected)))
    fail(site, "gives \"%s\", not \"%s\"", keys, expected);
  CHECK_OK(pagemem_cursor_close(cursor));
}
