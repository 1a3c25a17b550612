package io.pagemem.jraft;

import com.alipay.sofa.jraft.core.DefaultJRaftServiceFactory;
import com.alipay.sofa.jraft.option.RaftOptions;
import com.alipay.sofa.jraft.storage.LogStorage;
import java.nio.file.Path;
import java.util.Objects;

/**
 * Makes JRaft keep its log in pagemem's Raft log store, and changes nothing else.
 *
 * <pre>{@code
 * nodeOptions.setServiceFactory(new PagememServiceFactory(Path.of("raft-log")));
 * }</pre>
 *
 * <p>All groups of a process that name one directory share one store, whichever factory they use.
 * The store opens with its first group, and closes with its last.
 */
public class PagememServiceFactory extends DefaultJRaftServiceFactory {
  private final Path directory;

  /** Names the store's directory, which is created if it is missing. */
  public PagememServiceFactory(Path directory) {
    this.directory = Objects.requireNonNull(directory, "directory");
  }

  /**
   * If the group is new to the store, and {@code uri} has a RocksDB log, that log is copied. In any
   * case {@code uri} gets a marker, which keeps RocksDB from opening a stale or empty log there. If
   * the store is later lost, the marker makes the storage's {@code init} fail.
   */
  @Override
  public LogStorage createLogStorage(String uri, RaftOptions raftOptions) {
    return new PagememLogStorage(directory, uri, raftOptions);
  }

  /**
   * Removes a group's log from the store for good. The group then starts with an empty log.
   *
   * @throws IllegalStateException if the group is running
   */
  public void dropLog(String groupId) {
    SharedLog.drop(directory, groupId);
  }
}
