package io.pagemem.cluster;

import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.util.Endpoint;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** The replicas that a node runs. Changes take its lock, and look-ups take none. */
final class Replicas implements AutoCloseable {
  private static final Logger LOG = LoggerFactory.getLogger(Replicas.class);

  private final Replica.Host host;
  private final Map<Integer, Replica> running = new ConcurrentHashMap<>();
  private volatile ClusterMetadata metadata;
  private boolean isClosed;

  Replicas(Replica.Host host) {
    this.host = host;
    metadata = host.store().metadata();
  }

  /** Null until the node has joined a cluster. */
  ClusterMetadata metadata() {
    return metadata;
  }

  synchronized void join(ClusterMetadata found) {
    host.store().join(found);
    metadata = found;
  }

  /** Starts those of the directory that are not running. */
  synchronized void startAll() {
    host.store().replicas().forEach(this::start);
  }

  Replica get(int group) {
    Replica replica = running.get(group);
    if (replica == null) {
      throw Rejection.retry("it has no replica of group " + group);
    }
    return replica;
  }

  boolean has(int group, PeerId id) {
    return id.equals(host.store().replicas().get(group));
  }

  synchronized PeerId host(int group) {
    if (running.containsKey(group) && get(group).hasFailed()) {
      running.remove(group).close();
    }
    start(group, host.store().create(group));
    return get(group).id;
  }

  synchronized void drop(int group, List<Endpoint> redirects) {
    Replica replica = running.remove(group);
    if (replica != null) {
      replica.close();
    }
    host.store().delete(group, redirects);
  }

  /** It throws nothing, since that would end its timer, and the logs would grow for ever. */
  void snapshot() {
    running.forEach((group, replica) -> {
      try {
        replica.snapshot();
      } catch (RuntimeException failure) {
        LOG.error("Cannot start a snapshot of group {}", group, failure);
      }
    });
  }

  Description describe() {
    return new Description(host.store().founderId, metadata, host.config().nodes,
        host.store().redirects(), running.values().stream().map(Replica::describe).toList());
  }

  @Override
  public synchronized void close() {
    isClosed = true;
    running.values().forEach(Replica::close);
    running.clear();
  }

  private void start(int group, PeerId id) {
    if (!isClosed && !running.containsKey(group)) {
      running.put(group, new Replica(host, metadata, group, id));
    }
  }
}
