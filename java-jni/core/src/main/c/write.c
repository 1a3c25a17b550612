/* The native methods of Writes, except for those in atomic.c and batch.c. */

#define SHIM_FOR_WRITES
#include "shim.h"

static inline void put(JNIEnv *env, jlong cache, span key_span, span value_span) {
  SCRATCH(key);
  SCRATCH(value);
  if (scratch_read(env, &key, key_span) && scratch_read(env, &value, value_span)) {
    check(env, pagemem_cache_put(from_java(cache), key.data, key.len, value.data, value.len));
  }
  scratch_free(&value);
  scratch_free(&key);
}

NATIVE(jobject, Writes, put, jlong cache, jbyteArray key, jint key_len, jbyteArray value,
       jint value_len) {
  put(env, cache, (span){.array = key, .len = key_len}, (span){.array = value, .len = value_len});
  return NULL;
}

NATIVE(jobject, Writes, putStaged, jlong cache, jlong address, jint key_len, jint value_len) {
  const uint8_t *key = from_java(address);
  check(env, pagemem_cache_put(from_java(cache), key, (size_t)key_len, key + key_len,
                               (size_t)value_len));
  return NULL;
}

NATIVE(jobject, Writes, putFrom, jlong cache, jbyteArray key_array, jobject key_buffer,
       jint key_offset, jint key_len, jbyteArray array, jobject buffer, jint offset, jint len) {
  put(env, cache, (span){key_array, key_buffer, key_offset, key_len},
      (span){array, buffer, offset, len});
  return NULL;
}

NATIVE(jobject, Writes, putWithTtl, jlong cache, jbyteArray key_array, jbyteArray value_array,
       jlong ttl_ms) {
  SCRATCH(key);
  SCRATCH(value);
  if (scratch_read_array(env, &key, key_array) && scratch_read_array(env, &value, value_array)) {
    check(env, pagemem_cache_put_ttl(from_java(cache), key.data, key.len, value.data, value.len,
                                     (uint64_t)ttl_ms));
  }
  scratch_free(&value);
  scratch_free(&key);
  return NULL;
}

NATIVE(jboolean, Writes, setTtl, jlong cache, jbyteArray key_array, jlong ttl_ms) {
  SCRATCH(key);
  bool found = false;
  if (scratch_read_array(env, &key, key_array)) {
    pagemem_status status =
        pagemem_cache_set_ttl(from_java(cache), key.data, key.len, (uint64_t)ttl_ms);
    found = check(env, status) && status == PAGEMEM_OK;
  }
  scratch_free(&key);
  return found;
}

NATIVE(jboolean, Writes, remove, jlong cache, jbyteArray array, jobject buffer, jint offset,
       jint len) {
  SCRATCH(key);
  bool removed = false;
  if (scratch_read(env, &key, (span){array, buffer, offset, len})) {
    pagemem_status status = pagemem_cache_remove(from_java(cache), key.data, key.len);
    removed = check(env, status) && status == PAGEMEM_OK;
  }
  scratch_free(&key);
  return removed;
}

NATIVE(jlong, Writes, removeRange, jlong cache, jbyteArray lower_array, jbyteArray upper_array,
       jint flags) {
  SCRATCH(lower);
  SCRATCH(upper);
  uint64_t removed = 0;
  if (scratch_read_array(env, &lower, lower_array) &&
      scratch_read_array(env, &upper, upper_array)) {
    check(env,
          pagemem_cache_remove_range(from_java(cache), BYTES_OR_NULL(lower), BYTES_OR_NULL(upper),
                                     (pagemem_scan_flags)flags, &removed));
  }
  scratch_free(&upper);
  scratch_free(&lower);
  return (jlong)removed;
}

NATIVE(jobject, Writes, clear, jlong cache) {
  check(env, pagemem_cache_clear(from_java(cache)));
  return NULL;
}

NATIVE(jobject, Writes, clearPartition, jlong cache, jint partition) {
  check(env, pagemem_partition_clear(from_java(cache), (uint32_t)partition));
  return NULL;
}

NATIVE(jboolean, Writes, dropCache, jlong region, jbyteArray name_text) {
  SCRATCH(name);
  bool dropped = false;
  if (scratch_read_array(env, &name, name_text)) {
    pagemem_status status = pagemem_cache_drop(from_java(region), (const char *)name.data);
    dropped = check(env, status) && status == PAGEMEM_OK;
  }
  scratch_free(&name);
  return dropped;
}

NATIVE(jobject, Writes, putLocked, jlong lock, jbyteArray value_array, jlong ttl_ms) {
  SCRATCH(value);
  if (scratch_read_array(env, &value, value_array)) {
    check(env, ttl_ms == CACHE_TTL ? pagemem_lock_put(from_java(lock), value.data, value.len)
                                   : pagemem_lock_put_ttl(from_java(lock), value.data, value.len,
                                                          (uint64_t)ttl_ms));
  }
  scratch_free(&value);
  return NULL;
}

NATIVE(jboolean, Writes, removeLocked, jlong lock) {
  pagemem_status status = pagemem_lock_remove(from_java(lock));
  return check(env, status) && status == PAGEMEM_OK;
}

NATIVE(jobject, Writes, applyStream, jlong demand, jbyteArray array, jint offset, jint len) {
  SCRATCH(bytes);
  if (scratch_read(env, &bytes, (span){.array = array, .offset = offset, .len = len})) {
    check(env, pagemem_demand_write(from_java(demand), bytes.data, bytes.len));
  }
  scratch_free(&bytes);
  return NULL;
}

NATIVE(jobject, Writes, commitTransaction, jlong transaction) {
  check(env, pagemem_transaction_commit(from_java(transaction)));
  return NULL;
}
