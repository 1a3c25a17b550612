package io.pagemem;

import java.nio.charset.StandardCharsets;

/** The statuses of pagemem.h, and the one place that turns them into exceptions. */
final class Status {
  static final int END = 2;
  static final int INVALID_ARGUMENT = 4;
  static final int INVALID_HANDLE = 5;
  static final int REGION_FULL = 6;
  static final int DIRECTORY_IN_USE = 7;
  static final int DISK_FULL = 8;
  static final int IO_ERROR = 9;
  static final int CORRUPTED = 10;
  static final int OUT_OF_MEMORY = 11;
  static final int INTERNAL_ERROR = 12;
  static final int LOCK_TIMEOUT = 13;
  static final int DEADLOCK = 14;
  static final int UNIQUE_VIOLATION = 15;
  static final int START_AGAIN = 16;
  static final int BEING_FILLED = 17;

  private Status() {}

  /** The shim calls this by name. */
  static RuntimeException exception(int status, byte[] utf8) {
    String message = new String(utf8, StandardCharsets.UTF_8);
    return switch (status) {
      case INVALID_ARGUMENT -> new IllegalArgumentException(message);
      case INVALID_HANDLE -> new IllegalStateException(message);
      case REGION_FULL -> new PagememException.RegionFull(message);
      case DIRECTORY_IN_USE -> new PagememException.DirectoryInUse(message);
      case DISK_FULL -> new PagememException.DiskFull(message);
      case IO_ERROR -> new PagememException.IoError(message);
      case CORRUPTED -> new PagememException.Corrupted(message);
      case OUT_OF_MEMORY -> new PagememException.OutOfMemory(message);
      case INTERNAL_ERROR -> new PagememException.Internal(message);
      case LOCK_TIMEOUT -> new PagememException.LockTimeout(message);
      case DEADLOCK -> new PagememException.Deadlock(message);
      case UNIQUE_VIOLATION -> new PagememException.UniqueViolation(message);
      case START_AGAIN -> new PagememException.StartAgain(message);
      case BEING_FILLED -> new PagememException.BeingFilled(message);
      default -> new PagememException(status, message);
    };
  }
}
