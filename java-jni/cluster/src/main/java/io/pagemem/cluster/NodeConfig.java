package io.pagemem.cluster;

import com.alipay.sofa.jraft.util.Endpoint;
import java.io.IOException;
import java.io.Reader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.commons.lang3.math.NumberUtils;

/** The settings of a node, which docs/cluster.md lists. Immutable. */
public final class NodeConfig {
  final Endpoint address;
  final Path directory;
  final List<Endpoint> nodes;

  /** Null for the region's default. */
  final String memory;

  final int groups;
  final int partitions;
  final int replicas;
  final int electionTimeoutMs;
  final int snapshotIntervalMs;

  private NodeConfig(Map<String, String> settings, Path base) {
    Map<String, String> left = new HashMap<>(settings);
    address = Addresses.parse(required(left, "address"));
    directory = base.resolve(required(left, "directory"));
    nodes = Addresses.parseAll(required(left, "nodes"));
    memory = left.remove("memory");
    groups = number(left, "groups", 12, 1, ClusterMetadata.MAX_GROUPS);
    partitions = number(left, "partitions", 4, 1, ClusterMetadata.MAX_PARTITIONS);
    int most =
        Math.min(ClusterMetadata.MAX_REPLICAS, isListed() ? nodes.size() : Integer.MAX_VALUE);
    replicas = number(left, "replicas", Math.min(3, most), 1, most);
    electionTimeoutMs = number(left, "election_timeout_ms", 1000, 100, 600_000);
    snapshotIntervalMs = number(left, "snapshot_interval_ms", 60_000, 100, 86_400_000);
    if (!left.isEmpty()) {
      throw new IllegalArgumentException("there is no setting " + left.keySet().iterator().next());
    }
  }

  /**
   * Takes settings by their names.
   *
   * @throws IllegalArgumentException if one is missing, unknown or bad
   */
  public static NodeConfig of(Map<String, String> settings) {
    return new NodeConfig(settings, Path.of(""));
  }

  /** Reads a properties file in UTF-8. A relative {@code directory} starts from the file's. */
  public static NodeConfig load(Path file) throws IOException {
    Properties properties = new Properties();
    try (Reader reader = Files.newBufferedReader(file)) {
      properties.load(reader);
    }
    Map<String, String> settings = new HashMap<>();
    properties.forEach((name, value) -> settings.put((String) name, ((String) value).strip()));
    return new NodeConfig(settings, file.toAbsolutePath().getParent());
  }

  /** Only a node that is among its own {@code nodes} can be a founder. */
  boolean isListed() {
    return nodes.contains(address);
  }

  private static String required(Map<String, String> settings, String name) {
    String text = settings.remove(name);
    if (text == null || text.isEmpty()) {
      throw new IllegalArgumentException("the setting " + name + " is missing");
    }
    return text;
  }

  private static int number(
      Map<String, String> settings, String name, int fallback, int least, int most) {
    String text = settings.remove(name);
    int number = text == null ? fallback : NumberUtils.toInt(text, -1);
    if (number < least || number > most) {
      throw new IllegalArgumentException(
          name + " must be a number from " + least + " to " + most + ", not \"" + text + "\"");
    }
    return number;
  }
}
