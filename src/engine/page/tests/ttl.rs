//! TTLs beside a model, on clocks that the test sets.

use std::cell::Cell;
use std::ops::Bound::Unbounded;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use super::model::{Bytes, Entries, KeyChange, get};
use super::*;
use crate::engine::page::write::expire_all_due;
use crate::storage::{
    CacheRequest, Clocks, Engine, Lookup, Order, ScanRange, Storage, Ttl, TtlFrom, TtlRule, Write,
};

pub const HOUR_MS: u64 = 3_600_000;

/// Time stands still unless it is told otherwise.
pub struct SetClocks {
    steady_ms: AtomicU64,
    /// How far the wall clock is ahead of that.
    wall_lead_ms: AtomicU64,
}

thread_local! {
    /// The steady time at which the expiry thread has just read the wall clock. It reads that next, for
    /// a clock mark, and time that passed in between would make every TTL shorter than a test expects.
    static PAIRED_MS: Cell<Option<u64>> = const { Cell::new(None) };
}

impl SetClocks {
    pub fn new() -> Arc<Self> {
        Self::at(HOUR_MS, 500_000 * HOUR_MS)
    }

    fn at(steady_ms: u64, wall_ms: u64) -> Arc<Self> {
        let wall_lead_ms = wall_ms.wrapping_sub(steady_ms).into();
        Arc::new(Self { steady_ms: steady_ms.into(), wall_lead_ms })
    }

    pub fn pass(&self, ms: u64) {
        self.steady_ms.fetch_add(ms, SeqCst);
    }

    pub fn step_wall(&self, ms: i64) {
        self.wall_lead_ms.fetch_add(ms as u64, SeqCst);
    }

    /// The clocks after a reboot.
    pub fn rebooted(&self) -> Arc<Self> {
        Self::at(7, self.wall_ms())
    }

    pub fn open(self: &Arc<Self>, setup: Setup, disk: Option<&Arc<SimDisk>>) -> Result<PageEngine> {
        PageEngine::open(RegionConfig { clocks: self.clone(), ..setup.config(disk) })
    }
}

impl Clocks for SetClocks {
    fn wall_ms(&self) -> u64 {
        let steady_ms = self.steady_ms.load(SeqCst);
        PAIRED_MS.set((crate::sys::thread::name() == Some("pagemem-ttl")).then_some(steady_ms));
        steady_ms.wrapping_add(self.wall_lead_ms.load(SeqCst))
    }

    fn steady_ms(&self) -> u64 {
        PAIRED_MS.take().unwrap_or_else(|| self.steady_ms.load(SeqCst))
    }
}

/// What a cursor shows, which may be less than the cache counts.
pub fn visible(cache: &Arc<dyn Storage>) -> Entries {
    let range = ScanRange { lower: Unbounded, upper: Unbounded, reverse: false };
    let mut cursor = cache.clone().scan(range).unwrap();
    let mut entries = Entries::new();
    while let Some((key, value)) = cursor.next().unwrap() {
        entries.insert(key.into(), value.into());
    }
    entries
}

#[derive(Clone)]
struct Entry {
    value: Bytes,
    /// When the entry's TTL began, and how long that TTL is.
    expiry: Option<(u64, u64)>,
}

/// A region with one cache, and what the cache should hold.
struct Pair {
    rng: Rng,
    setup: Setup,
    disk: Option<Arc<SimDisk>>,
    clocks: Arc<SetClocks>,
    engine: PageEngine,
    request: CacheRequest,
    entries: BTreeMap<Bytes, Entry>,
}

impl Pair {
    fn cache(&self) -> Arc<dyn Storage> {
        self.engine.open_cache("cache", &self.request).unwrap()
    }

    fn now_ms(&self) -> u64 {
        self.clocks.wall_ms()
    }

    fn draw_ttl(&mut self) -> Ttl {
        Ttl::from_ms([0, 1, 50, 400, self.rng.u64(..3000), 3000, u64::MAX][self.rng.usize(..7)])
    }

    fn expiry_from_now(&self, ttl: Ttl) -> Option<(u64, u64)> {
        ttl.ms().map(|ttl_ms| (self.now_ms(), ttl_ms))
    }

    fn forget_expired(&mut self) {
        let now_ms = self.now_ms();
        self.entries.retain(|_, it| it.expiry.is_none_or(|(start, span)| now_ms < start + span));
    }

    fn value(&self, key: &Bytes) -> Option<Bytes> {
        self.entries.get(key).map(|entry| entry.value.clone())
    }

    fn note_write(&mut self, key: Bytes, value: Option<Bytes>, ttl: Option<Ttl>) {
        let config = self.request.or_defaults();
        let expiry = match self.entries.remove(&key) {
            Some(old) if ttl.is_none() && config.ttl_from == TtlFrom::Create => old.expiry,
            _ => self.expiry_from_now(ttl.unwrap_or(config.ttl)),
        };
        self.entries.extend(value.map(|value| (key, Entry { value, expiry })));
    }

    fn note_modification(&mut self, key: &Bytes, value: Bytes) {
        let (config, now_ms) = (self.request.or_defaults(), self.now_ms());
        let entry = self.entries.get_mut(key).unwrap();
        entry.value = value;
        match (config.ttl_from, config.ttl) {
            (TtlFrom::Create, _) | (TtlFrom::Update, Ttl::NEVER) => {}
            _ => entry.expiry = entry.expiry.map(|(_, span)| (now_ms, span)),
        }
    }

    fn note_get(&mut self, key: &Bytes) {
        let (now_ms, renews) = (self.now_ms(), self.request.ttl_from == Some(TtlFrom::Access));
        if let Some(Entry { expiry: Some((start, span)), .. }) = self.entries.get_mut(key)
            && renews
            && now_ms - *start > *span / 32
        {
            *start = now_ms;
        }
    }

    fn commit_batch(&mut self) {
        let mut changes = BTreeMap::new();
        for _ in 0..6 {
            let KeyChange { key, value, .. } = KeyChange::random(&mut self.rng, "", 0, 60);
            changes.insert(key, (value, self.rng.bool().then(|| self.draw_ttl())));
        }
        let cache = self.cache().id();
        let writes = changes.iter().map(|(key, (value, ttl))| Write {
            cache,
            key,
            value: value.as_deref(),
            ttl: *ttl,
        });
        self.engine.commit(&writes.collect(), Owner::NOBODY).unwrap();
        changes.into_iter().for_each(|(key, (value, ttl))| self.note_write(key, value, ttl));
    }

    fn restart(&mut self) {
        let Some(disk) = self.disk.take() else { return };
        if self.setup.wal_mode == WalMode::None || self.rng.bool() {
            self.engine.close().unwrap();
        } else if self.setup.wal_mode == WalMode::Fsync {
            // Renewals get to the disk with the next tick.
            expire_all_due(&self.engine.region);
        }
        let disk = self.disk.insert(disk.restart());
        self.clocks = self.clocks.rebooted();
        self.clocks.pass(self.rng.u64(..300));
        self.engine = self.clocks.open(self.setup, Some(disk)).unwrap();
    }

    fn compare_all(&self) {
        let expected = self.entries.iter().map(|(key, it)| (key.clone(), it.value.clone()));
        assert!(visible(&self.cache()) == expected.collect(), "a cursor differs from the model");
        while expire_all_due(&self.engine.region) {}
        assert_eq!(self.cache().count().unwrap(), self.entries.len() as u64);
        self.engine.verify().unwrap();
    }

    fn step(&mut self) {
        let KeyChange { key, value, .. } = KeyChange::random(&mut self.rng, "", 0, 60);
        let cache = self.cache();
        let ttl = self.draw_ttl();
        let owner = Owner::NOBODY;
        match (self.rng.u8(..100), value) {
            (0..15, Some(value)) => {
                cache.write(&key, &value, owner).unwrap();
                self.note_write(key, Some(value), None);
            }
            (15..35, Some(value)) => {
                cache.write_with_ttl(&key, &value, ttl, owner).unwrap();
                self.note_write(key, Some(value), Some(ttl));
            }
            (0..35, None) => {
                assert_eq!(cache.remove(&key, owner).unwrap(), self.entries.remove(&key).is_some());
            }
            (35..40, _) => {
                assert_eq!(cache.set_ttl(&key, ttl, owner).unwrap(), self.value(&key).is_some());
                let expiry = self.expiry_from_now(ttl);
                self.entries.entry(key).and_modify(|entry| entry.expiry = expiry);
            }
            (40..48, value) => {
                let rules = [TtlRule::OfCache, TtlRule::OfEntry, TtlRule::Named(ttl)];
                let rule = rules[self.rng.usize(..3)];
                let if_present = self.rng.bool();
                let holds = |found: Option<&[u8]>| found.is_some() == if_present;
                let outcome = cache.write_if(&key, value.as_deref(), rule, owner, &holds);
                assert!(outcome.unwrap().found.map(Bytes::from) == self.value(&key));
                match value {
                    _ if self.value(&key).is_some() != if_present => {}
                    Some(value) if if_present && rule == TtlRule::OfEntry => {
                        self.note_modification(&key, value);
                    }
                    _ => self.note_write(key, value, rule.named()),
                }
            }
            (48..52, _) => self.commit_batch(),
            (52..64, _) => {
                assert!(get(&*cache, &key).unwrap() == self.value(&key), "a get differs");
                self.note_get(&key);
            }
            (64..70, _) => {
                let mut answers = [Lookup::Absent];
                cache.read_many(&[&key], &mut [0; 3000], &mut answers).unwrap();
                let found = self.value(&key).map(|it| Lookup::Found { offset: 0, len: it.len() });
                assert_eq!(answers[0], found.unwrap_or_default());
                self.note_get(&key);
            }
            (70..85, _) => {
                let left = |(start, span)| Ttl::from_ms(start + span - self.now_ms());
                let expected = self.entries.get(&key).map(|it| it.expiry.map_or(Ttl::NEVER, left));
                assert_eq!(cache.ttl(&key).unwrap(), expected);
            }
            (85..97, _) => self.clocks.pass([1, 1, 49, 100][self.rng.usize(..4)]),
            (97, _) => self.compare_all(),
            (98, _) => self.engine.checkpoint().unwrap(),
            _ => self.restart(),
        }
        self.forget_expired();
    }
}

#[test]
fn random_calls_agree_with_a_model_as_time_passes_and_across_restarts() {
    let tiny = Setup::tiny;
    let on_disk = [tiny(WalMode::LogOnly), tiny(WalMode::None), tiny(WalMode::Fsync).physical()];
    for seed in 0..48u64 {
        let _case = Case(format!("seed {seed}"));
        let choose = |stride: u64, count: u64| (seed / stride % count) as usize;
        let setup = on_disk.get(choose(1, 4)).copied();
        let disk = setup.map(|_| SimDisk::new(seed));
        let setup = setup.unwrap_or(Setup::roomy(WalMode::None));
        let clocks = SetClocks::new();
        let request = CacheRequest {
            ttl_from: Some([TtlFrom::Create, TtlFrom::Update, TtlFrom::Access][choose(4, 3)]),
            order: Some([Order::Hash, Order::Key][choose(12, 2)]),
            ttl: Some([Ttl::from_ms(1000), Ttl::NEVER][choose(24, 2)]),
            partitions: Some(1 + choose(5, 2) as u16),
            schema: None,
        };
        let engine = clocks.open(setup, disk.as_ref()).unwrap();
        let rng = Rng::with_seed(seed);
        let entries = BTreeMap::new();
        let mut pair = Pair { rng, setup, disk, clocks, engine, request, entries };
        (0..1500).for_each(|_| pair.step());
        pair.compare_all();
    }
}
