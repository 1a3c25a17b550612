//! A full region that evicts takes every put within the limit, and keeps what is worth keeping.

use std::ops::Range;
use std::time::Duration;

use pagemem::{Cache, ErrorKind, Eviction, KeyRange, Metric, Options, Order};

use crate::support::*;

const POLICIES: [Eviction; 2] = [Eviction::RandomLru, Eviction::Random2Lru];

fn evicting(max_size: usize, eviction: Eviction) -> Site {
    Site::in_memory(sized(max_size, 4 * KIB).eviction(eviction))
}

/// Runs `test` in the smallest region, with each policy and each order.
fn in_each_kind(test: impl Fn(&Site, &Cache)) {
    for (eviction, order) in POLICIES.into_iter().flat_map(|it| ORDERS.map(|order| (it, order))) {
        println!("{eviction:?}, {order} order");
        let site = evicting(4 * MIB, eviction);
        test(&site, &site.cache_in(order));
        site.verify().unwrap();
    }
}

fn put_all(cache: &Cache, numbers: Range<usize>, len: usize) {
    for key in numbers.map(|number| key(4, number)) {
        cache.put(&key, value(&key, 0, len)).unwrap();
    }
}

/// Reads them, and tells how many are there.
fn present(cache: &Cache, numbers: Range<usize>) -> usize {
    numbers.filter(|&it| cache.get_into(key(4, it), &mut []).unwrap().is_some()).count()
}

/// The bytes of keys and values, all of which must be whole.
fn users_bytes(cache: &Cache) -> usize {
    let entries = scan(cache, KeyRange::all()).unwrap();
    assert_eq!(entries.len() as u64, cache.count().unwrap());
    assert!(entries.iter().all(|(key, found)| *found == value(key, 0, found.len())));
    entries.iter().map(|(key, value)| key.len() + value.len()).sum()
}

fn evicted(site: &Site) -> u64 {
    site.metric(Metric::EntriesEvicted).unwrap()
}

#[test]
fn tiny_values_make_way_for_the_longest_and_those_for_tiny_ones() {
    in_each_kind(|site, cache| {
        put_all(cache, 0..200_000, 1);
        assert!(evicted(site) > 0);
        for number in 200_000..200_010 {
            put_all(cache, number..number + 1, MIB);
            assert_eq!(present(cache, number..number + 1), 1);
        }
        assert!(users_bytes(cache) > 2 * MIB);
        put_all(cache, 300_000..400_000, 1);
        assert_eq!(cache.count().unwrap() + evicted(site), 300_010);
    });
}

#[test]
fn many_of_the_longest_puts_at_once_all_succeed() {
    in_each_kind(|site, cache| {
        put_all(cache, 0..5000, 1000);
        on_threads(8, |thread| put_all(cache, 5000 + thread * 6..5006 + thread * 6, MIB));
        assert!(users_bytes(cache) >= MIB);
        assert_eq!(cache.count().unwrap() + evicted(site), 5048);
    });
}

#[test]
fn a_stream_of_small_puts_does_not_starve_a_long_one() {
    let site = evicting(4 * MIB, Eviction::RandomLru);
    let cache = site.cache_in(Order::Hash);
    let small: Chore<'_> = &|rng| cache.put(rng.u64(..).to_le_bytes(), [0; 1000]).unwrap();
    beside(&[small; 4], || put_all(&cache, 0..30, MIB));
    site.verify().unwrap();
}

#[test]
fn a_batch_evicts_for_its_puts_alone_and_for_none_if_they_cannot_fit() {
    in_each_kind(|site, cache| {
        put_all(cache, 0..5000, 1000);
        let (count, mut batch) = (cache.count().unwrap(), site.batch().unwrap());
        let sparse = site.cache("sparse", &Options::new().partitions(2000)).unwrap();
        (0..2000).for_each(|number| batch.put(&sparse, key(0, number), "").unwrap());
        assert!(!fits(batch.commit()));
        batch.clear().unwrap();
        let hour = Duration::from_secs(3600);
        (0..100_000).for_each(|it| batch.put_with_ttl(cache, key(0, it), "four", hour).unwrap());
        assert!(!fits(batch.commit()));
        batch.clear().unwrap();

        (0..200_000).for_each(|number| batch.remove(cache, key(0, number)).unwrap());
        batch.put(cache, "key", vec![0; 40 * KIB]).unwrap();
        batch.commit().unwrap();
        assert!(cache.count().unwrap() > count - 100);
    });
}

#[test]
fn partitions_that_have_become_empty_give_their_roots_to_other_caches() {
    in_each_kind(|site, cache| {
        let sparse = site.cache("sparse", &Options::new().partitions(450)).unwrap();
        put_all(&sparse, 0..5000, 0);
        (0..5000).for_each(|number| assert!(sparse.remove(key(4, number)).unwrap()));
        put_all(cache, 0..12_000, 1000);
        assert!(users_bytes(cache) * 100 / (4 * MIB) >= 65);
    });
}

#[test]
fn a_region_that_is_mostly_index_pages_still_takes_any_put() {
    in_each_kind(|site, cache| {
        // Nearly each entry has a root to itself.
        let sparse = Options::new().order(cache.order()).partitions(5000);
        put_all(&site.cache("sparse", &sparse).unwrap(), 0..20_000, 0);
        put_all(cache, 0..4, MIB);

        let mut rng = rng(1);
        for _ in 0..12_000 {
            cache.put(value(b"", rng.u64(..), 500), "").unwrap();
        }
        put_all(cache, 0..4, MIB);
        assert_eq!(present(cache, 3..4), 1);
    });
}

#[test]
fn batches_and_new_caches_evict_from_any_cache() {
    in_each_kind(|site, old| {
        put_all(old, 0..5000, 1000);
        let caches =
            Vec::from_iter((0..20).map(|it| site.cache(&format!("{it}"), &Options::new())));
        let mut batch = site.batch().unwrap();
        for (number, cache) in caches.iter().flat_map(|it| (0..900).map(move |number| (number, it)))
        {
            let key = key(4, number);
            batch.put(cache.as_ref().unwrap(), &key, value(&key, 0, 1000)).unwrap();
            if batch.len() == 900 {
                batch.commit().unwrap();
                assert_eq!(cache.as_ref().unwrap().count().unwrap(), 900);
            }
        }
        assert!(old.count().unwrap() < 50);
    });
}

#[test]
fn a_put_past_the_limit_is_refused_and_evicts_nothing() {
    in_each_kind(|site, cache| {
        put_all(cache, 0..5000, 1000);
        let before = (cache.count().unwrap(), evicted(site));
        let refusal = cache.put("key", vec![0; MIB + 1]).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::InvalidArgument, "{refusal}");
        assert_eq!((cache.count().unwrap(), evicted(site)), before);
    });
}

#[test]
fn locked_entries_stay_even_if_a_put_must_be_refused() {
    in_each_kind(|_, cache| {
        let lock = |number| cache.lock(key(4, number), Duration::ZERO).unwrap();
        put_all(cache, 0..300, 100);
        let _locks = Vec::from_iter((0..300).map(lock));
        put_all(cache, 1000..20_000, 1000);

        let long = [300, 301, 302].map(|number| {
            put_all(cache, number..number + 1, MIB);
            lock(number)
        });
        assert!(!fits(cache.put("key", vec![0; MIB])));
        assert_eq!(present(cache, 0..303), 303);
        drop(long);
        cache.put("key", vec![0; MIB]).unwrap();
        assert_eq!(present(cache, 0..300), 300);
    });
}

#[test]
fn most_of_the_memory_holds_users_bytes_also_after_a_flood_of_tiny_entries() {
    in_each_kind(|_, cache| {
        let assert_is_dense = || {
            let share = users_bytes(cache) * 100 / (4 * MIB);
            println!("users' bytes are {share}% of max_size");
            assert!(share >= 65);
        };
        put_all(cache, 0..12_000, 1000);
        assert_is_dense();
        put_all(cache, 100_000..300_000, 0);
        put_all(cache, 12_000..24_000, 1000);
        assert_is_dense();
    });
}

#[test]
fn entries_in_steady_use_outlast_a_stream_of_new_ones() {
    in_each_kind(|_, cache| {
        put_all(cache, 0..500, 1000);
        for start in (500..20_000).step_by(250) {
            put_all(cache, start..start + 250, 1000);
            present(cache, 0..500);
        }
        assert!(present(cache, 0..500) >= 490);
    });
}

#[test]
fn a_full_scan_flushes_the_hot_set_under_random_lru_but_not_under_random_2_lru() {
    for order in ORDERS {
        let [one, two] = POLICIES.map(|eviction| {
            let site = evicting(4 * MIB, eviction);
            let cache = site.cache_in(order);
            put_all(&cache, 0..1000, 1000);
            for start in (1000..5000).step_by(500) {
                put_all(&cache, start..start + 500, 1000);
                present(&cache, 0..1000);
            }
            // A cursor over the cache, and a pass through it over a table five times its size.
            users_bytes(&cache);
            for number in 5000..25_000 {
                assert_eq!(present(&cache, number..number + 1), 0);
                put_all(&cache, number..number + 1, 1000);
            }
            present(&cache, 0..1000)
        });
        assert!(one < 100 && two > 950, "{one} and {two} of 1000 are left in {order} order");
    }
}

#[test]
fn readers_see_whole_values_while_writers_evict_and_entries_expire() {
    for (eviction, order) in POLICIES.into_iter().zip([Order::Key, Order::Hash]) {
        let site = evicting(4 * MIB, eviction);
        let cache = site.cache_in(order);
        let read: Chore<'_> = &|rng| {
            let key = key(4, rng.usize(..20_000));
            cache.get(&key).unwrap().inspect(|found| _ = version_of(&key, found));
        };
        let walk: Chore<'_> = &|_| {
            site.advance_clock(Duration::from_secs(1)).unwrap();
            let entries = scan(&cache, KeyRange::all()).unwrap();
            entries.iter().for_each(|(key, found)| _ = version_of(key, found));
        };
        beside(&[read, walk], || {
            on_threads(3, |thread| {
                let mut rng = rng(thread as u64);
                for version in 0..scaled(10_000) as u64 {
                    let key = key(4, rng.usize(..20_000));
                    let value = value(&key, version, [8, 100, 1000, 9000][rng.usize(..4)]);
                    let ttl = Duration::from_secs([1, 5, u64::MAX][rng.usize(..3)]);
                    cache.put_with_ttl(key, value, ttl).unwrap();
                }
            })
        });
        assert!(evicted(&site) > 0);
        site.verify().unwrap();
    }
}
