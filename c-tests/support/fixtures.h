// Short ways to open, fill and inspect caches. Whatever returns no status checks it.
#ifndef FIXTURES_H
#define FIXTURES_H

#include "harness.h"

// Options are written as "name=value name=value".
pagemem_status parse_options(const char *description, pagemem_options **out);
pagemem_status try_open_region(const char *options, pagemem_region **out);
pagemem_status try_open_cache(pagemem_region *region, const char *name, const char *options,
                              pagemem_cache **out);
pagemem_region *open_region(const char *options);
pagemem_cache *open_cache(pagemem_region *region, const char *name, const char *options);

// A region with one cache, named "test".
struct store {
  pagemem_region *region;
  pagemem_cache *cache;
};

struct store open_store(const char *region_options, const char *cache_options);
// Verifies the region first.
void close_store(struct store store);

uint64_t count_of(pagemem_cache *cache);
uint64_t metric_of(pagemem_region *region, const char *name);

pagemem_bytes text(const char *string);
bool same_bytes(pagemem_bytes left, pagemem_bytes right);
// `len` bytes that depend on the seed and on their position. The caller frees them.
uint8_t *new_pattern(size_t len, uint64_t seed);

pagemem_status put_text(pagemem_cache *cache, const char *key, const char *value);
bool holds(pagemem_cache *cache, pagemem_bytes key, pagemem_bytes value);
bool holds_text(pagemem_cache *cache, const char *key, const char *value);
bool lacks(pagemem_cache *cache, const char *key);

// Numbered entries, whose keys sort as their numbers do.
enum { ENTRY_KEY_LEN = 16, ENTRY_VALUE_LEN = 100 };

struct entry {
  char key[ENTRY_KEY_LEN + 1];
  uint8_t value[ENTRY_VALUE_LEN];
};

struct entry entry_of(uint32_t number);
// The number of an entry that a cursor returned, after checking its value.
uint32_t number_of(pagemem_bytes key, pagemem_bytes value);

pagemem_status put_entry(pagemem_cache *cache, uint32_t number);
pagemem_status remove_entry(pagemem_cache *cache, uint32_t number);
pagemem_status batch_put_entry(pagemem_batch *batch, pagemem_cache *cache, uint32_t number);

// These cover the numbers from `first` up to, and not including, `end`.
void put_entries(pagemem_cache *cache, uint32_t first, uint32_t end);
void remove_entries(pagemem_cache *cache, uint32_t first, uint32_t end);
bool holds_entries(pagemem_cache *cache, uint32_t first, uint32_t end);
// The entries from 0 up to `end` are there, and no others.
bool holds_exactly(pagemem_cache *cache, uint32_t end);
// Puts entries from 0 on until a put answers `refusal`, and returns how many went in.
uint32_t put_until(pagemem_cache *cache, pagemem_status refusal);

// A listener's function that does nothing.
void ignore_event(void *context, pagemem_cause cause, pagemem_bytes key, pagemem_bytes value);

// Reads the cursor to its end and closes it. Its keys, each followed by a comma, are `expected`.
#define CHECK_KEYS(cursor, expected) check_keys(SITE(#cursor), cursor, expected)
void check_keys(struct site site, pagemem_cursor *cursor, const char *expected);

#endif
