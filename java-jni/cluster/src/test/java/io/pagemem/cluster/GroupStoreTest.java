package io.pagemem.cluster;

import static io.pagemem.cluster.Fixtures.bytes;
import static io.pagemem.cluster.Fixtures.text;
import static io.pagemem.cluster.Write.Outcome.CHANGED;
import static io.pagemem.cluster.Write.Outcome.FORGOTTEN;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.alipay.sofa.jraft.util.Endpoint;
import io.pagemem.Demand;
import io.pagemem.Partition;
import io.pagemem.Region;
import io.pagemem.WalMode;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.UUID;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

class GroupStoreTest {
  private static final int WINDOW = 100;

  @TempDir Path directory;
  private Region region;
  private GroupStore store;

  @BeforeEach
  void open() {
    region = Region.builder().path(directory).walMode(WalMode.NONE).maxSize(64 << 20).open();
    store = group(1);
  }

  @AfterEach
  void close() {
    region.close();
  }

  @Test
  void onlyAFollowersFirstFillSinceASnapshotHoldsTheLog() {
    Endpoint follower = Addresses.parse("7001");
    int parts;
    try (GroupStore.Streams streams = store.supply()) {
      parts = streams.parts().size();
    }
    try (Supplies supplies = new Supplies(store)) {
      for (int round = 0; round < 2; round++) {
        supplies.open(follower, new Encoder());
        assertFalse(supplies.admitSnapshot());
        long id = new Decoder(supplies.open(follower, new Encoder()).toArray()).int64();
        for (int part = 0; part < parts; part++) {
          byte[] piece;
          do {
            piece = supplies.read(follower, id, part);
          } while (piece.length > 0);
        }
        supplies.open(follower, new Encoder());
        assertTrue(supplies.admitSnapshot());
      }
    }
  }

  @Test
  void whatIsReplayedAfterARestartIsSkipped() {
    store.apply(1, put(1, 1, "key", "old"));
    store.apply(2, put(2, 1, "key", "new"));
    reopen();
    assertNull(store.apply(1, put(1, 1, "key", "old")));
    assertNull(store.apply(2, put(2, 1, "key", "new")));
    assertEquals("new", get(store, "key"));
    assertEquals(CHANGED, store.apply(3, put(3, 1, "key", "next")));
  }

  @Test
  void aRepeatedWriteGetsItsFirstAnswerAndChangesNothing() {
    Write swap = new Write(new UUID(0, 1), 1, 0, bytes("key"), true, null, bytes("first"));
    assertEquals(CHANGED, store.apply(1, swap));
    store.apply(2, put(2, 1, "key", "second"));
    reopen();
    assertEquals(CHANGED, store.apply(3, swap));
    assertEquals("second", get(store, "key"));
  }

  @Test
  void aWriteThatItsSessionHasOvertakenIsLeftOut() {
    store.apply(1, put(1, 2, "key", "later"));
    assertEquals(FORGOTTEN, store.apply(2, put(1, 1, "key", "earlier")));
    assertEquals("later", get(store, "key"));
  }

  @Test
  void aSessionIsForgottenOnlyOnceItsWritesAreTooOldToApply() {
    store.apply(1, put(1, 1, "key", "first"));
    store.apply(WINDOW, put(2, 1, "key", "second"));
    store.forgetOldSessions();
    assertEquals(CHANGED, store.apply(WINDOW + 1, put(1, 1, "key", "first")));
    store.advanceTo(WINDOW + 2);
    store.forgetOldSessions();
    assertEquals(1, region.cache("group-1/0/sessions").count());
    assertEquals(FORGOTTEN, store.apply(WINDOW + 3, put(1, 1, "key", "first")));
    assertEquals("second", get(store, "key"));
  }

  @Test
  void aSnapshotWritesOnlyWhatHasChanged() throws IOException {
    for (int index = 1; index <= 2000; index++) {
      store.apply(index, new Write(new UUID(0, 1), index, index - 1, bytes("key " + index), false,
          null, new byte[2000]));
    }
    reopen();
    long before = bytesWritten();
    store.apply(2001, new Write(new UUID(0, 2), 1, 2000, bytes("key 7"), false, null, bytes("x")));
    store.makeDurable(2001);
    assertEquals(2001, region.progress(1).durable());
    long written = bytesWritten() - before;
    assertTrue(written < 2000 * 2000 / 10, written + " bytes were written");
  }

  @Test
  void aFillBringsTheEntriesAndSessionsOfOneIndex() {
    GroupStore follower = group(2);
    follower.apply(1, put(9, 1, "removed since", "x"));
    store.apply(4, put(1, 1, "key", "first"));
    store.apply(5, put(2, 1, "key", "second"));
    long digest = store.digest();
    assertNotEquals(digest, follower.digest());
    try (GroupStore.Streams streams = store.supply()) {
      store.apply(6, put(3, 1, "key", "too late"));
      follower.replace(streams.index(), parts -> copy(streams, parts));
    }
    assertEquals(5, region.progress(2).durable());
    assertEquals(List.of("group-2/1/entries", "group-2/1/sessions"), cachesOf(2));

    reopen();
    follower = group(2);
    assertEquals(digest, follower.digest());
    assertEquals(CHANGED, follower.apply(6, put(1, 1, "key", "first")));
    assertEquals("second", get(follower, "key"));
    assertNull(get(follower, "removed since"));
  }

  @Test
  void aFillThatFailsOrComesTooLateLeavesTheStateAsItWas() {
    GroupStore follower = group(2);
    follower.apply(3, put(9, 1, "key", "own"));
    store.apply(2, put(1, 1, "key", "filled"));
    try (GroupStore.Streams first = store.supply(); GroupStore.Streams second = store.supply()) {
      assertThrows(Rejection.class, () -> follower.replace(4, parts -> {
        copy(first, parts);
        throw Rejection.retry("the leader is gone");
      }));
      assertEquals(List.of("group-2/0/entries", "group-2/0/sessions"), cachesOf(2));
      follower.replace(2, parts -> copy(second, parts));
    }
    assertEquals("own", get(follower, "key"));
    assertEquals(3, follower.applied());
  }

  @Test
  void erasingAGroupLeavesTheOthers() {
    store.apply(1, put(1, 1, "key", "gone"));
    group(11).apply(1, put(1, 1, "key", "kept"));
    GroupStore.erase(region, 1);
    assertEquals(0, group(1).applied());
    assertNull(get(group(1), "key"));
    assertEquals("kept", get(group(11), "key"));
  }

  private void reopen() {
    close();
    open();
  }

  private GroupStore group(int number) {
    return new GroupStore(region, number, 2, WINDOW);
  }

  private List<String> cachesOf(int group) {
    return region.cacheNames().stream().filter(it -> it.startsWith("group-" + group)).toList();
  }

  private static long bytesWritten() throws IOException {
    return Files.readAllLines(Path.of("/proc/self/io")).stream()
        .filter(line -> line.startsWith("wchar:"))
        .mapToLong(line -> Long.parseLong(line.split(" ")[1])).findFirst().orElseThrow();
  }

  private static void copy(GroupStore.Streams streams, List<Partition> parts) {
    for (int part = 0; part < parts.size(); part++) {
      try (Demand demand = parts.get(part).demand()) {
        streams.parts().get(part).transferTo(demand);
        demand.finish();
      } catch (IOException impossible) {
        throw new UncheckedIOException(impossible);
      }
    }
  }

  private static Write put(int session, long sequence, String key, String value) {
    return new Write(new UUID(0, session), sequence, 0, bytes(key), false, null, bytes(value));
  }

  private static String get(GroupStore from, String key) {
    return text(from.get(bytes(key)));
  }
}
