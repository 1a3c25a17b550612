package io.pagemem.jraft;

import static java.nio.charset.StandardCharsets.UTF_8;

import io.pagemem.RaftBatch;
import io.pagemem.RaftLog;
import io.pagemem.WalMode;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import java.util.UUID;
import java.util.function.Consumer;

/** A Raft log store that is open for as long as it is held. It numbers JRaft's group ids. */
final class SharedLog {
  /** The metadata key of a group's id. A group without one is left from an unfinished copy. */
  private static final long ID_KEY = 0;

  /** The metadata key of a group's first index. */
  static final long FIRST_INDEX_KEY = 1;

  /** The metadata key of the store's random id. It is in a group of its own. */
  private static final long STORE_ID_KEY = 2;

  /** The open stores, by their real paths. Its lock guards their fields too. */
  private static final Map<Path, SharedLog> OPEN = new HashMap<>();

  private final Path directory;
  private final RaftLog log;
  private final boolean syncsEachWrite;
  private final Map<String, Long> numbers = new HashMap<>();
  private final Set<String> running = new HashSet<>();
  private String storeId;
  private long lastNumber;
  private int holds;

  private SharedLog(Path directory, boolean sync) {
    this.directory = directory;
    syncsEachWrite = sync;
    log = RaftLog.builder(directory).walMode(sync ? WalMode.FSYNC : WalMode.LOG_ONLY).open();
    try {
      for (long number : log.groups()) {
        byte[] id = log.metadata(number, ID_KEY);
        byte[] ownId = log.metadata(number, STORE_ID_KEY);
        if (id != null) {
          numbers.put(new String(id, UTF_8), number);
        } else if (ownId != null) {
          storeId = new String(ownId, UTF_8);
        } else {
          log.write(new RaftBatch().dropGroup(number));
        }
        lastNumber = number;
      }
    } catch (RuntimeException failure) {
      log.close();
      throw failure;
    }
  }

  /** Keeps the store open until {@link #release}. Each running group has such a hold. */
  static SharedLog hold(Path directory, boolean sync) {
    synchronized (OPEN) {
      SharedLog store = OPEN.computeIfAbsent(realPath(directory), at -> new SharedLog(at, sync));
      store.holds++;
      return store;
    }
  }

  void release() {
    synchronized (OPEN) {
      if (--holds == 0) {
        OPEN.remove(directory);
        log.close();
      }
    }
  }

  boolean has(String id) {
    synchronized (OPEN) {
      return numbers.containsKey(id);
    }
  }

  /** Opens a group. One that is new is first given to {@code fill}, and exists only after that. */
  static Group open(Path directory, String id, boolean sync, Consumer<Group> fill) {
    Group group;
    boolean isNew;
    synchronized (OPEN) {
      SharedLog store = hold(directory, sync);
      if (!store.running.add(id)) {
        store.release();
        throw new IllegalStateException("group " + id + " is running already in " + directory);
      }
      isNew = !store.has(id);
      group = store.new Group(id, isNew ? ++store.lastNumber : store.numbers.get(id), sync);
    }
    try {
      if (isNew) {
        fill.accept(group);
        group.register();
      }
      return group;
    } catch (RuntimeException failure) {
      group.close();
      throw failure;
    }
  }

  static void drop(Path directory, String id) {
    try (Group group = open(directory, id, true, empty -> {})) {
      group.drop();
    }
  }

  private static Path realPath(Path directory) {
    try {
      // The store creates a missing directory itself, and syncs those above it.
      if (Files.notExists(directory)) {
        RaftLog.builder(directory).open().close();
      }
      return directory.toRealPath();
    } catch (IOException failure) {
      throw new UncheckedIOException("cannot reach " + directory, failure);
    }
  }

  /** One group's share of the store. */
  final class Group implements AutoCloseable {
    final long number;
    private final String id;
    private final boolean sync;

    private Group(String id, long number, boolean sync) {
      this.id = id;
      this.number = number;
      this.sync = sync;
    }

    RaftLog log() {
      return log;
    }

    /** Returns the id that tells this store from any other, even one in the same directory. */
    String storeId() {
      synchronized (OPEN) {
        if (storeId == null) {
          byte[] random = UUID.randomUUID().toString().getBytes(UTF_8);
          log.write(new RaftBatch().setMetadata(++lastNumber, STORE_ID_KEY, random));
          storeId = new String(random, UTF_8);
        }
        return storeId;
      }
    }

    /** Writes at least as durably as this group asks, whatever the store's first group did. */
    void write(RaftBatch batch) {
      log.write(batch);
      if (sync && !syncsEachWrite) {
        log.sync();
      }
    }

    private void register() {
      write(new RaftBatch().setMetadata(number, ID_KEY, id.getBytes(UTF_8)));
      synchronized (OPEN) {
        numbers.put(id, number);
      }
    }

    private void drop() {
      write(new RaftBatch().dropGroup(number));
      synchronized (OPEN) {
        numbers.remove(id);
      }
    }

    @Override
    public void close() {
      synchronized (OPEN) {
        running.remove(id);
        release();
      }
    }
  }
}
