/* The native methods of Cache that read. */

#include "shim.h"

/* MultiGet.java has the same number. */
enum { KEYS_PER_CALL = 64 };

enum { BULK_VALUE_BYTES = 64 * 1024 };

/*
 * Reads a value into `value`, which grows as far as `limit`. Answers the value's length, or ABSENT,
 * as it does after a failure. A value longer than `limit` is only measured.
 */
static inline jint fetch(JNIEnv *env, jlong cache, const scratch *key, scratch *value,
                         size_t limit) {
  for (;;) {
    size_t len = 0;
    pagemem_status status =
        pagemem_cache_get(from_java(cache), key->data, key->len, value->data, value->len, &len);
    if (!check(env, status) || status == PAGEMEM_NOT_FOUND) {
      return ABSENT;
    }
    if (status == PAGEMEM_OK || len > limit) {
      return (jint)len;
    }
    /* A writer may replace the value with a longer one before the next try. */
    if (!scratch_resize(env, value, len)) {
      return ABSENT;
    }
  }
}

/* `known_len` is the length that an earlier look-up found, or zero. */
NATIVE(jbyteArray, Cache, get, jlong cache, jbyteArray key_array, jint key_len, jint known_len) {
  SCRATCH(key);
  SCRATCH(value);
  jbyteArray found = NULL;
  size_t room = known_len > 0 ? (size_t)known_len : sizeof value.stack;
  if (scratch_read(env, &key, (span){.array = key_array, .len = key_len}) &&
      scratch_resize(env, &value, room)) {
    jint len = fetch(env, cache, &key, &value, SIZE_MAX);
    if (len != ABSENT) {
      found = new_array(env, value.data, (size_t)len);
    }
  }
  scratch_free(&value);
  scratch_free(&key);
  return found;
}

/* The key is at `address`, in a slot of Staging.java, and the value goes right after it. */
NATIVE(jint, Cache, getStaged, jlong cache, jlong address, jint key_len, jint room) {
  uint8_t *key = from_java(address);
  size_t len = 0;
  pagemem_status status =
      pagemem_cache_get(from_java(cache), key, (size_t)key_len, key + key_len, (size_t)room, &len);
  return check(env, status) && status != PAGEMEM_NOT_FOUND ? (jint)len : ABSENT;
}

static inline jint fetch_into(JNIEnv *env, jlong cache, const scratch *key, span target) {
  SCRATCH(value);
  size_t room = (size_t)target.len;
  bool ready =
      target.array == NULL
          ? scratch_borrow(env, &value, target)
          : scratch_resize(env, &value, room < sizeof value.stack ? room : sizeof value.stack);
  jint len = ready ? fetch(env, cache, key, &value, room) : ABSENT;
  if (target.array != NULL && len != ABSENT && len <= target.len) {
    (*env)->SetByteArrayRegion(env, target.array, target.offset, len, (const jbyte *)value.data);
  }
  scratch_free(&value);
  return len;
}

NATIVE(jint, Cache, getInto, jlong cache, jbyteArray key_array, jobject key_buffer, jint key_offset,
       jint key_len, jbyteArray array, jobject buffer, jint offset, jint room) {
  SCRATCH(key);
  jint len = ABSENT;
  if (scratch_read(env, &key, (span){key_array, key_buffer, key_offset, key_len})) {
    len = fetch_into(env, cache, &key, (span){array, buffer, offset, room});
  }
  scratch_free(&key);
  return len;
}

/*
 * `lens` comes with the lengths of the keys that are joined in `keys`. It leaves with the lengths
 * of the values that are joined in the result, or ABSENT. A value that did not fit has ABSENT minus
 * its length.
 */
static jbyteArray fetch_many(JNIEnv *env, jlong cache, const uint8_t *keys, jint *lens, jint count,
                             uint8_t *values) {
  pagemem_bytes entries[KEYS_PER_CALL];
  pagemem_status statuses[KEYS_PER_CALL];
  for (jint i = 0; i < count; i++) {
    entries[i] = (pagemem_bytes){keys, (size_t)lens[i]};
    keys += lens[i];
  }
  if (!check(env, pagemem_cache_get_many(from_java(cache), entries, (size_t)count, values,
                                         BULK_VALUE_BYTES, entries, statuses))) {
    return NULL;
  }
  size_t used = 0;
  for (jint i = 0; i < count; i++) {
    if (statuses[i] == PAGEMEM_OK) {
      lens[i] = (jint)entries[i].len;
      used += entries[i].len;
    } else {
      lens[i] = statuses[i] == PAGEMEM_NOT_FOUND ? ABSENT : ABSENT - (jint)entries[i].len;
    }
  }
  return new_array(env, values, used);
}

NATIVE(jbyteArray, MultiGet, getMany, jlong cache, jbyteArray joined_keys, jintArray len_array,
       jint count) {
  SCRATCH(keys);
  SCRATCH(values);
  jbyteArray found = NULL;
  if (scratch_read_array(env, &keys, joined_keys) &&
      scratch_resize(env, &values, BULK_VALUE_BYTES)) {
    jint lens[KEYS_PER_CALL];
    (*env)->GetIntArrayRegion(env, len_array, 0, count, lens);
    found = fetch_many(env, cache, keys.data, lens, count, values.data);
    if (found != NULL) {
      (*env)->SetIntArrayRegion(env, len_array, 0, count, lens);
    }
  }
  scratch_free(&values);
  scratch_free(&keys);
  return found;
}

NATIVE(jlong, Cache, count, jlong cache) {
  uint64_t count = 0;
  check(env, pagemem_cache_count(from_java(cache), &count));
  return (jlong)count;
}

NATIVE(void, Cache, free, jlong cache) {
  check(env, pagemem_cache_close(from_java(cache)));
}

NATIVE(jlong, Cache, openRange, jlong cache, jbyteArray lower_array, jbyteArray upper_array,
       jint flags) {
  SCRATCH(lower);
  SCRATCH(upper);
  pagemem_cursor *cursor = NULL;
  if (scratch_read_array(env, &lower, lower_array) &&
      scratch_read_array(env, &upper, upper_array)) {
    check(env, pagemem_cursor_open(from_java(cache), BYTES_OR_NULL(lower), BYTES_OR_NULL(upper),
                                   (pagemem_scan_flags)flags, &cursor));
  }
  scratch_free(&upper);
  scratch_free(&lower);
  return to_java(cursor);
}
