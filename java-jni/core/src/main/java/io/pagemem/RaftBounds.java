package io.pagemem;

/**
 * How far a Raft group's entries reach.
 *
 * @param first the lowest index that has an entry, or 1 if there is none
 * @param last the highest index that has an entry, or 0 if there is none
 * @param floor the index of the last reset or of the highest prefix truncation since, or else 0
 */
public record RaftBounds(long first, long last, long floor) {
  /** Tells whether the group has no entry. */
  public boolean isEmpty() {
    return first == 1 && last == 0;
  }
}
