package io.pagemem;

import java.util.AbstractCollection;
import java.util.AbstractMap;
import java.util.Collection;
import java.util.Iterator;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import java.util.Spliterator;
import java.util.Spliterators;
import java.util.function.Predicate;

/** The keys, values and entries of a {@link TypedCache}, as collections that write through. */
final class Views {
  private Views() {}

  private abstract static class View<K, V, E> extends AbstractCollection<E> {
    final TypedCache<K, V> map;

    View(TypedCache<K, V> map) {
      this.map = map;
    }

    abstract E element(Entry entry);

    /** Removes an entry that was read, unless its element has changed since. */
    boolean removeIfUnchanged(Entry entry) {
      return map.cache().compareAndSwap(entry.key(), entry.value(), null);
    }

    @Override
    public int size() {
      return map.size();
    }

    @Override
    public void clear() {
      map.clear();
    }

    @Override
    public Iterator<E> iterator() {
      Iterator<Entry> entries = map.cache().scan().iterator();
      return new Iterator<>() {
        private byte[] lastKey;

        @Override
        public boolean hasNext() {
          return entries.hasNext();
        }

        @Override
        public E next() {
          Entry entry = entries.next();
          // The element may share the array, and is the caller's to change.
          lastKey = entry.key().clone();
          return element(entry);
        }

        @Override
        public void remove() {
          if (lastKey == null) {
            throw new IllegalStateException("there is no element to remove");
          }
          map.cache().remove(lastKey);
          lastKey = null;
        }
      };
    }

    /** The default promises a size, which other threads can make false. */
    @Override
    public Spliterator<E> spliterator() {
      int traits = Spliterator.CONCURRENT | Spliterator.NONNULL | Spliterator.ORDERED;
      return Spliterators.spliterator(
          this, this instanceof Set ? traits | Spliterator.DISTINCT : traits);
    }

    @Override
    public boolean removeIf(Predicate<? super E> filter) {
      Objects.requireNonNull(filter, "filter");
      boolean changed = false;
      for (Entry entry : map.cache().scan()) {
        changed |= filter.test(element(entry)) && removeIfUnchanged(entry);
      }
      return changed;
    }

    @Override
    public boolean removeAll(Collection<?> unwanted) {
      return removeIf(unwanted::contains);
    }

    @Override
    public boolean retainAll(Collection<?> wanted) {
      return removeIf(Predicate.not(wanted::contains));
    }
  }

  private abstract static class SetView<K, V, E> extends View<K, V, E> implements Set<E> {
    SetView(TypedCache<K, V> map) {
      super(map);
    }

    @Override
    public boolean removeAll(Collection<?> unwanted) {
      if (unwanted.size() >= size()) {
        return super.removeAll(unwanted);
      }
      boolean changed = false;
      for (Object element : unwanted) {
        changed |= remove(element);
      }
      return changed;
    }

    @Override
    public boolean equals(Object other) {
      try {
        return other instanceof Set<?> set && set.size() == size() && containsAll(set);
      } catch (ClassCastException | NullPointerException cannotBeHere) {
        return false;
      }
    }

    @Override
    public int hashCode() {
      return stream().mapToInt(Object::hashCode).sum();
    }
  }

  static final class Keys<K, V> extends SetView<K, V, K> {
    Keys(TypedCache<K, V> map) {
      super(map);
    }

    @Override
    K element(Entry entry) {
      return map.decodeKey(entry.key());
    }

    @Override
    boolean removeIfUnchanged(Entry entry) {
      return map.cache().remove(entry.key());
    }

    @Override
    public boolean contains(Object key) {
      return map.containsKey(key);
    }

    @Override
    public boolean remove(Object key) {
      return map.remove(key) != null;
    }
  }

  static final class Values<K, V> extends View<K, V, V> {
    Values(TypedCache<K, V> map) {
      super(map);
    }

    @Override
    V element(Entry entry) {
      return map.decodeValue(entry.value());
    }

    @Override
    public boolean contains(Object value) {
      return map.containsValue(value);
    }

    @Override
    public boolean remove(Object value) {
      Objects.requireNonNull(value, "value");
      return map.cache().scan().stream()
          .anyMatch(entry -> Objects.deepEquals(element(entry), value) && removeIfUnchanged(entry));
    }
  }

  static final class Entries<K, V> extends SetView<K, V, Map.Entry<K, V>> {
    Entries(TypedCache<K, V> map) {
      super(map);
    }

    @Override
    Map.Entry<K, V> element(Entry entry) {
      return new AbstractMap.SimpleEntry<>(
          map.decodeKey(entry.key()), map.decodeValue(entry.value())) {
        private static final long serialVersionUID = 1;

        @Override
        public V setValue(V value) {
          Objects.requireNonNull(value, "value");
          // Unlike a put, it keeps the entry's deadline.
          map.compute(getKey(), (key, old) -> value);
          return super.setValue(value);
        }
      };
    }

    @Override
    public boolean contains(Object element) {
      return element instanceof Map.Entry<?, ?> entry
          && entry.getKey() != null
          && entry.getValue() != null
          && Objects.deepEquals(map.get(entry.getKey()), entry.getValue());
    }

    @Override
    public boolean remove(Object element) {
      return element instanceof Map.Entry<?, ?> entry
          && entry.getKey() != null
          && entry.getValue() != null
          && map.remove(entry.getKey(), entry.getValue());
    }
  }
}
