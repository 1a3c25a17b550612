// A host whose thread-locals, which the C library takes out of each thread's stack, are very large.

#include "support/fixtures.h"

static _Thread_local volatile char ballast[4 << 20];

TEST(the_librarys_threads_start_in_a_host_with_large_thread_locals) {
  ballast[0] = 1;
  const struct store store = open_store("path=data max_size=4MiB", "ttl=1h");
  CHECK_OK(put_text(store.cache, "key", "value"));
  CHECK_OK(pagemem_region_checkpoint(store.region));
  close_store(store);
}
