package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.FileSystem;
import java.nio.file.FileSystems;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

class RegionTest {
  @TempDir Path directory;

  private Region.Builder onDisk() {
    return Region.builder().path(directory).maxSize(8L << 20);
  }

  @ParameterizedTest
  @EnumSource
  void entriesOutliveTheRegion(WalMode mode) {
    try (Region region = onDisk().walMode(mode).open()) {
      region.cache("users").put(bytes("ada"), bytes("1815"));
      region.sync();
    }
    try (Region region = onDisk().open()) {
      assertEquals("1815", text(region.cache("users").get(bytes("ada"))));
    }
  }

  @ParameterizedTest
  @EnumSource
  void everyCheckpointModeIsAccepted(CheckpointMode mode) {
    try (Region region = onDisk().checkpointMode(mode).open()) {
      region.cache("users").put(bytes("ada"), bytes("1815"));
    }
    try (Region region = onDisk().open()) {
      assertArrayEquals(bytes("1815"), region.cache("users").get(bytes("ada")));
    }
  }

  @Test
  void everyTypedOptionReachesTheLibraryUnderItsOwnName() {
    Map<String, Region.Builder> bad =
        Map.ofEntries(
            Map.entry("max_size", onDisk().maxSize(-1)),
            Map.entry("initial_size", onDisk().initialSize(-1)),
            Map.entry("page_size", onDisk().pageSize(1000)),
            Map.entry("concurrency_level", onDisk().concurrencyLevel(0)),
            Map.entry("wal_size", onDisk().walSize(1)),
            Map.entry("wal_sync_interval", onDisk().walSyncInterval(Duration.ZERO)),
            Map.entry("wal_archive_size", onDisk().walArchiveSize(-1)),
            Map.entry("checkpoint_interval", onDisk().checkpointInterval(Duration.ofSeconds(-1))),
            Map.entry("checkpoint_buffer_size", onDisk().checkpointBufferSize(-1)),
            Map.entry("lock_timeout", onDisk().lockTimeout(Duration.ofSeconds(Long.MAX_VALUE))),
            Map.entry("max_sise", onDisk().option("max_sise", "8MiB")));
    bad.forEach(
        (name, builder) -> assertRefused(IllegalArgumentException.class, name, builder::open));

    onDisk()
        .initialSize(4L << 20)
        .pageSize(1024)
        .concurrencyLevel(3)
        .walSize(64L << 20)
        .walSyncInterval(Duration.ofNanos(1))
        .checkpointInterval(Duration.ofDays(1))
        .checkpointBufferSize(1L << 20)
        .open()
        .close();
    assertRefused(IllegalArgumentException.class, "page_size", onDisk().pageSize(2048)::open);
  }

  @Test
  void aCheckpointShowsInTheMetrics() {
    try (Region region = onDisk().open()) {
      region.cache("c").put(bytes("key"), bytes("value"));
      long before = region.metric("checkpoints");
      region.checkpoint();
      assertEquals(before + 1, region.metric("checkpoints"));
      assertRefused(IllegalArgumentException.class, "счёт", () -> region.metric("счёт"));
    }
  }

  @Test
  void aCacheKeepsItsSettingsAndItsObject() {
    try (Region region = inMemory()) {
      Cache cache = region.cache("c", SORTED.partitions(3));
      assertSame(cache, region.cache("c"));
      assertSame(cache, region.cache("c", SORTED));
      assertRefused(
          IllegalArgumentException.class,
          "partitions",
          () -> region.cache("c", SORTED.partitions(2)));
      assertEquals(0, cache.count());
    }
  }

  @Test
  void aDroppedCacheStaysClosedWhenItsNameIsUsedAgain() {
    try (Region region = inMemory()) {
      Cache first = region.cache("c");
      first.put(bytes("key"), bytes("value"));
      assertTrue(region.dropCache("c"));
      assertFalse(region.dropCache("c"));
      assertEquals(0, region.cache("c").count());
      assertRefused(IllegalStateException.class, "dropped", first::count);
    }
  }

  @Test
  void pathsNamesAndMessagesAreRealUtf8() {
    Path path = directory.resolve("данные 🦀");
    Region.Builder builder = onDisk().path(path);
    try (Region region = builder.open()) {
      region.cache("🦀");
      region.cache("кэш");
      region.cache("");
      assertEquals(List.of("", "кэш", "🦀"), region.cacheNames());
      assertTrue(Files.isDirectory(path));
      assertRefused(PagememException.DirectoryInUse.class, "данные 🦀", builder::open);
    }
  }

  @Test
  void textThatCWouldMisreadIsRefused() throws IOException {
    try (Region region = inMemory()) {
      assertRefused(IllegalArgumentException.class, "NUL", () -> region.cache("a\0b"));
      assertRefused(IllegalArgumentException.class, "surrogate", () -> region.cache("\uD83E"));
      assertEquals(List.of(), region.cacheNames());
    }
    Path notText = Path.of(URI.create(directory.toUri() + "%FF"));
    assertRefused(IllegalArgumentException.class, "not valid text", () -> onDisk().path(notText));
    try (FileSystem zip =
        FileSystems.newFileSystem(directory.resolve("a.zip"), Map.of("create", "true"))) {
      assertRefused(
          IllegalArgumentException.class, "file system", () -> onDisk().path(zip.getPath("d")));
    }
  }

  @Test
  void aFullRegionRefusesPutsAndKeepsTheRest() {
    try (Region region = Region.builder().maxSize(4L << 20).open()) {
      Cache cache = region.cache("c");
      Executable fill =
          () -> IntStream.range(0, 5000).forEach(i -> cache.put(numbered(i), pattern(i, 1000)));
      assertRefused(PagememException.RegionFull.class, "max_size", fill);
      assertArrayEquals(pattern(7, 1000), cache.get(numbered(7)));
      assertTrue(cache.remove(numbered(7)));
    }
  }

  @Test
  void aScanOfADamagedStoreGivesWhatComesBeforeTheDamageAndThenThrows() throws IOException {
    try (Region region = onDisk().open()) {
      Cache cache = region.cache("c", SORTED);
      IntStream.range(0, 3000).forEach(i -> cache.put(numbered(i), pattern(i, 100)));
    }
    damage(pattern(2000, 100));
    try (Region region = onDisk().open()) {
      Cache cache = region.cache("c");
      assertThrows(PagememException.Corrupted.class, () -> cache.get(numbered(2000)));
      assertThrows(PagememException.Corrupted.class, region::verify);

      List<Entry> read = new ArrayList<>();
      Iterator<Entry> entries = cache.scan().iterator();
      assertRefused(
          PagememException.Corrupted.class, "page", () -> entries.forEachRemaining(read::add));
      assertTrue(read.size() > 1500 && read.size() <= 2000, read.size() + " entries");
      assertThrows(PagememException.Corrupted.class, entries::hasNext);
    }
  }

  /** Changes a byte of this value wherever the region's files have it. */
  private void damage(byte[] value) throws IOException {
    String wanted = new String(value, StandardCharsets.ISO_8859_1);
    try (Stream<Path> files = Files.walk(directory)) {
      for (Path file : files.filter(Files::isRegularFile).toList()) {
        byte[] content = Files.readAllBytes(file);
        int at = new String(content, StandardCharsets.ISO_8859_1).indexOf(wanted);
        if (at >= 0) {
          content[at] ^= 1;
          Files.write(file, content);
        }
      }
    }
  }

  @Test
  void everyFailureInTheHeaderHasItsException() throws IOException {
    Map<String, Class<?>> expected =
        Map.ofEntries(
            Map.entry("INVALID_ARGUMENT", IllegalArgumentException.class),
            Map.entry("INVALID_HANDLE", IllegalStateException.class),
            Map.entry("REGION_FULL", PagememException.RegionFull.class),
            Map.entry("DIRECTORY_IN_USE", PagememException.DirectoryInUse.class),
            Map.entry("DISK_FULL", PagememException.DiskFull.class),
            Map.entry("IO_ERROR", PagememException.IoError.class),
            Map.entry("CORRUPTED", PagememException.Corrupted.class),
            Map.entry("OUT_OF_MEMORY", PagememException.OutOfMemory.class),
            Map.entry("INTERNAL_ERROR", PagememException.Internal.class),
            Map.entry("LOCK_TIMEOUT", PagememException.LockTimeout.class),
            Map.entry("DEADLOCK", PagememException.Deadlock.class),
            Map.entry("UNIQUE_VIOLATION", PagememException.UniqueViolation.class),
            Map.entry("START_AGAIN", PagememException.StartAgain.class),
            Map.entry("BEING_FILLED", PagememException.BeingFilled.class));
    Map<String, Class<?>> found = new HashMap<>();
    List<String[]> constants =
        Files.readAllLines(Path.of("../../include/pagemem.h")).stream()
            .filter(line -> line.matches("#define PAGEMEM_\\w+ \\d+"))
            .map(line -> line.split(" "))
            .dropWhile(words -> !words[1].equals("PAGEMEM_OK"))
            .toList();
    // The statuses end where the numbers no longer count up.
    for (int status = Status.INVALID_ARGUMENT;
        Integer.parseInt(constants.get(status)[2]) == status;
        status++) {
      RuntimeException exception = Status.exception(status, bytes("why"));
      found.put(constants.get(status)[1].substring("PAGEMEM_".length()), exception.getClass());
      if (exception instanceof PagememException failure) {
        assertEquals(status, failure.status());
      }
    }
    assertEquals(expected, found);
    assertEquals(99, ((PagememException) Status.exception(99, bytes("newer"))).status());
  }
}
