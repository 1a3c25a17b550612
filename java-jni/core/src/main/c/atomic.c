/* The native methods of Writes that depend on the value that they find. */

#define SHIM_FOR_WRITES
#include "shim.h"

NATIVE(jboolean, Writes, compareAndSwap, jlong cache, jbyteArray key_array,
       jbyteArray expected_array, jbyteArray value_array, jlong ttl_ms) {
  SCRATCH(key);
  SCRATCH(expected);
  SCRATCH(value);
  bool swapped = false;
  if (scratch_read_array(env, &key, key_array) &&
      scratch_read_array(env, &expected, expected_array) &&
      scratch_read_array(env, &value, value_array)) {
    check(env, ttl_ms == CACHE_TTL
                   ? pagemem_cache_compare_and_swap(from_java(cache), key.data, key.len,
                                                    BYTES_OR_NULL(expected), BYTES_OR_NULL(value),
                                                    &swapped)
                   : pagemem_cache_compare_and_swap_ttl(
                         from_java(cache), key.data, key.len, BYTES_OR_NULL(expected),
                         BYTES_OR_NULL(value), (uint64_t)ttl_ms, &swapped));
  }
  scratch_free(&value);
  scratch_free(&expected);
  scratch_free(&key);
  return swapped;
}

static pagemem_status exchange(pagemem_cache *cache, const scratch *key, const scratch *value,
                               jlong ttl_ms, const scratch *old, size_t *old_len) {
  if (value->data == NULL) {
    return pagemem_cache_get_and_remove(cache, key->data, key->len, old->data, old->len, old_len);
  }
  return ttl_ms == CACHE_TTL
             ? pagemem_cache_get_and_put(cache, key->data, key->len, value->data, value->len,
                                         old->data, old->len, old_len)
             : pagemem_cache_get_and_put_ttl(cache, key->data, key->len, value->data, value->len,
                                             (uint64_t)ttl_ms, old->data, old->len, old_len);
}

/* A null value removes the entry. */
NATIVE(jbyteArray, Writes, exchange, jlong cache, jbyteArray key_array, jbyteArray value_array,
       jlong ttl_ms) {
  SCRATCH(key);
  SCRATCH(value);
  SCRATCH(old);
  jbyteArray found = NULL;
  size_t len = sizeof old.stack;
  if (scratch_read_array(env, &key, key_array) && scratch_read_array(env, &value, value_array)) {
    pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
    while (status == PAGEMEM_BUFFER_TOO_SMALL && scratch_resize(env, &old, len)) {
      status = exchange(from_java(cache), &key, &value, ttl_ms, &old, &len);
    }
    if (check(env, status) && status == PAGEMEM_OK) {
      found = new_array(env, old.data, len);
    }
  }
  scratch_free(&old);
  scratch_free(&value);
  scratch_free(&key);
  return found;
}

typedef struct {
  JNIEnv *env;
  jobject function;
  /* The latest answer's bytes, for the library to copy. */
  scratch *value;
} update;

/* An exception stays pending, and the entry as it is. */
static pagemem_change ask_java(const update *self, const pagemem_bytes *old) {
  JNIEnv *env = self->env;
  jclass changes = (*env)->FindClass(env, "io/pagemem/Change");
  const char *signature = "(Ljava/util/function/Function;[B)Lio/pagemem/Change;";
  jmethodID ask = changes ? (*env)->GetStaticMethodID(env, changes, "ask", signature) : NULL;
  jfieldID kind = ask ? (*env)->GetFieldID(env, changes, "kind", "I") : NULL;
  jfieldID value = kind ? (*env)->GetFieldID(env, changes, "value", "[B") : NULL;
  jbyteArray old_array = value && old ? new_array(env, old->data, old->len) : NULL;
  if ((*env)->ExceptionCheck(env)) {
    return PAGEMEM_CHANGE_KEEP;
  }
  jobject change = (*env)->CallStaticObjectMethod(env, changes, ask, self->function, old_array);
  if ((*env)->ExceptionCheck(env) ||
      !scratch_read_array(env, self->value, (*env)->GetObjectField(env, change, value))) {
    return PAGEMEM_CHANGE_KEEP;
  }
  return (pagemem_change)(*env)->GetIntField(env, change, kind);
}

static pagemem_change decide(void *context, const pagemem_bytes *old, pagemem_bytes *value) {
  const update *self = context;
  JNIEnv *env = self->env;
  /* It may run any number of times in one native call, so each run frees its references. */
  if ((*env)->PushLocalFrame(env, 16) != JNI_OK) {
    return PAGEMEM_CHANGE_KEEP;
  }
  pagemem_change change = ask_java(self, old);
  (*env)->PopLocalFrame(env, NULL);
  if (change == PAGEMEM_CHANGE_PUT) {
    *value = (pagemem_bytes){self->value->data, self->value->len};
  }
  return change;
}

NATIVE(jobject, Writes, update, jlong cache, jbyteArray key_array, jlong ttl_ms, jobject function) {
  SCRATCH(key);
  SCRATCH(value);
  if (scratch_read_array(env, &key, key_array)) {
    update context = {env, function, &value};
    pagemem_status status =
        ttl_ms == CACHE_TTL
            ? pagemem_cache_update(from_java(cache), key.data, key.len, decide, &context)
            : pagemem_cache_update_ttl(from_java(cache), key.data, key.len, (uint64_t)ttl_ms,
                                       decide, &context);
    if (!(*env)->ExceptionCheck(env)) {
      check(env, status);
    }
  }
  scratch_free(&value);
  scratch_free(&key);
  return NULL;
}
