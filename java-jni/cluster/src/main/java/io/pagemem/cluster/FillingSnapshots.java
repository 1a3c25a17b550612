package io.pagemem.cluster;

import com.alipay.sofa.jraft.error.RaftError;
import com.alipay.sofa.jraft.option.NodeOptions;
import com.alipay.sofa.jraft.option.SnapshotCopierOptions;
import com.alipay.sofa.jraft.storage.snapshot.Snapshot;
import com.alipay.sofa.jraft.storage.snapshot.SnapshotCopier;
import com.alipay.sofa.jraft.storage.snapshot.SnapshotReader;
import com.alipay.sofa.jraft.storage.snapshot.local.LocalSnapshotStorage;
import com.alipay.sofa.jraft.util.Utils;
import java.util.concurrent.CompletableFuture;
import java.util.function.BooleanSupplier;
import java.util.function.Supplier;
import org.apache.commons.lang3.StringUtils;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * JRaft's snapshot storage, with a {@link Fill} before it copies a leader's snapshot. Here a
 * failure only makes the leader try again, and JRaft has recorded nothing yet. In the state machine
 * it would stop the replica, with a snapshot on disk that the data does not match.
 *
 * <p>JRaft waits for a new member for as long as it answers heartbeats, and makes no other change
 * meanwhile. So a replica that is not a member yet stops when its fills keep failing.
 */
final class FillingSnapshots extends LocalSnapshotStorage {
  private static final Logger LOG = LoggerFactory.getLogger(FillingSnapshots.class);

  private final String directory;
  private final Fill fill;
  private final BooleanSupplier isMember;

  FillingSnapshots(NodeOptions options, Fill fill, BooleanSupplier isMember) {
    super(options.getSnapshotUri(), null, options.getRaftOptions());
    directory = options.getSnapshotUri();
    this.fill = fill;
    this.isMember = isMember;
  }

  @Override
  public SnapshotCopier startToCopyFrom(String uri, SnapshotCopierOptions options) {
    String leader = StringUtils.substringBetween(uri, Snapshot.REMOTE_SNAPSHOT_URI_SCHEME, "/");
    try {
      CompletableFuture<Void> filled = fill.from(Addresses.parse(String.valueOf(leader)));
      Copier copier = new Copier(uri, filled, () -> super.startToCopyFrom(uri, options));
      copier.start();
      return copier;
    } catch (IllegalArgumentException noAddress) {
      return null;
    }
  }

  private final class Copier extends SnapshotCopier {
    private final Thread thread;
    private final CompletableFuture<Void> filled;
    private volatile boolean isCancelled;
    private volatile SnapshotCopier inner;
    private volatile SnapshotReader reader;

    Copier(String uri, CompletableFuture<Void> filled, Supplier<SnapshotCopier> startInner) {
      this.filled = filled;
      thread = new Thread(() -> copy(uri, startInner), "pagemem-snapshot-copier");
      thread.setDaemon(true);
    }

    @Override
    public void start() {
      thread.start();
    }

    /** JRaft calls this under its locks, so it must not wait. */
    @Override
    public void cancel() {
      isCancelled = true;
      filled.cancel(false);
      if (inner != null) {
        inner.cancel();
      }
    }

    @Override
    public void join() throws InterruptedException {
      thread.join();
    }

    @Override
    public SnapshotReader getReader() {
      return reader;
    }

    @Override
    public void close() {
      cancel();
      Threads.await(this::join);
    }

    private void copy(String uri, Supplier<SnapshotCopier> startInner) {
      try {
        filled.join();
        inner = startInner.get();
        if (inner == null || isCancelled) {
          throw Rejection.retry("the snapshot was not copied");
        }
        inner.join();
        reader = inner.getReader();
        if (!inner.isOk()) {
          setError(inner.getCode(), "%s", inner.getErrorMsg());
        }
      } catch (RuntimeException | InterruptedException failure) {
        LOG.warn("Cannot fill {} from {}: {}", directory, uri, failure.toString());
        boolean stops = !isCancelled && fill.keepsFailing() && !isMember.getAsBoolean();
        setError(stops ? RaftError.EIO : RaftError.EAGAIN, "%s", failure);
      } finally {
        Utils.closeQuietly(inner);
      }
    }
  }
}
