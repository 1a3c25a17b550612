package io.pagemem;

import java.io.ByteArrayOutputStream;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;

/**
 * What {@link Region#metric} and {@link Cache#metric} can be asked for.
 *
 * @param name such as {@code pages_used}; it ends with the unit, if there is one
 * @param help what it means, in a sentence
 * @param isCounter whether it starts at zero when the region opens, and only grows
 * @param isOfCaches whether each cache has it too
 */
public record Metric(String name, String help, boolean isCounter, boolean isOfCaches) {
  /** Returns every metric. */
  public static List<Metric> all() {
    return Metrics.all();
  }

  /** Returns every metric of a region and of its caches, in the text format of Prometheus. */
  public static String prometheusText(Region region) {
    return Metrics.textOf(List.of(region), null);
  }

  /** Returns the same for several regions, each under the value of its label {@code region}. */
  public static String prometheusText(Map<String, Region> regions) {
    Map<String, Region> sorted = new TreeMap<>(regions);
    ByteArrayOutputStream names = new ByteArrayOutputStream();
    sorted.keySet().forEach(name -> names.writeBytes(Text.forC(name)));
    return Metrics.textOf(List.copyOf(sorted.values()), names.toByteArray());
  }
}
