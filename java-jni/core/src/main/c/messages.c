/*
 * The native methods of Messages. The library logs under its locks, where no Java code should run,
 * so its messages wait here until Java comes for them.
 */

#include "shim.h"

#include <pthread.h>
#include <stdio.h>
#include <string.h>

enum { CAPACITY = 256 };

/* Each message is a byte with its level, and then its text. */
static struct {
  pthread_mutex_t lock;
  char *messages[CAPACITY];
  size_t first;
  size_t count;
  size_t lost;
} queue = {.lock = PTHREAD_MUTEX_INITIALIZER};

static void keep(void *context, pagemem_log_level level, const char *text) {
  (void)context;
  const size_t size = strlen(text) + 2;
  pthread_mutex_lock(&queue.lock);
  char *message = queue.count < CAPACITY ? malloc(size) : NULL;
  if (message != NULL) {
    snprintf(message, size, "%c%s", (int)level, text);
    queue.messages[(queue.first + queue.count++) % CAPACITY] = message;
  } else {
    queue.lost++;
  }
  pthread_mutex_unlock(&queue.lock);
}

NATIVE(void, Messages, listen, jboolean with_debug) {
  check(env, pagemem_log_set(with_debug ? PAGEMEM_LOG_DEBUG : PAGEMEM_LOG_INFO, keep, NULL, NULL));
}

/* Answers null if there is no message. */
JNIEXPORT jbyteArray JNICALL Java_io_pagemem_Messages_take(JNIEnv *env, jclass owner) {
  (void)owner;
  char *message = NULL;
  char about_lost[64] = "";
  pthread_mutex_lock(&queue.lock);
  if (queue.count > 0) {
    message = queue.messages[queue.first];
    queue.first = (queue.first + 1) % CAPACITY;
    queue.count--;
  } else if (queue.lost > 0) {
    snprintf(about_lost, sizeof about_lost, "%c%zu log messages were lost", PAGEMEM_LOG_WARNING,
             queue.lost);
    queue.lost = 0;
  }
  pthread_mutex_unlock(&queue.lock);
  const char *text = message ? message : about_lost;
  jbyteArray array = *text ? new_array(env, text, strlen(text)) : NULL;
  free(message);
  return array;
}
