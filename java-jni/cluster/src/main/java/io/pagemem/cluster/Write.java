package io.pagemem.cluster;

import java.util.UUID;

/**
 * A change to one key, as a client sends it and as the Raft log holds it.
 *
 * @param session its sender, which has one write under way at a time
 * @param sequence higher than that of the session's earlier writes, and the same in a retry
 * @param since an index of the group that was committed before the write was first sent
 * @param isConditional whether the key must have the value {@code expected}, or none for null
 * @param value the new value, or null to remove the key
 */
record Write(
    UUID session, long sequence, long since, byte[] key, boolean isConditional, byte[] expected,
    byte[] value) {
  /** What came of a write. The ordinals are stored. */
  enum Outcome {
    /** The condition failed, or there was nothing to remove. */
    UNCHANGED,
    CHANGED,
    /** It is too old to be told from a repetition, and was left out. */
    FORGOTTEN
  }

  static Write decode(Decoder in) {
    Write write = new Write(
        new UUID(in.int64(), in.int64()), in.int64(), in.int64(),
        in.bytes(ClusterClient.MAX_KEY_BYTES), in.flag(),
        in.bytesOrNull(ClusterClient.MAX_VALUE_BYTES),
        in.bytesOrNull(ClusterClient.MAX_VALUE_BYTES));
    in.end();
    return write;
  }

  Encoder encode(Encoder out) {
    return encodeSession(out).int64(sequence).int64(since).bytes(key).flag(isConditional)
        .bytesOrNull(expected).bytesOrNull(value);
  }

  Encoder encodeSession(Encoder out) {
    return out.int64(session.getMostSignificantBits()).int64(session.getLeastSignificantBits());
  }
}
