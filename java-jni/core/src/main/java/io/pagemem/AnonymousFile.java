package io.pagemem;

import static java.nio.file.StandardOpenOption.CREATE_NEW;
import static java.nio.file.StandardOpenOption.DELETE_ON_CLOSE;
import static java.nio.file.StandardOpenOption.WRITE;

import java.io.Closeable;
import java.io.IOException;
import java.io.InputStream;
import java.nio.channels.Channels;
import java.nio.channels.FileChannel;
import java.nio.file.DirectoryStream;
import java.nio.file.Files;
import java.nio.file.NoSuchFileException;
import java.nio.file.Path;
import java.nio.file.attribute.PosixFilePermissions;
import java.util.Set;
import java.util.UUID;

/**
 * A file that no folder lists, and that is reached only through this process's descriptor. No other
 * user can change or replace it, whoever may write in the folder, and a killed JVM leaves nothing.
 */
final class AnonymousFile implements Closeable {
  private static final Path DESCRIPTORS = Path.of("/proc/thread-self/fd");

  /** What Linux appends to the link of a descriptor whose file has no name. */
  private static final String UNLINKED = " (deleted)";

  /**
   * {@code System.load} follows the descriptor's link if a file named "NAME (deleted)" exists. With
   * a name of this length nobody can create one, as Linux allows only 255 bytes.
   */
  private static final int NAME_LENGTH = 249;

  private final String name;
  private final FileChannel channel;

  private AnonymousFile(String name, FileChannel channel) {
    this.name = name;
    this.channel = channel;
  }

  /** Creates the file on a folder's file system. */
  static AnonymousFile in(Path folder) throws IOException {
    String name = newName();
    // On Linux, DELETE_ON_CLOSE unlinks the file as soon as it is open.
    return new AnonymousFile(
        name,
        FileChannel.open(
            folder.resolve(name),
            Set.of(CREATE_NEW, WRITE, DELETE_ON_CLOSE),
            PosixFilePermissions.asFileAttribute(PosixFilePermissions.fromString("rw-------"))));
  }

  /** Creates the file in memory, which needs Java 22. */
  static AnonymousFile inMemory() throws IOException {
    String name = newName();
    int descriptor = Libc.memfdCreate(name);
    try {
      Path path = DESCRIPTORS.resolve(Integer.toString(descriptor));
      return new AnonymousFile(name, FileChannel.open(path, WRITE));
    } finally {
      Libc.close(descriptor);
    }
  }

  private static String newName() {
    String unique = "libpagemem_jni-" + UUID.randomUUID();
    return unique + "_".repeat(NAME_LENGTH - unique.length());
  }

  /** Writes the content, and returns a path that leads to it until the close, on this thread. */
  Path write(Content content) throws IOException {
    try (InputStream bytes = content.open()) {
      bytes.transferTo(Channels.newOutputStream(channel));
    }
    try (DirectoryStream<Path> descriptors = Files.newDirectoryStream(DESCRIPTORS)) {
      for (Path descriptor : descriptors) {
        if (leadsHere(descriptor)) {
          return descriptor;
        }
      }
    }
    throw new NativeLibrary.Refusal("it gives an open file a new name when that is deleted");
  }

  private boolean leadsHere(Path descriptor) throws IOException {
    try {
      return Files.readSymbolicLink(descriptor).toString().endsWith(name + UNLINKED);
    } catch (NoSuchFileException closedMeanwhile) {
      return false;
    }
  }

  @Override
  public void close() throws IOException {
    channel.close();
  }

  interface Content {
    InputStream open() throws IOException;
  }
}
