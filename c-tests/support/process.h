// Child processes, threads, and what the process holds.
#ifndef PROCESS_H
#define PROCESS_H

#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

// For `alarm`, where it only turns a hang into a failure.
enum { PATIENCE_S = 120 };

// Returns 0 in the child, which dies with its parent.
pid_t fork_child(void);
void wait_for_success(pid_t child);
// Sends SIGKILL, and checks that the child lived until then.
void kill_child(pid_t child);
// Stops this process, and waits for a child to do so.
void stop_self(void);
void wait_until_stopped(pid_t child);

pthread_t start_thread(void *(*body)(void *), void *argument);
void join_thread(pthread_t thread);

bool write_file(const char *path, const char *contents);
// The number of entries in a directory, such as /proc/self/fd.
size_t entries_in(const char *directory);
// A field of /proc/self/status that is given in kB, such as "VmRSS", in bytes.
size_t process_bytes(const char *field);

#endif
