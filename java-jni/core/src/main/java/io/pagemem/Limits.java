package io.pagemem;

import java.time.Duration;

/** The library's fixed limits, checked here so that nothing past them is copied first. */
final class Limits {
  static final int KEY_BYTES = 65_535;
  static final int VALUE_BYTES = 1 << 30;

  private static final Duration LONGEST = Duration.ofMillis(Long.MAX_VALUE);

  private Limits() {}

  static int key(int length) {
    return check("key", length, KEY_BYTES);
  }

  static int value(int length) {
    return check("value", length, VALUE_BYTES);
  }

  /** Rounds up, so that a short time does not become none. One past 63 bits gives the longest. */
  static long milliseconds(Duration time, String what) {
    if (time.isNegative()) {
      throw new IllegalArgumentException(what + " must be a duration from zero up, not " + time);
    }
    return time.compareTo(LONGEST) < 0 ? time.plusNanos(999_999).toMillis() : Long.MAX_VALUE;
  }

  private static int check(String what, int length, int limit) {
    if (length > limit) {
      throw new IllegalArgumentException(
          "the " + what + " has " + length + " bytes, and the limit is " + limit);
    }
    return length;
  }
}
