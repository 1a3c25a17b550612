package io.pagemem;

import java.nio.BufferUnderflowException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;

/**
 * The fields of a value in a cache with a {@linkplain CacheOptions#schema schema}, or of a bound
 * for an index. Fields are numbered from zero, and those after the last are null.
 *
 * <pre>{@code
 * people.put(key, Row.builder().add("Ada").add(36).addNull().build());
 * Integer age = Row.read(people.get(key)).getInt(1);
 * }</pre>
 *
 * <p>Each getter returns null for a null, and throws {@link IllegalArgumentException} for a field
 * of another type.
 */
public final class Row {
  // The tags of the row format.
  private static final int NULL = 0;
  private static final int BOOL = 1;
  private static final int INT32 = 2;
  private static final int INT64 = 3;
  private static final int DOUBLE = 4;
  private static final int STRING = 5;
  private static final int BYTES = 6;

  private final List<Object> fields;

  private Row(List<Object> fields) {
    this.fields = fields;
  }

  /** Returns a builder without fields so far. */
  public static Builder builder() {
    return new Builder();
  }

  /**
   * Reads a row, and copies its fields.
   *
   * @throws IllegalArgumentException if the bytes are no row
   */
  public static Row read(byte[] row) {
    ByteBuffer bytes = ByteBuffer.wrap(row).order(ByteOrder.LITTLE_ENDIAN);
    List<Object> fields = new ArrayList<>();
    try {
      while (bytes.hasRemaining()) {
        fields.add(readField(bytes));
      }
    } catch (BufferUnderflowException cause) {
      throw new IllegalArgumentException("the bytes are no row: a field is cut off", cause);
    }
    return new Row(fields);
  }

  private static Object readField(ByteBuffer bytes) {
    return switch (bytes.get()) {
      case NULL -> null;
      case BOOL -> bytes.get() != 0;
      case INT32 -> bytes.getInt();
      case INT64 -> bytes.getLong();
      case DOUBLE -> bytes.getDouble();
      case STRING -> new String(readBytes(bytes), StandardCharsets.UTF_8);
      case BYTES -> readBytes(bytes);
      default ->
          throw new IllegalArgumentException("the bytes are no row: a field has no known type");
    };
  }

  private static byte[] readBytes(ByteBuffer bytes) {
    int length = bytes.getInt();
    if (length < 0 || length > bytes.remaining()) {
      throw new BufferUnderflowException();
    }
    byte[] value = new byte[length];
    bytes.get(value);
    return value;
  }

  /** Returns the number of fields that the row has itself. */
  public int size() {
    return fields.size();
  }

  /** Returns a field of any type, as its getter would. */
  public Object get(int position) {
    return position < fields.size() ? fields.get(position) : null;
  }

  private <T> T get(int position, Class<T> type) {
    Object field = get(position);
    if (field != null && !type.isInstance(field)) {
      String found = field.getClass().getSimpleName();
      throw new IllegalArgumentException(
          "field " + position + " is of type " + found + ", not " + type.getSimpleName());
    }
    return type.cast(field);
  }

  /** Returns a field of type {@code bool}. */
  public Boolean getBoolean(int position) {
    return get(position, Boolean.class);
  }

  /** Returns a field of type {@code int32}. */
  public Integer getInt(int position) {
    return get(position, Integer.class);
  }

  /** Returns a field of type {@code int64}. */
  public Long getLong(int position) {
    return get(position, Long.class);
  }

  /** Returns a field of type {@code double}. */
  public Double getDouble(int position) {
    return get(position, Double.class);
  }

  /** Returns a field of type {@code string}. */
  public String getString(int position) {
    return get(position, String.class);
  }

  /** Returns a field of type {@code bytes}: the same array each time. */
  public byte[] getBytes(int position) {
    return get(position, byte[].class);
  }

  @Override
  public String toString() {
    return Arrays.deepToString(fields.toArray());
  }

  /** Adds the fields of a row in order. Given null, each {@code add} adds a null. */
  public static final class Builder {
    private ByteBuffer bytes = ByteBuffer.allocate(128).order(ByteOrder.LITTLE_ENDIAN);

    private Builder() {}

    /** Adds a null. */
    public Builder addNull() {
      begin(NULL, 0);
      return this;
    }

    /** Adds a field of type {@code bool}. */
    public Builder add(Boolean value) {
      if (value == null) {
        return addNull();
      }
      begin(BOOL, 1).put((byte) (value ? 1 : 0));
      return this;
    }

    /** Adds a field of type {@code int32}. */
    public Builder add(Integer value) {
      if (value == null) {
        return addNull();
      }
      begin(INT32, Integer.BYTES).putInt(value);
      return this;
    }

    /** Adds a field of type {@code int64}. */
    public Builder add(Long value) {
      if (value == null) {
        return addNull();
      }
      begin(INT64, Long.BYTES).putLong(value);
      return this;
    }

    /** Adds a field of type {@code double}. */
    public Builder add(Double value) {
      if (value == null) {
        return addNull();
      }
      begin(DOUBLE, Double.BYTES).putDouble(value);
      return this;
    }

    /** Adds a field of type {@code string}. Half a surrogate pair is refused. */
    public Builder add(String value) {
      return value == null ? addNull() : addWithLength(STRING, Text.utf8(value));
    }

    /** Adds a field of type {@code bytes}. */
    public Builder add(byte[] value) {
      return value == null ? addNull() : addWithLength(BYTES, value);
    }

    /** Returns the row's bytes. The builder can go on. */
    public byte[] build() {
      return Arrays.copyOf(bytes.array(), bytes.position());
    }

    private Builder addWithLength(int tag, byte[] value) {
      begin(tag, Integer.BYTES + Limits.value(value.length)).putInt(value.length).put(value);
      return this;
    }

    private ByteBuffer begin(int tag, int length) {
      if (bytes.remaining() <= length) {
        long end = bytes.position() + 1L + length;
        int needed = Limits.value((int) Math.min(Integer.MAX_VALUE, end));
        bytes = ByteBuffer.allocate(needed + needed / 2).order(bytes.order()).put(bytes.flip());
      }
      return bytes.put((byte) tag);
    }
  }
}
