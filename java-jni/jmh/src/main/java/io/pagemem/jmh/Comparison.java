package io.pagemem.jmh;

import java.io.IOException;
import java.util.Collection;
import java.util.List;
import java.util.Locale;
import java.util.stream.Stream;
import org.openjdk.jmh.Main;
import org.openjdk.jmh.results.Result;
import org.openjdk.jmh.results.RunResult;
import org.openjdk.jmh.runner.Runner;
import org.openjdk.jmh.runner.RunnerException;
import org.openjdk.jmh.runner.options.CommandLineOptionException;
import org.openjdk.jmh.runner.options.CommandLineOptions;
import org.openjdk.jmh.runner.options.OptionsBuilder;

/** Runs {@link GetAndPut}, and prints the ratio of each pair of stores. */
public final class Comparison {
  private static final List<Pair> PAIRS =
      List.of(
          new Pair(Contender.PAGEMEM_MEMORY, Contender.IGNITE_MEMORY),
          new Pair(Contender.PAGEMEM_MEMORY, Contender.EHCACHE),
          new Pair(Contender.PAGEMEM_HASH, Contender.IGNITE_LOG_ONLY),
          new Pair(Contender.PAGEMEM_HASH, Contender.ROCKSDB),
          new Pair(Contender.PAGEMEM_HASH, Contender.LMDB),
          new Pair(Contender.PAGEMEM_KEY, Contender.ROCKSDB),
          new Pair(Contender.PAGEMEM_KEY, Contender.LMDB));

  /** What Ignite and lmdbjava reach into. Every store gets the same JVM. */
  private static final String OPENED_PACKAGES =
      """
      java.base/java.io java.base/java.lang java.base/java.lang.invoke java.base/java.math
      java.base/java.nio java.base/java.time java.base/java.util java.base/java.util.concurrent
      java.base/java.util.concurrent.atomic java.base/java.util.concurrent.locks
      java.base/jdk.internal.access java.base/jdk.internal.misc java.base/sun.nio.ch
      java.base/sun.reflect.generics.reflectiveObjects java.base/sun.util.calendar
      java.management/com.sun.jmx.mbeanserver java.management/sun.management java.sql/java.sql
      jdk.management/com.sun.management.internal
      """;

  private Comparison() {}

  /**
   * Takes JMH's options. A wrong answer from any store ends the run.
   */
  public static void main(String[] arguments)
      throws CommandLineOptionException, IOException, RunnerException {
    CommandLineOptions given = new CommandLineOptions(arguments);
    if (asksOnlyForText(given)) {
      Main.main(arguments);
      return;
    }
    OptionsBuilder options = new OptionsBuilder();
    options.parent(given);
    options.jvmArgsPrepend(jvmOptions()).shouldFailOnError(true);
    Collection<RunResult> results = new Runner(options.build()).run();

    System.out.println();
    System.out.println("| call | pagemem | calls/s | peer | calls/s | ratio |");
    System.out.println("| --- | --- | ---: | --- | ---: | ---: |");
    for (String call : List.of("get", "put")) {
      PAIRS.forEach(pair -> printRow(call, pair, results));
    }
  }

  /** A {@code Runner} would pass over these options, and run everything. */
  private static boolean asksOnlyForText(CommandLineOptions given) {
    return given.shouldHelp()
        || given.shouldList()
        || given.shouldListWithParams()
        || given.shouldListProfilers()
        || given.shouldListResultFormats();
  }

  private static String[] jvmOptions() {
    Stream<String> fixed =
        Stream.of(
            "-Xms2g",
            "-Xmx2g",
            "-XX:+AlwaysPreTouch",
            "-XX:+UseParallelGC",
            "-XX:MaxDirectMemorySize=4g",
            "-Djava.net.preferIPv4Stack=true",
            "--enable-native-access=ALL-UNNAMED");
    Stream<String> opens =
        Stream.of(OPENED_PACKAGES.split("\\s+"))
            .map(name -> "--add-opens=" + name + "=ALL-UNNAMED");
    return Stream.concat(fixed, opens).toArray(String[]::new);
  }

  private static void printRow(String call, Pair pair, Collection<RunResult> results) {
    for (RunResult ours : select(results, call, pair.ours)) {
      for (RunResult theirs : select(results, call, pair.theirs)) {
        if (ours.getParams().getParam("entries").equals(theirs.getParams().getParam("entries"))) {
          Result<?> our = ours.getPrimaryResult();
          Result<?> their = theirs.getPrimaryResult();
          double ratio = our.getScore() / their.getScore();
          System.out.printf(
              Locale.ROOT,
              "| %s | %s | %,.0f | %s | %,.0f | %.2f |%n",
              call,
              pair.ours,
              our.getScore(),
              pair.theirs,
              their.getScore(),
              ratio);
        }
      }
    }
  }

  private static List<RunResult> select(Collection<RunResult> all, String call, Contender store) {
    return all.stream()
        .filter(result -> result.getPrimaryResult().getScoreUnit().equals("ops/s"))
        .filter(result -> result.getParams().getBenchmark().endsWith("." + call))
        .filter(result -> result.getParams().getParam("store").equals(store.name()))
        .toList();
  }

  private record Pair(Contender ours, Contender theirs) {}
}
