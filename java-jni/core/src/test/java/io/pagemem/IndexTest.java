package io.pagemem;

import static io.pagemem.Fixtures.assertRefused;
import static io.pagemem.Fixtures.bytes;
import static io.pagemem.Fixtures.inMemory;
import static io.pagemem.Fixtures.pattern;
import static io.pagemem.Fixtures.text;
import static java.util.stream.Collectors.joining;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.HexFormat;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import org.junit.jupiter.api.AutoClose;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;

class IndexTest {
  private static final Class<IllegalArgumentException> REFUSED = IllegalArgumentException.class;

  @AutoClose private final Region region = inMemory();
  private final Cache people =
      region.cache(
          "people", CacheOptions.defaults().schema("name string, город string, age int32 null"));

  private static byte[] person(String name, String city, Integer age) {
    return Row.builder().add(name).add(city).add(age).build();
  }

  private static String keys(Cursor cursor) {
    return cursor.stream().map(entry -> text(entry.key())).collect(joining());
  }

  @BeforeEach
  void fill() {
    people.put(bytes("a"), person("Ada", "London", 36));
    people.put(bytes("b"), person("Blaise", "Paris", 39));
    people.createIndex("by place 🙂", "город, age desc");
    people.put(bytes("c"), person("Charles", "London", 79));
    people.put(bytes("d"), person("Dora", "London", null));
  }

  @Test
  void scansTakeBoundsOnAnyPrefixInEitherDirection() {
    byte[] london = Row.builder().add("London").build();
    byte[] ada = Row.builder().add("London").add(36).build();
    String index = "by place 🙂";
    assertEquals("cadb", keys(people.scanIndex(index, KeyRange.all())));
    assertEquals("dac", keys(people.scanIndex(index, KeyRange.prefix(london).reversed())));
    assertEquals("db", keys(people.scanIndex(index, KeyRange.after(ada))));
    assertEquals("ad", keys(people.scanIndex(index, KeyRange.from(ada).through(london))));
    assertEquals("c", keys(people.scanIndex(index, KeyRange.from(london).before(ada))));
  }

  @Test
  void projectionsGiveTheNamedColumnsOrTheWholeRow() {
    KeyRange<byte[]> paris = KeyRange.prefix(Row.builder().add("Paris").build());
    String index = "by place 🙂";
    Entry whole = people.scanIndex(index, paris).iterator().next();
    assertEquals(new Entry(bytes("b"), person("Blaise", "Paris", 39)), whole);
    Entry some = people.scanIndex(index, paris, List.of("age", "name")).iterator().next();
    assertEquals("[39, Blaise]", Row.read(some.value()).toString());
    assertEquals(0, people.scanIndex(index, paris, List.of()).iterator().next().value().length);
    assertRefused(REFUSED, "height", () -> people.scanIndex(index, paris, List.of("height")));
  }

  @Test
  void uniqueViolationsNameTheIndexAndChangeNothing() {
    people.createIndex("by_name", "unique (name)");
    assertRefused(
        PagememException.UniqueViolation.class,
        "by_name",
        () -> people.put(bytes("b"), person("Ada", "Turin", 27)));
    assertEquals("Blaise", Row.read(people.get(bytes("b"))).getString(0));
  }

  @Test
  void columnsAndIndexesAreListedAddedAndDropped() {
    people.addColumn("score double null");
    assertEquals(
        List.of("name string", "город string", "age int32 null", "score double null"),
        people.columns());
    assertNull(Row.read(people.get(bytes("a"))).getDouble(3));
    byte[] longAge = Row.builder().add("").add("").add(1L).build();
    assertRefused(REFUSED, "age", () -> people.put(bytes("e"), longAge));

    assertEquals(Map.of("by place 🙂", "город, age desc"), people.indexes());
    Iterator<Entry> late = people.scanIndex("by place 🙂", KeyRange.all()).iterator();
    assertTrue(people.dropIndex("by place 🙂"));
    assertFalse(people.dropIndex("by place 🙂"));
    assertRefused(IllegalStateException.class, "dropped", late::hasNext);
  }

  @Test
  void rowsHaveTheDocumentedBytes() {
    Row.Builder numbers = Row.builder().addNull().add(true).add(-2).add(3L).add(-0.0);
    byte[] bytes = numbers.add("я").add(new byte[1]).build();
    assertEquals(
        "00" + "0101" + "02feffffff" + "030300000000000000" + "040000000000000080"
            + "0502000000d18f" + "060100000000",
        HexFormat.of().formatHex(bytes));
    Row row = Row.read(bytes);
    assertEquals(
        List.of(true, -2, 3L, -0.0, "я"),
        List.of(
            row.getBoolean(1), row.getInt(2), row.getLong(3), row.getDouble(4), row.getString(5)));
    assertArrayEquals(new byte[1], row.getBytes(6));
    assertEquals(7, row.size());
    assertRefused(REFUSED, "field 2", () -> row.getLong(2));

    byte[] photo = pattern(1, 100_000);
    assertArrayEquals(photo, Row.read(Row.builder().add(1).add(photo).build()).getBytes(1));
    for (String hex : List.of("07", "0201", "05ffffffff", "0602000000ff")) {
      assertRefused(REFUSED, "no row", () -> Row.read(HexFormat.of().parseHex(hex)));
    }
  }
}
