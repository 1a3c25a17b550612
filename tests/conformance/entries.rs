//! Puts, gets and removes.

use std::time::Duration;

use pagemem::{ErrorKind, Lookup, Order};

use crate::setup::{Setup, assert_fails, assert_refused, plain, text};
use crate::support::{
    KIB, MIB, Model, ORDERS, assert_get, assert_holds, fits, get_many, key, on_threads, rng,
    scaled, value,
};

on_every_engine!(
    random_writes_leave_what_they_leave_in_a_map,
    keys_and_values_go_up_to_their_limits,
    a_value_is_copied_only_where_it_fits,
    the_count_is_exact_after_threads_have_fought_over_keys,
    an_entry_may_be_given_no_expiry,
);
on_setups!([page_in_memory heap] a_full_region_refuses_puts_until_room_is_made);
on_setups!([page_on_disk rocksdb] a_region_on_disk_holds_more_than_its_memory);

fn random_writes_leave_what_they_leave_in_a_map(setup: Setup) {
    let (mut site, mut rng) = (setup.open(), rng(1));
    let mut models = [Model::new(), Model::new()];
    for round in 0..scaled(6) {
        for (order, model) in ORDERS.into_iter().zip(&mut models) {
            let cache = site.cache_in(order);
            assert_holds(&cache, model);
            if round % 6 == 3 {
                cache.clear().unwrap();
                model.clear();
            }
            for version in 0..500 {
                let key = key(rng.usize(..3), rng.usize(..100));
                if rng.u8(..3) == 0 {
                    assert_eq!(cache.remove(&key).unwrap(), model.remove(&key).is_some());
                } else {
                    let len = if rng.u8(..30) == 0 { 20 * KIB } else { 100 };
                    let value = value(&key, version, rng.usize(..len));
                    cache.put(&key, &value).unwrap();
                    model.insert(key.clone(), value);
                }
                assert_get(&cache, &key, model.get(&key));
            }
            let keys = Vec::from_iter((0..100).map(|number| key(1, number)));
            let values = Vec::from_iter(keys.iter().map(|key| model.get(key).cloned()));
            assert!(get_many(&cache, &keys, 2 * MIB).unwrap() == values);
            assert_holds(&cache, model);
        }
        site.verify().unwrap();
        match round % 3 {
            0 => site.reopen(),
            1 => site.checkpoint().unwrap(),
            _ => site.sync().unwrap(),
        }
    }
}

fn keys_and_values_go_up_to_their_limits(setup: Setup) {
    let mut site = setup.open();
    let keys = [vec![], vec![0], vec![0; 2], vec![0xFF], vec![0; 65_535], vec![0xFF; 65_535]];
    let lens = [4 * MIB, 0, 1, 70 * KIB, 0, MIB];
    let entries = keys.into_iter().zip(lens).map(|(key, len)| (key.clone(), value(&key, 1, len)));
    let model = Model::from_iter(entries);
    let cache = site.cache_in(Order::Key);
    model.iter().for_each(|(key, value)| cache.put(key, value).unwrap());
    assert_refused(cache.put([0; 65_536], ""), "a key of 65536 bytes");
    assert_refused(cache.put("", vec![0; 4 * MIB + 1]), "a value of 4194305 bytes");
    site.reopen();
    assert_holds(&site.cache_in(Order::Key), &model);
    site.verify().unwrap();
}

fn a_value_is_copied_only_where_it_fits(setup: Setup) {
    let site = setup.open();
    let cache = plain(&site, "words");
    for word in ["", "ab", "cde", "fghij"] {
        cache.put(word, word).unwrap();
    }
    let mut buffer = [0; 5];
    assert_eq!(cache.get_into("fghij", &mut buffer[..4]).unwrap(), Some(5));
    assert_eq!(cache.get_into("none", &mut buffer).unwrap(), None);
    assert_eq!((cache.get_into("fghij", &mut buffer).unwrap(), &buffer), (Some(5), b"fghij"));

    let mut answers = [Lookup::TooLong { len: 9 }; 5];
    cache.get_many(&[b"ab", b"fghij", b"none", b"cde", b""], &mut buffer, &mut answers).unwrap();
    let found = |offset, len| Lookup::Found { offset, len };
    let passed_over = Lookup::TooLong { len: 5 };
    assert_eq!(answers, [found(0, 2), passed_over, Lookup::Absent, found(2, 3), found(5, 0)]);
    assert_eq!(&buffer, b"abcde");
}

fn the_count_is_exact_after_threads_have_fought_over_keys(setup: Setup) {
    let mut site = setup.open();
    let cache = plain(&site, "fought over");
    let growth = on_threads(4, |thread| {
        let mut rng = rng(thread as u64);
        let mut step = || match (key(0, rng.usize(..8)), rng.bool()) {
            (key, true) => i64::from(cache.get_and_put(key, "").unwrap().is_none()),
            (key, false) => -i64::from(cache.remove(key).unwrap()),
        };
        (0..scaled(2000)).map(|_| step()).sum::<i64>()
    });
    site.verify().unwrap();
    site.reopen();
    assert_eq!(plain(&site, "fought over").count().unwrap() as i64, growth.iter().sum());
}

fn an_entry_may_be_given_no_expiry(setup: Setup) {
    let site = setup.open();
    let cache = plain(&site, "lasting");
    cache.put_with_ttl("key", "value", Duration::MAX).unwrap();
    assert_eq!(
        [cache.ttl("key").unwrap(), cache.ttl("none").unwrap()],
        [Some(Duration::MAX), None]
    );
    assert_eq!(
        [cache.remove_ttl("key").unwrap(), cache.remove_ttl("none").unwrap()],
        [true, false]
    );
    assert_eq!(text(&cache, "key").unwrap(), "value");
}

fn a_full_region_refuses_puts_until_room_is_made(setup: Setup) {
    let site = setup.open();
    let (large, mut counts) = (vec![7; 64 * KIB], Vec::new());
    for way in ["remove", "clear", "drop", "none"] {
        let cache = plain(&site, "large");
        let count = (0..300).take_while(|&it| fits(cache.put(key(0, it), &large))).count();
        assert_fails(cache.put("more", &large), ErrorKind::RegionFull, "max_size");
        assert_eq!((cache.get("more").unwrap(), cache.count().unwrap()), (None, count as u64));
        counts.push(count);
        match way {
            "remove" => (0..count).for_each(|it| assert!(cache.remove(key(0, it)).unwrap())),
            "clear" => cache.clear().unwrap(),
            _ => assert!(site.drop_cache("large").unwrap()),
        }
        site.verify().unwrap();
        if way != "drop" {
            // Other keys must fit as well as the same ones.
            assert!((1000..1200).all(|it| fits(plain(&site, "other").put(key(0, it), &large))));
            site.drop_cache("other").unwrap();
        }
    }
    assert!(counts.iter().all(|count| (200..256).contains(count)), "{counts:?}");
}

fn a_region_on_disk_holds_more_than_its_memory(setup: Setup) {
    let mut site = setup.open_with(setup.options().max_size(4 * MIB as u64));
    let keys = (0..3000).map(|number| key(0, number * 7919 % 3000));
    let model = Model::from_iter(keys.clone().map(|key| (key.clone(), value(&key, 0, 4 * KIB))));
    let cache = site.cache_in(Order::Key);
    keys.for_each(|key| cache.put(&key, &model[&key]).unwrap());
    site.reopen();
    assert_holds(&site.cache_in(Order::Key), &model);
    site.verify().unwrap();
}
