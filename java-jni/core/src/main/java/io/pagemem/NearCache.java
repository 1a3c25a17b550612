package io.pagemem;

import com.github.benmanes.caffeine.cache.Caffeine;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.Arrays;
import java.util.Map;
import java.util.function.Function;

/**
 * Decoded values on the heap, each with the {@link Stamps stamp} that it was read after. No other
 * class names Caffeine, so the jar works without it.
 *
 * @param <V> the type of the values
 */
final class NearCache<V> {
  private final Cache cache;
  private final Function<byte[], V> decode;
  private final Map<Key, Known<V>> known;

  NearCache(Cache cache, Function<byte[], V> decode, long maxEntries) {
    this.cache = cache;
    this.decode = decode;
    // Callers do the evicting, so the bound holds without a thread.
    known =
        Caffeine.newBuilder()
            .maximumSize(maxEntries)
            .executor(Runnable::run)
            .<Key, Known<V>>build()
            .asMap();
    cache.stamps.watch();
  }

  V get(byte[] bytes) {
    cache.region.checkOpen();
    Key key = new Key(bytes, Stamps.hash(ByteBuffer.wrap(bytes)));
    Known<V> entry = known.get(key);
    // Only the region knows its time, and its get renews the entry. The stamp is read last, to show
    // that what the get found is no newer entry.
    boolean isCurrent =
        entry != null
            && (!entry.expires || cache.contains(bytes))
            && entry.stamp == cache.stamps.read(key.hash);
    return isCurrent ? entry.value : load(key);
  }

  private V load(Key key) {
    long stamp = cache.stamps.read(key.hash);
    V value = decode.apply(cache.get(key.bytes));
    Duration ttl = value != null && Stamps.isQuiet(stamp) ? cache.ttl(key.bytes) : null;
    if (ttl == null) {
      known.remove(key);
    } else {
      Key copy = new Key(key.bytes.clone(), key.hash);
      known.put(copy, new Known<>(value, stamp, !ttl.equals(Cache.NEVER)));
    }
    return value;
  }

  private record Known<V>(V value, long stamp, boolean expires) {}

  /** It is comparable, so that keys which were chosen to collide are still found quickly. */
  private record Key(byte[] bytes, int hash) implements Comparable<Key> {
    @Override
    public boolean equals(Object other) {
      return other instanceof Key key && Arrays.equals(bytes, key.bytes);
    }

    @Override
    public int hashCode() {
      return hash;
    }

    @Override
    public int compareTo(Key other) {
      return Arrays.compare(bytes, other.bytes);
    }
  }
}
