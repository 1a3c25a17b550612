//! Random calls, each answered as a `BTreeMap` would answer it.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::time::Duration;

use pagemem::{Cache, Change, ErrorKind, KeyRange, Lookup, Options, Order, Result, WalMode};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::*;

/// The caches' names, orders and partitions. Calls favour the first two.
const CACHES: [(&str, Order, u32); 4] = [
    ("sorted", Order::Key, 1),
    ("hashed", Order::Hash, 1),
    ("sorted/in parts", Order::Key, 5),
    ("", Order::Hash, 3),
];
const KEYS_PER_FAMILY: usize = 1000;

/// Keys that are alike, and hard on a node in the same way.
#[derive(Clone, Copy, Debug)]
enum Family {
    /// Many are prefixes of others.
    Decimal,
    /// The shortest strings of 0x00, 0x01 and 0xFF, from the empty one on.
    Extremes,
    /// A prefix that a node can cut off.
    SharedPrefix,
    /// They differ around the last byte that a node holds.
    BarelyHeld,
    /// They differ after more than a page.
    SharedPage,
    /// They differ early, and have any length up to a third of a page.
    LongTail,
}

#[derive(Clone, Copy, Debug)]
struct Key(Family, usize);

impl Key {
    fn bytes(self, page_size: usize) -> Vec<u8> {
        let Self(family, number) = self;
        let digits = number.to_string().into_bytes();
        match family {
            Family::Decimal => digits,
            Family::Extremes => {
                let (mut bytes, mut rest) = (Vec::new(), number);
                while let Some(less) = rest.checked_sub(1) {
                    bytes.push([0, 1, 0xFF][less % 3]);
                    rest = less / 3;
                }
                bytes
            }
            Family::SharedPrefix => [vec![b'p'; page_size / 16], digits].concat(),
            Family::BarelyHeld => [vec![b'p'; page_size / 8 - 2], digits].concat(),
            Family::SharedPage => [vec![b'p'; page_size + 7], digits].concat(),
            Family::LongTail => [digits, vec![0; number * 37 % (page_size / 3)]].concat(),
        }
    }

    fn run(self, count: usize, stride: usize) -> impl Iterator<Item = Self> {
        (0..count).map(move |at| Self(self.0, (self.1 + at * stride) % KEYS_PER_FAMILY))
    }
}

/// A value's length, in 1024ths of a page.
#[derive(Clone, Copy, Debug)]
struct Len(usize);

/// A put, or without a length a remove.
type Write = (Key, Option<Len>);

#[derive(Clone, Debug)]
enum Call {
    Write(Write),
    /// The same write to many keys, one by one or in one batch.
    Run {
        write: Write,
        count: usize,
        stride: usize,
        is_batch: bool,
    },
    /// Writes with the cache that each goes to.
    Batch(Vec<(usize, Write)>),
    /// Without a write, it keeps the entry.
    Update(Key, Option<Option<Len>>),
    GetMany {
        first: Key,
        count: usize,
        room: Len,
    },
    Between(Bound<Key>, Bound<Key>),
    /// A key, less some bytes at its end.
    Prefix(Key, usize),
    Clear,
    Drop,
    Checkpoint,
    Reopen,
    Compare,
}

fn keys(numbers: impl Strategy<Value = usize>) -> impl Strategy<Value = Key> {
    use Family::*;
    let families = select(&[Decimal, Extremes, SharedPrefix, BarelyHeld, SharedPage, LongTail][..]);
    (families, numbers).prop_map(|(family, number)| Key(family, number))
}

fn lens() -> impl Strategy<Value = Len> {
    prop_oneof![2 => 0..3usize, 4 => 0..60usize, 4 => 60..260usize, 1 => 0..2500usize].prop_map(Len)
}

fn calls() -> impl Strategy<Value = Vec<(usize, Call)>> {
    let cache = || select(&[0, 0, 0, 1, 1, 2, 3][..]);
    let key = || keys(prop_oneof![0..4usize, 0..KEYS_PER_FAMILY]);
    let len = || option::weighted(0.6, lens());
    let bound = || prop_oneof![Just(Unbounded), key().prop_map(Included), key().prop_map(Excluded)];
    let strides = select(&[1, 2, 387, KEYS_PER_FAMILY - 1][..]);
    let call = prop_oneof![
        20 => (key(), len()).prop_map(Call::Write),
        30 => ((key(), len()), 0..KEYS_PER_FAMILY, strides, any::<bool>()).prop_map(
            |(write, count, stride, is_batch)| Call::Run { write, count, stride, is_batch }
        ),
        10 => vec((cache(), (keys(0..3usize), len())), 0..60).prop_map(Call::Batch),
        8 => (key(), option::of(len())).prop_map(|(key, change)| Call::Update(key, change)),
        6 => (key(), 0..50usize, 0..4000usize)
            .prop_map(|(first, count, room)| Call::GetMany { first, count, room: Len(room) }),
        10 => (bound(), bound()).prop_map(|(lower, upper)| Call::Between(lower, upper)),
        6 => (key(), 0..4usize).prop_map(|(key, cut)| Call::Prefix(key, cut)),
        1 => Just(Call::Clear),
        1 => Just(Call::Drop),
        2 => Just(Call::Checkpoint),
        2 => Just(Call::Reopen),
        2 => Just(Call::Compare),
    ];
    vec((cache(), call), 1..150)
}

/// A region, and what it should hold.
struct Pair {
    site: Site,
    page_size: usize,
    /// Whether a put may be refused for lack of room.
    is_tight: bool,
    models: BTreeMap<&'static str, Model>,
    version: u64,
}

impl Pair {
    fn new(site: Site, page_size: usize) -> Self {
        Self { site, page_size, is_tight: false, models: BTreeMap::new(), version: 0 }
    }

    /// Gives nothing if there is no room to create the cache.
    fn open(&mut self, cache: usize) -> Option<Cache> {
        let (name, order, partitions) = CACHES[cache];
        let opened = self.site.cache(name, &Options::new().order(order).partitions(partitions));
        self.happened(opened.clone().map(drop)).then(|| self.models.entry(name).or_default())?;
        opened.ok()
    }

    fn model(&mut self, cache: usize) -> &mut Model {
        self.models.get_mut(CACHES[cache].0).unwrap()
    }

    fn happened(&self, outcome: Result<()>) -> bool {
        if self.is_tight { fits(outcome) } else { outcome.map(|()| true).unwrap() }
    }

    fn bytes(&mut self, (key, len): Write) -> (Vec<u8>, Option<Vec<u8>>) {
        let key = key.bytes(self.page_size);
        self.version += 1;
        let value = len.map(|Len(len)| value(&key, self.version, len * self.page_size / KIB));
        (key, value)
    }

    fn record(&mut self, cache: usize, key: Vec<u8>, value: Option<Vec<u8>>) {
        match value {
            Some(value) => self.model(cache).insert(key, value),
            None => self.model(cache).remove(&key),
        };
    }

    fn write(&mut self, cache: usize, handle: &Cache, write: Write) {
        let (key, value) = self.bytes(write);
        match value {
            Some(value) if self.happened(handle.put(&key, &value)) => {
                self.model(cache).insert(key.clone(), value);
            }
            Some(_) => {}
            None => {
                assert_eq!(handle.remove(&key).unwrap(), self.model(cache).remove(&key).is_some());
            }
        }
        assert_get(handle, &key, self.model(cache).get(&key));
    }

    /// Commits as many of the writes as the smallest region takes in a batch.
    fn commit(&mut self, writes: impl Iterator<Item = (usize, Write)>) {
        let (mut batch, mut added, mut bytes) = (self.site.batch().unwrap(), Vec::new(), 0);
        for (cache, write) in writes {
            let (key, value) = self.bytes(write);
            bytes += key.len() + value.as_ref().map_or(0, Vec::len);
            let Some(handle) = self.open(cache).filter(|_| bytes <= MIB) else { break };
            match &value {
                Some(value) => batch.put(&handle, &key, value).unwrap(),
                None => batch.remove(&handle, &key).unwrap(),
            }
            added.push((cache, handle, key, value));
        }
        if self.happened(batch.commit()) {
            for (cache, _, key, value) in &added {
                self.record(*cache, key.clone(), value.clone());
            }
        } else {
            assert!(added.iter().any(|(.., value)| value.is_some()), "removes were refused");
        }
        for (cache, handle, key, _) in &added {
            assert_get(handle, key, self.model(*cache).get(key));
        }
    }

    fn update(&mut self, cache: usize, handle: &Cache, key: Key, change: Option<Option<Len>>) {
        let (key, value) = self.bytes((key, change.flatten()));
        let mut seen = Vec::new();
        let outcome = handle.update(&key, |old| {
            seen.push(old.map(<[u8]>::to_vec));
            change.map_or(Change::Keep, |_| value.clone().map_or(Change::Remove, Change::Put))
        });
        assert_eq!(seen, [self.model(cache).get(&key).cloned()]);
        if self.happened(outcome) && change.is_some() {
            self.record(cache, key.clone(), value);
        }
        assert_get(handle, &key, self.model(cache).get(&key));
    }

    fn call(&mut self, cache: usize, call: Call) {
        let Some(handle) = self.open(cache) else { return };
        let (name, page_size) = (CACHES[cache].0, self.page_size);
        match call {
            Call::Write(write) => self.write(cache, &handle, write),
            Call::Run { write: (first, len), count, stride, is_batch } => {
                // Large pages have large entries, and would make the same run slow.
                let count = if len.is_some() { count * KIB / page_size } else { count };
                let writes = first.run(count, stride).map(|key| (cache, (key, len)));
                match is_batch {
                    true => self.commit(writes),
                    false => writes.for_each(|(_, write)| self.write(cache, &handle, write)),
                }
            }
            Call::Batch(writes) => self.commit(writes.into_iter()),
            Call::Update(key, change) => self.update(cache, &handle, key, change),
            Call::GetMany { first, count, room } => {
                let keys = Vec::from_iter(first.run(count, 50).map(|key| key.bytes(page_size)));
                check_get_many(&handle, self.model(cache), &keys, room.0 * page_size / KIB);
            }
            Call::Between(lower, upper) => {
                let [lower, upper] = [lower, upper].map(|it| it.map(|key| key.bytes(page_size)));
                let [from, to] = [&lower, &upper].map(|it| it.as_ref().map(Vec::as_slice));
                let is_inside = |key: &Vec<u8>| (lower.as_ref(), upper.as_ref()).contains(key);
                check_range(&handle, self.model(cache), KeyRange::between(from, to), is_inside);
            }
            Call::Prefix(key, cut) => {
                let key = key.bytes(page_size);
                let prefix = &key[..key.len().saturating_sub(cut)];
                let is_inside = |key: &Vec<u8>| key.starts_with(prefix);
                check_range(&handle, self.model(cache), KeyRange::prefix(prefix), is_inside);
            }
            Call::Clear => {
                handle.clear().unwrap();
                self.model(cache).clear();
            }
            Call::Drop => {
                assert!(self.site.drop_cache(name).unwrap());
                assert!(!self.site.drop_cache(name).unwrap());
                assert_eq!(handle.get("").unwrap_err().kind(), ErrorKind::Closed);
                self.models.remove(name);
            }
            Call::Checkpoint => self.site.checkpoint().unwrap(),
            Call::Reopen => self.site.reopen(),
            Call::Compare => self.compare(),
        }
    }

    fn compare(&self) {
        let mut names = self.site.cache_names().unwrap();
        names.retain(|name| name != "ballast");
        assert!(names.iter().eq(self.models.keys()), "the caches are {names:?}");
        for (name, model) in &self.models {
            assert_holds(&self.site.cache(name, &Options::new()).unwrap(), model);
        }
        self.site.verify().unwrap();
    }
}

fn check_get_many(cache: &Cache, model: &Model, keys: &[Vec<u8>], room: usize) {
    let (mut buffer, mut answers) = (vec![0; room], vec![Lookup::Absent; keys.len()]);
    let slices = Vec::from_iter(keys.iter().map(Vec::as_slice));
    cache.get_many(&slices, &mut buffer, &mut answers).unwrap();
    let mut offset = 0;
    for (key, answer) in keys.iter().zip(answers) {
        match model.get(key) {
            None => assert_eq!(answer, Lookup::Absent),
            Some(value) if offset + value.len() > room => {
                assert_eq!(answer, Lookup::TooLong { len: value.len() });
            }
            Some(value) => {
                assert_eq!(answer, Lookup::Found { offset, len: value.len() });
                assert!(buffer[offset..].starts_with(value), "{} has a wrong value", show(key));
                offset += value.len();
            }
        }
    }
}

fn check_range(cache: &Cache, model: &Model, range: KeyRange, inside: impl Fn(&Vec<u8>) -> bool) {
    let expected = || model.iter().filter(|(key, _)| inside(key));
    let backwards = scan(cache, range.reverse());
    match cache.order() {
        Order::Hash => assert_eq!(backwards.unwrap_err().kind(), ErrorKind::InvalidArgument),
        _ => {
            assert_entries(&scan(cache, range).unwrap(), expected());
            assert_entries(&backwards.unwrap(), expected().rev());
        }
    }
}

fn check(cases: usize, stream: u64, new_pair: impl Fn() -> Pair) {
    let config = Config {
        cases: scaled(cases) as u32,
        rng_seed: RngSeed::Fixed(seed(stream)),
        failure_persistence: None,
        max_shrink_iters: 300,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&calls(), |calls| {
        let mut pair = new_pair();
        calls.into_iter().for_each(|(cache, call)| pair.call(cache, call));
        pair.site.reopen();
        pair.compare();
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure:?}"));
}

#[test]
fn a_region_in_memory_answers_as_a_map_does() {
    for (stream, page_size) in (0..).zip(PAGE_SIZES) {
        let cases = if page_size == KIB { 24 } else { 3 };
        check(cases, stream, || Pair::new(Site::in_memory(sized(256 * MIB, page_size)), page_size));
    }
}

#[test]
fn a_region_on_disk_answers_as_a_map_does() {
    for (stream, page_size) in (10..).zip(PAGE_SIZES) {
        let options = sized(4 * MIB, page_size).wal_size(2 * MIB as u64);
        let cases = if page_size == KIB { 6 } else { 1 };
        check(cases, stream, || Pair::new(Site::on_disk(options.clone()), page_size));
    }
}

#[test]
fn a_region_without_a_wal_answers_as_a_map_does_amid_checkpoints() {
    let options = sized(4 * MIB, KIB).wal_mode(WalMode::None);
    let options = options.checkpoint_interval(Duration::from_millis(1)).checkpoint_buffer_size(0);
    check(4, 20, || Pair::new(Site::on_disk(options.clone()), KIB));
}

#[test]
fn a_region_that_keeps_running_full_answers_as_a_map_does_but_for_what_it_refuses() {
    for (stream, spare_pages) in (30..).zip([12, 100, 600]) {
        check(12, stream, || {
            let site = Site::in_memory(sized(4 * MIB, KIB));
            let ballast = site.cache("ballast", &Options::new()).unwrap();
            ballast.put("spare", vec![0; spare_pages * KIB]).unwrap();
            (0..).take_while(|&number| fits(ballast.put(key(0, number), [0; 2 * KIB]))).count();
            ballast.remove("spare").unwrap();
            Pair { is_tight: true, ..Pair::new(site, KIB) }
        });
    }
}
