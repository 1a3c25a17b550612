/*
 * The commit of a Batch. Java gathers the writes in one array, with numbers in the machine's
 * byte order, and hands them over at the commit:
 *
 *   | cache handle 8 | key length 4 | value length 4 | time to live 8 | key | value |
 *
 * A remove has a value length of -1, and a put that names no time to live has CACHE_TTL.
 */

#define SHIM_FOR_WRITES
#include "shim.h"

#include <string.h>

typedef struct {
  jlong cache;
  jint key_len;
  jint value_len;
  jlong ttl_ms;
} write_header;

static pagemem_status add_write(pagemem_batch *batch, write_header header, const uint8_t *key) {
  pagemem_cache *cache = from_java(header.cache);
  size_t key_len = (uint32_t)header.key_len;
  if (header.value_len < 0) {
    return pagemem_batch_remove(batch, cache, key, key_len);
  }
  size_t len = (size_t)header.value_len;
  return header.ttl_ms == CACHE_TTL
             ? pagemem_batch_put(batch, cache, key, key_len, key + key_len, len)
             : pagemem_batch_put_ttl(batch, cache, key, key_len, key + key_len, len,
                                     (uint64_t)header.ttl_ms);
}

/* Threads that share a batch against its rules can garble it, so no length is trusted. */
static bool add_writes(JNIEnv *env, pagemem_batch *batch, const uint8_t *writes, size_t left) {
  write_header header;
  while (left >= sizeof header) {
    memcpy(&header, writes, sizeof header);
    size_t key_len = (uint32_t)header.key_len;
    size_t value_len = header.value_len < 0 ? 0 : (size_t)header.value_len;
    size_t len = sizeof header + key_len + value_len;
    if (len > left) {
      break;
    }
    if (!check(env, add_write(batch, header, writes + sizeof header))) {
      return false;
    }
    writes += len;
    left -= len;
  }
  if (left > 0) {
    throw_status(env, PAGEMEM_INVALID_ARGUMENT, "two threads have used the batch at once");
  }
  return left == 0;
}

/* An index of zero is none. */
NATIVE(jobject, Writes, commitBatch, jlong region, jbyteArray array, jint len, jlong group,
       jlong index) {
  SCRATCH(writes);
  pagemem_batch *batch = NULL;
  if (scratch_read(env, &writes, (span){.array = array, .len = len}) &&
      check(env, pagemem_batch_new(from_java(region), &batch))) {
    if (add_writes(env, batch, writes.data, writes.len) &&
        (index == 0 ||
         check(env, pagemem_batch_set_applied(batch, (uint64_t)group, (uint64_t)index)))) {
      check(env, pagemem_batch_commit(batch));
    }
    pagemem_batch_free(batch);
  }
  scratch_free(&writes);
  return NULL;
}
