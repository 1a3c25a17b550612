/* The native methods of Cache for schemas and indexes. Text is UTF-8 that ends with a NUL. */

#include "shim.h"

#include <string.h>

NATIVE(jlong, Cache, listColumns, jlong cache) {
  pagemem_cursor *cursor = NULL;
  check(env, pagemem_cache_list_columns(from_java(cache), &cursor));
  return to_java(cursor);
}

NATIVE(jlong, Cache, listIndexes, jlong cache) {
  pagemem_cursor *cursor = NULL;
  check(env, pagemem_cache_list_indexes(from_java(cache), &cursor));
  return to_java(cursor);
}

NATIVE(void, Cache, addColumn, jlong cache, jbyteArray column_text) {
  SCRATCH(column);
  if (scratch_read_array(env, &column, column_text)) {
    check(env, pagemem_cache_add_column(from_java(cache), (const char *)column.data));
  }
  scratch_free(&column);
}

NATIVE(void, Cache, createIndex, jlong cache, jbyteArray name_text, jbyteArray definition_text) {
  SCRATCH(name);
  SCRATCH(definition);
  if (scratch_read_array(env, &name, name_text) &&
      scratch_read_array(env, &definition, definition_text)) {
    check(env, pagemem_cache_create_index(from_java(cache), (const char *)name.data,
                                          (const char *)definition.data));
  }
  scratch_free(&name);
  scratch_free(&definition);
}

NATIVE(jboolean, Cache, dropIndex, jlong cache, jbyteArray name_text) {
  SCRATCH(name);
  bool dropped = false;
  if (scratch_read_array(env, &name, name_text)) {
    pagemem_status status = pagemem_cache_drop_index(from_java(cache), (const char *)name.data);
    dropped = check(env, status) && status == PAGEMEM_OK;
  }
  scratch_free(&name);
  return dropped;
}

/* `name_text` has the index's name, and then those of `count` columns. Below zero asks for all. */
NATIVE(jlong, Cache, openIndex, jlong cache, jbyteArray name_text, jint count,
       jbyteArray lower_array, jbyteArray upper_array, jint flags) {
  SCRATCH(names);
  SCRATCH(lower);
  SCRATCH(upper);
  pagemem_cursor *cursor = NULL;
  size_t column_count = count < 0 ? 0 : (size_t)count;
  const char **starts = allocate(env, (1 + column_count) * sizeof *starts);
  if (starts != NULL && scratch_read_array(env, &names, name_text) &&
      scratch_read_array(env, &lower, lower_array) &&
      scratch_read_array(env, &upper, upper_array)) {
    starts[0] = (const char *)names.data;
    for (size_t i = 0; i < column_count; i++) {
      starts[i + 1] = starts[i] + strlen(starts[i]) + 1;
    }
    check(env, pagemem_cursor_open_index(from_java(cache), starts[0], BYTES_OR_NULL(lower),
                                         BYTES_OR_NULL(upper), (pagemem_scan_flags)flags,
                                         count < 0 ? NULL : starts + 1, column_count, &cursor));
  }
  free((void *)starts);
  scratch_free(&names);
  scratch_free(&lower);
  scratch_free(&upper);
  return to_java(cursor);
}
