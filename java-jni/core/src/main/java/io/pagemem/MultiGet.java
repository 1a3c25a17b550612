package io.pagemem;

import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.List;

/** {@link Cache#getMany}: packs the keys, and unpacks the values. cache.c has the layout. */
final class MultiGet {
  /** The shim has the same number. */
  private static final int KEYS_PER_CALL = 64;

  private final Cache cache;
  private final byte[][] keys;
  private final byte[][] values;

  MultiGet(Cache cache, List<byte[]> keys) {
    this.cache = cache;
    this.keys = keys.toArray(new byte[0][]);
    values = new byte[this.keys.length][];
  }

  List<byte[]> run() {
    for (int first = 0; first < keys.length; first += KEYS_PER_CALL) {
      getSome(first, Math.min(KEYS_PER_CALL, keys.length - first));
    }
    return Arrays.asList(values);
  }

  private void getSome(int first, int count) {
    int[] lengths = new int[count];
    int total = 0;
    for (int i = 0; i < count; i++) {
      lengths[i] = Limits.key(keys[first + i].length);
      total += lengths[i];
    }
    ByteBuffer joinedKeys = ByteBuffer.allocate(total);
    for (int i = 0; i < count; i++) {
      joinedKeys.put(keys[first + i]);
    }
    byte[] joinedValues = getMany(cache.openHandle(), joinedKeys.array(), lengths, count);
    int at = 0;
    for (int i = 0; i < count; i++) {
      if (lengths[i] < Cache.ABSENT) {
        // The value did not fit, and the shim has told its length.
        values[first + i] = cache.getUnstaged(keys[first + i], Cache.ABSENT - lengths[i]);
      } else if (lengths[i] != Cache.ABSENT) {
        values[first + i] = Arrays.copyOfRange(joinedValues, at, at + lengths[i]);
        at += lengths[i];
      }
    }
  }

  private native byte[] getMany(long handle, byte[] joinedKeys, int[] lengths, int count);
}
