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
    if (entry == null || !isCurrent(entry, key)) {
      return load(key);
    }
    if (!entry.mayVanish) {
      return entry.value;
    }
    // Expiry and eviction change no stamp, so the region is asked. That is also a use of the entry.
    if (!cache.contains(bytes)) {
      known.remove(key);
      return null;
    }
    // The stamp is read again, to show that the region has found no newer entry.
    return isCurrent(entry, key) ? entry.value : load(key);
  }

  private boolean isCurrent(Known<V> entry, Key key) {
    return entry.stamp == cache.stamps.read(key.hash);
  }

  private V load(Key key) {
    long stamp = cache.stamps.read(key.hash);
    V value = decode.apply(cache.get(key.bytes));
    Duration ttl = value != null && Stamps.isStable(stamp) ? cache.ttl(key.bytes) : null;
    if (ttl == null) {
      known.remove(key);
    } else {
      Key copy = new Key(key.bytes.clone(), key.hash);
      known.put(copy, new Known<>(value, stamp, cache.region.evicts || !ttl.equals(Cache.NEVER)));
    }
    return value;
  }

  private record Known<V>(V value, long stamp, boolean mayVanish) {}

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
