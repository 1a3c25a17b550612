/*
 * The native methods for partitions, their streams, and applied indexes. An answer of several
 * numbers is an array, in the order of the fields of its Java record.
 */

#include "shim.h"

#include <string.h>

static jlongArray new_longs(JNIEnv *env, const void *numbers, size_t count) {
  jlongArray array = (*env)->NewLongArray(env, (jsize)count);
  if (array != NULL && count > 0) {
    (*env)->SetLongArrayRegion(env, array, 0, (jsize)count, numbers);
  }
  return array;
}

NATIVE(jint, Cache, partitionCount, jlong cache) {
  uint32_t count = 0;
  check(env, pagemem_cache_partition_count(from_java(cache), &count));
  return (jint)count;
}

NATIVE(jint, Cache, partitionOf, jlong cache, jbyteArray key_array) {
  SCRATCH(key);
  uint32_t partition = 0;
  if (scratch_read_array(env, &key, key_array)) {
    check(env, pagemem_cache_partition_of(from_java(cache), key.data, key.len, &partition));
  }
  scratch_free(&key);
  return (jint)partition;
}

NATIVE(jlongArray, Partition, status, jlong cache, jint partition) {
  pagemem_partition_status status;
  if (!check(env, pagemem_partition_get_status(from_java(cache), (uint32_t)partition, &status))) {
    return NULL;
  }
  const uint64_t numbers[] = {status.state, status.position.counter, status.position.history,
                              status.entries};
  return new_longs(env, numbers, sizeof numbers / sizeof *numbers);
}

NATIVE(jlong, Partition, digest, jlong cache, jint partition) {
  uint64_t digest = 0;
  check(env, pagemem_partition_digest(from_java(cache), (uint32_t)partition, &digest));
  return (jlong)digest;
}

NATIVE(jlong, Partition, openRange, jlong cache, jint partition, jbyteArray lower_array,
       jbyteArray upper_array, jint flags) {
  SCRATCH(lower);
  SCRATCH(upper);
  pagemem_cursor *cursor = NULL;
  if (scratch_read_array(env, &lower, lower_array) &&
      scratch_read_array(env, &upper, upper_array)) {
    check(env,
          pagemem_cursor_open_partition(from_java(cache), (uint32_t)partition, BYTES_OR_NULL(lower),
                                        BYTES_OR_NULL(upper), (pagemem_scan_flags)flags, &cursor));
  }
  scratch_free(&upper);
  scratch_free(&lower);
  return to_java(cursor);
}

NATIVE(jlong, Partition, openSupply, jlong cache, jint partition, jlong counter, jlong history) {
  const pagemem_position from = {(uint64_t)counter, (uint64_t)history};
  pagemem_supply *supply = NULL;
  check(env, pagemem_supply_open(from_java(cache), (uint32_t)partition, &from, &supply));
  return to_java(supply);
}

NATIVE(jlong, Partition, openDemand, jlong cache, jint partition) {
  pagemem_demand *demand = NULL;
  check(env, pagemem_demand_open(from_java(cache), (uint32_t)partition, &demand));
  return to_java(demand);
}

NATIVE(jlongArray, Supply, describe, jlong supply) {
  pagemem_stream_kind kind;
  pagemem_position position;
  if (!check(env, pagemem_supply_describe(from_java(supply), &kind, &position))) {
    return NULL;
  }
  const uint64_t numbers[] = {kind, position.counter, position.history};
  return new_longs(env, numbers, sizeof numbers / sizeof *numbers);
}

/* Answers zero at the end. */
NATIVE(jint, Supply, next, jlong supply, jbyteArray array, jint offset, jint capacity) {
  SCRATCH(buffer);
  size_t len = 0;
  if (scratch_resize(env, &buffer, (size_t)capacity) &&
      check(env, pagemem_supply_read(from_java(supply), buffer.data, buffer.len, &len))) {
    (*env)->SetByteArrayRegion(env, array, offset, (jsize)len, (const jbyte *)buffer.data);
  }
  scratch_free(&buffer);
  return (jint)len;
}

NATIVE(void, Supply, free, jlong supply) {
  check(env, pagemem_supply_close(from_java(supply)));
}

NATIVE(void, Demand, finish, jlong demand) {
  check(env, pagemem_demand_finish(from_java(demand)));
}

NATIVE(void, Demand, free, jlong demand) {
  check(env, pagemem_demand_close(from_java(demand)));
}

// Java gets the members before `reserved`, each of which is a long.
enum { PROGRESS_FIELDS = offsetof(pagemem_progress, reserved) / sizeof(jlong) };

NATIVE(jlongArray, Region, progress, jlong region, jlong group) {
  pagemem_progress progress;
  return check(env, pagemem_region_progress(from_java(region), (uint64_t)group, &progress))
             ? new_longs(env, &progress, PROGRESS_FIELDS)
             : NULL;
}

NATIVE(jlongArray, Region, listGroups, jlong region) {
  SCRATCH(groups);
  size_t count = 0;
  pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
  while (status == PAGEMEM_BUFFER_TOO_SMALL &&
         scratch_resize(env, &groups, count * sizeof(pagemem_progress))) {
    status = pagemem_region_list_groups(from_java(region), (void *)groups.data, count, &count);
  }
  jlongArray array = NULL;
  if (check(env, status) && status == PAGEMEM_OK) {
    const size_t packed = PROGRESS_FIELDS * sizeof(jlong);
    for (size_t i = 1; i < count; i++) {
      memmove(groups.data + i * packed, groups.data + i * sizeof(pagemem_progress), packed);
    }
    array = new_longs(env, groups.data, count * PROGRESS_FIELDS);
  }
  scratch_free(&groups);
  return array;
}

NATIVE(void, Region, forgetGroup, jlong region, jlong group) {
  check(env, pagemem_region_forget_group(from_java(region), (uint64_t)group));
}
