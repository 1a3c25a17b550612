/* The native methods of Region. Every name arrives as UTF-8 that ends with a NUL. */

#include "shim.h"

NATIVE(jlong, Region, open, jbyteArray option_text) {
  pagemem_region *region = NULL;
  pagemem_options *options = read_options(env, option_text);
  if (options != NULL) {
    check(env, pagemem_region_open(options, &region));
    pagemem_options_free(options);
  }
  return to_java(region);
}

NATIVE(void, Region, free, jlong region) {
  check(env, pagemem_region_close(from_java(region)));
}

NATIVE(void, Region, sync, jlong region) {
  check(env, pagemem_region_sync(from_java(region)));
}

NATIVE(void, Region, checkpoint, jlong region) {
  check(env, pagemem_region_checkpoint(from_java(region)));
}

NATIVE(void, Region, verify, jlong region) {
  check(env, pagemem_region_verify(from_java(region)));
}

NATIVE(jlong, Region, metric, jlong region, jbyteArray name_text) {
  SCRATCH(name);
  uint64_t figure = 0;
  if (scratch_read_array(env, &name, name_text)) {
    check(env, pagemem_region_metric(from_java(region), (const char *)name.data, &figure));
  }
  scratch_free(&name);
  return (jlong)figure;
}

NATIVE(jlong, Region, listCaches, jlong region) {
  pagemem_cursor *cursor = NULL;
  check(env, pagemem_region_list_caches(from_java(region), &cursor));
  return to_java(cursor);
}

NATIVE(jlong, Region, openCache, jlong region, jbyteArray name_text, jbyteArray option_text) {
  pagemem_options *options = read_options(env, option_text);
  if (options == NULL) {
    return 0;
  }
  SCRATCH(name);
  pagemem_cache *cache = NULL;
  if (scratch_read_array(env, &name, name_text)) {
    check(env, pagemem_cache_open(from_java(region), (const char *)name.data, options, &cache));
  }
  scratch_free(&name);
  pagemem_options_free(options);
  return to_java(cache);
}
