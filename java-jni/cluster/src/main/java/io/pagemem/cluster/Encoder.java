package io.pagemem.cluster;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.Collection;
import java.util.function.Consumer;

/** Builds what a {@link Decoder} reads. Numbers are big-endian, and a length comes first. */
final class Encoder {
  private ByteBuffer buffer = ByteBuffer.allocate(256);

  Encoder int32(int number) {
    withRoomFor(Integer.BYTES).putInt(number);
    return this;
  }

  Encoder int64(long number) {
    withRoomFor(Long.BYTES).putLong(number);
    return this;
  }

  Encoder flag(boolean isSet) {
    withRoomFor(1).put((byte) (isSet ? 1 : 0));
    return this;
  }

  Encoder choice(Enum<?> constant) {
    withRoomFor(1).put((byte) constant.ordinal());
    return this;
  }

  Encoder bytes(byte[] bytes) {
    withRoomFor(Integer.BYTES + bytes.length).putInt(bytes.length).put(bytes);
    return this;
  }

  Encoder bytesOrNull(byte[] bytes) {
    return bytes == null ? flag(false) : flag(true).bytes(bytes);
  }

  Encoder text(Object text) {
    return bytes(text.toString().getBytes(UTF_8));
  }

  <T> Encoder list(Collection<T> items, Consumer<T> encode) {
    int32(items.size());
    items.forEach(encode);
    return this;
  }

  byte[] toArray() {
    return Arrays.copyOf(buffer.array(), buffer.position());
  }

  private ByteBuffer withRoomFor(int length) {
    if (buffer.remaining() < length) {
      buffer = ByteBuffer.allocate(2 * buffer.capacity() + length).put(buffer.flip());
    }
    return buffer;
  }
}
