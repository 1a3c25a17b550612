package io.pagemem.jraft;

import com.alipay.sofa.jraft.conf.Configuration;
import com.alipay.sofa.jraft.conf.ConfigurationEntry;
import com.alipay.sofa.jraft.entity.EnumOutter.EntryType;
import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.entity.codec.LogEntryDecoder;
import com.alipay.sofa.jraft.entity.codec.LogEntryEncoder;
import com.alipay.sofa.jraft.option.LogStorageOptions;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import io.pagemem.PagememException;
import io.pagemem.RaftBatch;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.List;
import java.util.Objects;
import java.util.function.LongConsumer;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * One group's log in a shared store. It answers as JRaft's {@code RocksDBLogStorage} does, which
 * JRaft relies on where that differs from the interface's description:
 *
 * <ol>
 *   <li>An empty log has the last index 0, wherever its first index is.
 *   <li>The first index is 1 until it is fixed, by a prefix truncation or by being asked for while
 *       there are entries.
 *   <li>An append sets its index and leaves the others, so there may be gaps.
 *   <li>A failure is logged, and answered with false, zero or null.
 * </ol>
 *
 * <p>It differs in that a reset leaves no entry. After a restart JRaft would take such an entry for
 * a leader's, and its elections could hang.
 */
final class PagememLogStorage implements LogStorage {
  private static final Logger LOG = LoggerFactory.getLogger(PagememLogStorage.class);
  private static final long NOT_FIXED = -1;

  /** A batch that has held more than this gives its memory back. */
  private static final int KEPT_BATCH_BYTES = 1 << 20;

  private final Path directory;
  private final RaftOptions raftOptions;

  /** Null if the group has none, or it is in the store's directory. */
  private final LogFolder folder;

  /** Read by {@link #open}, for {@link #init} to hand over. */
  private List<ConfigurationEntry> configurations = List.of();

  private String groupId;
  private LogEntryEncoder encoder;
  private LogEntryDecoder decoder;
  private RaftBatch batch = RaftBatch.direct();
  private long batchBytes;
  private volatile long firstIndex;

  /** Null unless the storage is running. Reads take no lock. */
  private volatile SharedLog.Group group;

  PagememLogStorage(Path directory, String uriOrNull, RaftOptions raftOptions) {
    this.directory = directory;
    this.raftOptions = raftOptions;
    LogFolder named = uriOrNull == null ? null : new LogFolder(uriOrNull);
    Path store = directory.toAbsolutePath().normalize();
    folder = named == null || named.path.startsWith(store) ? null : named;
  }

  @Override
  public synchronized boolean init(LogStorageOptions options) {
    Objects.requireNonNull(options.getGroupId(), "a shared log needs a group id");
    try {
      if (group == null) {
        open(options);
      }
    } catch (RuntimeException failure) {
      LOG.error("Cannot open the log of group {} in {}", groupId, directory, failure);
      return false;
    }
    configurations.forEach(options.getConfigurationManager()::add);
    configurations = List.of();
    return true;
  }

  /** The part of {@link #init} that can fail. It throws the cause. */
  synchronized void open(LogStorageOptions options) {
    groupId = options.getGroupId();
    encoder = options.getLogEntryCodecFactory().encoder();
    decoder = options.getLogEntryCodecFactory().decoder();
    try {
      group = SharedLog.open(directory, groupId, raftOptions.isSync(), fresh -> {
        group = fresh;
        try {
          firstIndex = NOT_FIXED;
          fillNewLog(options);
        } finally {
          group = null;
        }
      });
      byte[] first = group.log().metadata(group.number, SharedLog.FIRST_INDEX_KEY);
      firstIndex = first == null ? NOT_FIXED : ByteBuffer.wrap(first).getLong();
      configurations = Arrays.stream(group.log().configurations(group.number))
          .mapToObj(index -> configurationOf(read(index))).toList();
      // JRaft gives a last entry that it cannot read the term 0, and then hangs in an election.
      LogEntry last = read(getLastLogIndex());
      if (folder != null && !folder.isMarked(groupId, group.storeId())) {
        markFolder(options);
      }
      if (last != null && isLeftByReset(last) && !reset(last.getId().getIndex())) {
        throw new IllegalStateException("cannot remove the entry that a reset has left");
      }
    } catch (RuntimeException failure) {
      shutdown();
      throw failure;
    }
  }

  private void fillNewLog(LogStorageOptions options) {
    if (folder == null) {
      return;
    }
    if (folder.namesAnotherStore(groupId, group.storeId())) {
      throw new IllegalStateException("the log of group " + groupId + " is lost: " + folder.path
          + " shows that it was in another store than the one now in " + directory
          + ". Name or restore that store, or remove the folder to start with an empty log");
    }
    if (folder.hasRocksDbLog()) {
      RocksImport.copy(folder.path.toString(), options, this);
    }
  }

  private void markFolder(LogStorageOptions options) {
    boolean hasRocksDbLog = folder.hasRocksDbLog();
    if (hasRocksDbLog) {
      RocksImport.requireStale(folder.path.toString(), options, this);
    }
    // The copy and the store's id must be durable before the marker is.
    group.log().sync();
    try {
      folder.mark(groupId, group.storeId());
    } catch (UncheckedIOException failure) {
      if (hasRocksDbLog) {
        throw failure;
      }
      // JRaft demands a logUri, so an application may have given one that leads nowhere.
      LOG.warn("A loss of the log of group {} could not be noticed", groupId, failure);
    }
  }

  /** The reset of RocksDB's storage leaves a no-op of term 0, and a copied log may have it. */
  private boolean isLeftByReset(LogEntry last) {
    return last.getType() == EntryType.ENTRY_TYPE_NO_OP
        && last.getId().getTerm() == 0
        && last.getId().getIndex() == group.log().bounds(group.number).first();
  }

  @Override
  public synchronized void shutdown() {
    SharedLog.Group last = group;
    group = null;
    if (last != null) {
      last.close();
    }
  }

  @Override
  public synchronized long getFirstLogIndex() {
    if (firstIndex != NOT_FIXED) {
      return firstIndex;
    }
    var bounds = running().log().bounds(group.number);
    if (!bounds.isEmpty()) {
      truncatePrefix(bounds.first());
    }
    return bounds.first();
  }

  @Override
  public long getLastLogIndex() {
    SharedLog.Group open = running();
    return open.log().bounds(open.number).last();
  }

  @Override
  public LogEntry getEntry(long index) {
    try {
      return index < Math.max(firstIndex, 0) ? null : read(index);
    } catch (PagememException | IllegalStateException failure) {
      LOG.error("Cannot read entry {} of group {}", index, groupId, failure);
      return null;
    }
  }

  @Override
  @Deprecated
  public long getTerm(long index) {
    LogEntry entry = getEntry(index);
    return entry == null ? 0 : entry.getId().getTerm();
  }

  @Override
  public boolean appendEntry(LogEntry entry) {
    return write("append to", number -> add(number, entry));
  }

  @Override
  public int appendEntries(List<LogEntry> entries) {
    if (entries == null || entries.isEmpty()) {
      return 0;
    }
    boolean isWritten = write("append to", number -> entries.forEach(it -> add(number, it)));
    return isWritten ? entries.size() : 0;
  }

  @Override
  public synchronized boolean truncatePrefix(long firstIndexKept) {
    return startAt(
        firstIndexKept, "truncate", number -> batch.truncatePrefix(number, firstIndexKept));
  }

  @Override
  public boolean truncateSuffix(long lastIndexKept) {
    return write("truncate", number -> batch.truncateSuffix(number, lastIndexKept + 1));
  }

  @Override
  public synchronized boolean reset(long nextLogIndex) {
    if (nextLogIndex <= 0) {
      throw new IllegalArgumentException("a log cannot be reset to index " + nextLogIndex);
    }
    return startAt(nextLogIndex, "reset", number -> batch.reset(number, nextLogIndex));
  }

  /** Fixes the first index, in one batch with what {@code remove} adds. */
  private boolean startAt(long index, String verb, LongConsumer remove) {
    byte[] first = ByteBuffer.allocate(Long.BYTES).putLong(index).array();
    boolean isWritten = write(verb, number -> {
      remove.accept(number);
      batch.setMetadata(number, SharedLog.FIRST_INDEX_KEY, first);
    });
    if (isWritten) {
      firstIndex = index;
    }
    return isWritten;
  }

  /** Writes what {@code fill} adds to the batch for the group's number. */
  private synchronized boolean write(String verb, LongConsumer fill) {
    try {
      fill.accept(running().number);
      group.write(batch);
      return true;
    } catch (PagememException | IllegalArgumentException | IllegalStateException failure) {
      LOG.error("Cannot {} the log of group {}", verb, groupId, failure);
      return false;
    } finally {
      batch = batchBytes > KEPT_BATCH_BYTES ? RaftBatch.direct() : batch.clear();
      batchBytes = 0;
    }
  }

  private void add(long number, LogEntry entry) {
    byte[] payload = encoder.encode(entry);
    batchBytes += payload.length;
    if (entry.getType() == EntryType.ENTRY_TYPE_CONFIGURATION) {
      batch.putConfiguration(number, entry.getId().getIndex(), payload);
    } else {
      batch.put(number, entry.getId().getIndex(), payload);
    }
  }

  private LogEntry read(long index) {
    SharedLog.Group open = running();
    byte[] payload = open.log().get(open.number, index);
    LogEntry entry = payload == null ? null : decoder.decode(payload);
    if (payload != null && entry == null) {
      throw new IllegalStateException("the codec cannot decode entry " + index);
    }
    return entry;
  }

  private SharedLog.Group running() {
    SharedLog.Group open = group;
    if (open == null) {
      throw new IllegalStateException("the log storage is not running");
    }
    return open;
  }

  private static ConfigurationEntry configurationOf(LogEntry entry) {
    Configuration old = entry.getOldPeers() == null
        ? new Configuration()
        : new Configuration(entry.getOldPeers(), entry.getOldLearners());
    return new ConfigurationEntry(
        entry.getId(), new Configuration(entry.getPeers(), entry.getLearners()), old);
  }
}
