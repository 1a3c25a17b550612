package io.pagemem;

import java.util.Arrays;
import java.util.Objects;
import java.util.function.Function;

/**
 * Which keys a scan visits, and in which direction. Keys compare by their unsigned bytes, and one
 * comes before the longer ones that begin with it. Each method returns a new range.
 *
 * <pre>{@code
 * KeyRange.from(10L).before(20L).reversed()   // 19 down to 10
 * }</pre>
 *
 * @param <K> {@code byte[]}, or the keys of a {@link TypedCache}
 */
public final class KeyRange<K> {
  // The PAGEMEM_SCAN_ flags.
  private static final int LOWER_INCLUSIVE = 1;
  private static final int UPPER_INCLUSIVE = 2;
  private static final int REVERSE = 4;
  private static final int RESUME = 8;

  // Null where there is none. A range with a prefix has no bounds.
  final K prefix;
  final K lower;
  final K upper;
  final int flags;

  private KeyRange(K prefix, K lower, K upper, int flags) {
    this.prefix = prefix;
    this.lower = lower;
    this.upper = upper;
    this.flags = flags;
  }

  /** Returns the range of every key. */
  public static <K> KeyRange<K> all() {
    return new KeyRange<>(null, null, null, 0);
  }

  /** Returns the range of the keys whose bytes begin with those of {@code prefix}. */
  public static <K> KeyRange<K> prefix(K prefix) {
    return new KeyRange<>(Objects.requireNonNull(prefix, "prefix"), null, null, 0);
  }

  /** Returns the range of {@code key} and all above it. */
  public static <K> KeyRange<K> from(K key) {
    return new KeyRange<>(null, Objects.requireNonNull(key, "key"), null, LOWER_INCLUSIVE);
  }

  /** Returns the range of the keys above {@code key}. */
  public static <K> KeyRange<K> after(K key) {
    return new KeyRange<>(null, Objects.requireNonNull(key, "key"), null, 0);
  }

  /**
   * Returns the keys that a scan of the whole cache gives after {@code key}, which need not exist.
   * Unlike {@link #after} it also works with {@link Order#HASH}, and so continues an earlier scan.
   */
  public static <K> KeyRange<K> resumeAfter(K key) {
    return new KeyRange<>(null, Objects.requireNonNull(key, "key"), null, RESUME);
  }

  /** Ends the range just below {@code key}. */
  public KeyRange<K> before(K key) {
    return withUpper(key, flags & ~UPPER_INCLUSIVE);
  }

  /** Ends the range with {@code key}. */
  public KeyRange<K> through(K key) {
    return withUpper(key, flags | UPPER_INCLUSIVE);
  }

  /** Returns the same keys in the other direction. */
  public KeyRange<K> reversed() {
    return new KeyRange<>(prefix, lower, upper, flags ^ REVERSE);
  }

  /** For an index, where an inclusive bound takes in all that begin with it. */
  KeyRange<K> withPrefixAsBounds() {
    return prefix == null
        ? this
        : new KeyRange<>(null, prefix, prefix, flags | LOWER_INCLUSIVE | UPPER_INCLUSIVE);
  }

  /** Returns the same keys as a range that has no prefix, and shares no array with the caller. */
  static KeyRange<byte[]> toBounds(KeyRange<byte[]> range) {
    byte[] prefix = range.prefix;
    if (prefix == null) {
      return new KeyRange<>(null, copy(range.lower), copy(range.upper), range.flags);
    }
    // The lowest key above those with the prefix. There is none if every byte is 0xff.
    int length = prefix.length;
    while (length > 0 && prefix[length - 1] == (byte) 0xff) {
      length--;
    }
    byte[] end = length == 0 ? null : Arrays.copyOf(prefix, length);
    if (end != null) {
      end[length - 1]++;
    }
    return new KeyRange<>(null, prefix.clone(), end, range.flags | LOWER_INCLUSIVE);
  }

  /** Returns what is left of a range without a prefix, once a scan has given {@code key}. */
  KeyRange<K> rest(K key) {
    return (flags & REVERSE) == 0
        ? new KeyRange<>(null, key, upper, flags & ~LOWER_INCLUSIVE | RESUME)
        : new KeyRange<>(null, lower, key, flags & ~UPPER_INCLUSIVE);
  }

  private static byte[] copy(byte[] boundOrNull) {
    return boundOrNull == null ? null : boundOrNull.clone();
  }

  KeyRange<byte[]> encode(Codec<K> codec) {
    Function<K, byte[]> encode =
        key -> key == null ? null : Objects.requireNonNull(codec.encode(key), "the encoded key");
    return new KeyRange<>(encode.apply(prefix), encode.apply(lower), encode.apply(upper), flags);
  }

  private KeyRange<K> withUpper(K key, int newFlags) {
    if (prefix != null) {
      throw new IllegalArgumentException("a range with a prefix cannot have a bound");
    }
    return new KeyRange<>(null, lower, Objects.requireNonNull(key, "key"), newFlags);
  }
}
