package io.pagemem;

/**
 * How far a copy of a partition has come. Copies at one position have had the same changes.
 *
 * @param counter the number of its updates. Expiry, eviction and a get's renewal are none
 * @param history tells apart copies that came to one counter by different updates
 */
public record Position(long counter, long history) {
  /** That of a partition that has never changed. */
  public static final Position START = new Position(0, 0);

  /** That of a copy which has part of a whole partition. A supplier answers it with all. */
  public static final Position NONE = new Position(0, -1);
}
