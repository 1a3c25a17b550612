//! Using a region that may be damaged, and judging its answers.
//!
//! A value that was forged with its checksum cannot be told from a true one. So the promises are:
//!
//! 1. Every call ends, and an error is of a kind that damage can cause.
//! 2. If no checksum was forged, every answer is true.
//! 3. If `verify` passes, the region behaves as a map from then on: all ways of reading agree, no
//!    call fails, and `verify` passes again, also after a reopen.

use std::cell::Cell;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use arbitrary::Arbitrary;
use pagemem::ErrorKind::{
    Corrupted, DiskFull, InvalidArgument, Io, OutOfMemory, RegionFull, UniqueViolation,
};
use pagemem::fuzzing::{Setup, SimDisk};
use pagemem::{
    Cache, CheckpointMode, Cursor, IndexRange, KeyRange, Lookup, Options, Order, Region, Result,
    WalMode,
};

use crate::format::{Files, PAGE_SIZE};
use crate::sample::{self, Entries, Model, key, ttl, value};
use crate::{Few, pick};

/// No directory of a sample's size has more in one cache.
const MAX_ENTRIES: usize = 10_000;

#[derive(Arbitrary, Debug, Default)]
pub struct Visit {
    /// About 50 frames, so that pages are replaced and read again.
    is_cramped: bool,
    is_physical: bool,
    is_fsync: bool,
    /// Each with the number of its cache.
    steps: Few<(u8, Step)>,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Step {
    Put(Keys, u8),
    PutTimed(Keys, u8),
    Retime(Keys, u8),
    /// Advances the clock, and reclaims what has expired.
    Wait(u8),
    Remove(Keys),
    /// Puts and removes in turn.
    Batch(Keys, u8),
    Get(Keys),
    ScanFrom(u8, bool),
    Clear,
    Recreate,
    Checkpoint,
    Reopen {
        is_killed: bool,
    },
}

/// Whole runs of keys make it likely that a step meets the damage.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Keys {
    first: u8,
    more: u8,
}

impl Keys {
    const ALL: Self = Self { first: 0, more: u8::MAX };

    fn numbers(self) -> impl Iterator<Item = u8> {
        (0..=self.more).map(move |offset| self.first.wrapping_add(offset))
    }
}

impl Visit {
    /// Visits the region in `files`, and in it all caches or `only` one. If no checksum was forged,
    /// `truths` are the states that it may be in.
    pub fn run(&self, files: &Files, only: Option<&str>, truths: Option<&[Model]>) {
        let (disk, setup) = (sample::disk_with(files), self.setup());
        let Some(region) = tolerate(setup.open(&disk)) else { return };
        let mut names = region.cache_names().unwrap();
        names.retain(|name| only.is_none_or(|only| only == name));
        let is_sound = tolerate(region.verify()).is_some();
        let mut visitor = Visitor {
            disk,
            setup,
            region,
            is_sound: is_sound.into(),
            model: Model::new(),
            is_over: false,
        };
        names.iter().for_each(|name| visitor.explore(name, truths));
        if let Some(truths) = truths.filter(|_| is_sound) {
            let is_it = |truth: &Model| {
                visitor.model.iter().all(|(name, entries)| truth.get(name) == Some(entries))
                    && (only.is_some() || truth.len() == names.len())
            };
            assert!(truths.iter().any(is_it), "the region is in a state that it never had");
        }
        for &(number, step) in self.steps.0.iter().filter(|_| !names.is_empty()) {
            visitor.take(step, pick::<String>(&names, number));
            if visitor.is_over {
                return;
            }
        }
        if !self.steps.0.is_empty() {
            names.iter().for_each(|name| visitor.take(Step::ScanFrom(0, false), name));
            visitor.judge(visitor.region.verify());
        }
        visitor.judge(visitor.region.close());
    }

    fn setup(&self) -> Setup {
        let mut setup = sample::ROOMY;
        if self.is_cramped {
            (setup.max_size, setup.page_size) = (188 << 10, Some(PAGE_SIZE));
        }
        if self.is_physical {
            setup.checkpoint_mode = CheckpointMode::Physical;
        }
        if self.is_fsync {
            setup.wal_mode = WalMode::Fsync;
        }
        setup
    }
}

/// A newer version is an invalid argument, a write that meets damage after it was logged is an I/O
/// error, and a forged size can fill the disk, the memory or a partition.
#[track_caller]
pub fn tolerate<T>(result: Result<T>) -> Option<T> {
    if let Err(error) = &result {
        let is_expected = matches!(
            error.kind(),
            Corrupted
                | InvalidArgument
                | Io
                | DiskFull
                | OutOfMemory
                | RegionFull
                | UniqueViolation
        );
        assert!(is_expected, "{:?}: {error}", error.kind());
    }
    result.ok()
}

fn scan(cursor: Result<Cursor>) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (mut cursor, mut entries) = (cursor?, Vec::new());
    while let Some((key, value)) = cursor.next_entry()? {
        entries.push((key.to_vec(), value.to_vec()));
        assert!(entries.len() < MAX_ENTRIES, "a scan does not end");
    }
    Ok(entries)
}

struct Visitor {
    disk: Arc<SimDisk>,
    setup: Setup,
    region: Region,
    /// `verify` has passed and nothing was refused, so the model counts.
    is_sound: Cell<bool>,
    model: Model,
    /// The region did not open again.
    is_over: bool,
}

impl Visitor {
    #[track_caller]
    fn judge<T>(&self, result: Result<T>) -> Option<T> {
        if let Err(error) = &result {
            // A forged count may have reached a stated limit, and a forged schema may fit no row.
            let is_refusal = matches!(error.kind(), InvalidArgument | UniqueViolation);
            assert!(
                !self.is_sound.replace(false) || is_refusal,
                "verify passed, and then: {error}"
            );
        }
        tolerate(result)
    }

    #[track_caller]
    fn expect<T: PartialEq>(&self, result: Result<T>, expected: T) {
        if let Some(answer) = self.judge(result) {
            assert!(
                !self.is_sound.get() || answer == expected,
                "verify passed, and an answer is wrong"
            );
        }
    }

    /// Reads all of a cache in each way, and takes that for the model.
    fn explore(&mut self, name: &str, truths: Option<&[Model]>) {
        let Some(cache) = self.judge(self.region.cache(name, &Options::new())) else { return };
        let scanned = self.judge(scan(cache.scan(KeyRange::all()))).map(Entries::from_iter);
        if let Some(truths) = truths {
            let truths = || truths.iter().filter_map(|truth| truth.get(name));
            assert!(scanned.iter().all(|it| truths().any(|truth| truth == it)), "a scan is wrong");
            for key in Keys::ALL.numbers().map(key).filter(|_| !self.is_sound.get()) {
                let Some(found) = tolerate(cache.get(&key)) else { continue };
                assert!(truths().any(|truth| truth.get(&key) == found.as_ref()), "a get is wrong");
            }
        }
        self.model.insert(name.to_owned(), scanned.unwrap_or_default());
        if cache.order() == Order::Key {
            self.take(Step::ScanFrom(u8::MAX, true), name);
        }
    }

    fn take(&mut self, step: Step, name: &str) {
        let Some(cache) = self.judge(self.region.cache(name, &Options::new())) else { return };
        let mut entries = self.model.remove(name).unwrap_or_default();
        match step {
            Step::Put(keys, shift) | Step::PutTimed(keys, shift) => {
                for number in keys.numbers() {
                    let value = value(number.wrapping_add(shift));
                    self.judge(match step {
                        Step::Put(..) => cache.put(key(number), &value),
                        _ => cache.put_with_ttl(key(number), &value, ttl(number ^ shift)),
                    });
                    entries.insert(key(number), value);
                }
            }
            Step::Retime(keys, number) => {
                for key in keys.numbers().map(key) {
                    self.expect(cache.set_ttl(&key, ttl(number)), entries.contains_key(&key));
                }
            }
            Step::Wait(number) => {
                self.model.insert(name.to_owned(), entries);
                return self.wait(ttl(number));
            }
            Step::Remove(keys) => {
                for key in keys.numbers().map(key) {
                    self.expect(cache.remove(&key), entries.remove(&key).is_some());
                }
            }
            Step::Batch(keys, shift) => self.commit(&cache, &mut entries, keys, shift),
            Step::Get(keys) => self.get(&cache, &entries, keys),
            Step::ScanFrom(first, reverse) => self.scan_from(&cache, &entries, first, reverse),
            Step::Clear => {
                self.judge(cache.clear());
                entries.clear();
            }
            Step::Recreate => {
                self.expect(self.region.drop_cache(name), true);
                self.judge(self.region.cache(name, &Options::new().order(cache.order())));
                entries.clear();
            }
            Step::Checkpoint => _ = self.judge(self.region.checkpoint()),
            Step::Reopen { is_killed } => self.reopen(is_killed),
        }
        self.model.insert(name.to_owned(), entries);
    }

    fn wait(&mut self, time: Duration) {
        let mut model = self.model.clone();
        for (name, entries) in &mut model {
            let Some(cache) = self.judge(self.region.cache(name, &Options::new())) else {
                continue;
            };
            entries.retain(|key, _| self.judge(cache.ttl(key)).flatten() > Some(time));
        }
        if self.judge(self.region.advance_clock(time)).is_some() {
            self.model = model;
        }
    }

    fn commit(&self, cache: &Cache, entries: &mut Entries, keys: Keys, shift: u8) {
        let mut batch = self.region.batch().unwrap();
        // More would be past the limit of a cramped region.
        for number in keys.numbers().take(64) {
            if number % 2 == 0 {
                let value = value(number.wrapping_add(shift));
                self.judge(batch.put(cache, key(number), &value));
                entries.insert(key(number), value);
            } else {
                self.judge(batch.remove(cache, key(number)));
                entries.remove(&key(number));
            }
        }
        self.judge(batch.commit());
    }

    fn get(&self, cache: &Cache, entries: &Entries, keys: Keys) {
        let keys: Vec<_> = keys.numbers().map(key).collect();
        keys.iter().for_each(|key| self.expect(cache.get(key), entries.get(key).cloned()));
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        let (mut buffer, mut answers) = (vec![0; 8 << 10], vec![Lookup::Absent; keys.len()]);
        if self.judge(cache.get_many(&keys, &mut buffer, &mut answers)).is_none() {
            return;
        }
        for (&key, answer) in keys.iter().zip(answers) {
            let expected = entries.get(key).map(Vec::as_slice);
            match answer {
                Lookup::Absent => self.expect(Ok(None), expected),
                Lookup::Found { offset, len } => {
                    self.expect(Ok(Some(&buffer[offset..][..len])), expected);
                }
                Lookup::TooLong { len } => self.expect(Ok(Some(len)), expected.map(<[u8]>::len)),
            }
        }
    }

    fn scan_from(&self, cache: &Cache, entries: &Entries, first: u8, reverse: bool) {
        // An expired entry may still count.
        self.expect(cache.count().map(|count| count >= entries.len() as u64), true);
        let expect_all = |cursor| {
            let sorted = scan(cursor).map(|mut found| {
                found.sort();
                found
            });
            self.expect(sorted, entries.clone().into_iter().collect());
        };
        if self.judge(cache.schema()).flatten().is_some() {
            for (name, _) in self.judge(cache.indexes()).unwrap_or_default() {
                expect_all(cache.scan_index(&name, IndexRange::all()));
            }
        }
        if cache.order() == Order::Hash {
            return expect_all(cache.scan(KeyRange::all()));
        }
        let first = key(first);
        let (lower, upper) = match reverse {
            true => (Unbounded, Included(&first[..])),
            false => (Included(&first[..]), Unbounded),
        };
        let range = KeyRange::between(lower, upper);
        let within = entries.range::<[u8], _>((lower, upper));
        let within = within.map(|(key, value)| (key.clone(), value.clone()));
        match reverse {
            true => self.expect(scan(cache.scan(range.reverse())), within.rev().collect()),
            false => self.expect(scan(cache.scan(range)), within.collect()),
        }
    }

    fn reopen(&mut self, is_killed: bool) {
        if !is_killed {
            self.judge(self.region.close());
        }
        self.disk = self.disk.restart();
        match self.judge(self.setup.open(&self.disk)) {
            Some(region) => self.region = region,
            None => self.is_over = true,
        }
    }
}
