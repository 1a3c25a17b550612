//! Schemas and indexes. What a scan selects is checked in `indexes_beside_sqlite`.

use std::ops::Bound::{Excluded, Included};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use pagemem::ErrorKind::{Closed, RegionFull, UniqueViolation};
use pagemem::{Cache, Field, IndexRange, Options, Row, RowBuilder};

use crate::setup::{
    Setup, assert_fails, assert_refused, drain, people, people_without_indexes, person, plain,
};
use crate::support::{KIB, beside, fits, key, on_threads, scaled};

on_every_engine!(
    a_value_must_fit_the_schema,
    a_column_is_added_without_touching_the_rows,
    indexes_are_listed_and_dropped,
    a_unique_index_judges_a_batch_by_its_outcome,
    a_build_that_finds_equal_rows_leaves_no_index,
    of_threads_that_want_one_unique_value_one_gets_it,
    an_index_that_is_built_beside_writers_misses_nothing,
    a_scan_beside_writers_stays_within_its_bounds,
);
on_setups!([page_in_memory heap] an_index_that_does_not_fit_gives_its_room_back);

fn keys(cache: &Cache, index: &str) -> String {
    let entries = drain(cache.scan_index(index, IndexRange::all()).unwrap());
    String::from_utf8(entries.into_iter().flat_map(|(key, _)| key).collect()).unwrap()
}

fn names(cache: &Cache) -> Vec<String> {
    cache
        .indexes()
        .unwrap()
        .iter()
        .map(|(name, definition)| format!("{name}: {definition}"))
        .collect()
}

fn a_value_must_fit_the_schema(setup: Setup) {
    let site = setup.open();
    let people = people_without_indexes(&site);
    assert_refused(people.put("1", RowBuilder::new().field("Ada").build()), "\"age int32\"");
    assert_refused(people.put_if_absent("1", [99]), "no row");
    assert_eq!(people.count().unwrap(), 0);

    let cache = plain(&site, "plain");
    assert_refused(cache.create_index("by_age", &"age".parse().unwrap()), "without a schema");
    assert_refused(cache.add_column(&"age int32 null".parse().unwrap()), "without a schema");
    assert_refused(cache.scan_index("by_age", IndexRange::all()), "without a schema");
    assert_refused(cache.drop_index("by_age"), "without a schema");
}

fn a_column_is_added_without_touching_the_rows(setup: Setup) {
    let mut site = setup.open();
    let people = people_without_indexes(&site);
    let longer = RowBuilder::new().field("Alan").field(41).field("London").build();
    people.put("b", person("Ada", 36)).unwrap();
    assert_refused(people.put("a", &longer), "more than the schema's 2 fields");
    assert_refused(people.add_column(&"city string".parse().unwrap()), "must be nullable");
    people.add_column(&"city string null".parse().unwrap()).unwrap();
    site.reopen();

    let people = people_without_indexes(&site);
    people.put("a", &longer).unwrap();
    people.create_index("by_city", &"city".parse().unwrap()).unwrap();
    assert_eq!(
        (keys(&people, "by_city"), people.get("b").unwrap()),
        ("ba".into(), Some(person("Ada", 36)))
    );
    let other = Options::new().schema("name bytes".parse().unwrap());
    assert_refused(site.cache("people", &other), "name string, age int32, city string null");
    site.verify().unwrap();
}

fn indexes_are_listed_and_dropped(setup: Setup) {
    let mut site = setup.open();
    let cache = people(&site);
    for (key, name, age) in [("a", "Grace", 85), ("b", "Ada", 36), ("c", "Alan", 41)] {
        cache.put(key, person(name, age)).unwrap();
    }
    // One name begins with the other, and their entries must not mix.
    cache.create_index("by", &"age desc".parse().unwrap()).unwrap();
    assert_refused(cache.create_index("by", &"age".parse().unwrap()), "must be dropped");
    assert_eq!(names(&cache), ["by: age desc", "by_age: age", "by_name: unique (name)"]);
    assert_eq!([keys(&cache, "by"), keys(&cache, "by_age")], ["acb", "bca"]);

    let mut cursor = cache.scan_index("by", IndexRange::all()).unwrap();
    assert_eq!([cache.drop_index("by").unwrap(), cache.drop_index("by").unwrap()], [true, false]);
    assert_refused(cache.scan_index("by", IndexRange::all()), "no index \"by\"");
    cache.create_index("by", &"name".parse().unwrap()).unwrap();
    assert_fails(cursor.next_entry(), Closed, "index \"by\" was dropped");
    cache.drop_index("by_name").unwrap();
    site.reopen();

    let cache = people_without_indexes(&site);
    assert_eq!(names(&cache), ["by: name", "by_age: age"]);
    assert_eq!([keys(&cache, "by"), keys(&cache, "by_age")], ["bca", "bca"]);
    site.verify().unwrap();
    cache.clear().and_then(|()| cache.put("d", person("Ada", 1))).unwrap();
    assert_eq!(keys(&cache, "by"), "d");
    site.verify().unwrap();
}

fn a_unique_index_judges_a_batch_by_its_outcome(setup: Setup) {
    let site = setup.open();
    let (people, mut batch) = (people(&site), site.batch().unwrap());
    people.put("a", person("Ada", 1)).and_then(|()| people.put("b", person("Alan", 2))).unwrap();
    assert_fails(people.put("b", person("Ada", 0)), UniqueViolation, "index \"by_name\"");
    assert_eq!([keys(&people, "by_name"), keys(&people, "by_age")], ["ab", "ab"]);

    batch.put(&people, "a", person("Alan", 1)).unwrap();
    batch.put(&people, "b", person("Ada", 2)).unwrap();
    batch.commit().unwrap();
    assert_eq!(keys(&people, "by_name"), "ba");
    ["c", "d"].iter().for_each(|key| batch.put(&people, key, person("Grace", 3)).unwrap());
    assert_fails(batch.commit(), UniqueViolation, "index \"by_name\"");
    site.verify().unwrap();
}

fn a_build_that_finds_equal_rows_leaves_no_index(setup: Setup) {
    let site = setup.open();
    let people = people_without_indexes(&site);
    // The first and the last are equal, and further apart than one step of a build.
    (0..=1500).for_each(|it| people.put(key(0, it), person("", it as i32 % 1500)).unwrap());
    let outcome = people.create_index("only", &"unique (age)".parse().unwrap());
    assert_fails(outcome, UniqueViolation, "index \"only\"");
    assert!(names(&people).is_empty());
    people.remove(key(0, 0)).unwrap();
    people.create_index("only", &"unique (age)".parse().unwrap()).unwrap();
    assert_eq!(drain(people.scan_index("only", IndexRange::all()).unwrap()).len(), 1500);
    site.verify().unwrap();
}

fn of_threads_that_want_one_unique_value_one_gets_it(setup: Setup) {
    let site = setup.open();
    let (people, tries) = (people(&site), AtomicUsize::new(0));
    let names = scaled(500);
    on_threads(4, |thread| {
        // Four tries in a row have the same name.
        while let number = tries.fetch_add(1, Relaxed)
            && number < 4 * names
        {
            if let Err(error) =
                people.put(key(thread, number), person(&(number / 4).to_string(), 0))
            {
                assert_eq!(error.kind(), UniqueViolation, "{error}");
            }
        }
    });
    assert_eq!(people.count().unwrap(), names as u64);
    site.verify().unwrap();
}

/// Gives one of 2,000 people another age, or removes one.
fn churn(people: &Cache, rng: &mut Rng) {
    let number = rng.usize(..2000);
    match rng.u8(..4) {
        0 => _ = people.remove(key(0, number)).unwrap(),
        _ => people.put(key(0, number), person(&number.to_string(), rng.i32(0..100))).unwrap(),
    }
}

fn an_index_that_is_built_beside_writers_misses_nothing(setup: Setup) {
    let site = setup.open();
    let people = people_without_indexes(&site);
    (0..2000).for_each(|it| people.put(key(0, it), person(&it.to_string(), 0)).unwrap());
    beside(&[&|rng| churn(&people, rng)], || {
        for _ in 0..scaled(3) {
            people.drop_index("by_age").unwrap();
            people.create_index("by_age", &"age".parse().unwrap()).unwrap();
            site.verify().unwrap();
        }
    });
}

fn a_scan_beside_writers_stays_within_its_bounds(setup: Setup) {
    let site = setup.open();
    let people = people(&site);
    (0..2050).for_each(|it| people.put(key(0, it), person(&it.to_string(), 45)).unwrap());
    let [low, high] = [40, 50].map(|age| RowBuilder::new().field(age).build());
    let (range, mut rng) =
        (IndexRange::between(Included(&low), Excluded(&high)), Rng::with_seed(1));
    for range in [range, range.reverse(), range.project(&["name", "age"])] {
        let (mut cursor, mut unchanged) = (people.scan_index("by_age", range).unwrap(), 0);
        while let Some((found, row)) = cursor.next_entry().unwrap() {
            let age = Row::new(row).field(1).unwrap();
            assert!(matches!(age, Field::Int32(40..50)), "{age:?}");
            unchanged += usize::from(found >= &key(0, 2000)[..]);
            churn(&people, &mut rng);
        }
        assert_eq!(unchanged, 50);
    }
}

fn an_index_that_does_not_fit_gives_its_room_back(setup: Setup) {
    let site = setup.open();
    let (people, row) = (people_without_indexes(&site), person(&"n".repeat(32 * KIB), 0));
    let fill =
        |from: usize| (from..1000).take_while(|&it| fits(people.put(key(0, it), &row))).count();
    (0..300).for_each(|number| people.put(key(0, number), &row).unwrap());
    assert_fails(people.create_index("wide", &"name".parse().unwrap()), RegionFull, "max_size");
    assert!(names(&people).is_empty() && fill(300) > 100);
    site.verify().unwrap();
}
