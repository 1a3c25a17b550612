package io.pagemem;

import java.lang.ref.Reference;
import java.util.ArrayList;
import java.util.List;

/** The native calls behind {@link Metric}, which as a record can have none of its own. */
final class Metrics {
  private Metrics() {}

  static List<Metric> all() {
    NativeLibrary.load();
    List<Metric> all = new ArrayList<>();
    Metric next = describe(Metric.class, 0);
    while (next != null) {
      all.add(next);
      next = describe(Metric.class, all.size());
    }
    return List.copyOf(all);
  }

  /** {@code names} is null, or has a name for each region, each ending with a NUL. */
  static String textOf(List<Region> regions, byte[] names) {
    NativeLibrary.load();
    regions.forEach(Region::checkOpen);
    try {
      return Text.of(prometheusText(regions.stream().mapToLong(it -> it.handle).toArray(), names));
    } finally {
      Reference.reachabilityFence(regions);
    }
  }

  private static native Metric describe(Class<Metric> type, int index);

  private static native byte[] prometheusText(long[] regions, byte[] names);
}
