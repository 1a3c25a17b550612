package io.pagemem;

/** What an entry's TTL is counted from. */
public enum TtlFrom {
  /** The put that made the entry. A later put keeps its deadline, unless it names a TTL. */
  CREATE,
  /** The last put, or in a cache with a TTL the last atomic update. The default. */
  UPDATE,
  /** The last write or get. */
  ACCESS
}
