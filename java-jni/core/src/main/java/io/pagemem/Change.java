package io.pagemem;

import java.util.Objects;
import java.util.function.Function;

/** What the function of {@link Cache#update} makes of an entry. */
public final class Change {
  // The PAGEMEM_CHANGE_ constants.
  private static final int KEEP_KIND = 0;
  private static final int PUT_KIND = 1;
  private static final int REMOVE_KIND = 2;

  /** Leaves things as they are. */
  public static final Change KEEP = new Change(KEEP_KIND, null);

  /** Removes the entry, if there is one. */
  public static final Change REMOVE = new Change(REMOVE_KIND, null);

  // The shim reads these by name.
  final int kind;
  final byte[] value;

  private Change(int kind, byte[] value) {
    this.kind = kind;
    this.value = value;
  }

  /** Returns the change that stores {@code value}. */
  public static Change put(byte[] value) {
    Limits.value(value.length);
    return new Change(PUT_KIND, value);
  }

  /** The shim calls this by name. */
  static Change ask(Function<byte[], Change> decide, byte[] old) {
    return Objects.requireNonNull(decide.apply(old), "the function's change");
  }
}
