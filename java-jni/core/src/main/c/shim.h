/*
 * What the native methods of io.pagemem share.
 *
 * 1. No JNI critical section is ever entered. Any call of the library can wait for a disk or a
 *    latch, and the collector would wait with it. Arrays are copied: small ones by Staging.java,
 *    or else through the stack.
 * 2. A failure's message is read in the native call that failed, as a virtual thread may be on
 *    another carrier by its next one.
 * 3. No global state refers to Java, so nothing here keeps a class loader alive.
 * 4. A method that uses a handle is an instance method of the handle's owner. JNI keeps the
 *    receiver reachable until the method returns, which keeps the Cleaner away. Writes.java keeps
 *    the owner reachable for its own methods.
 * 5. Offsets and lengths were checked in Java, so no array access leaves an exception pending.
 * 6. Only the native methods of Writes.java change entries, as near caches must learn of each
 * write.
 *
 * A function that answers false or null for a failure has left an exception pending.
 */

#ifndef PAGEMEM_JNI_SHIM_H
#define PAGEMEM_JNI_SHIM_H

#include <jni.h>
#include <pagemem.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

/* Rule 6: no other file compiles if it names one of these. */
#ifndef SHIM_FOR_WRITES
#pragma GCC poison pagemem_cache_put pagemem_cache_put_ttl pagemem_cache_remove
#pragma GCC poison pagemem_cache_set_ttl pagemem_cache_remove_ttl
#pragma GCC poison pagemem_cache_put_if_absent pagemem_cache_put_if_absent_ttl
#pragma GCC poison pagemem_cache_compare_and_swap pagemem_cache_compare_and_swap_ttl
#pragma GCC poison pagemem_cache_get_and_put pagemem_cache_get_and_put_ttl
#pragma GCC poison pagemem_cache_get_and_remove pagemem_cache_update pagemem_cache_update_ttl
#pragma GCC poison pagemem_cache_remove_range pagemem_cache_remove_prefix
#pragma GCC poison pagemem_cache_clear pagemem_cache_drop pagemem_partition_clear
#pragma GCC poison pagemem_lock_put pagemem_lock_put_ttl pagemem_lock_remove
#pragma GCC poison pagemem_batch_commit pagemem_transaction_commit pagemem_demand_write
#endif

/* Declares the native method io.pagemem.CLASS.NAME, with `env` and its receiver in scope. */
#define NATIVE(result, class, name, ...)                                                           \
  JNIEXPORT result JNICALL Java_io_pagemem_##class##_##name(                                       \
      JNIEnv *env, __attribute__((unused)) jobject receiver, __VA_ARGS__)

/* Cache.java has the same two: the length of no entry, and the TTL of a write that names none. */
enum { ABSENT = -1, CACHE_TTL = -1 };

/* Java keeps handles and addresses as numbers. */
static inline void *from_java(jlong handle) {
  return (void *)(intptr_t)handle; /* NOLINT(performance-no-int-to-ptr) */
}

static inline jlong to_java(const void *handle) {
  return (jlong)(intptr_t)handle;
}

/* Throws the exception that Java has for `status`. The message is UTF-8. */
__attribute__((cold)) void throw_status(JNIEnv *env, pagemem_status status, const char *message);

/* Throws if `status`, the answer of this thread's latest call, is a failure. */
static inline bool check(JNIEnv *env, pagemem_status status) {
  if (status < PAGEMEM_INVALID_ARGUMENT) {
    return true;
  }
  throw_status(env, status, pagemem_last_error());
  return false;
}

/* malloc that throws. */
void *allocate(JNIEnv *env, size_t size);

jbyteArray new_array(JNIEnv *env, const void *bytes, size_t len);

/*
 * Makes options from names and values that alternate in `text`, each ending with a NUL.
 * The caller frees them.
 */
pagemem_options *read_options(JNIEnv *env, jbyteArray text);

/* Bytes that Java names: part of `array`, or if that is null, part of the direct `buffer`. */
typedef struct {
  jbyteArray array;
  jobject buffer;
  jint offset;
  jint len;
} span;

/* Native memory for the length of one call. It is on the stack if it is small. */
typedef struct {
  uint8_t *data;
  size_t len;
  uint8_t *heap;
  uint8_t stack[2048];
} scratch;

/* Declares an empty scratch, without the cost of clearing its stack part. */
#define SCRATCH(name)                                                                              \
  scratch name;                                                                                    \
  (name).heap = NULL

static inline void scratch_free(scratch *memory) {
  if (memory->heap != NULL) {
    free(memory->heap);
    memory->heap = NULL;
  }
}

/* Makes room for `len` bytes, and forgets the earlier ones. */
static inline bool scratch_resize(JNIEnv *env, scratch *memory, size_t len) {
  scratch_free(memory);
  memory->len = len;
  if (len <= sizeof memory->stack) {
    memory->data = memory->stack;
    return true;
  }
  memory->data = memory->heap = allocate(env, len);
  return memory->heap != NULL;
}

/* Points `memory` at the bytes of a direct buffer, where they are. */
bool scratch_borrow(JNIEnv *env, scratch *memory, span source);

/* Gives `memory` the bytes of `source`. */
static inline bool scratch_read(JNIEnv *env, scratch *memory, span source) {
  if (source.array == NULL) {
    return scratch_borrow(env, memory, source);
  }
  if (!scratch_resize(env, memory, (size_t)source.len)) {
    return false;
  }
  (*env)->GetByteArrayRegion(env, source.array, source.offset, source.len, (jbyte *)memory->data);
  return true;
}

/* Gives `memory` the bytes of a whole array. For a null array its data is null. */
bool scratch_read_array(JNIEnv *env, scratch *memory, jbyteArray array);

/* What scratch_read_array has read, for a call to which a null pointer means "none". */
#define BYTES_OR_NULL(memory) ((memory).data ? &(pagemem_bytes){(memory).data, (memory).len} : NULL)

#endif
