package io.pagemem;

/** What a full region without a directory does. */
public enum Eviction {
  /** It refuses the put. The default. */
  NONE,
  /** It removes entries that were not used for long. */
  RANDOM_LRU,
  /** It first removes entries that were used only once, so that a scan spares the hot ones. */
  RANDOM_2_LRU
}
