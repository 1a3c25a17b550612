package io.pagemem.cluster;

import com.alipay.sofa.jraft.entity.PeerId;
import com.alipay.sofa.jraft.util.Endpoint;
import java.util.Arrays;
import java.util.Comparator;
import java.util.List;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** Reads the addresses of nodes. A port alone is on 127.0.0.1. Nothing here resolves a name. */
final class Addresses {
  static final String LOOPBACK = "127.0.0.1";
  static final Comparator<Endpoint> ORDER =
      Comparator.comparing(Endpoint::getIp).thenComparing(Endpoint::getPort);

  private static final Pattern ADDRESS = Pattern.compile("(?:([\\w.-]{1,253}):)?(\\d{1,5})");
  private static final Pattern WILDCARD = Pattern.compile("[0.]+");
  private static final int LAST_PORT = 65_535;

  private Addresses() {}

  static Endpoint parse(String text) {
    Matcher parts = ADDRESS.matcher(text.strip());
    int port = parts.matches() ? Integer.parseInt(parts.group(2)) : 0;
    if (port < 1 || port > LAST_PORT) {
      throw new IllegalArgumentException("\"" + text + "\" is neither PORT nor HOST:PORT");
    }
    String host = parts.group(1) == null ? LOOPBACK : parts.group(1);
    if (WILDCARD.matcher(host).matches()) {
      throw new IllegalArgumentException(text + " is no address that others can reach a node at");
    }
    return new Endpoint(host, port);
  }

  /** Reads addresses with commas between them, and returns each once, in order. */
  static List<Endpoint> parseAll(String text) {
    return Arrays.stream(text.split(",", -1)).map(Addresses::parse).distinct().sorted(ORDER)
        .toList();
  }

  /** Reads HOST:PORT:INCARNATION, as JRaft writes it. */
  static PeerId parsePeer(String text) {
    int colon = text.lastIndexOf(':');
    int incarnation = Integer.parseInt(text.substring(colon + 1));
    if (colon < 0 || incarnation < 1) {
      throw new IllegalArgumentException("\"" + text + "\" names no replica");
    }
    return new PeerId(parse(text.substring(0, colon)), incarnation);
  }
}
