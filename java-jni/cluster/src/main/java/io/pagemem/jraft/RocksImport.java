package io.pagemem.jraft;

import com.alipay.sofa.jraft.conf.ConfigurationManager;
import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.option.LogStorageOptions;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import com.alipay.sofa.jraft.storage.impl.RocksDBLogStorage;
import java.util.ArrayList;
import java.util.List;
import java.util.function.Consumer;

/** Takes over the log that a group had in RocksDB. A node that lost it would break its promises. */
final class RocksImport {
  private static final int BATCH_BYTES = 1 << 20;
  private static final int ENTRY_OVERHEAD_BYTES = 64;

  private RocksImport() {}

  /** Copies a RocksDB log to an empty log. */
  static void copy(String uri, LogStorageOptions options, LogStorage target) {
    withSource(uri, options, source -> copyEntries(source, target, uri));
  }

  /** Refuses a RocksDB log that is more up to date than its copy, as it has been used since. */
  static void requireStale(String uri, LogStorageOptions options, LogStorage copy) {
    withSource(uri, options, source -> {
      LogEntry theirs = source.getEntry(source.getLastLogIndex());
      LogEntry ours = copy.getEntry(copy.getLastLogIndex());
      boolean isAhead = theirs != null && (ours == null
          ? theirs.getId().getIndex() >= copy.getFirstLogIndex()
          : theirs.getId().compareTo(ours.getId()) > 0);
      require(!isAhead, "it is ahead of the group's log in the store. Call dropLog to copy it "
          + "again, or remove the folder to go on without it", uri);
    });
  }

  private static void withSource(String uri, LogStorageOptions options, Consumer<LogStorage> use) {
    LogStorageOptions own = new LogStorageOptions();
    own.setGroupId(options.getGroupId());
    own.setLogEntryCodecFactory(options.getLogEntryCodecFactory());
    own.setConfigurationManager(new ConfigurationManager());
    LogStorage source = new RocksDBLogStorage(uri, new RaftOptions());
    require(source.init(own), "it does not open", uri);
    try {
      use.accept(source);
    } finally {
      source.shutdown();
    }
  }

  private static void copyEntries(LogStorage source, LogStorage target, String uri) {
    long first = source.getFirstLogIndex();
    long last = source.getLastLogIndex();
    require(target.truncatePrefix(first), "a write failed", uri);
    List<LogEntry> entries = new ArrayList<>();
    long bytes = 0;
    for (long index = first; index <= last; index++) {
      LogEntry entry = source.getEntry(index);
      require(entry != null, "an entry is missing", uri);
      entries.add(entry);
      bytes += ENTRY_OVERHEAD_BYTES + (entry.getData() == null ? 0 : entry.getData().remaining());
      if (bytes >= BATCH_BYTES || index == last) {
        require(target.appendEntries(entries) == entries.size(), "a write failed", uri);
        entries.clear();
        bytes = 0;
      }
    }
  }

  private static void require(boolean holds, String cause, String uri) {
    if (!holds) {
      throw new IllegalStateException("cannot take over the RocksDB log in " + uri + ": " + cause);
    }
  }
}
