/*
 * The native methods of RaftLog. A batch arrives, and a range of entries leaves, in one piece, with
 * numbers in the machine's byte order:
 *
 *   an op:    | group 8 | index 8 | kind 4 | payload length 4 | payload |
 *   a range:  | count 4 | for each entry: index 8, is configuration 4, length 4 | the payloads |
 */

#include "shim.h"

#include <string.h>

typedef struct {
  uint64_t group;
  uint64_t index;
  pagemem_raft_kind kind;
  uint32_t len;
} op_header;

typedef struct {
  uint64_t index;
  uint32_t is_configuration;
  uint32_t len;
} entry_header;

NATIVE(jlong, RaftLog, open, jbyteArray option_text) {
  pagemem_raft_log *log = NULL;
  pagemem_options *options = read_options(env, option_text);
  if (options != NULL) {
    check(env, pagemem_raft_log_open(options, &log));
    pagemem_options_free(options);
  }
  return to_java(log);
}

NATIVE(void, RaftLog, free, jlong log) {
  check(env, pagemem_raft_log_close(from_java(log)));
}

NATIVE(void, RaftLog, sync, jlong log) {
  check(env, pagemem_raft_log_sync(from_java(log)));
}

NATIVE(void, RaftLog, collect, jlong log) {
  check(env, pagemem_raft_log_collect(from_java(log)));
}

NATIVE(jlong, RaftLog, metric, jlong log, jbyteArray name_text) {
  SCRATCH(name);
  uint64_t figure = 0;
  if (scratch_read_array(env, &name, name_text)) {
    check(env, pagemem_raft_log_metric(from_java(log), (const char *)name.data, &figure));
  }
  scratch_free(&name);
  return (jlong)figure;
}

/* Threads that share a batch against its rules can garble it, so no length is trusted. */
static bool parse_ops(const uint8_t *next, size_t left, uint8_t *ops, size_t count) {
  for (size_t i = 0; i < count; i++) {
    op_header header;
    if (left < sizeof header) {
      return false;
    }
    memcpy(&header, next, sizeof header);
    const size_t len = sizeof header + header.len;
    if (len > left) {
      return false;
    }
    const pagemem_raft_op op = {
        header.kind, header.group, header.index, {next + sizeof header, header.len}};
    memcpy(ops + i * sizeof op, &op, sizeof op);
    next += len;
    left -= len;
  }
  return left == 0;
}

NATIVE(void, RaftLog, write, jlong log, jbyteArray array, jobject buffer, jint len, jint count) {
  SCRATCH(bytes);
  SCRATCH(ops);
  if (scratch_read(env, &bytes, (span){.array = array, .buffer = buffer, .len = len}) &&
      scratch_resize(env, &ops, (size_t)count * sizeof(pagemem_raft_op))) {
    if (parse_ops(bytes.data, bytes.len, ops.data, (size_t)count)) {
      check(env, pagemem_raft_log_write(from_java(log), (const void *)ops.data, (size_t)count));
    } else {
      throw_status(env, PAGEMEM_INVALID_ARGUMENT, "two threads have used the batch at once");
    }
  }
  scratch_free(&ops);
  scratch_free(&bytes);
}

NATIVE(void, RaftLog, bounds, jlong log, jlong group, jlongArray out) {
  pagemem_raft_bounds bounds;
  if (check(env, pagemem_raft_log_bounds(from_java(log), (uint64_t)group, &bounds))) {
    const jlong fields[] = {(jlong)bounds.first, (jlong)bounds.last, (jlong)bounds.floor};
    (*env)->SetLongArrayRegion(env, out, 0, 3, fields);
  }
}

NATIVE(jbyteArray, RaftLog, get, jlong log, jlong group, jlong number, jboolean is_metadata) {
  SCRATCH(payload);
  size_t len = sizeof payload.stack;
  pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
  while (status == PAGEMEM_BUFFER_TOO_SMALL && scratch_resize(env, &payload, len)) {
    status = (is_metadata ? pagemem_raft_log_get_metadata : pagemem_raft_log_get)(
        from_java(log), (uint64_t)group, (uint64_t)number, payload.data, payload.len, &len);
  }
  jbyteArray array =
      check(env, status) && status == PAGEMEM_OK ? new_array(env, payload.data, len) : NULL;
  scratch_free(&payload);
  return array;
}

/* The headers take the place of the entries, which are larger. */
static jbyteArray pack_range(JNIEnv *env, pagemem_raft_entry *entries, jint count,
                             const uint8_t *payloads) {
  jint payloads_len = 0;
  for (jint i = 0; i < count; i++) {
    const pagemem_raft_entry entry = entries[i];
    const entry_header header = {entry.index, entry.is_configuration, (uint32_t)entry.payload.len};
    memcpy((uint8_t *)entries + (size_t)i * sizeof header, &header, sizeof header);
    payloads_len += (jint)header.len;
  }
  const jint count_len = sizeof count;
  const jint headers_len = count * (jint)sizeof(entry_header);
  jbyteArray range = (*env)->NewByteArray(env, count_len + headers_len + payloads_len);
  if (range != NULL) {
    (*env)->SetByteArrayRegion(env, range, 0, count_len, (const jbyte *)&count);
    (*env)->SetByteArrayRegion(env, range, count_len, headers_len, (const jbyte *)entries);
    (*env)->SetByteArrayRegion(env, range, count_len + headers_len, payloads_len,
                               (const jbyte *)payloads);
  }
  return range;
}

NATIVE(jbyteArray, RaftLog, read, jlong log, jlong group, jlong first, jlong last, jint max_count,
       jint max_bytes) {
  pagemem_raft_entry *entries = allocate(env, (size_t)max_count * sizeof *entries);
  if (entries == NULL) {
    return NULL;
  }
  SCRATCH(payloads);
  size_t capacity = (size_t)max_bytes;
  size_t count = 0;
  pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
  while (status == PAGEMEM_BUFFER_TOO_SMALL && scratch_resize(env, &payloads, capacity)) {
    status = pagemem_raft_log_read(from_java(log), (uint64_t)group, (uint64_t)first, (uint64_t)last,
                                   payloads.data, capacity, entries, (size_t)max_count, &count);
    if (status == PAGEMEM_BUFFER_TOO_SMALL) {
      capacity = entries[0].payload.len;
      max_count = 1;
    }
  }
  jbyteArray range = check(env, status) && status == PAGEMEM_OK
                         ? pack_range(env, entries, (jint)count, payloads.data)
                         : NULL;
  scratch_free(&payloads);
  free(entries);
  return range;
}

/* The groups, or else the configuration entries of one. */
NATIVE(jlongArray, RaftLog, list, jlong log, jboolean of_groups, jlong group) {
  SCRATCH(numbers);
  size_t count = sizeof numbers.stack / sizeof(uint64_t);
  pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
  while (status == PAGEMEM_BUFFER_TOO_SMALL &&
         scratch_resize(env, &numbers, count * sizeof(uint64_t))) {
    void *room = numbers.data;
    status = of_groups ? pagemem_raft_log_list_groups(from_java(log), room, count, &count)
                       : pagemem_raft_log_list_configurations(from_java(log), (uint64_t)group, room,
                                                              count, &count);
  }
  jlongArray array =
      check(env, status) && status == PAGEMEM_OK ? (*env)->NewLongArray(env, (jsize)count) : NULL;
  if (array != NULL) {
    (*env)->SetLongArrayRegion(env, array, 0, (jsize)count, (const void *)numbers.data);
  }
  scratch_free(&numbers);
  return array;
}
