//! Walks over entries.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use fastrand::Rng;
use pagemem::{KeyRange, Order};

use crate::setup::{Setup, assert_refused, plain};
use crate::support::{
    KIB, Model, ORDERS, assert_entries, key, number_of, rng, scaled, scan, value,
};

on_every_engine!(
    bounds_and_prefixes_select_what_they_do_in_a_map,
    a_cursor_gives_each_lasting_entry_once_while_others_come_and_go,
    a_scan_resumes_after_its_last_key_even_if_that_is_gone,
);

/// Few letters, so that keys are each other's prefixes and neighbours.
fn word(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(..6)).map(|_| [0, 1, b'a', 0xFF][rng.usize(..4)]).collect()
}

fn bounds_and_prefixes_select_what_they_do_in_a_map(setup: Setup) {
    let (site, mut rng, mut model) = (setup.open(), rng(2), Model::new());
    // Its neighbours on either side must not show.
    site.cache_in(Order::Hash).put([0xFF; 9], "before").unwrap();
    let cache = site.cache_in(Order::Key);
    plain(&site, "after").put("", "after").unwrap();
    for number in 0..600 {
        let key = word(&mut rng);
        let value = value(&key, number, if number % 100 == 99 { 150 * KIB } else { 10 });
        cache.put(&key, &value).unwrap();
        model.insert(key, value);
        if number == 300 {
            site.checkpoint().unwrap();
        }
    }
    for _ in 0..scaled(150) {
        let (low, high) = (word(&mut rng), word(&mut rng));
        let mut bound = |key| [Included(key), Excluded(key), Unbounded][rng.usize(..3)];
        let bounds = (bound(&low[..]), bound(&high[..]));
        let within =
            model.iter().filter(|(key, _)| RangeBounds::<[u8]>::contains(&bounds, &key[..]));
        let with_prefix = model.iter().filter(|(key, _)| key.starts_with(&low));
        for (range, expected) in [
            (KeyRange::between(bounds.0, bounds.1), Vec::from_iter(within)),
            (KeyRange::prefix(&low), Vec::from_iter(with_prefix)),
        ] {
            assert_entries(&scan(&cache, range).unwrap(), expected.clone());
            assert_entries(&scan(&cache, range.reverse()).unwrap(), expected.into_iter().rev());
        }
    }
    assert_refused(site.cache_in(Order::Hash).scan(KeyRange::prefix("a")), "order=key");
}

fn a_cursor_gives_each_lasting_entry_once_while_others_come_and_go(setup: Setup) {
    let (site, mut rng) = (setup.open(), rng(3));
    let walks = ORDERS.map(|order| (order, KeyRange::all()));
    for (order, range) in walks.into_iter().chain([(Order::Key, KeyRange::all().reverse())]) {
        let cache = site.cache_in(order);
        (0..1000).for_each(|number| cache.put(key(0, number), "old").unwrap());
        let (mut cursor, mut seen) = (cache.scan(range).unwrap(), [0; 1000]);
        while let Some((found, _)) = cursor.next_entry().unwrap() {
            seen[number_of(found)] += 1;
            match rng.usize(..1000) {
                number if number % 2 == 1 && rng.bool() => {
                    _ = cache.remove(key(0, number)).unwrap()
                }
                number => cache.put(key(0, number), "new and longer").unwrap(),
            }
        }
        assert!(seen.chunks(2).all(|pair| pair[0] == 1 && pair[1] <= 1), "{seen:?}");
        assert_eq!(cursor.next_entry().unwrap(), None);
    }
}

fn a_scan_resumes_after_its_last_key_even_if_that_is_gone(setup: Setup) {
    let site = setup.open();
    for (order, partitions) in ORDERS.into_iter().flat_map(|order| [(order, 1), (order, 5)]) {
        let options = pagemem::Options::new().order(order).partitions(partitions);
        let cache = site.cache(&format!("{order} {partitions}"), &options).unwrap();
        (0..300).for_each(|number| cache.put(key(0, number), "value").unwrap());
        let all = scan(&cache, KeyRange::all()).unwrap();
        for (at, (last, _)) in all.iter().enumerate().step_by(23) {
            cache.remove(last).unwrap();
            assert!(scan(&cache, KeyRange::after(last)).unwrap() == all[at + 1..]);
        }
    }
}
