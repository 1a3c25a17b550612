/* The native methods for backups, compaction, warm-up and metrics. */

#include "shim.h"

#include <string.h>

NATIVE(void, Region, backup, jlong region, jbyteArray directory_text) {
  SCRATCH(directory);
  if (scratch_read_array(env, &directory, directory_text)) {
    check(env, pagemem_region_backup(from_java(region), (const char *)directory.data));
  }
  scratch_free(&directory);
}

NATIVE(void, Region, compact, jlong region) {
  check(env, pagemem_region_compact(from_java(region)));
}

NATIVE(jlong, Cache, warmUp, jlong cache) {
  uint64_t pages = 0;
  check(env, pagemem_cache_warm_up(from_java(cache), &pages));
  return (jlong)pages;
}

NATIVE(jlong, Cache, metric, jlong cache, jbyteArray name_text) {
  SCRATCH(name);
  uint64_t figure = 0;
  if (scratch_read_array(env, &name, name_text)) {
    check(env, pagemem_cache_metric(from_java(cache), (const char *)name.data, &figure));
  }
  scratch_free(&name);
  return (jlong)figure;
}

/* Answers null after the last. The texts are ASCII. */
NATIVE(jobject, Metrics, describe, jclass type, jint index) {
  pagemem_metric metric;
  const pagemem_status status = pagemem_metric_describe((size_t)index, &metric);
  if (!check(env, status) || status != PAGEMEM_OK) {
    return NULL;
  }
  jmethodID make =
      (*env)->GetMethodID(env, type, "<init>", "(Ljava/lang/String;Ljava/lang/String;ZZ)V");
  jstring name = make ? (*env)->NewStringUTF(env, metric.name) : NULL;
  jstring help = name ? (*env)->NewStringUTF(env, metric.help) : NULL;
  if (help == NULL) {
    return NULL;
  }
  return (*env)->NewObject(env, type, make, name, help, (jboolean)metric.is_counter,
                           (jboolean)metric.is_of_caches);
}

static jbyteArray write_text(JNIEnv *env, pagemem_region *const *regions, const char *const *names,
                             size_t count) {
  SCRATCH(text);
  size_t len = 16 << 10;
  pagemem_status status = PAGEMEM_BUFFER_TOO_SMALL;
  while (status == PAGEMEM_BUFFER_TOO_SMALL && scratch_resize(env, &text, 2 * len)) {
    status = pagemem_metrics_to_prometheus(regions, names, count, text.data, text.len, &len);
  }
  jbyteArray array =
      check(env, status) && status == PAGEMEM_OK ? new_array(env, text.data, len) : NULL;
  scratch_free(&text);
  return array;
}

/* `name_text` is null, or has a name for each region, each ending with a NUL. */
NATIVE(jbyteArray, Metrics, prometheusText, jlongArray handles, jbyteArray name_text) {
  const jsize count = (*env)->GetArrayLength(env, handles);
  pagemem_region **regions = allocate(env, sizeof(void *) * ((size_t)count + 1));
  const char **names = regions ? allocate(env, sizeof(void *) * ((size_t)count + 1)) : NULL;
  SCRATCH(text);
  jbyteArray array = NULL;
  if (names != NULL && scratch_read_array(env, &text, name_text)) {
    const char *name = (const char *)text.data;
    for (jsize at = 0; at < count; at++) {
      jlong handle = 0;
      (*env)->GetLongArrayRegion(env, handles, at, 1, &handle);
      regions[at] = from_java(handle);
      names[at] = name;
      name = name ? name + strlen(name) + 1 : NULL;
    }
    array = write_text(env, regions, text.data ? names : NULL, (size_t)count);
  }
  scratch_free(&text);
  free((void *)names);
  free((void *)regions);
  return array;
}
