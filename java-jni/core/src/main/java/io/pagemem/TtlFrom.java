package io.pagemem;

/** What an entry's life is counted from. */
public enum TtlFrom {
  /** The put that made the entry. A later one keeps its deadline, unless it names a time. */
  CREATE,
  /** The last put. The default. */
  UPDATE,
  /** The last put or get. */
  ACCESS
}
