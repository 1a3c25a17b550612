//! Readers and cursors beside writers that split, merge and overwrite.

use std::ops::Bound::{Excluded, Included};
use std::ops::Range;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use pagemem::{Cache, Change, KeyRange, Metric, Options, Order, WalMode};

use crate::support::*;

const WRITERS: usize = 3;

/// The smallest region on disk, where one checkpoint follows another.
fn busy_disk() -> Options {
    sized(4 * MIB, KIB).wal_size(4 * MIB as u64).checkpoint_interval(Duration::from_millis(2))
}

/// A cache in which most keys come and go in waves, while the others stay and are overwritten.
struct Churn {
    cache: Cache,
    prefix_len: usize,
    /// For each key, the newest version that a put has returned from.
    versions: Vec<AtomicU64>,
}

impl Churn {
    const MAX_VALUE_LEN: usize = 3 * KIB;

    fn stays(number: usize) -> bool {
        number.is_multiple_of(16)
    }

    fn key(&self, number: usize) -> Vec<u8> {
        key(self.prefix_len, number)
    }

    fn put(&self, number: usize, rng: &mut Rng) -> Entry {
        let (key, version) = (self.key(number), self.versions[number].load(SeqCst) + 1);
        let len = match rng.u8(..16) {
            0 => rng.usize(8..Self::MAX_VALUE_LEN),
            1..8 => 300,
            _ => rng.usize(8..200),
        };
        let value = value(&key, version, len);
        self.cache.put(&key, &value).unwrap();
        self.versions[number].store(version, SeqCst);
        (key, value)
    }

    /// Gives what the writer's keys hold at the end.
    fn write_waves(&self, writer: usize, waves: usize) -> Model {
        let (mut model, mut rng) = (Model::new(), rng(writer as u64));
        let mut numbers = Vec::from_iter((writer..self.versions.len()).step_by(WRITERS));
        for wave in 0..=2 * waves {
            match rng.u8(..3) {
                0 => numbers.sort_unstable(),
                1 => numbers.reverse(),
                _ => rng.shuffle(&mut numbers),
            }
            for &number in &numbers {
                if wave % 2 == 0 || Self::stays(number) {
                    model.extend([self.put(number, &mut rng)]);
                } else {
                    assert!(self.cache.remove(self.key(number)).unwrap());
                }
            }
        }
        model
    }

    fn get_some(&self, rng: &mut Rng) {
        let step = if rng.bool() { 16 } else { 1 };
        let numbers = [(); 20].map(|()| rng.usize(..self.versions.len() / step) * step);
        let keys = numbers.map(|number| self.key(number));
        let oldest = numbers.map(|number| self.versions[number].load(SeqCst));
        let values = match rng.bool() {
            true => keys.iter().map(|key| self.cache.get(key).unwrap()).collect(),
            false => get_many(&self.cache, &keys, keys.len() * Self::MAX_VALUE_LEN).unwrap(),
        };
        for ((key, value), oldest) in keys.iter().zip(values).zip(oldest) {
            match value {
                Some(value) => assert!(version_of(key, &value) >= oldest, "a get went back"),
                None => assert!(!Self::stays(number_of(key)), "a get missed {}", show(key)),
            }
        }
    }

    /// The numbers that a cursor over some range gives, in what should be ascending order.
    fn walk(&self, rng: &mut Rng) -> (Range<usize>, Vec<usize>) {
        let numbers_in = |range| {
            let entries = scan(&self.cache, range).unwrap();
            entries.iter().for_each(|(key, value)| _ = version_of(key, value));
            Vec::from_iter(entries.iter().map(|(key, _)| number_of(key)))
        };
        if self.cache.order() == Order::Hash {
            let mut numbers = numbers_in(KeyRange::all());
            numbers.sort_unstable();
            return (0..self.versions.len(), numbers);
        }
        let start = rng.usize(..self.versions.len());
        let end = rng.usize(start..=self.versions.len());
        let (low, high) = (self.key(start), self.key(end));
        let range = KeyRange::between(Included(&low), Excluded(&high));
        match rng.bool() {
            true => (start..end, numbers_in(range)),
            false => (start..end, numbers_in(range.reverse()).into_iter().rev().collect()),
        }
    }

    fn check_a_walk(&self, rng: &mut Rng) {
        let (range, numbers) = self.walk(rng);
        assert!(numbers.is_sorted_by(|a, b| a < b), "a cursor repeated a key or went back");
        assert!(numbers.iter().all(|number| range.contains(number)), "a cursor left its range");
        for number in range.filter(|&number| Self::stays(number)) {
            assert!(numbers.binary_search(&number).is_ok(), "a cursor missed key {number}");
        }
    }
}

fn churn(site: &mut Site, options: &Options, prefix_len: usize, keys: usize, waves: usize) {
    let cache = site.cache("churn", options).unwrap();
    let churn = Churn { cache, prefix_len, versions: (0..keys).map(|_| 0.into()).collect() };
    (0..keys).filter(|&it| Churn::stays(it)).for_each(|it| _ = churn.put(it, &mut rng(9)));
    let models = beside(&[&|rng| churn.get_some(rng), &|rng| churn.check_a_walk(rng)], || {
        let (write, began) = (|writer| churn.write_waves(writer, scaled(waves)), Instant::now());
        let mut models = on_threads(WRITERS, write);
        // Without a WAL nothing makes writers wait for a checkpoint's end, so they go on until then.
        while site.directory.is_some() && site.metric(Metric::Checkpoints).unwrap() == 0 {
            assert!(began.elapsed() < Duration::from_secs(600), "no checkpoint ends");
            models = on_threads(WRITERS, write);
        }
        models
    });
    site.verify().unwrap();
    if site.directory.is_some() {
        assert!(site.metric(Metric::PagesReplaced).unwrap() > 0);
    }
    site.reopen();
    assert_holds(&site.cache("churn", options).unwrap(), &models.into_iter().flatten().collect());
    site.verify().unwrap();
    site.drop_cache("churn").unwrap();
}

#[test]
fn readers_miss_nothing_while_trees_split_and_merge_in_memory() {
    let mut site = Site::in_memory(sized(64 * MIB, KIB));
    for order in ORDERS {
        let options = Options::new().order(order);
        // In the smallest tree it is the root that splits and merges.
        churn(&mut site, &options, 0, 96, 500);
        churn(&mut site, &options, 0, 16_000, 3);
        churn(&mut site, &options, 200, 800, 30);
        churn(&mut site, &options.partitions(4), 60, 1600, 15);
    }
}

#[test]
fn readers_miss_nothing_while_trees_split_and_merge_amid_checkpoints_and_replacement() {
    for order in ORDERS {
        let options = Options::new().order(order);
        churn(&mut Site::on_disk(busy_disk()), &options, 0, 16_000, 1);
        churn(&mut Site::on_disk(busy_disk()), &options.partitions(3), KIB, 3200, 1);
    }
}

#[test]
fn writers_go_on_when_the_checkpoint_buffer_is_tiny_or_absent() {
    for (order, buffer_size) in ORDERS.into_iter().zip([0, 2 * KIB as u64]) {
        let options = busy_disk().checkpoint_buffer_size(buffer_size).wal_mode(WalMode::None);
        let mut site = Site::on_disk(options.concurrency_level(16));
        churn(&mut site, &Options::new().order(order), 150, 9600, 1);
    }
}

#[test]
fn dozens_of_threads_share_a_memory_of_a_few_hundred_pages() {
    const THREADS: usize = 32;
    let options = busy_disk().page_size(16 * KIB as u64).concurrency_level(1024);
    let mut site = Site::on_disk(options.checkpoint_buffer_size(MIB as u64));
    let caches = ORDERS.map(|order| site.cache_in(order));
    let models = on_threads(THREADS, |thread| {
        let (mut model, mut rng) = (Model::new(), rng(thread as u64));
        for version in 0..scaled(30) as u64 {
            let number = rng.usize(..30) * THREADS + thread;
            let key = key([0, 20 * KIB][number / THREADS % 2], number);
            let most = if rng.u8(..50) == 0 { MIB } else { 20 * KIB };
            let value = value(&key, version, rng.usize(..most));
            for cache in &caches {
                assert_get(cache, &key, model.get(&key));
                cache.put(&key, &value).unwrap();
            }
            model.insert(key, value);
        }
        model
    });
    site.reopen();
    let model = Model::from_iter(models.into_iter().flatten());
    ORDERS.into_iter().for_each(|order| assert_holds(&site.cache_in(order), &model));
    site.verify().unwrap();
}

/// Overwrites a few keys with values of the given lengths, while others read them.
fn overwrite_under_readers(site: &Site, lens: &[usize], puts: usize) {
    const KEYS: usize = 4;
    let caches = ORDERS.map(|order| site.cache_in(order));
    let put = |cache: &Cache, number, version, len| {
        cache.put(key(0, number), value(&key(0, number), version, len)).unwrap();
    };
    caches.iter().for_each(|cache| (0..KEYS).for_each(|number| put(cache, number, 0, lens[0])));
    let get = |rng: &mut Rng| {
        let key = key(0, rng.usize(..KEYS));
        version_of(&key, &caches[rng.usize(..2)].get(&key).unwrap().unwrap());
    };
    let walk = |rng: &mut Rng| {
        let entries = scan(&caches[rng.usize(..2)], KeyRange::all()).unwrap();
        assert_eq!(entries.len(), KEYS);
        entries.iter().for_each(|(key, value)| _ = version_of(key, value));
    };
    beside(&[&get, &get, &walk], || {
        on_threads(2, |writer| {
            let mut rng = rng(writer as u64);
            for version in 0..scaled(puts) as u64 {
                let len = *rng.choice(lens).unwrap();
                put(&caches[rng.usize(..2)], rng.usize(..KEYS), version, len);
            }
        })
    });
    site.verify().unwrap();
}

#[test]
fn a_value_that_is_overwritten_in_place_is_never_seen_torn() {
    let site = Site::in_memory(sized(4 * MIB, 16 * KIB));
    overwrite_under_readers(&site, &[3000], 40_000);
    overwrite_under_readers(&site, &[15_000], 15_000);
}

#[test]
fn a_long_value_that_is_overwritten_is_never_seen_torn() {
    let lens = [8, 900, 5000, 5000, 40_000, 40_000, 200_000];
    overwrite_under_readers(&Site::in_memory(sized(8 * MIB, KIB)), &lens, 2000);
    overwrite_under_readers(&Site::on_disk(busy_disk()), &lens, 200);
}

#[test]
fn updates_from_many_threads_lose_no_increment() {
    const COUNTERS: usize = 3;
    let increments = scaled(3000);
    for site in [Site::in_memory(sized(4 * MIB, KIB)), Site::on_disk(busy_disk())] {
        for cache in ORDERS.map(|order| site.cache_in(order)) {
            on_threads(4, |_| {
                for key in (0..increments * COUNTERS).map(|at| key(0, at % COUNTERS)) {
                    let increment = |old: Option<&[u8]>| {
                        let next = old.map_or(0, |old| version_of(&key, old)) + 1;
                        Change::Put(value(&key, next, 8 + next as usize % 5 * 70))
                    };
                    cache.update(&key, increment).unwrap();
                }
            });
            for key in (0..COUNTERS).map(|number| key(0, number)) {
                let count = version_of(&key, &cache.get(&key).unwrap().unwrap());
                assert_eq!(count, 4 * increments as u64);
            }
        }
        site.verify().unwrap();
    }
}

#[test]
fn batches_on_the_same_keys_neither_deadlock_nor_mix() {
    for site in [Site::in_memory(sized(4 * MIB, KIB)), Site::on_disk(busy_disk())] {
        let caches = ORDERS.map(|order| site.cache_in(order));
        let (rounds, keys) = (scaled(100), 20);
        // Each round has keys of its own, so that each leaves its winner behind.
        let in_step = Barrier::new(WRITERS);
        let outcomes = on_threads(WRITERS, |writer| {
            let mut rng = rng(writer as u64);
            Vec::from_iter((0..rounds).map(|round| {
                in_step.wait();
                let mut batch = site.batch()?;
                for at in shuffled(2 * keys, &mut rng) {
                    batch.put(&caches[at % 2], key(0, round * keys + at / 2), [writer as u8])?;
                }
                batch.commit()
            }))
        });
        outcomes.into_iter().flatten().for_each(Result::unwrap);
        for number in 0..rounds * keys {
            let winner = caches[0].get(key(0, number - number % keys)).unwrap().unwrap();
            caches.iter().for_each(|cache| assert_get(cache, &key(0, number), Some(&winner)));
        }
        site.verify().unwrap();
    }
}
