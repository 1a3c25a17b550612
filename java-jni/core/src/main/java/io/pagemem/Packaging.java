package io.pagemem;

import java.io.EOFException;
import java.io.IOException;
import java.io.InputStream;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.Locale;

/** Reads the jar's resources, and names what a build tool has done to the jar if that harms it. */
final class Packaging {
  /** It is put together at run time, as a tool that relocates classes also rewrites constants. */
  private static final String PACKAGE = String.join(".", "io", "pagemem");

  // The layout of a 64-bit ELF file.
  private static final int ELF_MAGIC = 0x7f454c46;
  private static final int HEADER_BYTES = 64;
  private static final int SECTION_TABLE_AT = 40;
  private static final int SECTION_ENTRY_BYTES = 64;

  private Packaging() {}

  /** JNI finds the shim's functions by the names of the classes. */
  static void checkNames() throws IOException {
    String name = NativeLibrary.class.getName();
    if (!name.equals(PACKAGE + ".NativeLibrary")) {
      throw new NativeLibrary.Refusal(
          "a build tool has relocated or renamed its classes, as to " + name + ", and JNI needs "
              + "their names. Exclude " + PACKAGE + " from relocation and obfuscation");
    }
  }

  static String version() throws IOException {
    try (InputStream text = open("version", "")) {
      return new String(text.readAllBytes(), StandardCharsets.UTF_8).strip();
    }
  }

  static InputStream openLibrary() throws IOException {
    String system = System.getProperty("os.name").toLowerCase(Locale.ROOT);
    String platform = system + "-" + System.getProperty("os.arch");
    return open(
        "native/" + platform + "/libpagemem_jni.so",
        "the platform " + platform + " is not supported by this jar, or ");
  }

  /** Loading a library that has gained or lost bytes could crash the JVM. */
  static void checkLibrary() throws IOException {
    try (InputStream library = openLibrary()) {
      if (!isIntact(library)) {
        throw new NativeLibrary.Refusal(
            "the jar's libpagemem_jni.so is damaged, as by a build tool that treats it as text. "
                + "Exclude *.so from resource filtering");
      }
    }
  }

  private static InputStream open(String resource, String otherCause) throws IOException {
    InputStream bytes = Packaging.class.getResourceAsStream(resource);
    if (bytes == null) {
      throw new NativeLibrary.Refusal(
          otherCause + "a build tool has left out the resource io/pagemem/" + resource);
    }
    return bytes;
  }

  /**
   * Tells whether the section table, which the linker puts last, is where the file's header says. A
   * checksum would also refuse a library that a packager has stripped.
   */
  private static boolean isIntact(InputStream library) throws IOException {
    ByteBuffer header = ByteBuffer.wrap(library.readNBytes(HEADER_BYTES));
    if (header.limit() < HEADER_BYTES || header.getInt(0) != ELF_MAGIC) {
      return false;
    }
    try {
      long table = header.order(ByteOrder.nativeOrder()).getLong(SECTION_TABLE_AT);
      library.skipNBytes(table - HEADER_BYTES);
    } catch (EOFException tooShort) {
      return false;
    }
    // The first entry is all zeros, and the second begins with the nonzero offset of its name.
    byte[] entries = library.readNBytes(2 * SECTION_ENTRY_BYTES);
    int zeros = Arrays.mismatch(entries, new byte[2 * SECTION_ENTRY_BYTES]);
    return zeros == SECTION_ENTRY_BYTES || zeros == SECTION_ENTRY_BYTES + 1;
  }
}
