package io.pagemem.jraft;

import com.alipay.sofa.jraft.conf.ConfigurationEntry;
import com.alipay.sofa.jraft.conf.ConfigurationManager;
import com.alipay.sofa.jraft.entity.EnumOutter.EntryType;
import com.alipay.sofa.jraft.entity.LogEntry;
import com.alipay.sofa.jraft.entity.LogId;
import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.entity.codec.v2.LogEntryV2CodecFactory;
import com.alipay.sofa.jraft.option.LogStorageOptions;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import com.alipay.sofa.jraft.storage.impl.RocksDBLogStorage;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;

/** Storages and entries for the tests and the benchmark. */
final class Logs {
  private Logs() {}

  static LogStorage pagemem(Path directory, boolean sync) {
    return new PagememServiceFactory(directory).createLogStorage(null, options(sync));
  }

  static LogStorage rocksDb(Path directory, boolean sync) {
    return new RocksDBLogStorage(directory.toString(), options(sync));
  }

  static RaftOptions options(boolean sync) {
    RaftOptions options = new RaftOptions();
    options.setSync(sync);
    options.setOpenStatistics(false);
    return options;
  }

  /** Returns what the storage hands to the configuration manager, or null if it does not start. */
  static List<String> init(LogStorage storage, String groupId) {
    List<String> configurations = new ArrayList<>();
    LogStorageOptions options = new LogStorageOptions();
    options.setGroupId(groupId);
    options.setLogEntryCodecFactory(LogEntryV2CodecFactory.getInstance());
    options.setConfigurationManager(new ConfigurationManager() {
      @Override
      public boolean add(ConfigurationEntry entry) {
        return configurations.add(entry.toString());
      }
    });
    return storage.init(options) ? configurations : null;
  }

  static LogEntry data(long index, long term, byte[] data) {
    LogEntry entry = new LogEntry(EntryType.ENTRY_TYPE_DATA);
    entry.setId(new LogId(index, term));
    entry.setData(ByteBuffer.wrap(data));
    return entry;
  }

  static LogEntry configuration(long index, long term, boolean isJoint) {
    LogEntry entry = new LogEntry(EntryType.ENTRY_TYPE_CONFIGURATION);
    entry.setId(new LogId(index, term));
    entry.setPeers(List.of(peer(index), peer(index + 1)));
    entry.setLearners(List.of(peer(index + 2)));
    if (isJoint) {
      entry.setOldPeers(List.of(peer(index + 3)));
      entry.setOldLearners(List.of(peer(index + 4)));
    }
    return entry;
  }

  private static PeerId peer(long number) {
    return new PeerId("127.0.0.1", 1 + (int) (number % 60_000));
  }
}
