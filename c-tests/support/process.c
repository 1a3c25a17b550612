#include "process.h"

#include "harness.h"

#include <dirent.h>
#include <glob.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

// Reads the start of a file as a string, which is empty if the file is gone.
static void read_text(const char *path, char *buffer, size_t capacity) {
  size_t len = 0;
  FILE *file = fopen(path, "r");
  if (file != NULL) {
    len = fread(buffer, 1, capacity - 1, file);
    fclose(file);
  }
  buffer[len] = '\0';
}

static size_t running_threads(void) {
  size_t running = 0;
  glob_t threads;
  CHECK(glob("/proc/self/task/*/status", 0, NULL, &threads) == 0);
  for (size_t i = 0; i < threads.gl_pathc; i++) {
    char status[KIB];
    read_text(threads.gl_pathv[i], status, sizeof status);
    running += strstr(status, "State:\tR") != NULL;
  }
  globfree(&threads);
  return running;
}

pid_t fork_child(void) {
  // A sanitizer's allocator stays locked in the child if another thread was inside it.
  while (UNDER_LEAK_CHECKER && running_threads() > 1)
    sched_yield();
  const pid_t child = fork();
  CHECK(child >= 0);
  if (child == 0)
    CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
  return child;
}

static int wait_status(pid_t child, int options) {
  int status = 0;
  CHECK(waitpid(child, &status, options) == child);
  return status;
}

void wait_for_success(pid_t child) {
  CHECK_EQUAL(wait_status(child, 0), 0);
}

void kill_child(pid_t child) {
  CHECK(kill(child, SIGKILL) == 0);
  CHECK_EQUAL(wait_status(child, 0), W_EXITCODE(0, SIGKILL));
}

void stop_self(void) {
  CHECK(raise(SIGSTOP) == 0);
}

void wait_until_stopped(pid_t child) {
  CHECK_EQUAL(wait_status(child, WUNTRACED), W_STOPCODE(SIGSTOP));
}

pthread_t start_thread(void *(*body)(void *), void *argument) {
  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, body, argument) == 0);
  return thread;
}

void join_thread(pthread_t thread) {
  CHECK(pthread_join(thread, NULL) == 0);
}

size_t entries_in(const char *directory) {
  DIR *listing = opendir(directory);
  CHECK(listing != NULL);
  size_t count = 0;
  for (const struct dirent *entry; (entry = readdir(listing)) != NULL;)
    count += strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
  closedir(listing);
  return count;
}

size_t process_bytes(const char *field) {
  char status[4 * KIB];
  read_text("/proc/self/status", status, sizeof status);
  const char *line = strstr(status, field);
  CHECK(line != NULL);
  return strtoul(line + strlen(field) + 1, NULL, 10) * KIB;
}

bool write_file(const char *path, const char *contents) {
  FILE *file = fopen(path, "w");
  if (file == NULL)
    return false;
  const bool written = fputs(contents, file) >= 0;
  return fclose(file) == 0 && written;
}
