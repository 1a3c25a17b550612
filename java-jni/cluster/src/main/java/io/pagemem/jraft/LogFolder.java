package io.pagemem.jraft;

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.nio.file.StandardCopyOption.ATOMIC_MOVE;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.channels.FileChannel;
import java.nio.file.Files;
import java.nio.file.Path;

/**
 * The folder at a group's {@code logUri}, where JRaft's own storage keeps a RocksDB log.
 *
 * <p>Once the group's log is in a store, RocksDB's file {@code CURRENT} is replaced by a marker
 * that names the group and the store. RocksDB refuses to open the folder, where it would otherwise
 * give a stale or an empty log. The marker also shows that a store which lacks the group is lost or
 * is the wrong one.
 */
final class LogFolder {
  private static final String MARKER = "pagemem has this Raft log, and RocksDB must not open it.\n";

  final Path path;
  private final Path current;

  LogFolder(String uri) {
    path = Path.of(uri).toAbsolutePath().normalize();
    current = path.resolve("CURRENT");
  }

  boolean hasRocksDbLog() {
    return Files.exists(current) && !read().startsWith(MARKER);
  }

  /** Tells whether the marker says that the group's log is in another store than this one. */
  boolean namesAnotherStore(String groupId, String storeId) {
    return Files.exists(current)
        && read().startsWith(aboutGroup(groupId))
        && !isMarked(groupId, storeId);
  }

  boolean isMarked(String groupId, String storeId) {
    return Files.exists(current) && read().startsWith(marker(groupId, storeId));
  }

  /** Writes the marker, atomically and durably. It quotes what RocksDB had in the file. */
  void mark(String groupId, String storeId) {
    String former = hasRocksDbLog() ? "RocksDB's manifest was: " + read() : "";
    try {
      Path draft = Files.createDirectories(path).resolve("CURRENT.pagemem");
      sync(Files.writeString(draft, marker(groupId, storeId) + former));
      Files.move(draft, current, ATOMIC_MOVE);
      sync(path);
    } catch (IOException failure) {
      throw new UncheckedIOException("cannot write " + current, failure);
    }
  }

  private static String marker(String groupId, String storeId) {
    return aboutGroup(groupId) + "store: " + storeId + "\n";
  }

  private static String aboutGroup(String groupId) {
    return MARKER + "group: " + groupId + "\n";
  }

  private String read() {
    try {
      return new String(Files.readAllBytes(current), UTF_8);
    } catch (IOException failure) {
      throw new UncheckedIOException("cannot read " + current, failure);
    }
  }

  private static void sync(Path fileOrFolder) throws IOException {
    try (FileChannel channel = FileChannel.open(fileOrFolder)) {
      channel.force(true);
    }
  }
}
