package io.pagemem.cluster;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.lang.ProcessBuilder.Redirect;
import java.net.InetSocketAddress;
import java.net.ServerSocket;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ThreadLocalRandom;
import java.util.stream.Stream;

/** Nodes as child processes on 127.0.0.1, for the demonstration, the tests and the benchmark. */
final class LocalCluster implements AutoCloseable {
  /** The options of a JVM that should start soon, and need not be fast. */
  static final List<String> LIGHT_JVM =
      List.of("-Xmx256m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC");

  /** The addresses of the three founders. */
  final List<String> founders =
      Stream.generate(LocalCluster::freeAddress).distinct().limit(3).toList();

  private final Path directory;
  private final List<String> jvmOptions;
  private final String settings;
  private final Map<String, Process> running = new ConcurrentHashMap<>();
  private final Thread reaper = new Thread(this::killAll);

  /** Starts the founders, with these lines added to the configuration of each node. */
  LocalCluster(Path directory, List<String> jvmOptions, String settings) {
    this.directory = directory;
    this.jvmOptions = jvmOptions;
    this.settings = settings;
    Runtime.getRuntime().addShutdownHook(reaper);
    founders.forEach(this::start);
  }

  /**
   * It is below the ports that Linux gives to connections, so it stays free while a node is down.
   */
  static String freeAddress() {
    IOException last = null;
    for (int attempt = 0; attempt < 100; attempt++) {
      int port = ThreadLocalRandom.current().nextInt(20_000, 30_000);
      try (ServerSocket probe = new ServerSocket()) {
        probe.bind(new InetSocketAddress(Addresses.LOOPBACK, port));
        return Addresses.LOOPBACK + ":" + probe.getLocalPort();
      } catch (IOException taken) {
        last = taken;
      }
    }
    throw new UncheckedIOException("there is no free port", last);
  }

  String seeds() {
    return String.join(",", founders);
  }

  Path directoryOf(String node) {
    return directory.resolve(nameOf(node));
  }

  Process processOf(String node) {
    return running.get(node);
  }

  /** The node's configuration and its output are beside its directory. */
  void start(String node) {
    Path config = directory.resolve(nameOf(node) + ".properties");
    List<String> command = new ArrayList<>();
    command.add(Path.of(System.getProperty("java.home"), "bin", "java").toString());
    command.addAll(jvmOptions);
    command.addAll(List.of("--enable-native-access=ALL-UNNAMED", "-cp",
        System.getProperty("java.class.path"), Main.class.getName(), "node", config.toString()));
    try {
      Files.writeString(config, "address = %s%ndirectory = %s%nnodes = %s%n%s"
          .formatted(node, nameOf(node), seeds(), settings));
      Redirect output = Redirect.appendTo(directory.resolve(nameOf(node) + ".txt").toFile());
      running.put(node,
          new ProcessBuilder(command).redirectErrorStream(true).redirectOutput(output).start());
    } catch (IOException failure) {
      throw new UncheckedIOException("cannot start the node at " + node, failure);
    }
  }

  /** Sends SIGKILL to all of them, and then waits for their ends. */
  void kill(List<String> nodes) {
    List<Process> processes = nodes.stream().map(running::remove).toList();
    processes.forEach(Process::destroyForcibly);
    processes.forEach(process -> process.onExit().join());
  }

  @Override
  public void close() {
    killAll();
    Runtime.getRuntime().removeShutdownHook(reaper);
  }

  private void killAll() {
    kill(List.copyOf(running.keySet()));
  }

  private static String nameOf(String node) {
    return "node-" + Addresses.parse(node).getPort();
  }
}
