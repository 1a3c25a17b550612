//! Creating, dropping and closing.

use std::sync::Barrier;
use std::time::Duration;

use pagemem::{Cache, Cursor, ErrorKind, IndexRange, KeyRange, Options, Order, Result, TtlFrom};

use crate::setup::{Setup, assert_refused, people, person, plain, text};
use crate::support::{key, on_threads};

on_every_engine!(
    each_name_has_its_own_entries,
    a_cache_keeps_its_settings,
    threads_that_create_one_cache_share_it,
    a_dropped_cache_answers_closed_even_if_its_name_is_used_again,
    a_closed_region_answers_closed,
    a_write_that_races_with_closing_is_kept_or_refused,
);

fn each_name_has_its_own_entries(setup: Setup) {
    let mut site = setup.open();
    let long = "n".repeat(65_535);
    let names = ["", "../a", "a", "a\0", "ab", &long, "я"];
    names.iter().rev().for_each(|name| plain(&site, name).put("key", name).unwrap());
    plain(&site, "a").clear().unwrap();
    assert_eq!([site.drop_cache("a\0").unwrap(), site.drop_cache("a\0").unwrap()], [true, false]);
    site.reopen();
    assert!(site.cache_names().unwrap().iter().eq(names.iter().filter(|&&name| name != "a\0")));
    for name in names {
        let expected = (name != "a" && name != "a\0").then_some(name);
        assert!(text(&plain(&site, name), "key").as_deref() == expected);
    }
    site.verify().unwrap();
}

fn a_cache_keeps_its_settings(setup: Setup) {
    let mut site = setup.open();
    let options = Options::new().order(Order::Key).partitions(3).ttl_from(TtlFrom::Access);
    site.cache("set", &options).unwrap();
    site.reopen();
    site.cache("set", &options).unwrap();
    assert_eq!(plain(&site, "set").order(), Order::Key);
    assert_refused(site.cache("set", &Options::new().order(Order::Hash)), "order=key");
    assert_refused(site.cache("set", &Options::new().partitions(1)), "partitions=3");
    let schema = Options::new().schema("age int32".parse().unwrap());
    assert_refused(site.cache("set", &schema), "without a schema");
}

fn threads_that_create_one_cache_share_it(setup: Setup) {
    let (site, start) = (setup.open(), Barrier::new(3));
    let names = Vec::from_iter((0..100).map(|number| number.to_string()));
    let puts = on_threads(3, |thread| {
        let put = |name: &String| {
            start.wait();
            site.cache(name, &Options::new())?.put([thread as u8], "")
        };
        Vec::from_iter(names.iter().map(put))
    });
    puts.into_iter().flatten().for_each(Result::unwrap);
    names.iter().for_each(|name| assert_eq!(plain(&site, name).count().unwrap(), 3));
}

fn open_cursors(people: &Cache) -> [Cursor; 2] {
    for name in ["Ada", "Alan"] {
        people.put(name, person(name, 40)).unwrap();
    }
    let cursors = [people.scan(KeyRange::all()), people.scan_index("by_age", IndexRange::all())];
    cursors.map(|cursor| {
        let mut cursor = cursor.unwrap();
        cursor.next_entry().unwrap().unwrap();
        cursor
    })
}

#[track_caller]
fn assert_closed(cache: &Cache, [mut entries, mut index]: [Cursor; 2]) {
    let outcomes = [
        entries.next_entry().map(drop),
        index.next_entry().map(drop),
        cache.get("Ada").map(drop),
        cache.get_many(&[], &mut [], &mut []),
        cache.put("Ada", person("Ada", 36)),
        cache.remove("Ada").map(drop),
        cache.ttl("Ada").map(drop),
        cache.count().map(drop),
        cache.clear(),
        cache.scan(KeyRange::all()).map(drop),
        cache.lock("Ada", Duration::ZERO).map(drop),
        cache.schema().map(drop),
        cache.add_column(&"city string null".parse().unwrap()),
        cache.indexes().map(drop),
        cache.create_index("other", &"age".parse().unwrap()),
        cache.drop_index("by_age").map(drop),
        cache.scan_index("by_age", IndexRange::all()).map(drop),
    ];
    assert_eq!(outcomes.map(|it| it.map_err(|error| error.kind())), [Err(ErrorKind::Closed); 17]);
}

fn a_dropped_cache_answers_closed_even_if_its_name_is_used_again(setup: Setup) {
    let site = setup.open();
    let old = people(&site);
    let cursors = open_cursors(&old);
    site.drop_cache("people").unwrap();
    let new = plain(&site, "people");
    assert_closed(&old, cursors);
    assert_eq!((new.count().unwrap(), new.get("Ada").unwrap()), (0, None));
    assert_eq!((new.schema().unwrap(), new.indexes().unwrap()), (None, Vec::new()));
    site.verify().unwrap();
}

fn a_closed_region_answers_closed(setup: Setup) {
    let site = setup.open();
    let (people, mut batch) = (people(&site), site.batch().unwrap());
    let cursors = open_cursors(&people);
    batch.remove(&people, "Ada").unwrap();
    site.close().and_then(|()| site.close()).unwrap();
    assert_closed(&people, cursors);
    let outcomes = [
        batch.commit(),
        site.cache("people", &Options::new()).map(drop),
        site.cache_names().map(drop),
        site.drop_cache("none").map(drop),
        site.sync(),
        site.checkpoint(),
        site.verify(),
    ];
    assert_eq!(outcomes.map(|it| it.map_err(|error| error.kind())), [Err(ErrorKind::Closed); 7]);
}

fn a_write_that_races_with_closing_is_kept_or_refused(setup: Setup) {
    let mut site = setup.open();
    let cache = plain(&site, "raced");
    let counts = on_threads(3, |thread| {
        for number in 0.. {
            if (thread, number) == (0, 300) {
                site.close().unwrap();
            }
            if let Err(error) = cache.put(key(thread, number), "") {
                assert_eq!(error.kind(), ErrorKind::Closed, "{error}");
                return number as u64;
            }
            std::thread::yield_now();
        }
        unreachable!()
    });
    if setup.has_path {
        site.reopen();
        assert_eq!(plain(&site, "raced").count().unwrap(), counts.iter().sum());
        site.verify().unwrap();
    }
}
