package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static org.junit.jupiter.api.Assumptions.assumeTrue;

import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.FileSystemException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.stream.Stream;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class LoadingTest {
  private static final int ANOTHER_USER = 54_321;

  @TempDir Path directory;
  private Path folder;

  @BeforeEach
  void makeFolder() throws IOException {
    folder = withMode(Files.createDirectory(directory.resolve("с пробелом")), 0700);
  }

  private ChildJvm unpackingInFolder() {
    return new ChildJvm().property(NativeLibrary.FOLDER_PROPERTY, folder);
  }

  private static Path withMode(Path path, int mode) throws IOException {
    return Files.setAttribute(path, "unix:mode", mode);
  }

  private Path copyOfLibrary() throws IOException {
    try (InputStream library = Packaging.openLibrary()) {
      return withMode(Files.write(directory.resolve("copy.so"), library.readAllBytes()), 0644);
    }
  }

  private List<Path> leftInFolder() throws IOException {
    try (Stream<Path> files = Files.list(folder)) {
      return files.sorted().toList();
    }
  }

  private static void assertFailsTwice(String words, ChildJvm jvm) throws Exception {
    String output = jvm.run(Scenario.LOAD);
    Stream<String> explained =
        output.lines().filter(line -> line.contains(words) && line.contains("pagemem.tmpdir"));
    assertEquals(2, explained.count(), output);
  }

  @Test
  void aKilledJvmLeavesItsWritesAndNoLibrary() throws Exception {
    Path data = directory.resolve("data");
    Process child = unpackingInFolder().start(Scenario.WRITE_AND_WAIT, data);
    try {
      assertEquals("written", child.inputReader().readLine());
      assertTrue(
          Files.readString(Path.of("/proc/" + child.pid() + "/maps"), StandardCharsets.UTF_8)
              .contains(folder.toString()));
    } finally {
      // Process.destroyForcibly would also close the input that the child waits for.
      child.toHandle().destroyForcibly();
      child.waitFor();
    }
    assertEquals(List.of(), leftInFolder());
    try (Region region = Region.builder().path(data).maxSize(8L << 20).open()) {
      assertEquals("kept", text(region.cache("c").get(bytes("key"))));
    }
  }

  @ParameterizedTest
  @ValueSource(ints = {0777, 02775})
  void aFolderThatOthersCanWriteIsUsed(int mode) throws Exception {
    withMode(folder, mode);
    assertEquals(folder.toString(), unpackingInFolder().run(Scenario.PRINT_LIBRARY_FOLDERS));
    assertEquals(List.of(), leftInFolder());
  }

  @Test
  void nobodyCanCreateTheFileThatAnAnonymousFilesLinkNames() throws IOException {
    try (AnonymousFile file = AnonymousFile.in(folder)) {
      Path path = file.write(() -> new ByteArrayInputStream(bytes("content")));
      assertEquals("content", Files.readString(path));
      assertEquals(0600, (int) Files.getAttribute(path, "unix:mode") & 0777);
      assertEquals(List.of(), leftInFolder());
      Path named = Files.readSymbolicLink(path);
      assertThrows(FileSystemException.class, () -> Files.createFile(named));
    }
  }

  @Test
  void aMissingTempFolderIsPassedOver() throws Exception {
    ChildJvm jvm =
        new ChildJvm()
            .property(NativeLibrary.FOLDER_PROPERTY, directory.resolve("missing"))
            .property("java.io.tmpdir", folder);
    assertEquals(folder.toString(), jvm.run(Scenario.PRINT_LIBRARY_FOLDERS));
  }

  @Test
  void eachClassLoaderGetsItsOwnCopy() throws Exception {
    Path data = directory.resolve("data");
    String folders = unpackingInFolder().run(Scenario.PRINT_LIBRARY_FOLDERS, data);
    assertEquals(folder + "\n" + folder, folders);
  }

  @Test
  void everyStepOfTheRealPathCounts() throws IOException {
    Path inner = withMode(Files.createDirectory(folder.resolve("inner")), 0700);
    Path link = Files.createSymbolicLink(directory.resolve("link"), inner);
    assertEquals(inner.toRealPath(), Linux.requireTrusted(link));
    withMode(folder, 0770);
    assertRefused(IOException.class, folder + " can be written", () -> Linux.requireTrusted(link));
  }

  @Test
  void aFolderOfAnotherUserIsRefused() throws IOException {
    assumeTrue(Files.getAttribute(folder, "unix:uid").equals(0), "only root can give a file away");
    Files.setAttribute(folder, "unix:uid", ANOTHER_USER);
    assertRefused(IOException.class, "belongs to another user", () -> Linux.requireTrusted(folder));
  }

  @Test
  void aNamedLibraryIsLoadedWhereItIsUnlessOthersCanWriteIt() throws Exception {
    Path library = copyOfLibrary();
    ChildJvm jvm = unpackingInFolder().property(NativeLibrary.LIBRARY_PROPERTY, library);
    Files.delete(folder);
    assertEquals("loaded", jvm.run(Scenario.LOAD));
    withMode(library, 01666);
    assertFailsTwice(library + " can be written by other users", jvm);
    Files.delete(library);
    assertFailsTwice(library.toString(), jvm);
  }

  @Test
  void aNamedLibraryServesTwoClassLoaders() throws Exception {
    ChildJvm jvm = unpackingInFolder().property(NativeLibrary.LIBRARY_PROPERTY, copyOfLibrary());
    assertEquals("loaded\nagain", jvm.run(Scenario.LOAD_IN_TWO_LOADERS, directory.resolve("data")));
  }

  @Test
  void aLibraryOfAnotherVersionIsRefused() throws Exception {
    Files.writeString(
        Files.createDirectories(folder.resolve("io/pagemem")).resolve("version"), "9.9");
    assertFailsTwice("the jar needs 9.9", new ChildJvm().option("-Xbootclasspath/a:" + folder));
  }

  @Test
  void anUnsupportedPlatformIsNamed() throws Exception {
    assertFailsTwice("linux-vax is not supported", new ChildJvm().property("os.arch", "vax"));
  }

  /** The mounts are made in a namespace of the child's own, and end with it. */
  @Test
  void withOnlyNoexecFoldersItLoadsFromMemoryOrNamesTheCause() throws Exception {
    String[] withMounts = {
      "unshare",
      "--map-root-user",
      "--mount",
      "sh",
      "-c",
      "for d in /tmp /var/tmp /dev/shm \"$0\"; do mount --rbind \"$d\" \"$d\" "
          + "&& mount -o remount,bind,noexec \"$d\" || exit; done; cd \"$0\" && exec \"$@\"",
      folder.toString()
    };
    ProcessBuilder probe = new ProcessBuilder("env");
    probe.command().addAll(List.of(withMounts));
    probe.command().add("true");
    assumeTrue(probe.start().waitFor() == 0, "this user may not make a mount namespace");
    ChildJvm jvm = new ChildJvm().property("user.home", folder).through(withMounts);
    if (Runtime.version().feature() >= 22) {
      assertEquals("loaded", jvm.run(Scenario.LOAD));
    } else {
      assertFailsTwice("/tmp: its file system is mounted noexec", jvm);
    }
  }

  @Test
  void anInterruptedThreadCanLoadTheLibrary() throws Exception {
    assertEquals("loaded\ntrue", unpackingInFolder().run(Scenario.LOAD_INTERRUPTED));
  }
}
