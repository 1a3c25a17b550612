package io.pagemem.cluster;

import static io.pagemem.cluster.Fixtures.bytes;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.Arrays;
import java.util.List;
import java.util.Random;
import java.util.UUID;
import org.junit.jupiter.api.Test;

class WireTest {
  private static final byte[] WRITE = encode(bytes("key"), bytes("value"));

  @Test
  void aWriteThatIsCutOrRunsOnIsRefused() {
    assertArrayEquals(WRITE, decode(WRITE).encode(new Encoder()).toArray());
    for (int length = 0; length < WRITE.length + 3; length++) {
      byte[] other = Arrays.copyOf(WRITE, length);
      if (length != WRITE.length) {
        assertThrows(IllegalArgumentException.class, () -> decode(other));
      }
    }
  }

  @Test
  void aKeyOrValuePastItsLimitIsRefused() {
    byte[] key = new byte[ClusterClient.MAX_KEY_BYTES];
    byte[] value = new byte[ClusterClient.MAX_VALUE_BYTES];
    assertArrayEquals(value, decode(encode(key, value)).value());
    assertThrows(
        IllegalArgumentException.class, () -> decode(encode(new byte[key.length + 1], value)));
    assertThrows(
        IllegalArgumentException.class, () -> decode(encode(key, new byte[value.length + 1])));
  }

  @Test
  void aDamagedDescriptionIsReadOrRefused() {
    var id = Addresses.parsePeer("7001:5");
    var status = new ReplicaStatus(1, "127.0.0.1:7001", ReplicaStatus.Role.LEADER, 9, 8, 7, 6);
    Description whole = new Description(id, new ClusterMetadata(-3, 2, 4, 1, List.of(id)),
        List.of(id.getEndpoint()), List.of(),
        List.of(new Description.Held(id, List.of(id), status)));
    byte[] encoded = whole.encode(new Encoder()).toArray();
    assertEquals(whole, Description.decode(new Decoder(encoded)));

    Random random = new Random(1);
    int refused = 0;
    for (int round = 0; round < 5000; round++) {
      byte[] damaged = encoded.clone();
      damaged[random.nextInt(damaged.length)] = (byte) random.nextInt();
      try {
        Description.decode(new Decoder(damaged));
      } catch (IllegalArgumentException expected) {
        refused++;
      }
    }
    assertTrue(refused > 2000, refused + " were refused");
  }

  @Test
  void nothingOnTheClassPathBuildsObjectsFromAMessage() {
    assertThrows(
        ClassNotFoundException.class, () -> Class.forName("com.caucho.hessian.io.Hessian2Input"));
  }

  private static byte[] encode(byte[] key, byte[] value) {
    return new Write(new UUID(1, 2), 3, 4, key, true, bytes("old"), value).encode(new Encoder())
        .toArray();
  }

  private static Write decode(byte[] bytes) {
    return Write.decode(new Decoder(bytes));
  }
}
