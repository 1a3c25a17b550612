package io.pagemem;

/**
 * One partition of a cache, for any number of threads at once. Another region may have a copy of
 * it, and either can bring the other up to date with a stream of bytes.
 *
 * <pre>{@code
 * try (Supply supply = ahead.supply(behind.status().position());
 *     Demand demand = behind.demand()) {
 *   supply.transferTo(demand);
 *   demand.finish();
 * }
 * }</pre>
 */
public final class Partition {
  private final Cache cache;
  private final int number;

  Partition(Cache cache, int number) {
    this.cache = cache;
    this.number = number;
  }

  /** Returns its number in its cache. */
  public int number() {
    return number;
  }

  /** Returns its state, position and number of entries. It waits for no write. */
  public Status status() {
    long[] fields = status(cache.openHandle(), number);
    State state = fields[0] == 0 ? State.OWNING : State.FILLING;
    return new Status(state, new Position(fields[1], fields[2]), fields[3]);
  }

  /** Opens a cursor over its entries. */
  public Cursor scan() {
    return scan(KeyRange.all());
  }

  /** Like {@link Cache#scan(KeyRange)}, over its entries alone. */
  public Cursor scan(KeyRange<byte[]> range) {
    Chunks.Opener open =
        keys -> openRange(cache.openHandle(), number, keys.lower, keys.upper, keys.flags);
    return new Cursor(new Chunks.OfRange(range, open, () -> 1), cache::checkOpen);
  }

  /**
   * Removes its entries, as one update, and makes it owning. In a cache with indexes and several
   * partitions the entries go one by one, and it is marked as being filled until all are gone.
   */
  public void clear() {
    Writes.toAllKeys(cache, writes -> writes.clearPartition(cache.openHandle(), number));
  }

  /**
   * Returns a hash of its keys, values and times to live, which is equal in copies with equal
   * entries. It reads them all, and may see part of the writes made meanwhile.
   */
  public long digest() {
    return digest(cache.openHandle(), number);
  }

  /**
   * Opens a stream that takes a copy {@code from} its position to the one that this partition has
   * now. Writes go on, and the stream has none of the later ones.
   */
  public Supply supply(Position from) {
    return new Supply(
        cache, openSupply(cache.openHandle(), number, from.counter(), from.history()));
  }

  /** Gets ready to apply a stream. Nothing changes until its header has been written. */
  public Demand demand() {
    return new Demand(cache, openDemand(cache.openHandle(), number));
  }

  @Override
  public String toString() {
    return "partition " + number + " of " + cache;
  }

  private native long[] status(long handle, int partition);

  private native long digest(long handle, int partition);

  private native long openRange(long handle, int partition, byte[] lower, byte[] upper, int flags);

  private native long openSupply(long handle, int partition, long counter, long history);

  private native long openDemand(long handle, int partition);

  /** Whether a copy of a partition is complete. */
  public enum State {
    /** It has all the entries of its position. */
    OWNING,
    /**
     * A stream has begun to fill it, and has not finished. Reads and writes of it throw {@link
     * PagememException.BeingFilled}, and so do the cache's count and scans.
     */
    FILLING
  }

  /**
   * A copy of a partition at one moment. Writes that are under way may be included.
   *
   * @param state whether it is complete
   * @param position what it tells a supplier
   * @param entries the number of its entries
   */
  public record Status(State state, Position position, long entries) {}
}
