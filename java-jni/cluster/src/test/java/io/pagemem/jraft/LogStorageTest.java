package io.pagemem.jraft;

import static java.nio.charset.StandardCharsets.ISO_8859_1;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotNull;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.storage.LogStorage;
import io.pagemem.PagememException;
import io.pagemem.RaftLog;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.function.Consumer;
import java.util.stream.LongStream;
import java.util.stream.Stream;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class LogStorageTest {
  @TempDir Path directory;
  private final List<LogStorage> started = new ArrayList<>();

  @AfterEach
  void stopAll() {
    started.forEach(LogStorage::shutdown);
  }

  @Test
  void newLogRunsFromOneToZero() {
    LogStorage log = start("a");
    assertEquals(List.of(1L, 0L), bounds(log));
    assertNull(log.getEntry(-1));
  }

  @Test
  void resetLeavesNoEntryForARestartToFind() {
    LogStorage log = start("a");
    log.appendEntries(entries(0, 10));
    for (long index : List.of(5L, 50L)) {
      assertTrue(log.reset(index));
      log.shutdown();
      Logs.init(log, "a");
      assertEquals(List.of(index, 0L), bounds(log));
    }
    assertThrows(IllegalArgumentException.class, () -> log.reset(0));
  }

  @Test
  void noOpThatRocksDbsResetLeftIsRemoved() {
    inRocksDb(rocks -> rocks.reset(50));
    LogStorage log = withFolder(store());
    Logs.init(log, "a");
    assertEquals(List.of(50L, 0L), bounds(log));
  }

  @Test
  void logThatIsOpenedAheadIsEmptyAfterAReset() {
    try (GroupLogs logs = new GroupLogs(store())) {
      LogStorage log = logs.open("a", Logs.options(true));
      started.add(log);
      log.appendEntries(entries(1, 10));
      assertTrue(log.reset(5));
      assertEquals(List.of(5L, 0L), bounds(log));
      log.shutdown();
    }
    assertEquals(List.of(5L, 0L), bounds(start("a")));
  }

  @ParameterizedTest
  @ValueSource(strings = {"127.0.0.1:2", "the last entry"})
  void damageThatAStartWouldMeetIsThrownAtTheOpening(String text) throws IOException {
    LogStorage log = start("a");
    log.appendEntry(Logs.configuration(1, 1, false));
    log.appendEntry(Logs.data(2, 1, "the last entry".getBytes(ISO_8859_1)));
    try (GroupLogs logs = new GroupLogs(store())) {
      log.shutdown();
      for (Path path : segments()) {
        int offset = Files.readString(path, ISO_8859_1).indexOf(text);
        if (offset >= 0) {
          try (RandomAccessFile file = new RandomAccessFile(path.toFile(), "rw")) {
            file.seek(offset);
            file.write(0);
          }
        }
      }
      assertThrows(PagememException.class, () -> logs.open("a", Logs.options(true)));
      assertNull(Logs.init(log, "a"));
    }
  }

  @Test
  void truncationPastTheEndIsRemembered() {
    LogStorage log = start("a");
    log.appendEntries(entries(1, 10));
    assertTrue(log.truncatePrefix(30));
    log.shutdown();
    assertFalse(log.appendEntry(entries(30, 31).get(0)));
    Logs.init(log, "a");
    assertEquals(List.of(30L, 0L), bounds(log));
  }

  @Test
  void groupRunsOnceAndLastOneClosesTheStore() {
    LogStorage log = start("a");
    assertNull(Logs.init(Logs.pagemem(directory.resolve("./store"), false), "a"));
    LogStorage other = start("b");
    log.shutdown();
    assertEquals(3, other.appendEntries(entries(1, 4)));
    other.shutdown();
    try (RaftLog store = RaftLog.builder(store()).open()) {
      assertEquals(2, store.groups().length);
    }
  }

  @Test
  void droppedLogIsGoneAndOthersStay() {
    LogStorage log = start("a");
    LogStorage other = start("b");
    List.of(log, other).forEach(it -> it.appendEntries(entries(1, 4)));
    PagememServiceFactory factory = new PagememServiceFactory(store());
    assertThrows(IllegalStateException.class, () -> factory.dropLog("a"));
    log.shutdown();
    factory.dropLog("a");
    assertEquals(List.of(1L, 0L), bounds(start("a")));
    assertEquals(List.of(1L, 3L), bounds(other));
  }

  @Test
  void foreignDirectoryIsRefused() throws IOException {
    Files.writeString(Files.createDirectory(store()).resolve("notes.txt"), "mine");
    assertNull(Logs.init(Logs.pagemem(store(), false), "a"));
  }

  @Test
  void rocksDbLogIsTakenOverOnce() {
    LogStorage log = formerlyInRocksDb(entries(1, 3000));
    assertEquals(1, Logs.init(log, "a").size());
    assertEquals(List.of(7L, 3000L), bounds(log));
    assertEquals(entries(7, 3000), LongStream.range(7, 3000).mapToObj(log::getEntry).toList());

    log.truncateSuffix(20);
    log.shutdown();
    Logs.init(log, "a");
    assertEquals(List.of(7L, 20L), bounds(log));
  }

  @Test
  void unfinishedTakeoverLeavesNoGroup() {
    LogStorage log = formerlyInRocksDb(entries(1, 2999));
    assertNull(Logs.init(log, "a"));
    assertNull(Logs.init(log, "a"));
    assertEquals(List.of(1L, 0L), bounds(start("a")));
  }

  @ParameterizedTest
  @ValueSource(booleans = {false, true})
  void rocksDbRefusesTheFolderOfAGroupThatIsInTheStore(boolean wasInRocksDb) {
    LogStorage log = wasInRocksDb ? formerlyInRocksDb(entries(1, 3000)) : withFolder(store());
    assertNotNull(Logs.init(log, "a"));
    log.shutdown();
    assertNull(Logs.init(Logs.rocksDb(folder(), false), "a"));
    assertNotNull(Logs.init(log, "a"));
  }

  @Test
  void droppedLogIsNotCopiedAgain() {
    LogStorage log = formerlyInRocksDb(entries(1, 3000));
    Logs.init(log, "a");
    log.shutdown();
    new PagememServiceFactory(store()).dropLog("a");
    assertEquals(List.of(), Logs.init(log, "a"));
    assertEquals(List.of(1L, 0L), bounds(log));
  }

  @Test
  void lostLogIsNotStartedAnewButAMovedOneOpens() throws IOException {
    LogStorage log = withFolder(store());
    Logs.init(log, "a");
    log.appendEntries(entries(1, 4));
    log.shutdown();
    Path moved = Files.move(store(), directory.resolve("moved"));
    assertNull(Logs.init(log, "a"));
    assertNull(Logs.init(log, "a"));
    LogStorage found = withFolder(moved);
    Logs.init(found, "a");
    assertEquals(List.of(1L, 3L), bounds(found));
  }

  /** A crash right after the copy leaves both logs usable. */
  @ParameterizedTest
  @ValueSource(ints = {5, 20})
  void rocksDbLogBesideItsCopyIsRetiredUnlessItIsAhead(int endInRocksDb) {
    LogStorage copy = start("a");
    copy.appendEntries(entries(1, 10));
    copy.shutdown();
    inRocksDb(rocks -> rocks.appendEntries(entries(1, endInRocksDb)));
    boolean isAhead = endInRocksDb > 10;
    assertEquals(isAhead, Logs.init(withFolder(store()), "a") == null);
    assertEquals(isAhead, new LogFolder(folder().toString()).hasRocksDbLog());
  }

  @Test
  void logUriMayBeTheStoreOrLeadNowhere() {
    for (String uri : List.of(store().toString(), "/dev/null/unused")) {
      LogStorage log = new PagememServiceFactory(store()).createLogStorage(uri, Logs.options(true));
      assertNotNull(Logs.init(log, "a"));
      log.shutdown();
    }
    assertFalse(Files.exists(store().resolve("CURRENT")));
  }

  /** The RocksDB log starts at 7, and has a configuration at 3000. */
  private LogStorage formerlyInRocksDb(List<LogEntry> entries) {
    inRocksDb(rocks -> {
      rocks.appendEntries(entries);
      rocks.appendEntry(Logs.configuration(3000, 1, false));
      rocks.truncatePrefix(7);
    });
    return withFolder(store());
  }

  private void inRocksDb(Consumer<LogStorage> write) {
    LogStorage rocks = Logs.rocksDb(folder(), false);
    Logs.init(rocks, "a");
    write.accept(rocks);
    rocks.shutdown();
  }

  private LogStorage withFolder(Path store) {
    LogStorage log =
        new PagememServiceFactory(store).createLogStorage(folder().toString(), Logs.options(true));
    started.add(log);
    return log;
  }

  private Path folder() {
    return directory.resolve("former");
  }

  private List<Path> segments() throws IOException {
    try (Stream<Path> files = Files.list(store())) {
      return files.filter(file -> file.getFileName().toString().matches("log-[0-9a-f]+")).toList();
    }
  }

  private Path store() {
    return directory.resolve("store");
  }

  private LogStorage start(String groupId) {
    LogStorage log = Logs.pagemem(store(), false);
    started.add(log);
    assertEquals(List.of(), Logs.init(log, groupId));
    return log;
  }

  private static List<LogEntry> entries(long from, long to) {
    return LongStream.range(from, to).mapToObj(i -> Logs.data(i, 1, new byte[500])).toList();
  }

  private static List<Long> bounds(LogStorage log) {
    return List.of(log.getFirstLogIndex(), log.getLastLogIndex());
  }
}
