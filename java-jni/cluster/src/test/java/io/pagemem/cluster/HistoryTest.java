package io.pagemem.cluster;

import static org.junit.jupiter.api.Assertions.assertDoesNotThrow;
import static org.junit.jupiter.api.Assertions.assertThrows;

import io.pagemem.cluster.History.Call;
import io.pagemem.cluster.History.Kind;
import org.junit.jupiter.api.Test;

/** The judge of the runs of processes is itself judged here. */
class HistoryTest {
  @Test
  void overlappingCallsMayTakeEffectInEitherOrder() {
    assertDoesNotThrow(() -> check(put("a", 0, 9), put("b", 1, 8), get("a", 10, 11)));
    assertDoesNotThrow(() -> check(put("a", 0, 9), put("b", 1, 8), get("b", 10, 11)));
    assertDoesNotThrow(() -> check(put("a", 0, 9), get(null, 1, 2), get("a", 3, 4)));
  }

  @Test
  void aStaleReadIsFound() {
    assertThrows(AssertionError.class, () -> check(put("a", 0, 1), put("b", 2, 3), get("a", 4, 5)));
    assertThrows(
        AssertionError.class, () -> check(put("a", 0, 9), get("a", 1, 2), get(null, 3, 4)));
  }

  @Test
  void aWriteThatIsAppliedTwiceIsFound() {
    assertThrows(AssertionError.class,
        () -> check(put("a", 0, 9), get("a", 1, 2), put("b", 3, 4), get("a", 5, 6)));
    assertThrows(AssertionError.class,
        () -> check(new Call(Kind.SWAP, null, "a", false, 0, 1)));
    assertThrows(AssertionError.class,
        () -> check(put("a", 0, 1), new Call(Kind.REMOVE, null, null, false, 2, 3)));
  }

  private static Call put(String value, long start, long end) {
    return new Call(Kind.PUT, null, value, true, start, end);
  }

  private static Call get(String value, long start, long end) {
    return new Call(Kind.GET, value, null, true, start, end);
  }

  private static void check(Call... calls) {
    History history = new History(calls.length);
    for (int client = 0; client < calls.length; client++) {
      history.add(client, calls[client]);
    }
    history.checkLinearizable();
  }
}
