package io.pagemem.cluster;

import com.alipay.sofa.jraft.error.RemotingException;
import com.alipay.sofa.jraft.option.CliOptions;
import com.alipay.sofa.jraft.rpc.RpcClient;
import com.alipay.sofa.jraft.rpc.impl.cli.CliClientServiceImpl;
import com.alipay.sofa.jraft.util.Endpoint;
import java.util.ArrayList;
import java.util.Collection;
import java.util.HashSet;
import java.util.List;
import java.util.Objects;
import java.util.Properties;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutorService;
import org.apache.commons.lang3.exception.ExceptionUtils;

/** Connections to any nodes, for any number of threads. Each call is one attempt. */
class Transport implements AutoCloseable {
  /** How long a node may take over a request that needs little work. */
  static final int ATTEMPT_MS = 2000;

  /** How long it may take to connect, or to name a leader. */
  static final int PROBE_MS = 500;

  /** Bolt fails every call on a connection that has more than this to send, heartbeats too. */
  static final int BUFFER_BYTES = 8 << 20;

  static {
    // JRaft reads these once, and its defaults are less than one value.
    Properties system = System.getProperties();
    system.putIfAbsent("bolt.channel_write_buf_high_water_mark", Integer.toString(BUFFER_BYTES));
    system.putIfAbsent("bolt.channel_write_buf_low_water_mark", Integer.toString(BUFFER_BYTES / 2));
  }

  final CliClientServiceImpl jraft = new CliClientServiceImpl();
  private final RpcClient rpc;
  private final ExecutorService discoverers = Threads.upTo(Integer.MAX_VALUE, "discovery");
  private volatile boolean isClosed;

  Transport() {
    CliOptions options = new CliOptions();
    options.setTimeoutMs(ATTEMPT_MS);
    options.setRpcConnectTimeoutMs(PROBE_MS);
    options.setRpcProcessorThreadPoolSize(6);
    options.setEnableBoltReconnect(false);
    jraft.init(options);
    rpc = jraft.getRpcClient();
  }

  /** Returns the results, or throws a {@link Rejection} that names the node. */
  Decoder call(Endpoint node, Encoder request, long timeoutMs) {
    checkOpen();
    try {
      Packet reply = (Packet) rpc.invokeSync(node, new Packet(request.toArray()), timeoutMs);
      Decoder in = new Decoder(reply.bytes());
      Rejection.Code code = in.choice(Rejection.Code.class);
      if (code != Rejection.Code.OK) {
        throw new Rejection(code, node + ": " + in.text());
      }
      return in;
    } catch (RemotingException failure) {
      throw Rejection.retry(node + ": " + ExceptionUtils.getRootCauseMessage(failure));
    } catch (ClassCastException | NoClassDefFoundError foreign) {
      // The second is Bolt looking for Hessian, which pom.xml leaves out.
      throw Rejection.retry(node + " does not answer as a node does");
    } catch (InterruptedException interrupt) {
      throw ClusterException.interrupted();
    }
  }

  /** Asks the seeds, and every node that an answer names. Those that do not answer are left out. */
  List<Description> discover(Collection<Endpoint> seeds) {
    checkOpen();
    List<Description> all = new ArrayList<>();
    Set<Endpoint> asked = new HashSet<>();
    List<Endpoint> next = seeds.stream().filter(asked::add).toList();
    while (!next.isEmpty()) {
      List<CompletableFuture<Description>> calls = next.stream()
          .map(node -> CompletableFuture.supplyAsync(() -> describe(node), discoverers))
          .toList();
      List<Description> answers = calls.stream()
          .map(call -> call.exceptionally(silence -> null).join())
          .filter(Objects::nonNull)
          .toList();
      all.addAll(answers);
      next = answers.stream().flatMap(Description::acquaintances).filter(asked::add).toList();
    }
    return all;
  }

  Description describe(Endpoint node) {
    return Description.decode(call(node, Op.DESCRIBE.request(0, 0), ATTEMPT_MS));
  }

  void checkOpen() {
    if (isClosed) {
      throw new IllegalStateException("the client is closed");
    }
  }

  @Override
  public void close() {
    isClosed = true;
    discoverers.shutdown();
    jraft.shutdown();
  }
}
