package io.pagemem.jraft;

import com.alipay.sofa.jraft.conf.ConfigurationManager;
import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.option.LogStorageOptions;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import com.alipay.sofa.jraft.storage.impl.RocksDBLogStorage;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;

/** Takes over the log that a group had in RocksDB. A node that lost it would break its promises. */
final class RocksImport {
  private static final int BATCH_BYTES = 1 << 20;
  private static final int ENTRY_OVERHEAD_BYTES = 64;

  private RocksImport() {}

  /** Copies the RocksDB log at {@code uri}, if there is one, and leaves it in place. */
  static void copy(String uri, LogStorageOptions options, LogStorage target) {
    if (uri == null || !Files.exists(Path.of(uri, "CURRENT"))) {
      return;
    }
    LogStorageOptions own = new LogStorageOptions();
    own.setGroupId(options.getGroupId());
    own.setLogEntryCodecFactory(options.getLogEntryCodecFactory());
    own.setConfigurationManager(new ConfigurationManager());
    LogStorage source = new RocksDBLogStorage(uri, new RaftOptions());
    require(source.init(own), "it does not open", uri);
    try {
      copyEntries(source, target, uri);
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
      throw new IllegalStateException("cannot copy the RocksDB log in " + uri + ": " + cause);
    }
  }
}
