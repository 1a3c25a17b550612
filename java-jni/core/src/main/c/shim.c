#include "shim.h"

#include <stdio.h>
#include <string.h>

void throw_status(JNIEnv *env, pagemem_status status, const char *message) {
  /* JNI's strings are not UTF-8, so Java decodes the bytes. They are copied before any Java code
     runs, which might call the library and replace them. */
  jbyteArray text = new_array(env, message, strlen(message));
  if (text == NULL) {
    return;
  }
  /* FindClass asks the loader of the class whose native method is running. */
  jclass statuses = (*env)->FindClass(env, "io/pagemem/Status");
  if (statuses == NULL) {
    return;
  }
  jmethodID make =
      (*env)->GetStaticMethodID(env, statuses, "exception", "(I[B)Ljava/lang/RuntimeException;");
  if (make == NULL) {
    return;
  }
  jobject exception = (*env)->CallStaticObjectMethod(env, statuses, make, (jint)status, text);
  if (!(*env)->ExceptionCheck(env)) {
    (*env)->Throw(env, exception);
  }
}

void *allocate(JNIEnv *env, size_t size) {
  void *memory = malloc(size);
  if (memory == NULL) {
    char message[80];
    snprintf(message, sizeof message, "the system refused %zu bytes of memory for a copy", size);
    throw_status(env, PAGEMEM_OUT_OF_MEMORY, message);
  }
  return memory;
}

jbyteArray new_array(JNIEnv *env, const void *bytes, size_t len) {
  jbyteArray array = (*env)->NewByteArray(env, (jsize)len);
  if (array != NULL) {
    (*env)->SetByteArrayRegion(env, array, 0, (jsize)len, bytes);
  }
  return array;
}

bool scratch_borrow(JNIEnv *env, scratch *memory, span source) {
  memory->len = (size_t)source.len;
  memory->data = memory->stack;
  if (source.len == 0) {
    /* An empty buffer may have no address. */
    return true;
  }
  uint8_t *start = (*env)->GetDirectBufferAddress(env, source.buffer);
  if (start == NULL) {
    throw_status(env, PAGEMEM_INVALID_ARGUMENT, "the JVM gives no address for this direct buffer");
    return false;
  }
  memory->data = start + source.offset;
  return true;
}

bool scratch_read_array(JNIEnv *env, scratch *memory, jbyteArray array) {
  if (array == NULL) {
    memory->data = NULL;
    memory->len = 0;
    return true;
  }
  return scratch_read(env, memory,
                      (span){.array = array, .len = (*env)->GetArrayLength(env, array)});
}

NATIVE(jlong, Staging, addressOf, jobject buffer) {
  SCRATCH(memory);
  return scratch_borrow(env, &memory, (span){.buffer = buffer, .len = 1}) ? to_java(memory.data)
                                                                          : 0;
}

static bool set_options(JNIEnv *env, pagemem_options *options, const char *text, size_t len) {
  for (const char *name = text; name < text + len;) {
    const char *value = name + strlen(name) + 1;
    if (!check(env, pagemem_options_set(options, name, value))) {
      return false;
    }
    name = value + strlen(value) + 1;
  }
  return true;
}

pagemem_options *read_options(JNIEnv *env, jbyteArray text) {
  SCRATCH(pairs);
  pagemem_options *options = NULL;
  if (scratch_read_array(env, &pairs, text) && check(env, pagemem_options_new(&options)) &&
      !set_options(env, options, (const char *)pairs.data, pairs.len)) {
    pagemem_options_free(options);
    options = NULL;
  }
  scratch_free(&pairs);
  return options;
}

JNIEXPORT jstring JNICALL Java_io_pagemem_NativeLibrary_version(JNIEnv *env, jclass owner) {
  (void)owner;
  return (*env)->NewStringUTF(env, pagemem_version());
}
