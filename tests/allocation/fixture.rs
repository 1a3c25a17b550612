//! A region with a model of its caches.

use std::collections::BTreeMap;
use std::time::Duration;

use pagemem::{
    Cache, CheckpointMode, Eviction, KeyRange, Options, Order, Region, Result, RowBuilder,
};
use tempfile::TempDir;

use crate::allocator;

pub const HOUR: Duration = Duration::from_secs(3600);
/// The keys below this number are present at the start.
pub const PRESENT: u32 = 40;

pub type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

/// Every seventh key is too long for a node.
pub fn key(number: u32) -> Vec<u8> {
    let padding = if number.is_multiple_of(7) { 300 } else { 0 };
    [&vec![b'k'; padding][..], &number.to_be_bytes()].concat()
}

/// A row of the cache "rows", which suits the others as a value.
pub fn row(id: u32, text_len: usize) -> Vec<u8> {
    let text = format!("{}\0{}", id % 5, "x".repeat(text_len));
    RowBuilder::new().field(i64::from(id)).field(text.as_str()).build()
}

pub fn entries_of(cache: &Cache) -> Entries {
    let (mut cursor, mut entries) = (cache.scan(KeyRange::all()).unwrap(), Entries::new());
    while let Some((key, value)) = cursor.next_entry().unwrap() {
        entries.insert(key.to_vec(), value.to_vec());
    }
    entries
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    InMemory,
    Evicting,
    Persistent(CheckpointMode),
}

pub struct Fixture {
    pub region: Region,
    /// In hash order, in key order, and with a unique and a plain index.
    pub caches: [Cache; 3],
    pub models: [Entries; 3],
    _folder: Option<TempDir>,
}

impl Fixture {
    pub fn new(kind: Kind) -> Self {
        let options = Options::new().max_size(4 << 20).page_size(1024).lock_timeout(Duration::ZERO);
        let folder = matches!(kind, Kind::Persistent(_)).then(|| TempDir::new().unwrap());
        let options = match (kind, &folder) {
            (Kind::Persistent(mode), Some(folder)) => {
                options.path(folder.path()).checkpoint_mode(mode)
            }
            (Kind::Evicting, _) => options.eviction(Eviction::RandomLru),
            _ => options,
        };
        let region = Region::open(&options).unwrap();
        let open = |name, options: Options| region.cache(name, &options.partitions(2)).unwrap();
        let caches = [
            open("hash", Options::new()),
            open("key", Options::new().order(Order::Key)),
            open("rows", Options::new().schema("id int64, text string".parse().unwrap())),
        ];
        caches[2].create_index("id", &"unique (id)".parse().unwrap()).unwrap();
        caches[2].create_index("text", &"text desc".parse().unwrap()).unwrap();
        caches[0].put_with_ttl(key(0), row(0, 10), HOUR).unwrap();
        let mut fixture = Self { region, caches, models: Default::default(), _folder: folder };
        fixture.reset();
        fixture
    }

    /// Gives each cache its first entries again.
    pub fn reset(&mut self) {
        let first = Entries::from_iter((0..PRESENT).map(|number| (key(number), row(number, 10))));
        let mut batch = self.region.batch().unwrap();
        for (cache, model) in self.caches.iter().zip(&mut self.models) {
            model.keys().for_each(|key| batch.remove(cache, key).unwrap());
            first.iter().for_each(|(key, value)| batch.put(cache, key, value).unwrap());
            model.clone_from(&first);
        }
        batch.commit().unwrap();
    }

    /// The caches are as their models say, and their trees and indexes are sound.
    pub fn check(&self) {
        for (cache, model) in self.caches.iter().zip(&self.models) {
            assert!(entries_of(cache) == *model);
            assert_eq!(cache.count().unwrap(), model.len() as u64);
        }
        self.region.verify().unwrap();
    }

    pub fn check_unlocked(&self, cache: usize, key: &[u8]) {
        drop(self.caches[cache].lock(key, Duration::ZERO).unwrap());
    }

    /// Like [`allocator::attempt`], for a call that must leave the caches as they are if it fails.
    #[track_caller]
    pub fn attempt<T>(&self, call: impl FnMut() -> Result<T>) -> T {
        allocator::attempt(call, || self.check())
    }
}

/// Runs `scenario` with each of its allocations refused in turn, in each kind of region. A region in
/// memory is new each time. One on disk keeps its files, since the standard library aborts if it
/// lacks the memory to make one.
pub fn in_each_region(scenario: impl Fn(&mut Fixture)) {
    for kind in [
        Kind::InMemory,
        Kind::Persistent(CheckpointMode::Delta),
        Kind::Persistent(CheckpointMode::Physical),
    ] {
        let mut kept = None::<Fixture>;
        allocator::with_each_refusal(|| {
            let mut fixture = kept.take().unwrap_or_else(|| Fixture::new(kind));
            scenario(&mut fixture);
            fixture.check();
            if kind != Kind::InMemory {
                fixture.reset();
                kept = Some(fixture);
            }
        });
    }
}
