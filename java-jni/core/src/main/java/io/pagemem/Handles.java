package io.pagemem;

import java.lang.ref.Cleaner;
import java.util.function.LongConsumer;

/**
 * Frees the native handles of abandoned objects.
 *
 * <p>Nothing in use is freed, for two reasons. What comes from a region refers to it. And a
 * native method that uses a handle is an instance method of the handle's owner, which JNI keeps
 * reachable until it returns.
 *
 * <p>Nor does safety rest on any flag in Java: the library checks every handle, and makes a close
 * wait for the calls under way.
 */
final class Handles {
  private static final Cleaner CLEANER = Cleaner.create();

  private Handles() {}

  /** Runs {@code free} once: when the result is cleaned, or else when the owner is unreachable. */
  static Cleaner.Cleanable own(Object owner, long handle, LongConsumer free) {
    return CLEANER.register(owner, () -> free.accept(handle));
  }
}
