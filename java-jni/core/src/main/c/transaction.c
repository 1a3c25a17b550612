/* The native methods of KeyLock and Transaction, and those that make them. */

#include "shim.h"

NATIVE(jlong, Cache, acquire, jlong cache, jbyteArray key_array, jlong timeout_ms) {
  SCRATCH(key);
  pagemem_lock *lock = NULL;
  if (scratch_read_array(env, &key, key_array)) {
    check(env,
          pagemem_lock_acquire(from_java(cache), key.data, key.len, (uint64_t)timeout_ms, &lock));
  }
  scratch_free(&key);
  return to_java(lock);
}

NATIVE(void, KeyLock, free, jlong lock) {
  check(env, pagemem_lock_release(from_java(lock)));
}

NATIVE(jlong, Region, lockTimeout, jlong region) {
  uint64_t timeout_ms = 0;
  check(env, pagemem_region_lock_timeout(from_java(region), &timeout_ms));
  return (jlong)timeout_ms;
}

NATIVE(jlong, Region, newTransaction, jlong region) {
  pagemem_transaction *transaction = NULL;
  check(env, pagemem_transaction_new(from_java(region), &transaction));
  return to_java(transaction);
}

NATIVE(jbyteArray, Transaction, read, jlong transaction, jlong cache, jbyteArray key_array) {
  SCRATCH(key);
  SCRATCH(value);
  jbyteArray found = NULL;
  size_t len = sizeof value.stack;
  if (scratch_read_array(env, &key, key_array)) {
    pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
    while (status == PAGEMEM_BUFFER_TOO_SMALL && scratch_resize(env, &value, len)) {
      status = pagemem_transaction_get(from_java(transaction), from_java(cache), key.data, key.len,
                                       value.data, value.len, &len);
    }
    if (check(env, status) && status == PAGEMEM_OK) {
      found = new_array(env, value.data, len);
    }
  }
  scratch_free(&value);
  scratch_free(&key);
  return found;
}

static pagemem_status buffer_write(pagemem_transaction *transaction, pagemem_cache *cache,
                                   const scratch *key, const scratch *value, jlong ttl_ms) {
  if (value->data == NULL) {
    return pagemem_transaction_remove(transaction, cache, key->data, key->len);
  }
  return ttl_ms == CACHE_TTL
             ? pagemem_transaction_put(transaction, cache, key->data, key->len, value->data,
                                       value->len)
             : pagemem_transaction_put_ttl(transaction, cache, key->data, key->len, value->data,
                                           value->len, (uint64_t)ttl_ms);
}

/* A null value removes the entry. */
NATIVE(void, Transaction, write, jlong transaction, jlong cache, jbyteArray key_array,
       jbyteArray value_array, jlong ttl_ms) {
  SCRATCH(key);
  SCRATCH(value);
  if (scratch_read_array(env, &key, key_array) && scratch_read_array(env, &value, value_array)) {
    check(env, buffer_write(from_java(transaction), from_java(cache), &key, &value, ttl_ms));
  }
  scratch_free(&value);
  scratch_free(&key);
}

NATIVE(void, Transaction, acquire, jlong transaction, jlong cache, jbyteArray key_array,
       jlong timeout_ms) {
  SCRATCH(key);
  if (scratch_read_array(env, &key, key_array)) {
    check(env, pagemem_transaction_lock(from_java(transaction), from_java(cache), key.data, key.len,
                                        (uint64_t)timeout_ms));
  }
  scratch_free(&key);
}

NATIVE(void, Transaction, rollback, jlong transaction) {
  check(env, pagemem_transaction_rollback(from_java(transaction)));
}

NATIVE(void, Transaction, free, jlong transaction) {
  check(env, pagemem_transaction_free(from_java(transaction)));
}
