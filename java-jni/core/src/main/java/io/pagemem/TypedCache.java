package io.pagemem;

import static io.pagemem.Cache.CACHE_TTL;
import static java.util.Objects.requireNonNull;

import java.time.Duration;
import java.util.AbstractMap;
import java.util.ArrayList;
import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.ConcurrentMap;
import java.util.function.BiFunction;
import java.util.function.Consumer;
import java.util.function.Function;
import java.util.function.Predicate;
import java.util.function.UnaryOperator;
import java.util.stream.Stream;

/**
 * A cache seen through codecs, as a concurrent map. It holds no null, and a null argument throws
 * {@link NullPointerException}, except as the default of {@code getOrDefault}. What it returns are
 * copies, unless it has a {@linkplain #withNearCache near cache}. Its iterators and streams behave
 * as a {@link Cursor} does, hold only Java memory, and need no close.
 *
 * <p>Each method on one key is atomic against every other writer, through whatever view, batch or
 * transaction.
 *
 * <p>{@code put} and {@code set} give an entry the cache's TTL. {@code replace}, {@code compute},
 * {@code merge} and their like keep its deadline, unless the cache's {@link TtlFrom} renews it. A
 * method that takes a TTL gives that to the value that it stores.
 *
 * <p>The function given to {@code compute}, {@code merge} and their like runs with no lock held, so
 * it may use the map. It runs again if the entry changes meanwhile.
 *
 * @param <K> the type of the keys
 * @param <V> the type of the values
 */
public final class TypedCache<K, V> extends AbstractMap<K, V> implements ConcurrentMap<K, V> {
  private final Cache cache;
  private final Codec<K> keys;
  private final Codec<V> values;

  /** Null if there is none. */
  private final NearCache<V> near;

  TypedCache(Cache cache, Codec<K> keys, Codec<V> values, NearCache<V> near) {
    this.cache = cache;
    this.keys = requireNonNull(keys, "keys");
    this.values = requireNonNull(values, "values");
    this.near = near;
  }

  /**
   * Returns a view that keeps up to {@code maxEntries} decoded values on the heap, for {@code get},
   * {@code getMany} and {@code computeIfAbsent}. It never returns one that was overwritten,
   * removed, expired or evicted. Callers share these values, and must not change them.
   *
   * @throws UnsupportedOperationException if Caffeine, an optional dependency, is missing
   */
  public TypedCache<K, V> withNearCache(long maxEntries) {
    cache.checkOpen();
    if (maxEntries < 0) {
      throw new IllegalArgumentException("a near cache cannot hold " + maxEntries + " entries");
    }
    try {
      NearCache<V> layer = new NearCache<>(cache, this::decodeValue, maxEntries);
      return new TypedCache<>(cache, keys, values, layer);
    } catch (NoClassDefFoundError | IllegalAccessError missing) {
      throw new UnsupportedOperationException(
          "a near cache needs com.github.ben-manes.caffeine:caffeine, version 3. Put it beside "
              + "pagemem: on the class path, or as a required module on the module path",
          missing);
    }
  }

  /** Returns the cache that this is a view of. */
  public Cache cache() {
    return cache;
  }

  @Override
  public int size() {
    return (int) Math.min(cache.count(), Integer.MAX_VALUE);
  }

  @Override
  public boolean containsKey(Object key) {
    byte[] bytes = encodeQuery(key);
    return bytes != null && cache.contains(bytes);
  }

  @Override
  public boolean containsValue(Object value) {
    return cache.scan().stream().map(io.pagemem.Entry::value).anyMatch(holding(value));
  }

  @Override
  public V get(Object key) {
    byte[] bytes = encodeQuery(key);
    if (bytes == null) {
      return null;
    }
    return near != null ? near.get(bytes) : decodeValue(cache.get(bytes));
  }

  /** Returns the entries that exist for these keys, in their order, faster than one by one. */
  public Map<K, V> getMany(Collection<? extends K> wanted) {
    List<K> asked = new ArrayList<>();
    List<byte[]> encoded = new ArrayList<>();
    for (K key : wanted) {
      byte[] bytes = encodeQuery(key);
      if (bytes != null) {
        asked.add(key);
        encoded.add(bytes);
      }
    }
    List<byte[]> stored = near != null ? null : cache.getMany(encoded);
    Map<K, V> found = new LinkedHashMap<>();
    for (int i = 0; i < asked.size(); i++) {
      V value = near != null ? near.get(encoded.get(i)) : decodeValue(stored.get(i));
      if (value != null) {
        found.put(asked.get(i), value);
      }
    }
    return found;
  }

  /** Returns the entries in a range of keys. */
  public Stream<Map.Entry<K, V>> scan(KeyRange<K> range) {
    return cache.scan(range.encode(keys)).stream()
        .map(entry -> Map.entry(decodeKey(entry.key()), decodeValue(entry.value())));
  }

  /** Removes the entries in a range of keys, as {@link Cache#removeRange} does. */
  public long removeRange(KeyRange<K> range) {
    return cache.removeRange(range.encode(keys));
  }

  /** A put that is faster because it does not read the earlier value. */
  public void set(K key, V value) {
    cache.put(encodeKey(key), encodeValue(value));
  }

  /** Like {@link #set(Object, Object)}, for an entry that expires after {@code ttl}. */
  public void set(K key, V value, Duration ttl) {
    cache.put(encodeKey(key), encodeValue(value), ttl);
  }

  /** Like {@link Cache#ttl}. */
  public Duration ttl(K key) {
    byte[] bytes = encodeQuery(key);
    return bytes == null ? null : cache.ttl(bytes);
  }

  /** Like {@link Cache#setTtl}. */
  public boolean setTtl(K key, Duration ttl) {
    requireNonNull(ttl, "ttl");
    byte[] bytes = encodeQuery(key);
    return bytes != null && cache.setTtl(bytes, ttl);
  }

  /** Like {@link Cache#removeTtl}. */
  public boolean removeTtl(K key) {
    return setTtl(key, Cache.NEVER);
  }

  /** Like {@link #listen(long, Consumer)}, with a queue of 1 MiB. */
  public Listener listen(Consumer<Event<K, V>> function) {
    return listen(0, function);
  }

  /** Like {@link Cache#listen(long, Consumer)}, through the codecs. */
  public Listener listen(long queueBytes, Consumer<Event<K, V>> function) {
    requireNonNull(function, "function");
    return cache.listen(
        queueBytes,
        event ->
            function.accept(
                new Event<>(event.cause(), decodeKey(event.key()), decodeValue(event.value()))));
  }

  @Override
  public V put(K key, V value) {
    return decodeValue(cache.getAndPut(encodeKey(key), encodeValue(value)));
  }

  /** Like {@link #put(Object, Object)}, for a value that expires after {@code ttl}. */
  public V put(K key, V value, Duration ttl) {
    return decodeValue(cache.getAndPut(encodeKey(key), encodeValue(value), ttl));
  }

  @Override
  public void putAll(Map<? extends K, ? extends V> entries) {
    entries.forEach(this::set);
  }

  @Override
  public V putIfAbsent(K key, V value) {
    return putIfAbsent(key, value, CACHE_TTL);
  }

  /** Like {@link #putIfAbsent(Object, Object)}, for a value that expires after {@code ttl}. */
  public V putIfAbsent(K key, V value, Duration ttl) {
    return putIfAbsent(key, value, milliseconds(ttl));
  }

  private V putIfAbsent(K key, V value, long ttlMs) {
    return decodeValue(writeIf(encodeKey(key), Objects::isNull, encodeValue(value), ttlMs).found);
  }

  @Override
  public V replace(K key, V value) {
    return getAndReplace(key, value, CACHE_TTL);
  }

  /**
   * Like {@link #replace(Object, Object)}, for a value that expires after {@code ttl}. As an
   * overload, it could be mistaken for {@link #replace(Object, Object, Object)}.
   */
  public V getAndReplace(K key, V value, Duration ttl) {
    return getAndReplace(key, value, milliseconds(ttl));
  }

  private V getAndReplace(K key, V value, long ttlMs) {
    Outcome outcome = writeIf(encodeQuery(key), Objects::nonNull, encodeValue(value), ttlMs);
    return decodeValue(outcome.found);
  }

  @Override
  public boolean replace(K key, V expected, V value) {
    return writeIf(encodeQuery(key), holding(expected), encodeValue(value), CACHE_TTL).done;
  }

  /** Like {@link #replace(Object, Object, Object)}, for a value that expires after {@code ttl}. */
  public boolean replace(K key, V expected, V value, Duration ttl) {
    return writeIf(encodeQuery(key), holding(expected), encodeValue(value), milliseconds(ttl)).done;
  }

  @Override
  public V remove(Object key) {
    byte[] bytes = encodeQuery(key);
    return bytes == null ? null : decodeValue(cache.getAndRemove(bytes));
  }

  @Override
  public boolean remove(Object key, Object expected) {
    return writeIf(encodeQuery(key), holding(expected), null, CACHE_TTL).done;
  }

  @Override
  public void clear() {
    cache.clear();
  }

  @Override
  public V computeIfAbsent(K key, Function<? super K, ? extends V> function) {
    return computeIfAbsent(key, CACHE_TTL, function);
  }

  /** Like {@link #computeIfAbsent(Object, Function)}, with a TTL for a new value. */
  public V computeIfAbsent(K key, Duration ttl, Function<? super K, ? extends V> function) {
    return computeIfAbsent(key, milliseconds(ttl), function);
  }

  private V computeIfAbsent(K key, long ttlMs, Function<? super K, ? extends V> function) {
    requireNonNull(function, "function");
    V value = get(key);
    if (value != null) {
      return value;
    }
    value = function.apply(key);
    // The key was just seen absent, so the first try needs no second look-up.
    if (value == null || cache.compareAndSwap(encodeKey(key), null, encodeValue(value), ttlMs)) {
      return value;
    }
    return Objects.requireNonNullElse(putIfAbsent(key, value, ttlMs), value);
  }

  @Override
  public V computeIfPresent(K key, BiFunction<? super K, ? super V, ? extends V> function) {
    return computeIfPresent(key, CACHE_TTL, function);
  }

  /** Like {@link #computeIfPresent(Object, BiFunction)}, with a TTL for the new value. */
  public V computeIfPresent(
      K key, Duration ttl, BiFunction<? super K, ? super V, ? extends V> function) {
    return computeIfPresent(key, milliseconds(ttl), function);
  }

  private V computeIfPresent(
      K key, long ttlMs, BiFunction<? super K, ? super V, ? extends V> function) {
    requireNonNull(function, "function");
    byte[] bytes = encodeQuery(key);
    return bytes == null
        ? null
        : update(bytes, ttlMs, old -> old == null ? null : function.apply(key, old));
  }

  @Override
  public V compute(K key, BiFunction<? super K, ? super V, ? extends V> function) {
    return compute(key, CACHE_TTL, function);
  }

  /** Like {@link #compute(Object, BiFunction)}, with a TTL for the new value. */
  public V compute(K key, Duration ttl, BiFunction<? super K, ? super V, ? extends V> function) {
    return compute(key, milliseconds(ttl), function);
  }

  private V compute(K key, long ttlMs, BiFunction<? super K, ? super V, ? extends V> function) {
    requireNonNull(function, "function");
    return update(encodeKey(key), ttlMs, old -> function.apply(key, old));
  }

  @Override
  public V merge(K key, V value, BiFunction<? super V, ? super V, ? extends V> function) {
    return merge(key, value, CACHE_TTL, function);
  }

  /** Like {@link #merge(Object, Object, BiFunction)}, with a TTL for the new value. */
  public V merge(
      K key, V value, Duration ttl, BiFunction<? super V, ? super V, ? extends V> function) {
    return merge(key, value, milliseconds(ttl), function);
  }

  private V merge(
      K key, V value, long ttlMs, BiFunction<? super V, ? super V, ? extends V> function) {
    requireNonNull(value, "value");
    requireNonNull(function, "function");
    return update(encodeKey(key), ttlMs, old -> old == null ? value : function.apply(old, value));
  }

  @Override
  public void replaceAll(BiFunction<? super K, ? super V, ? extends V> function) {
    requireNonNull(function, "function");
    for (K key : keySet()) {
      computeIfPresent(key, (same, old) -> requireNonNull(function.apply(key, old), "value"));
    }
  }

  @Override
  public Set<K> keySet() {
    return new Views.Keys<>(this);
  }

  @Override
  public Collection<V> values() {
    return new Views.Values<>(this);
  }

  @Override
  public Set<Map.Entry<K, V>> entrySet() {
    return new Views.Entries<>(this);
  }

  byte[] encodeKey(K key) {
    return encode(keys, key);
  }

  byte[] encodeValue(V value) {
    return encode(values, value);
  }

  K decodeKey(byte[] bytes) {
    return requireNonNull(keys.decode(bytes), "the decoded key");
  }

  V decodeValue(byte[] bytes) {
    return bytes == null ? null : requireNonNull(values.decode(bytes), "the decoded value");
  }

  /** Compares stored bytes and not values, whose {@code equals} may be that of their identity. */
  private V update(byte[] key, long ttlMs, UnaryOperator<V> change) {
    while (true) {
      byte[] found = cache.get(key);
      // The value may share the array that it is decoded from, and the function may change it.
      V value = change.apply(found == null ? null : decodeValue(found.clone()));
      if (cache.compareAndSwap(key, found, value == null ? null : encodeValue(value), ttlMs)) {
        return value;
      }
    }
  }

  private Outcome writeIf(byte[] key, Predicate<byte[]> condition, byte[] value, long ttlMs) {
    while (true) {
      byte[] found = key == null ? null : cache.get(key);
      if (!condition.test(found)) {
        return new Outcome(false, found);
      }
      if (cache.compareAndSwap(key, found, value, ttlMs)) {
        return new Outcome(true, found);
      }
    }
  }

  /** Returns the test of whether stored bytes, or null for none, decode to this value. */
  private Predicate<byte[]> holding(Object value) {
    requireNonNull(value, "value");
    return stored -> stored != null && Objects.deepEquals(decodeValue(stored), value);
  }

  /** Returns null for a key that no put would accept, and so is absent. */
  @SuppressWarnings("unchecked") // A key of another type fails in the codec, as Map allows.
  private byte[] encodeQuery(Object key) {
    cache.checkOpen();
    try {
      byte[] bytes = encodeKey((K) key);
      return bytes.length <= Limits.KEY_BYTES ? bytes : null;
    } catch (IllegalArgumentException hasNoEncoding) {
      return null;
    }
  }

  private static long milliseconds(Duration ttl) {
    return Limits.milliseconds(ttl, "ttl");
  }

  private static <T> byte[] encode(Codec<T> codec, T item) {
    return requireNonNull(codec.encode(requireNonNull(item)), "the codec's bytes");
  }

  private record Outcome(boolean done, byte[] found) {}
}
