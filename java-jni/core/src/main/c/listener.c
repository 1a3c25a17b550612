/* The native methods of Listener, and the way from the library's thread into the JVM. */

#include "shim.h"

typedef struct {
  JavaVM *vm;
  /* Weak, so that a listener whose function refers to its region does not keep that open. */
  jweak listener;
  jmethodID on_event;
  jmethodID on_error;
  bool has_attached;
} listener_context;

/* Answers null if the JVM has ended, or has no room for another thread. */
static JNIEnv *enter_jvm(listener_context *self) {
  JavaVM *vm = self->vm;
  void *env = NULL;
  if ((*vm)->GetEnv(vm, &env, JNI_VERSION_10) == JNI_OK) {
    return env;
  }
  JavaVMAttachArgs arguments = {.version = JNI_VERSION_10, .name = "pagemem-listen"};
  self->has_attached = (*vm)->AttachCurrentThreadAsDaemon(vm, &env, &arguments) == JNI_OK;
  return self->has_attached ? env : NULL;
}

static void call_java(JNIEnv *env, const listener_context *self, pagemem_cause cause,
                      pagemem_bytes key, pagemem_bytes value) {
  jobject listener = (*env)->NewLocalRef(env, self->listener);
  if (listener == NULL) {
    return;
  }
  jbyteArray key_array = new_array(env, key.data, key.len);
  jbyteArray value_array = key_array ? new_array(env, value.data, value.len) : NULL;
  if (value_array != NULL) {
    (*env)->CallVoidMethod(env, listener, self->on_event,
                           (jboolean)(cause == PAGEMEM_CAUSE_EXPIRED), key_array, value_array);
  }
  jthrowable thrown = (*env)->ExceptionOccurred(env);
  if (thrown != NULL) {
    (*env)->ExceptionClear(env);
    (*env)->CallVoidMethod(env, listener, self->on_error, thrown);
  }
}

static void deliver(void *context, pagemem_cause cause, pagemem_bytes key, pagemem_bytes value) {
  JNIEnv *env = enter_jvm(context);
  if (env == NULL) {
    return;
  }
  /* This thread never returns to Java, which would free its references and take its exception. */
  if ((*env)->PushLocalFrame(env, 8) == JNI_OK) {
    call_java(env, context, cause, key, value);
    (*env)->PopLocalFrame(env, NULL);
  }
  (*env)->ExceptionClear(env);
}

static void release(void *context) {
  listener_context *self = context;
  JNIEnv *env = enter_jvm(self);
  if (env != NULL) {
    (*env)->DeleteWeakGlobalRef(env, self->listener);
  }
  if (self->has_attached) {
    (*self->vm)->DetachCurrentThread(self->vm);
  }
  free(self);
}

NATIVE(jlong, Listener, open, jlong cache, jlong queue_size) {
  jclass type = (*env)->GetObjectClass(env, receiver);
  jmethodID on_event = (*env)->GetMethodID(env, type, "onEvent", "(Z[B[B)V");
  jmethodID on_error =
      on_event ? (*env)->GetMethodID(env, type, "onError", "(Ljava/lang/Throwable;)V") : NULL;
  listener_context *self = on_error ? allocate(env, sizeof *self) : NULL;
  if (self == NULL) {
    return 0;
  }
  *self = (listener_context){.listener = (*env)->NewWeakGlobalRef(env, receiver),
                             .on_event = on_event,
                             .on_error = on_error};
  if (self->listener == NULL) {
    free(self);
    return 0;
  }
  (*env)->GetJavaVM(env, &self->vm);
  pagemem_listener *listener = NULL;
  check(env, pagemem_listener_open(from_java(cache), (size_t)queue_size, deliver, release, self,
                                   &listener));
  return to_java(listener);
}

NATIVE(jlong, Listener, lost, jlong listener) {
  uint64_t lost = 0;
  check(env, pagemem_listener_lost(from_java(listener), &lost));
  return (jlong)lost;
}

NATIVE(void, Listener, free, jlong listener) {
  check(env, pagemem_listener_close(from_java(listener)));
}
