package io.pagemem.cluster;

/** Why one attempt at a request has no result. It crosses the wire as its code and message. */
final class Rejection extends RuntimeException {
  private static final long serialVersionUID = 1;

  /** The first byte of a reply. */
  enum Code {
    /** The results follow. */
    OK,
    /** Another attempt may succeed, here or at another node. A write may have been applied. */
    RETRY,
    /** The leader is working on it, and wants to be asked again. */
    WORKING,
    /** Nothing was done, and another attempt would fare alike. */
    REFUSED
  }

  final Code code;

  Rejection(Code code, String message) {
    super(message, null, false, false);
    this.code = code;
  }

  static Rejection retry(String message) {
    return new Rejection(Code.RETRY, message);
  }

  static Rejection refused(String message) {
    return new Rejection(Code.REFUSED, message);
  }

  static Encoder ok() {
    return new Encoder().choice(Code.OK);
  }

  Encoder reply() {
    return new Encoder().choice(code).text(getMessage());
  }
}
