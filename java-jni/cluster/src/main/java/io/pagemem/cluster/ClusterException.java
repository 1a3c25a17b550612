package io.pagemem.cluster;

/** The cluster refused a call, or did not answer it in time. The message has the last cause. */
public class ClusterException extends RuntimeException {
  private static final long serialVersionUID = 1;

  ClusterException(String message) {
    super(message);
  }

  /** Keeps the thread's interrupt for its owner. */
  static ClusterException interrupted() {
    Thread.currentThread().interrupt();
    return new ClusterException("the thread was interrupted");
  }

  /** A write was sent and not answered. It takes effect once or never, and perhaps later. */
  public static final class UnknownOutcome extends ClusterException {
    private static final long serialVersionUID = 1;

    UnknownOutcome(String cause) {
      super("the write may or may not take effect: " + cause);
    }
  }
}
