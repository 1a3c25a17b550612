package io.pagemem;

/**
 * How far a region has come in the log of one group. Zero means that it has no entry of it.
 *
 * @param group the number that the host has given the group
 * @param applied the index that the last batch carried. The host goes on with the entry after it
 * @param durable the index that the last checkpoint holds. The host may truncate its log through it
 */
public record Progress(long group, long applied, long durable) {
  static final int FIELDS = 3;

  static Progress of(long[] numbers, int item) {
    int at = item * FIELDS;
    return new Progress(numbers[at], numbers[at + 1], numbers[at + 2]);
  }
}
