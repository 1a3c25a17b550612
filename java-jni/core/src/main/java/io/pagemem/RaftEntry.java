package io.pagemem;

import java.util.Arrays;
import java.util.Objects;

/**
 * An entry of a Raft group. Entries are equal if their payloads have the same bytes.
 *
 * @param index its index in its group
 * @param isConfiguration whether it was written as a configuration entry
 * @param payload a copy of its bytes, which is the caller's own
 */
public record RaftEntry(long index, boolean isConfiguration, byte[] payload) {
  @Override
  public boolean equals(Object other) {
    return other instanceof RaftEntry entry
        && index == entry.index
        && isConfiguration == entry.isConfiguration
        && Arrays.equals(payload, entry.payload);
  }

  @Override
  public int hashCode() {
    return Objects.hash(index, isConfiguration, Arrays.hashCode(payload));
  }
}
