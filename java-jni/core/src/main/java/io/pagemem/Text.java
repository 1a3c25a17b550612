package io.pagemem;

import java.io.ByteArrayOutputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.FileSystems;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Map;

/** Strings as real UTF-8, which those of JNI are not. */
final class Text {
  private Text() {}

  /** Refuses half a surrogate pair, which {@code getBytes} would turn into a question mark. */
  static byte[] utf8(String text) {
    int index = 0;
    while (index < text.length()) {
      int point = text.codePointAt(index);
      if (point >= Character.MIN_SURROGATE && point <= Character.MAX_SURROGATE) {
        throw new IllegalArgumentException(
            "the text has half a surrogate pair at index " + index + ", which UTF-8 cannot hold");
      }
      index += Character.charCount(point);
    }
    return text.getBytes(StandardCharsets.UTF_8);
  }

  static byte[] forC(String text) {
    if (text.indexOf('\0') >= 0) {
      throw new IllegalArgumentException("a name or an option cannot contain a NUL character");
    }
    byte[] bytes = utf8(text);
    return Arrays.copyOf(bytes, bytes.length + 1);
  }

  static String of(byte[] utf8) {
    return new String(utf8, StandardCharsets.UTF_8);
  }

  /** Returns an option's value. The library refuses a negative one, with the option's name. */
  static String of(Duration time) {
    return time.isNegative() ? time.toString() : Limits.milliseconds(time, "an option") + "ms";
  }

  static String of(Path directory) {
    if (directory.getFileSystem() != FileSystems.getDefault()) {
      throw new IllegalArgumentException(directory + " is not in the default file system");
    }
    // Bytes that the JVM's locale cannot decode would name some other directory.
    if (!directory.equals(Path.of(directory.toString()))) {
      throw new IllegalArgumentException(directory + " is not valid text in this locale");
    }
    return directory.toString();
  }

  /** Returns the texts end to end, each ending with a NUL. */
  static byte[] forC(String first, List<String> others) {
    ByteArrayOutputStream texts = new ByteArrayOutputStream();
    texts.writeBytes(forC(first));
    others.forEach(text -> texts.writeBytes(forC(text)));
    return texts.toByteArray();
  }

  /** Returns alternating names and values, each ending with a NUL. */
  static byte[] forC(Map<String, String> options) {
    ByteArrayOutputStream pairs = new ByteArrayOutputStream();
    options.forEach(
        (name, value) -> {
          pairs.writeBytes(forC(name));
          pairs.writeBytes(forC(value));
        });
    return pairs.toByteArray();
  }
}
