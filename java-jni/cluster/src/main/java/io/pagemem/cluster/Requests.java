package io.pagemem.cluster;

import com.alipay.sofa.jraft.rpc.RpcContext;
import com.alipay.sofa.jraft.rpc.RpcProcessor;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.Executor;
import java.util.concurrent.Semaphore;

/** Answers each {@link Op}. The network's thread hands gets and writes straight to JRaft. */
final class Requests implements RpcProcessor<Packet> {
  /** The most that the requests under way at a node may hold, without their replies. */
  private static final int PENDING_BYTES = 64 << 20;

  private static final int OVERHEAD_BYTES = 512;

  private final Replicas replicas;
  private final Executor workers;
  private final Semaphore room = new Semaphore(PENDING_BYTES);

  Requests(Replicas replicas, Executor workers) {
    this.replicas = replicas;
    this.workers = workers;
  }

  @Override
  public String interest() {
    return Packet.NAME;
  }

  @Override
  public Executor executor() {
    return Runnable::run;
  }

  @Override
  public void handleRequest(RpcContext context, Packet request) {
    int cost = request.bytes().length + OVERHEAD_BYTES;
    if (!room.tryAcquire(cost)) {
      context.sendResponse(new Packet(Rejection.retry("it is overloaded").reply().toArray()));
      return;
    }
    CompletableFuture.completedFuture(new Decoder(request.bytes()))
        .thenCompose(this::answer)
        .exceptionally(failure -> rejectionOf(failure).reply())
        .thenAccept(reply -> {
          room.release(cost);
          context.sendResponse(new Packet(reply.toArray()));
        });
  }

  private CompletableFuture<Encoder> answer(Decoder in) {
    int version = in.int32("the version", Integer.MAX_VALUE);
    if (version != Op.VERSION) {
      throw Rejection.refused("it speaks version " + Op.VERSION + ", and not " + version);
    }
    Op op = in.choice(Op.class);
    long cluster = in.int64();
    if (op == Op.DESCRIBE) {
      return CompletableFuture.supplyAsync(replicas::describe, workers)
          .thenApply(description -> description.encode(Rejection.ok()));
    }
    ClusterMetadata metadata = replicas.metadata();
    if (metadata == null || metadata.id() != cluster) {
      throw Rejection.retry("it has not joined this cluster");
    }
    int group = in.int32("the group", metadata.groups() - 1);
    return switch (op) {
      case GET -> get(group, in.bytes(ClusterClient.MAX_KEY_BYTES));
      case WRITE -> write(group, Write.decode(in));
      case INDEX -> index(replicas.get(group));
      case MEMBERS -> members(replicas.get(group));
      default -> CompletableFuture.supplyAsync(() -> work(op, group, in), workers);
    };
  }

  private CompletableFuture<Encoder> get(int group, byte[] key) {
    checkInGroup(group, key);
    Replica replica = replicas.get(group);
    return replica.whenCurrent()
        .thenApply(now -> Rejection.ok().bytesOrNull(replica.store.get(key)));
  }

  private CompletableFuture<Encoder> write(int group, Write write) {
    checkInGroup(group, write.key());
    return replicas.get(group).write(write);
  }

  private static CompletableFuture<Encoder> index(Replica replica) {
    replica.checkLeads();
    return CompletableFuture.completedFuture(Rejection.ok().int64(replica.store.applied()));
  }

  private CompletableFuture<Encoder> members(Replica replica) {
    Encoder reply = Rejection.ok();
    return replica.whenCurrent()
        .thenApplyAsync(now -> reply.list(replica.members(), reply::text), workers);
  }

  /** The ops that may block. */
  private Encoder work(Op op, int group, Decoder in) {
    Encoder reply = Rejection.ok();
    switch (op) {
      case CHANGE -> membership(group).change(in.peer(), in.flag());
      case HAND_OVER -> membership(group).handOver(in.peer());
      case HOST -> reply.text(replicas.host(group));
      case DROP -> replicas.drop(group, in.list(in::address));
      case DIGEST -> reply.int64(replicas.get(group).store.digest());
      case OPEN_FILL -> reply = replicas.get(group).openFill(in.address(), in.int64());
      case READ_FILL -> reply.bytes(replicas.get(group).supplies
          .read(in.address(), in.int64(), in.int32("the part", ClusterMetadata.MAX_PARTITIONS)));
      default -> throw new IllegalStateException(op + " does not block");
    }
    return reply;
  }

  private Membership membership(int group) {
    Replica replica = replicas.get(group);
    replica.checkLeads();
    return replica.membership;
  }

  private void checkInGroup(int group, byte[] key) {
    if (replicas.metadata().groupOf(key) != group) {
      throw Rejection.refused("the key does not belong to group " + group);
    }
  }

  private static Rejection rejectionOf(Throwable failure) {
    Throwable cause = failure instanceof CompletionException ? failure.getCause() : failure;
    if (cause instanceof Rejection rejection) {
      return rejection;
    }
    return cause instanceof IllegalArgumentException
        ? Rejection.refused(String.valueOf(cause.getMessage()))
        : Rejection.retry(cause.toString());
  }
}
