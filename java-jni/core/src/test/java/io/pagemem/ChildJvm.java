package io.pagemem;

import static io.pagemem.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertEquals;

import java.io.IOException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.stream.Stream;

/** Runs a {@link Scenario} in a JVM of its own, under -Xcheck:jni. */
final class ChildJvm {
  private final List<String> launcher = new ArrayList<>();
  private final List<String> options = new ArrayList<>();

  /** Starts the JVM through a command, which gets the JVM's command line as further arguments. */
  ChildJvm through(String... command) {
    launcher.addAll(List.of(command));
    return this;
  }

  ChildJvm option(String option) {
    options.add(option);
    return this;
  }

  ChildJvm property(String name, Object value) {
    return option("-D" + name + "=" + value);
  }

  Process start(Scenario scenario, Object... arguments) throws IOException {
    List<String> command = new ArrayList<>(launcher);
    command.add(Path.of(System.getProperty("java.home"), "bin", "java").toString());
    command.addAll(List.of("-Xcheck:jni", "--enable-native-access=ALL-UNNAMED"));
    command.addAll(List.of("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"));
    // The library's log messages are no part of a scenario's output.
    command.add("-Djava.util.logging.config.file=/dev/null");
    command.addAll(options);
    command.addAll(List.of("-cp", System.getProperty("java.class.path")));
    command.addAll(List.of(Scenario.class.getName(), scenario.name()));
    Stream.of(arguments).map(Object::toString).forEach(command::add);
    return new ProcessBuilder(command).redirectErrorStream(true).start();
  }

  /** Returns the output of a scenario, which must end with status 0. */
  String run(Scenario scenario, Object... arguments) throws Exception {
    Process child = start(scenario, arguments);
    // It only turns a hang into a failure.
    CompletableFuture.delayedExecutor(1, TimeUnit.MINUTES).execute(child::destroyForcibly);
    try {
      String output = text(child.getInputStream().readAllBytes());
      assertEquals(0, child.waitFor(), output);
      JniWarnings.assertNoneIn(output);
      return output.strip();
    } finally {
      child.destroyForcibly();
    }
  }
}
