package io.pagemem.cluster;

import java.util.ArrayList;
import java.util.Collections;
import java.util.HashSet;
import java.util.List;
import java.util.Objects;
import java.util.Set;

/**
 * The calls on one key, of clients that each make one at a time. The key starts without a value.
 */
final class History {
  enum Kind { GET, PUT, REMOVE, SWAP }

  /**
   * A call that has returned.
   *
   * @param seen what a get returned, or a swap expected
   * @param written null for no value
   * @param isTrue the answer of a remove or a swap
   */
  record Call(Kind kind, String seen, String written, boolean isTrue, long start, long end) {
    boolean fits(String value) {
      return switch (kind) {
        case GET -> Objects.equals(seen, value);
        case PUT -> true;
        case REMOVE -> isTrue == (value != null);
        case SWAP -> isTrue == Objects.equals(seen, value);
      };
    }

    String after(String value) {
      return kind == Kind.GET || kind == Kind.SWAP && !isTrue ? value : written;
    }
  }

  /** How many calls of each client have taken effect, and the value after them. */
  private record State(List<Integer> done, String value) {}

  private final List<List<Call>> clients = new ArrayList<>();

  History(int clientCount) {
    while (clients.size() < clientCount) {
      clients.add(new ArrayList<>());
    }
  }

  void add(int client, Call call) {
    clients.get(client).add(call);
  }

  int size() {
    return clients.stream().mapToInt(List::size).sum();
  }

  /** Looks for an order that a register and the clock both allow, by Wing and Gong's search. */
  void checkLinearizable() {
    Set<State> states = Set.of(new State(Collections.nCopies(clients.size(), 0), null));
    for (int placed = 0; placed < size(); placed++) {
      Set<State> next = new HashSet<>();
      states.forEach(state -> extend(state, next));
      if (next.isEmpty()) {
        State last = states.iterator().next();
        throw new AssertionError(
            "not linearizable: after " + last + " comes none of " + upcoming(last));
      }
      states = next;
    }
  }

  private void extend(State state, Set<State> next) {
    List<Call> calls = upcoming(state);
    long firstEnd =
        calls.stream().filter(Objects::nonNull).mapToLong(Call::end).min().orElseThrow();
    for (int client = 0; client < calls.size(); client++) {
      Call call = calls.get(client);
      if (call != null && call.start <= firstEnd && call.fits(state.value)) {
        List<Integer> done = new ArrayList<>(state.done);
        done.set(client, done.get(client) + 1);
        next.add(new State(done, call.after(state.value)));
      }
    }
  }

  /** Each client's next call, or null. */
  private List<Call> upcoming(State state) {
    List<Call> calls = new ArrayList<>();
    for (List<Call> own : clients) {
      int done = state.done.get(calls.size());
      calls.add(done < own.size() ? own.get(done) : null);
    }
    return calls;
  }
}
