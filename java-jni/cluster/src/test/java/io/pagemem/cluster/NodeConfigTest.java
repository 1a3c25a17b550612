package io.pagemem.cluster;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.Map;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;

class NodeConfigTest {
  @Test
  void threeLinesMakeANodeOnLoopback(@TempDir Path directory) throws IOException {
    NodeConfig config = NodeConfig.load(Files.writeString(directory.resolve("node.properties"), """
        address = 7002
        directory = two\s
        nodes = 7003, 7002, 127.0.0.1:7001
        """));
    assertEquals("127.0.0.1:7002", config.address.toString());
    assertEquals(directory.resolve("two"), config.directory);
    assertEquals("[127.0.0.1:7001, 127.0.0.1:7002, 127.0.0.1:7003]", config.nodes.toString());
    assertEquals(3, config.replicas);
  }

  @ParameterizedTest
  @CsvSource(delimiter = '|', textBlock = """
      address   | ''           | address is missing
      address   | 0.0.0.0:7001 | no address that others can reach
      address   | 70001        | neither PORT nor HOST:PORT
      nodes     | 7001,        | neither PORT nor HOST:PORT
      groups    | 4097         | groups must be a number from 1 to 4096
      groups    | many         | not "many"
      replicas  | 3            | replicas must be a number from 1 to 2
      directroy | one          | there is no setting directroy
      """)
  void aBadSettingIsNamed(String name, String value, String message) {
    Map<String, String> settings =
        new HashMap<>(Map.of("address", "7001", "directory", "one", "nodes", "7001,7002"));
    settings.put(name, value);
    var failure = assertThrows(IllegalArgumentException.class, () -> NodeConfig.of(settings));
    assertTrue(failure.getMessage().contains(message), failure.getMessage());
  }
}
