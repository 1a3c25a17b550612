/* The native methods that read a TTL, or advance the clock. */

#include "shim.h"

/* Answers ABSENT without an entry, and the longest time for one that does not expire. */
NATIVE(jlong, Cache, getTtl, jlong cache, jbyteArray key_array) {
  SCRATCH(key);
  jlong left = ABSENT;
  if (scratch_read_array(env, &key, key_array)) {
    uint64_t ttl_ms = 0;
    pagemem_status status = pagemem_cache_get_ttl(from_java(cache), key.data, key.len, &ttl_ms);
    if (check(env, status) && status == PAGEMEM_OK) {
      left = ttl_ms == PAGEMEM_NEVER ? INT64_MAX : (jlong)ttl_ms;
    }
  }
  scratch_free(&key);
  return left;
}

NATIVE(void, Region, advance, jlong region, jlong time_ms) {
  check(env, pagemem_region_advance_clock(from_java(region), (uint64_t)time_ms));
}
