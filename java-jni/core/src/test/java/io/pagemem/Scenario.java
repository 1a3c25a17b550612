package io.pagemem;

import static io.pagemem.Fixtures.SORTED;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.collectUntil;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.inParallel;
import static io.pagemem.Fixtures.numbered;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static org.junit.jupiter.api.Assertions.assertThrows;

import java.io.IOException;
import java.lang.ref.Reference;
import java.lang.ref.WeakReference;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Iterator;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.locks.LockSupport;
import java.util.logging.Logger;
import java.util.stream.IntStream;

/** What tests run in a {@link ChildJvm}. Each prints how it went. */
enum Scenario {
  /** A failure is printed twice, as the second attempt must explain itself as well as the first. */
  LOAD {
    @Override
    void run(List<String> arguments) {
      for (int attempt = 0; attempt < 2; attempt++) {
        try (Region region = inMemory()) {
          region.cache("c").put(bytes("key"), bytes("loaded"));
          System.out.println(text(region.cache("c").get(bytes("key"))));
          return;
        } catch (UnsatisfiedLinkError error) {
          System.out.println(error.getMessage());
        }
      }
    }
  },

  /** Prints the folder of each copy that is mapped. Each argument adds a class loader. */
  PRINT_LIBRARY_FOLDERS {
    @Override
    void run(List<String> arguments) throws Exception {
      inMemory().close();
      for (String directory : arguments) {
        try (IsolatedCopy copy = new IsolatedCopy()) {
          copy.open(Path.of(directory)).close();
        }
      }
      Files.readAllLines(Path.of("/proc/self/maps")).stream()
          .filter(line -> line.contains("libpagemem_jni"))
          .map(line -> Path.of(line.substring(line.indexOf('/'))))
          .distinct()
          .forEach(file -> System.out.println(file.getParent()));
    }
  },

  LOAD_INTERRUPTED {
    @Override
    void run(List<String> arguments) throws Exception {
      Thread.currentThread().interrupt();
      LOAD.run(arguments);
      System.out.println(Thread.interrupted());
    }
  },

  LOAD_IN_TWO_LOADERS {
    @Override
    void run(List<String> arguments) throws Exception {
      LOAD.run(arguments);
      try (IsolatedCopy copy = new IsolatedCopy()) {
        copy.open(Path.of(arguments.get(0))).close();
        System.out.println("again");
      }
    }
  },

  /** A thread's end runs a destructor in the library, which the JVM has tried to unload by then. */
  OUTLIVE_A_LOADER {
    @Override
    void run(List<String> arguments) throws Exception {
      inParallel(
          1,
          thread -> {
            WeakReference<ClassLoader> loader = useALoader(Path.of(arguments.get(0)));
            collectUntil(() -> loader.refersTo(null));
            // The JVM unloads on a thread of its own, and gives no sign of it.
            Thread.sleep(100);
          });
      // Nor does it tell when a thread's native destructors have run.
      Thread.sleep(100);
      System.out.println("ended");
    }

    private WeakReference<ClassLoader> useALoader(Path directory) throws Exception {
      try (IsolatedCopy copy = new IsolatedCopy()) {
        copy.open(directory).close();
        return new WeakReference<>(copy);
      }
    }
  },

  /** Writes one entry, says so, and waits for its standard input to end. */
  WRITE_AND_WAIT {
    @Override
    void run(List<String> arguments) throws IOException {
      Region region = Region.builder().path(Path.of(arguments.get(0))).maxSize(8L << 20).open();
      region.cache("c").put(bytes("key"), bytes("kept"));
      System.out.println("written");
      System.in.readAllBytes();
      region.close();
    }
  },

  EXIT_WHILE_WRITING {
    @Override
    void run(List<String> arguments) throws InterruptedException {
      Region region = Region.builder().path(Path.of(arguments.get(0))).maxSize(8L << 20).open();
      Cache cache = region.cache("c");
      CountDownLatch writes = new CountDownLatch(2000);
      for (int thread = 0; thread < 4; thread++) {
        new Thread(() -> writeForever(cache, writes)).start();
      }
      writes.await();
      System.exit(0);
    }

    private void writeForever(Cache cache, CountDownLatch writes) {
      for (int i = 0; true; i = (i + 1) % 10_000) {
        cache.put(numbered(i), pattern(i, 100));
        writes.countDown();
      }
    }
  },

  /** A shutdown hook closes the region. The argument says which callback ends the JVM. */
  EXIT_FROM_A_CALLBACK {
    @Override
    void run(List<String> arguments) throws InterruptedException {
      Region region = Region.builder().path(Path.of(arguments.get(1))).maxSize(8L << 20).open();
      Cache cache = region.cache("c");
      Runnable hook =
          () -> {
            region.close();
            System.out.println("closed");
          };
      Runtime.getRuntime().addShutdownHook(new Thread(hook));
      Thread.setDefaultUncaughtExceptionHandler((thread, thrown) -> exit());
      Logger logger = Logger.getLogger("io.pagemem");
      switch (arguments.get(0)) {
        case "listener" -> cache.listen(event -> exit());
        case "exception" -> cache.listen(event -> Integer.parseInt("no number"));
        case "helper" -> cache.listen(event -> CompletableFuture.runAsync(this::exit).join());
        case "update" -> cache.update(bytes("key"), old -> exit());
        default -> {
          logger.setFilter(message -> exit());
          region.compact();
        }
      }
      cache.put(bytes("key"), bytes("value"), Duration.ZERO);
      Thread.currentThread().join();
      Reference.reachabilityFence(logger);
    }

    private <T> T exit() {
      System.exit(0);
      return null;
    }
  },

  /** A hook closes the region while the listener is still busy with its queue. */
  EXIT_WITH_QUEUED_EVENTS {
    @Override
    void run(List<String> arguments) throws InterruptedException {
      Region region = inMemory();
      Cache cache = region.cache("c");
      Runtime.getRuntime().addShutdownHook(new Thread(region::close));
      cache.listen(
          event -> {
            LockSupport.parkNanos(Duration.ofMillis(200).toNanos());
            System.out.println("event");
          });
      for (int key = 0; key < 3; key++) {
        cache.put(numbered(key), bytes("value"), Duration.ZERO);
      }
      while (cache.count() > 0) {
        Thread.sleep(1);
      }
      System.exit(0);
    }
  },

  /** Calls the library from the deepest frames that the JVM allows, where C has least stack. */
  CALL_ON_A_FULL_STACK {
    private int callsLeft = 50;

    @Override
    void run(List<String> arguments) {
      try (Region region =
          Region.builder().path(Path.of(arguments.get(0))).maxSize(8L << 20).open()) {
        // Once with room, as a class whose initializer overflows is lost for good.
        useEverything(region);
        descend(region);
        region.verify();
        System.out.println(callsLeft);
      }
    }

    private void descend(Region region) {
      try {
        descend(region);
      } catch (StackOverflowError full) {
        useEverything(region);
        if (--callsLeft > 0) {
          throw full;
        }
      }
    }

    private void useEverything(Region region) {
      Cache cache = region.cache("c");
      byte[] key = numbered(callsLeft);
      cache.put(key, pattern(callsLeft, 20_000));
      cache.get(key);
      cache.getMany(List.of(key, key));
      region.batch().put(cache, key, key).put(cache, bytes("other"), key).commit();
      cache.scan().iterator().next();
      cache.update(key, old -> Change.put(cache.getAndPut(bytes("other"), old)));
      region.checkpoint();
    }
  },

  /** Prints by how many MiB the process grows. Native cursors would take about 100. */
  KEEP_ITERATORS {
    @Override
    void run(List<String> arguments) throws IOException {
      Cache cache = inMemory().cache("c");
      TypedCache<Integer, Integer> map = cache.asMap(Codec.INTEGER, Codec.INTEGER);
      IntStream.range(0, 1000).forEach(i -> map.set(i, i));
      List<Iterator<?>> kept = new ArrayList<>();
      long before = residentKiB();
      for (int i = 0; i < 2000; i++) {
        kept.add(map.keySet().iterator());
        kept.add(map.values().stream().iterator());
        kept.add(map.scan(KeyRange.all()).iterator());
        kept.add(cache.scan().iterator());
        kept.add(cache.partition(0).scan().iterator());
      }
      kept.forEach(Iterator::next);
      System.out.println((residentKiB() - before) >> 10);
      Reference.reachabilityFence(kept);
    }

    private long residentKiB() throws IOException {
      String status = Files.readString(Path.of("/proc/self/status"));
      return Long.parseLong(status.split("RssAnon:")[1].strip().split(" ")[0]);
    }
  },

  /** Needs a heap of less than 24 MiB. */
  READ_MORE_THAN_THE_HEAP {
    @Override
    void run(List<String> arguments) {
      try (Region region = Region.builder().maxSize(128L << 20).open()) {
        Cache cache = region.cache("c", SORTED);
        cache.put(ByteBuffer.wrap(numbered(1)), ByteBuffer.allocateDirect(24 << 20));
        cache.put(numbered(2), bytes("small"));
        Iterator<Entry> entries = cache.scan().iterator();
        assertThrows(OutOfMemoryError.class, () -> cache.get(numbered(1)));
        assertThrows(OutOfMemoryError.class, entries::next);
        assertThrows(IllegalStateException.class, entries::next);
        System.out.println(text(cache.get(numbered(2))));
      }
    }
  };

  abstract void run(List<String> arguments) throws Exception;

  public static void main(String[] arguments) throws Exception {
    valueOf(arguments[0]).run(List.of(arguments).subList(1, arguments.length));
  }
}
