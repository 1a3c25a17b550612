package io.pagemem;

/**
 * A failure of the store, with a subclass for each status. A caller's mistakes are not among them:
 * a bad argument is an {@link IllegalArgumentException}, and a use after close is an {@link
 * IllegalStateException}.
 */
public class PagememException extends RuntimeException {
  private static final long serialVersionUID = 1;

  private final int status;

  PagememException(int status, String message) {
    super(message);
    this.status = status;
  }

  /** Returns the number that the failure has in pagemem.h. */
  public int status() {
    return status;
  }

  /** A region in memory is full, and can evict nothing. Reading and removing still work. */
  public static final class RegionFull extends PagememException {
    private static final long serialVersionUID = 1;

    RegionFull(String message) {
      super(Status.REGION_FULL, message);
    }
  }

  /** Another region has the directory open, in this process or in another. */
  public static final class DirectoryInUse extends PagememException {
    private static final long serialVersionUID = 1;

    DirectoryInUse(String message) {
      super(Status.DIRECTORY_IN_USE, message);
    }
  }

  /** The disk has no room. The write changed nothing. */
  public static final class DiskFull extends PagememException {
    private static final long serialVersionUID = 1;

    DiskFull(String message) {
      super(Status.DISK_FULL, message);
    }
  }

  /** The disk failed. Only reopening the region shows whether a write took effect. */
  public static final class IoError extends PagememException {
    private static final long serialVersionUID = 1;

    IoError(String message) {
      super(Status.IO_ERROR, message);
    }
  }

  /** Stored data is damaged. The message says where. */
  public static final class Corrupted extends PagememException {
    private static final long serialVersionUID = 1;

    Corrupted(String message) {
      super(Status.CORRUPTED, message);
    }
  }

  /** The system refused a thread, or memory outside the Java heap. */
  public static final class OutOfMemory extends PagememException {
    private static final long serialVersionUID = 1;

    OutOfMemory(String message) {
      super(Status.OUT_OF_MEMORY, message);
    }
  }

  /** A bug in pagemem. The region that it struck refuses writes until it is reopened. */
  public static final class Internal extends PagememException {
    private static final long serialVersionUID = 1;

    Internal(String message) {
      super(Status.INTERNAL_ERROR, message);
    }
  }

  /** A key stayed locked for longer than the call could wait. */
  public static final class LockTimeout extends PagememException {
    private static final long serialVersionUID = 1;

    LockTimeout(String message) {
      super(Status.LOCK_TIMEOUT, message);
    }
  }

  /** Transactions were waiting for each other's keys. This one has lost its locks and writes. */
  public static final class Deadlock extends PagememException {
    private static final long serialVersionUID = 1;

    Deadlock(String message) {
      super(Status.DEADLOCK, message);
    }
  }

  /** Two entries would be equal in a unique index. The write changed nothing. */
  public static final class UniqueViolation extends PagememException {
    private static final long serialVersionUID = 1;

    UniqueViolation(String message) {
      super(Status.UNIQUE_VIOLATION, message);
    }
  }

  /** A stream of a partition cannot go on. Ask the demander for its position, and open another. */
  public static final class StartAgain extends PagememException {
    private static final long serialVersionUID = 1;

    StartAgain(String message) {
      super(Status.START_AGAIN, message);
    }
  }

  /** The partition is being filled from a stream. The call changed nothing. */
  public static final class BeingFilled extends PagememException {
    private static final long serialVersionUID = 1;

    BeingFilled(String message) {
      super(Status.BEING_FILLED, message);
    }
  }
}
