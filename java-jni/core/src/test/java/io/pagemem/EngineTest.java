package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;

import java.nio.file.Path;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.EnumSource;

class EngineTest {
  @ParameterizedTest
  @EnumSource(names = {"PAGE", "HEAP"})
  void theSameProgramRunsOnEachEngine(Engine engine) {
    try (Region region = Region.builder().maxSize(4L << 20).engine(engine).open()) {
      Cache cache = region.cache("test");
      cache.put(new byte[] {1}, new byte[] {2});
      assertArrayEquals(new byte[] {2}, cache.get(new byte[] {1}));
    }
  }

  @Test
  void anEngineRefusesWhatItCannotDoByName(@TempDir Path directory) {
    Region.Builder heap = Region.builder().engine(Engine.HEAP).path(directory);
    assertRefused(IllegalArgumentException.class, "engine=heap", heap::open);
    Region.Builder rocksdb = Region.builder().engine(Engine.ROCKSDB);
    assertRefused(IllegalArgumentException.class, "engine=rocksdb", rocksdb::open);
  }
}
