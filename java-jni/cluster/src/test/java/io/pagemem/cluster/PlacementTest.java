package io.pagemem.cluster;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.alipay.sofa.jraft.entity.PeerId;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Random;
import java.util.Set;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;

class PlacementTest {
  @Test
  void foundersGetEqualSharesOfGroupsAndGroupsOfKeys() {
    ClusterMetadata metadata = new ClusterMetadata(1, 20, 1, 3, peers(5));
    assertEven(firstPlan(metadata).stream().flatMap(List::stream).toList(), peers(5), 0);
    List<Integer> groups = IntStream.range(0, 20_000)
        .mapToObj(key -> metadata.groupOf(Fixtures.bytes("user " + key))).toList();
    assertEven(groups, IntStream.range(0, 20).boxed().toList(), 200);
  }

  @Test
  void aNewNodeTakesItsShareAndNothingElseMoves() {
    List<List<PeerId>> before = firstPlan(new ClusterMetadata(1, 100, 1, 3, peers(9)));
    List<List<PeerId>> after = Placement.spread(before, peers(10), 3);
    long moved = IntStream.range(0, 100)
        .mapToLong(group -> after.get(group).stream().filter(it -> !before.get(group).contains(it))
            .count())
        .sum();
    assertEquals(30, moved);
    assertEven(Placement.leaders(after), peers(10), 3);
  }

  @Test
  void anyPlacementBecomesEvenAndThenStays() {
    Random random = new Random(1);
    for (int round = 0; round < 200; round++) {
      List<List<PeerId>> before = new ArrayList<>();
      for (int group = random.nextInt(30); group >= 0; group--) {
        List<PeerId> shuffled = new ArrayList<>(peers(8));
        Collections.shuffle(shuffled, random);
        before.add(shuffled.subList(0, 1 + random.nextInt(5)));
      }
      List<PeerId> nodes = peers(3 + random.nextInt(8));
      List<List<PeerId>> after = Placement.spread(before, nodes, 3);
      after.forEach(members -> assertEquals(3, Set.copyOf(members).size()));
      after.forEach(members -> assertTrue(nodes.containsAll(members)));
      assertEven(after.stream().flatMap(List::stream).toList(), nodes, 1);
      assertEquals(after, Placement.spread(after, nodes, 3));
    }
  }

  @Test
  void fewerNodesThanReplicasAreRefused() {
    assertThrows(
        IllegalArgumentException.class, () -> Placement.spread(List.of(peers(3)), peers(2), 3));
  }

  private static List<List<PeerId>> firstPlan(ClusterMetadata metadata) {
    return IntStream.range(0, metadata.groups()).mapToObj(metadata::firstMembers).toList();
  }

  private static List<PeerId> peers(int count) {
    return IntStream.range(0, count).mapToObj(it -> Addresses.parsePeer(7001 + it + ":1")).toList();
  }

  private static <T> void assertEven(List<T> uses, List<T> all, int slack) {
    var counts = all.stream().mapToInt(it -> Collections.frequency(uses, it)).summaryStatistics();
    assertTrue(counts.getMax() - counts.getMin() <= slack, counts.toString());
  }
}
