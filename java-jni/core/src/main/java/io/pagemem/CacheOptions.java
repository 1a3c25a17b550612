package io.pagemem;

import java.time.Duration;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Objects;

/**
 * The settings of a cache, which it keeps from when it is created. Immutable: each method returns
 * changed options. They are checked by {@link Region#cache(String, CacheOptions)}.
 */
public final class CacheOptions {
  private static final CacheOptions DEFAULTS = new CacheOptions(Map.of());

  private final Map<String, String> options;

  private CacheOptions(Map<String, String> options) {
    this.options = options;
  }

  /** Returns options that set nothing. */
  public static CacheOptions defaults() {
    return DEFAULTS;
  }

  /** Sets how the keys are arranged. */
  public CacheOptions order(Order order) {
    return option("order", order.name());
  }

  /** Sets how many parts the keys are spread over, each with its own tree and file. */
  public CacheOptions partitions(int count) {
    return option("partitions", Integer.toString(count));
  }

  /** Sets the entries' TTL, for writes that name none. */
  public CacheOptions ttl(Duration time) {
    return option("ttl", Text.of(time));
  }

  /** Sets what an entry's TTL is counted from. */
  public CacheOptions ttlFrom(TtlFrom from) {
    return option("ttl_from", from.name());
  }

  /** Makes the values {@link Row}s with these columns: {@code "name string, age int32 null"}. */
  public CacheOptions schema(String columns) {
    return option("schema", columns);
  }

  /** Sets any option by the name and text that it has in C. */
  public CacheOptions option(String name, String value) {
    Map<String, String> changed = new LinkedHashMap<>(options);
    changed.put(Objects.requireNonNull(name, "name"), Objects.requireNonNull(value, "value"));
    return new CacheOptions(changed);
  }

  byte[] forC() {
    return Text.forC(options);
  }

  @Override
  public String toString() {
    return options.toString();
  }
}
