// One open handle of each kind, for tests that treat all kinds alike.
#ifndef HANDLE_SET_H
#define HANDLE_SET_H

#include "fixtures.h"

enum kind { OPTIONS, REGION, CACHE, CURSOR, BATCH, LOCK, TRANSACTION, LISTENER, KINDS };

struct handle_set {
  void *handles[KINDS];
};

// The cache is in key order and holds "stored", the cursor is at its start, and the batch holds a
// put of "pending". The lock is on "locked", and the transaction has locked "read".
struct handle_set open_handle_set(const char *region_options);
void close_handle_set(const struct handle_set *set);
pagemem_status close_handle(enum kind kind, void *handle);

// Every call that takes a handle of this kind, its close aside, answers PAGEMEM_INVALID_HANDLE.
// A call that takes two handles gets its other one from `valid`.
void check_handle_is_ended(enum kind kind, void *handle, const struct handle_set *valid);

#endif
