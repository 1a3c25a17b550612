//! Hash order with so few bits of hash that most keys share theirs with many pages of others.

use std::collections::BTreeSet;
use std::ops::Bound::Unbounded;

use fastrand::Rng;

use super::model::{Bytes, KeyChange, Model, ScriptStep, get, noise, open_cache};
use super::*;
use crate::engine::page::ddl::create_cache;
use crate::metrics::Metric;
use crate::storage::{CacheConfig, Engine, Lookup, Order, ScanRange};

const NAME: &str = "hash1";
const HASH_BITS: [u8; 3] = [0, 2, 8];
/// Enough for three levels.
const KEYS: u32 = 6000;

/// Some are prefixes of others, and some differ only after the first page of their rows.
fn key(number: u32) -> Bytes {
    let padding = if number % 97 == 1 { 1500 } else { 0 };
    let digits = if number == 0 { String::new() } else { number.to_string() };
    ("k".repeat(padding) + &digits).as_bytes().into()
}

fn change(rng: &mut Rng, number: u32, is_put: bool) -> KeyChange {
    let len = if rng.u8(..50) == 0 { 2000 } else { rng.usize(..20) };
    KeyChange { cache: NAME, key: key(number), value: is_put.then(|| noise(rng.u64(..), len)) }
}

fn create(engine: &PageEngine, hash_bits: u8) -> Model {
    let config = CacheConfig::new(Order::Hash, 1);
    create_cache(&engine.region, NAME, config, hash_bits, None).unwrap();
    Model([(NAME.into(), Default::default())].into(), Default::default())
}

/// Puts or removes every key in random order, alone and in batches. One change in eight is the
/// opposite, unless `is_pure`.
fn pass(engine: &PageEngine, model: &mut Model, rng: &mut Rng, is_put: bool, is_pure: bool) {
    let mut numbers: Vec<_> = (0..KEYS).collect();
    rng.shuffle(&mut numbers);
    for numbers in numbers.chunks(20) {
        let change = |&number| {
            let is_opposite = !is_pure && rng.u8(..8) == 0;
            change(rng, number, is_put != is_opposite)
        };
        let changes: Vec<_> = numbers.iter().map(change).collect();
        match rng.bool() {
            true => model.run(engine, &ScriptStep::Batch(changes)),
            false => changes.into_iter().for_each(|it| model.run(engine, &ScriptStep::Write(it))),
        }
    }
}

fn assert_every_key(engine: &PageEngine, model: &Model) {
    model.assert_is_in(engine);
    let cache = open_cache(engine, NAME).unwrap();
    let keys: Vec<_> = (0..KEYS).map(key).collect();
    let keys: Vec<&[u8]> = keys.iter().map(|key| &**key).collect();
    let (mut values, mut answers) = (vec![0; 1 << 20], vec![Lookup::Absent; keys.len()]);
    cache.read_many(&keys, &mut values, &mut answers).unwrap();
    for (key, answer) in keys.into_iter().zip(answers) {
        let expected = model.0[NAME].get(key).map(|value| &**value);
        assert_eq!(get(&*cache, key).unwrap().as_deref(), expected);
        match answer {
            Lookup::Found { offset, len } => assert_eq!(Some(&values[offset..][..len]), expected),
            _ => assert_eq!((answer, expected), (Lookup::Absent, None)),
        }
    }
}

fn in_memory() -> PageEngine {
    Setup::roomy(WalMode::None).in_memory().unwrap()
}

#[test]
fn equal_hashes_keep_their_keys_apart_through_splits_and_merges() {
    for hash_bits in HASH_BITS {
        let _case = Case(format!("{hash_bits} bits"));
        let engine = in_memory();
        let rng = &mut Rng::with_seed(hash_bits.into());
        let mut model = create(&engine, hash_bits);
        let cache = engine.region.catalog.by_name(NAME).unwrap();
        let mut hashes: Vec<_> = (0..KEYS).map(|number| cache.probe(&key(number)).hash).collect();
        hashes.sort_unstable();
        hashes.dedup();
        assert_eq!(hashes.len(), 1 << hash_bits);

        let before = engine.metric(Metric::PagesUsed).unwrap();
        for (is_put, is_pure) in [(true, true), (false, false), (true, false), (false, true)] {
            pass(&engine, &mut model, rng, is_put, is_pure);
            assert_every_key(&engine, &model);
        }
        // The separators' rows went with them, and only the root is left.
        assert_eq!(engine.metric(Metric::PagesUsed).unwrap(), before + 1);
    }
}

#[test]
fn equal_hashes_survive_replacement_replay_and_reopening() {
    let setup = Setup { max_size: 400 << 10, ..Setup::roomy(WalMode::LogOnly) };
    let setup = Setup { buffer_size: 16 << 10, ..setup };
    for hash_bits in HASH_BITS {
        let _case = Case(format!("{hash_bits} bits"));
        let mut disk = SimDisk::new(0);
        let rng = &mut Rng::with_seed(hash_bits.into());
        let mut engine = setup.open(&disk).unwrap();
        let mut model = create(&engine, hash_bits);
        for (is_put, is_closed) in [(true, false), (false, true), (true, false)] {
            pass(&engine, &mut model, rng, is_put, false);
            assert!(engine.metric(Metric::PagesReplaced).unwrap() > 0);
            if is_closed {
                engine.close().unwrap();
            }
            disk = disk.restart();
            engine = setup.open(&disk).unwrap();
            assert_every_key(&engine, &model);
        }
    }
}

#[test]
fn a_cursor_among_equal_hashes_meets_each_lasting_key_once_while_the_others_come_and_go() {
    for hash_bits in HASH_BITS {
        let _case = Case(format!("{hash_bits} bits"));
        let engine = in_memory();
        let rng = &mut Rng::with_seed(hash_bits.into());
        let mut model = create(&engine, hash_bits);
        pass(&engine, &mut model, rng, true, true);
        let mut lasting: BTreeSet<_> = (0..KEYS).step_by(4).map(key).collect();

        let range = ScanRange { lower: Unbounded, upper: Unbounded, reverse: false };
        let mut cursor = open_cache(&engine, NAME).unwrap().scan(range).unwrap();
        let mut seen = BTreeSet::<Bytes>::new();
        while let Some((key, _)) = cursor.next().unwrap() {
            assert!(seen.insert(key.into()), "a key comes twice");
            lasting.remove(key);
            for _ in 0..8 {
                let number = rng.u32(..KEYS / 4) * 4 + rng.u32(1..4);
                let is_put = seen.len() / 1000 % 2 == 1;
                model.run(&engine, &ScriptStep::Write(change(rng, number, is_put)));
            }
        }
        assert!(lasting.is_empty(), "{} keys were skipped", lasting.len());
        assert_every_key(&engine, &model);
    }
}
