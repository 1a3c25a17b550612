package io.pagemem;

import java.io.IOException;
import java.nio.file.FileSystemException;
import java.nio.file.Files;
import java.nio.file.InvalidPathException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.stream.Stream;

/** Loads the shim, from the jar or from the file that a system property names. */
final class NativeLibrary {
  static final String LIBRARY_PROPERTY = "pagemem.library";
  static final String FOLDER_PROPERTY = "pagemem.tmpdir";

  private static boolean loaded;

  private NativeLibrary() {}

  /**
   * Not a static initializer, so that every attempt that fails tells why.
   *
   * <p>It runs on a new thread, whose id is part of an anonymous file's path. The JVM and the C
   * library take a path that they have loaded before for the same library, and descriptors' numbers
   * repeat. The new thread also keeps the caller's interrupt from closing a channel.
   */
  static synchronized void load() {
    if (!loaded) {
      loaded = Threads.call(Threads.dedicated("pagemem-load"), NativeLibrary::loadOrExplain);
    }
  }

  private static boolean loadOrExplain() {
    String named = System.getProperty(LIBRARY_PROPERTY);
    try {
      Packaging.checkNames();
      String needed = Packaging.version();
      if (named == null) {
        Packaging.checkLibrary();
        loadCopy(Packaging::openLibrary);
      } else {
        loadNamed(Path.of(named));
      }
      if (!version().equals(needed)) {
        throw new Refusal("it has version " + version() + ", and the jar needs " + needed);
      }
      return true;
    } catch (IOException | UnsatisfiedLinkError cause) {
      UnsatisfiedLinkError error =
          new UnsatisfiedLinkError(
              "pagemem cannot load its native library: " + reason(cause) + ". The system property "
                  + FOLDER_PROPERTY + " names another folder to unpack it in, and "
                  + LIBRARY_PROPERTY + " a library to load instead.");
      error.initCause(cause);
      throw error;
    }
  }

  private static void loadNamed(Path library) throws IOException {
    Path file = Linux.requireTrusted(library);
    try {
      loadFile(file, file);
    } catch (UnsatisfiedLinkError error) {
      // The JVM gives a file to one class loader only, and tells of that in no other way.
      if (!String.valueOf(error.getMessage()).contains("another classloader")) {
        throw error;
      }
      loadCopy(() -> Files.newInputStream(file));
    }
  }

  /** Memory comes last, as Java 22 and 23 print a warning for it. */
  private static void loadCopy(AnonymousFile.Content library) throws IOException {
    List<String> failures = new ArrayList<>();
    for (String folder : folders()) {
      try (AnonymousFile copy = AnonymousFile.in(Path.of(folder))) {
        loadFile(copy.write(library), Path.of(folder).toRealPath());
        return;
      } catch (FileSystemException failure) {
        // Its message would repeat the file's long name.
        String kind = failure.getClass().getSimpleName();
        failures.add(folder + ": " + Objects.requireNonNullElse(failure.getReason(), kind));
      } catch (IOException | InvalidPathException | UnsatisfiedLinkError failure) {
        failures.add(folder + ": " + reason(failure));
      }
    }
    try (AnonymousFile copy = AnonymousFile.inMemory()) {
      System.load(copy.write(library).toString());
    } catch (IOException | UnsatisfiedLinkError failure) {
      failures.add("a file in memory: " + reason(failure));
      throw new Refusal("no copy of it could be loaded (" + String.join("; ", failures) + ")");
    }
  }

  private static List<String> folders() {
    return Stream.of(
            System.getProperty(FOLDER_PROPERTY),
            System.getProperty("java.io.tmpdir"),
            "/tmp",
            "/var/tmp",
            "/dev/shm",
            System.getProperty("user.home"),
            System.getProperty("user.dir"))
        .filter(Objects::nonNull)
        .distinct()
        .toList();
  }

  /** {@code location} is a real path on the file's mount. */
  private static void loadFile(Path file, Path location) throws IOException {
    try {
      System.load(file.toString());
    } catch (UnsatisfiedLinkError error) {
      if (Linux.isMountedNoexec(location)) {
        throw new Refusal("its file system is mounted noexec");
      }
      throw error;
    }
  }

  private static String reason(Throwable failure) {
    return failure instanceof Refusal ? failure.getMessage() : failure.toString();
  }

  private static native String version();

  /** A reason not to load, in words that need no class name before them. */
  static final class Refusal extends IOException {
    private static final long serialVersionUID = 1;

    Refusal(String reason) {
      super(reason);
    }
  }
}
