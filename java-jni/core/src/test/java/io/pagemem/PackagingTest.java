package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static java.nio.charset.StandardCharsets.ISO_8859_1;
import static java.nio.charset.StandardCharsets.UTF_8;
import static org.junit.jupiter.api.Assertions.assertSame;

import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.UncheckedIOException;
import java.lang.reflect.InvocationTargetException;
import java.util.Arrays;
import java.util.List;
import java.util.function.UnaryOperator;
import org.junit.jupiter.api.Test;

/** What build tools do to a jar either works, or is named as the cause. */
class PackagingTest {
  private static final String PACKAGE = "io.pagemem";

  @Test
  void itLoadsWithoutAManifestOrAFileOfItsOwnAsInANestedJar() throws Throwable {
    Repackaged loader = new Repackaged(PACKAGE, ".so", bytes -> bytes);
    try (AutoCloseable region = loader.open()) {
      assertSame(loader, region.getClass().getClassLoader());
    }
  }

  @Test
  void relocationIsNamed() {
    assertNamed("Exclude io.pagemem from relocation", "my.shading", ".so", bytes -> bytes);
  }

  @Test
  void aResourceThatWasLeftOutIsNamed() {
    assertNamed("left out the resource io/pagemem/native/", PACKAGE, ".so", bytes -> null);
    assertNamed("left out the resource io/pagemem/version", PACKAGE, "version", bytes -> null);
  }

  @Test
  void aLibraryThatWasTreatedAsTextIsNamed() {
    List<UnaryOperator<byte[]>> filters =
        List.of(
            bytes -> new String(bytes, UTF_8).getBytes(UTF_8),
            bytes -> replace(bytes, "\r\n", "\n"),
            bytes -> replace(bytes, "NativeLibrary_version", "NativeLibrary_version!"),
            bytes -> Arrays.copyOf(bytes, bytes.length / 2),
            bytes -> new byte[0]);
    filters.forEach(filter -> assertNamed("resource filtering", PACKAGE, ".so", filter));
  }

  private static void assertNamed(
      String words, String newPackage, String suffix, UnaryOperator<byte[]> filter) {
    assertRefused(
        UnsatisfiedLinkError.class, words, new Repackaged(newPackage, suffix, filter)::open);
  }

  private static byte[] replace(byte[] bytes, String from, String to) {
    return new String(bytes, ISO_8859_1).replace(from, to).getBytes(ISO_8859_1);
  }

  /**
   * The wrapper's classes in a package whose name is as long as their own, with the resources whose
   * names have the suffix passed through a filter.
   */
  private static final class Repackaged extends ClassLoader {
    private final String newPackage;
    private final String suffix;
    private final UnaryOperator<byte[]> filter;

    Repackaged(String newPackage, String suffix, UnaryOperator<byte[]> filter) {
      super(getPlatformClassLoader());
      this.newPackage = newPackage;
      this.suffix = suffix;
      this.filter = filter;
    }

    AutoCloseable open() throws Throwable {
      Object builder = loadClass(newPackage + ".Region").getMethod("builder").invoke(null);
      builder.getClass().getMethod("maxSize", long.class).invoke(builder, 8L << 20);
      try {
        return (AutoCloseable) builder.getClass().getMethod("open").invoke(builder);
      } catch (InvocationTargetException failed) {
        throw failed.getCause();
      }
    }

    @Override
    protected Class<?> findClass(String name) throws ClassNotFoundException {
      if (!name.startsWith(newPackage)) {
        throw new ClassNotFoundException(name);
      }
      byte[] code = replace(original(name + ".class"), PACKAGE, newPackage);
      code = replace(code, PACKAGE.replace('.', '/'), newPackage.replace('.', '/'));
      return defineClass(name, code, 0, code.length);
    }

    @Override
    public InputStream getResourceAsStream(String name) {
      byte[] bytes = name.endsWith(suffix) ? filter.apply(original(name)) : original(name);
      return bytes == null ? null : new ByteArrayInputStream(bytes);
    }

    private static byte[] original(String name) {
      try (InputStream bytes =
          Region.class.getResourceAsStream(name.substring(PACKAGE.length() + 1))) {
        return bytes.readAllBytes();
      } catch (IOException failure) {
        throw new UncheckedIOException(failure);
      }
    }
  }
}
