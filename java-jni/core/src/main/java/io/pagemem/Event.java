package io.pagemem;

/**
 * An entry that was evicted or has expired.
 *
 * @param <K> {@code byte[]}, or the keys of a {@link TypedCache}
 * @param <V> {@code byte[]}, or its values
 * @param cause why the entry went
 * @param key a copy of its key
 * @param value a copy of its last value
 */
public record Event<K, V>(Cause cause, K key, V value) {
  /** Why an entry has left its cache. */
  public enum Cause {
    /** It made room for others. */
    EVICTED,
    /** Its time was up. */
    EXPIRED
  }
}
