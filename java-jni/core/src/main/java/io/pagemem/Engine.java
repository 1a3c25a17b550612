package io.pagemem;

/** What stores a region's entries. */
public enum Engine {
  /** Page memory, with or without a directory. The default, which alone has every feature. */
  PAGE,
  /** Plain collections on the native heap, in memory only. */
  HEAP,
  /** RocksDB, in a directory. It needs a jar that was built with {@code -Dpagemem.rocksdb=ON}. */
  ROCKSDB
}
