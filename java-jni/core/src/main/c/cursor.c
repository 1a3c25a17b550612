/*
 * The native methods of Chunks. Entries go to Java in chunks, each a run of records with numbers in
 * the machine's byte order:
 *
 *   an entry:          | key length 4 | value length 4   | key | value |
 *   the end, or error: | -status 4    | message length 4 | message     |
 *
 * As an error is a record, the entries before it are not lost.
 */

#include "shim.h"

#include <string.h>

typedef struct {
  jint header[2];
  pagemem_bytes key;
  pagemem_bytes value;
} record;

static record next_record(pagemem_cursor *cursor) {
  pagemem_bytes key;
  pagemem_bytes value;
  pagemem_status status = pagemem_cursor_next(cursor, &key, &value);
  if (status == PAGEMEM_OK) {
    return (record){{(jint)key.len, (jint)value.len}, key, value};
  }
  const char *message = status == PAGEMEM_END ? "" : pagemem_last_error();
  size_t len = strlen(message);
  return (record){.header = {-status, (jint)len}, .value = {(const uint8_t *)message, len}};
}

static size_t record_len(const record *entry) {
  return sizeof entry->header + entry->key.len + entry->value.len;
}

static size_t append(uint8_t *chunk, size_t used, const void *bytes, size_t len) {
  if (len > 0) {
    memcpy(chunk + used, bytes, len);
  }
  return used + len;
}

static size_t append_to_array(JNIEnv *env, jbyteArray array, size_t used, const void *bytes,
                              size_t len) {
  if (len > 0) {
    (*env)->SetByteArrayRegion(env, array, (jsize)used, (jsize)len, bytes);
  }
  return used + len;
}

/* The last record goes straight to the array, so it may have any length. */
static jbyteArray finish_chunk(JNIEnv *env, const uint8_t *chunk, size_t used, const record *last) {
  jbyteArray array = (*env)->NewByteArray(env, (jsize)(used + record_len(last)));
  if (array != NULL) {
    used = append_to_array(env, array, 0, chunk, used);
    used = append_to_array(env, array, used, last->header, sizeof last->header);
    used = append_to_array(env, array, used, last->key.data, last->key.len);
    append_to_array(env, array, used, last->value.data, last->value.len);
  }
  return array;
}

/* Java keeps other calls off the cursor meanwhile, as they would free the bytes being copied. */
NATIVE(jbyteArray, Chunks, nextChunk, jlong cursor, jint most_records, jint most_bytes) {
  uint8_t *chunk = allocate(env, (size_t)most_bytes);
  if (chunk == NULL) {
    return NULL;
  }
  size_t used = 0;
  record entry = next_record(from_java(cursor));
  while (--most_records > 0 && entry.header[0] >= 0 &&
         used + record_len(&entry) <= (size_t)most_bytes) {
    used = append(chunk, used, entry.header, sizeof entry.header);
    used = append(chunk, used, entry.key.data, entry.key.len);
    used = append(chunk, used, entry.value.data, entry.value.len);
    entry = next_record(from_java(cursor));
  }
  jbyteArray array = finish_chunk(env, chunk, used, &entry);
  free(chunk);
  return array;
}

NATIVE(void, Chunks, free, jlong cursor) {
  check(env, pagemem_cursor_close(from_java(cursor)));
}
