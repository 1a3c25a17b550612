package io.pagemem.cluster;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.util.Endpoint;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;
import java.util.function.Supplier;

/**
 * Reads bytes that anyone may have sent. Each length is checked before anything is allocated, and
 * every fault is an {@link IllegalArgumentException}.
 */
final class Decoder {
  private static final int TEXT_BYTES = 1 << 16;

  private final ByteBuffer buffer;

  Decoder(byte[] bytes) {
    this(ByteBuffer.wrap(bytes));
  }

  Decoder(ByteBuffer bytes) {
    buffer = bytes.slice();
  }

  /** Reads a number from 0 to {@code limit}. */
  int int32(String what, int limit) {
    int number = holding(Integer.BYTES).getInt();
    if (number < 0 || number > limit) {
      throw new IllegalArgumentException(
          what + " is " + Integer.toUnsignedString(number) + ", and the limit is " + limit);
    }
    return number;
  }

  long int64() {
    return holding(Long.BYTES).getLong();
  }

  boolean flag() {
    return holding(1).get() != 0;
  }

  <E extends Enum<E>> E choice(Class<E> type) {
    int ordinal = Byte.toUnsignedInt(holding(1).get());
    E[] constants = type.getEnumConstants();
    if (ordinal >= constants.length) {
      throw new IllegalArgumentException("there is no " + type.getSimpleName() + " " + ordinal);
    }
    return constants[ordinal];
  }

  byte[] bytes(int limit) {
    int length = int32("a length", limit);
    holding(length);
    byte[] bytes = new byte[length];
    buffer.get(bytes);
    return bytes;
  }

  byte[] bytesOrNull(int limit) {
    return flag() ? bytes(limit) : null;
  }

  String text() {
    return new String(bytes(TEXT_BYTES), UTF_8);
  }

  Endpoint address() {
    return Addresses.parse(text());
  }

  PeerId peer() {
    return Addresses.parsePeer(text());
  }

  <T> List<T> list(Supplier<T> decode) {
    int count = int32("a count", buffer.remaining());
    List<T> items = new ArrayList<>();
    while (items.size() < count) {
      items.add(decode.get());
    }
    return items;
  }

  void end() {
    if (buffer.hasRemaining()) {
      throw new IllegalArgumentException(buffer.remaining() + " bytes follow the message");
    }
  }

  private ByteBuffer holding(int length) {
    if (buffer.remaining() < length) {
      throw new IllegalArgumentException("the message is cut short");
    }
    return buffer;
  }
}
