package io.pagemem.cluster;

import com.alipay.remoting.ExtendedNettyChannelHandler;
import com.alipay.remoting.config.BoltServerOption;
import com.alipay.sofa.jraft.NodeManager;
import com.alipay.sofa.jraft.rpc.RaftRpcServerFactory;
import com.alipay.sofa.jraft.rpc.RpcServer;
import com.alipay.sofa.jraft.rpc.impl.BoltRpcServer;
import com.alipay.sofa.jraft.util.Endpoint;
import com.alipay.sofa.jraft.util.RpcFactoryHelper;
import io.netty.channel.ChannelHandler;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.List;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.TimeUnit;
import org.apache.commons.lang3.exception.ExceptionUtils;

/**
 * A running node of a replicated cache. Its port is neither authenticated nor encrypted, and
 * belongs on a private network.
 */
public final class ClusterNode implements AutoCloseable {
  /** Beside one for each group, since JRaft holds a thread while a replica is being filled. */
  private static final int SPARE_THREADS = 256;

  /** How to stop what has been started, the latest first. */
  private final Deque<Runnable> stops = new ArrayDeque<>();

  private ClusterNode() {}

  /**
   * Opens the node's directory and its port. It then finds its cluster in the background.
   *
   * @throws IllegalArgumentException if a setting is bad, or the directory is another node's
   * @throws IllegalStateException if the port is taken, or a replica's file is lost or damaged
   * @throws io.pagemem.PagememException if the directory is in use or damaged
   */
  public static ClusterNode start(NodeConfig config) {
    ClusterNode node = new ClusterNode();
    try {
      node.open(config);
      return node;
    } catch (RuntimeException failure) {
      node.close();
      throw failure;
    }
  }

  /** Hands its groups to other leaders, and takes a last checkpoint. It stays their member. */
  @Override
  public synchronized void close() {
    Runnable stop = stops.poll();
    if (stop != null) {
      try {
        stop.run();
      } finally {
        close();
      }
    }
  }

  private void open(NodeConfig config) {
    Transport transport = new Transport();
    stops.push(transport::close);
    NodeStore store = new NodeStore(config);
    stops.push(store::close);
    ScheduledExecutorService checkpointer = stopped(Threads.single("checkpoints"));
    ExecutorService workers =
        stopped(Threads.upTo(ClusterMetadata.MAX_GROUPS + SPARE_THREADS, "requests"));

    Replicas replicas = new Replicas(new Replica.Host(config, store, transport, checkpointer));
    RpcServer server = listen(config.address, new Requests(replicas, workers), workers);
    stops.push(server::shutdown);
    NodeManager.getInstance().addAddress(config.address);
    stops.push(() -> NodeManager.getInstance().removeAddress(config.address));
    // The joiner is interrupted only after the replicas have closed, and so never as it starts one.
    ExecutorService joiner = stopped(Threads.single("joiner"));
    stops.push(replicas::close);
    replicas.startAll();

    long intervalMs = config.snapshotIntervalMs;
    stopped(Threads.single("snapshots"))
        .scheduleWithFixedDelay(replicas::snapshot, intervalMs, intervalMs, TimeUnit.MILLISECONDS);
    joiner.execute(new Joiner(config, replicas));
  }

  private <T extends ExecutorService> T stopped(T pool) {
    stops.push(() -> Threads.stop(pool));
    return pool;
  }

  /** JRaft's own factory would listen on every address of the machine. */
  private static RpcServer listen(Endpoint address, Requests requests, ExecutorService workers) {
    RpcFactoryHelper.rpcFactory().ensurePipeline();
    var bolt = new com.alipay.remoting.rpc.RpcServer(address.getIp(), address.getPort(), true);
    bolt.option(BoltServerOption.EXTENDED_NETTY_CHANNEL_HANDLER, new ExtendedNettyChannelHandler() {
      @Override
      public List<ChannelHandler> frontChannelHandlers() {
        return List.of(new FrameLimit());
      }

      @Override
      public List<ChannelHandler> backChannelHandlers() {
        return List.of();
      }
    });
    RpcServer server = new BoltRpcServer(bolt);
    RaftRpcServerFactory.addRaftRequestProcessors(server, workers, workers, workers);
    server.registerProcessor(requests);
    try {
      server.init(null);
    } catch (IllegalStateException failure) {
      throw new IllegalStateException(
          "cannot listen on " + address + ": " + ExceptionUtils.getRootCauseMessage(failure));
    }
    return server;
  }
}
