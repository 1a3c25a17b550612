/* The native methods of Cache that depend on what they find, or remove a range. */

#include "shim.h"

NATIVE(jboolean, Cache, swap, jlong cache, jbyteArray key_array, jbyteArray expected_array,
       jbyteArray value_array) {
  SCRATCH(key);
  SCRATCH(expected);
  SCRATCH(value);
  bool swapped = false;
  if (scratch_read_array(env, &key, key_array) &&
      scratch_read_array(env, &expected, expected_array) &&
      scratch_read_array(env, &value, value_array)) {
    check(env,
          pagemem_cache_compare_and_swap(from_java(cache), key.data, key.len,
                                         BYTES_OR_NULL(expected), BYTES_OR_NULL(value), &swapped));
  }
  scratch_free(&value);
  scratch_free(&expected);
  scratch_free(&key);
  return swapped;
}

/* A null value removes the entry. */
NATIVE(jbyteArray, Cache, exchange, jlong cache, jbyteArray key_array, jbyteArray value_array) {
  SCRATCH(key);
  SCRATCH(value);
  SCRATCH(old);
  jbyteArray found = NULL;
  size_t len = sizeof old.stack;
  if (scratch_read_array(env, &key, key_array) && scratch_read_array(env, &value, value_array)) {
    pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
    while (status == PAGEMEM_BUFFER_TOO_SMALL && scratch_resize(env, &old, len)) {
      status = value_array == NULL
                   ? pagemem_cache_get_and_remove(from_java(cache), key.data, key.len, old.data,
                                                  old.len, &len)
                   : pagemem_cache_get_and_put(from_java(cache), key.data, key.len, value.data,
                                               value.len, old.data, old.len, &len);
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

NATIVE(void, Cache, change, jlong cache, jbyteArray key_array, jobject function) {
  SCRATCH(key);
  SCRATCH(value);
  if (scratch_read_array(env, &key, key_array)) {
    update context = {env, function, &value};
    pagemem_status status =
        pagemem_cache_update(from_java(cache), key.data, key.len, decide, &context);
    if (!(*env)->ExceptionCheck(env)) {
      check(env, status);
    }
  }
  scratch_free(&value);
  scratch_free(&key);
}

NATIVE(jlong, Cache, removeBetween, jlong cache, jbyteArray lower_array, jbyteArray upper_array,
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

NATIVE(jlong, Cache, removePrefix, jlong cache, jbyteArray prefix_array) {
  SCRATCH(prefix);
  uint64_t removed = 0;
  if (scratch_read_array(env, &prefix, prefix_array)) {
    check(env, pagemem_cache_remove_prefix(from_java(cache), prefix.data, prefix.len, &removed));
  }
  scratch_free(&prefix);
  return (jlong)removed;
}
