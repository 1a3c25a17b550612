package io.pagemem.jraft;

import com.alipay.sofa.jraft.entity.codec.v2.LogEntryV2CodecFactory;
import com.alipay.sofa.jraft.option.LogStorageOptions;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import java.nio.file.Path;

/**
 * A store that stays open, for an application that opens each log before it starts the group. It
 * thus learns that a log is lost or damaged, and why. A node whose log fails to open in JRaft's
 * hands never finishes its shutdown.
 */
public final class GroupLogs implements AutoCloseable {
  private final Path directory;
  private final SharedLog store;
  private boolean isClosed;

  /**
   * Opens the store, which is created if it is missing.
   *
   * @throws io.pagemem.PagememException if it is damaged, or another process has it
   */
  public GroupLogs(Path directory) {
    this.directory = directory;
    store = SharedLog.hold(directory, true);
  }

  /** Tells whether the group has a log, which may be empty. */
  public boolean has(String groupId) {
    return store.has(groupId);
  }

  /** Gives a group that is not running an empty log, unless it has one. */
  public void create(String groupId) {
    SharedLog.open(directory, groupId, true, empty -> {}).close();
  }

  /**
   * Opens a log for a service factory to return, with JRaft's default codec. Its {@code init}
   * cannot fail. Shut it down after the node, since a node that has failed to start may not.
   *
   * @throws IllegalStateException if the group is running
   * @throws io.pagemem.PagememException if an entry that a start needs is damaged
   */
  public LogStorage open(String groupId, RaftOptions raftOptions) {
    LogStorageOptions options = new LogStorageOptions();
    options.setGroupId(groupId);
    options.setLogEntryCodecFactory(LogEntryV2CodecFactory.getInstance());
    PagememLogStorage log = new PagememLogStorage(directory, null, raftOptions);
    log.open(options);
    return log;
  }

  /** The store closes once its logs are shut down too. */
  @Override
  public synchronized void close() {
    if (!isClosed) {
      isClosed = true;
      store.release();
    }
  }
}
