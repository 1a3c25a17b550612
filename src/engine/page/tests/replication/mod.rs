//! Copies of partitions, through the Rust API on simulated disks, and a host with its own log.

mod costs;
mod crashes;
mod deadlines;
mod external_log;
mod operations;
mod positions;
mod refusals;
mod streams;

use fastrand::Rng;

use super::model::{SCHEMA, noise};
use super::ttl::SetClocks;
use super::*;
use crate::api::limits::WriteLimit;
use crate::engine::page::read::Cursor;
use crate::engine::page::write::expire_all_due;
use crate::storage::Ttl;
use crate::{
    Cache, Demand, KeyRange, Options, Order, Partition, PartitionState, PartitionStatus, Position,
    Region, RowBuilder, StreamKind, Supply,
};

const SECOND: Duration = Duration::from_secs(1);

/// Each entry's value, and the time that it has left.
type Contents = BTreeMap<Vec<u8>, (Vec<u8>, Duration)>;

/// A region with one cache. Without a disk it is in memory.
struct Node {
    cache: Cache,
    region: Region,
    engine: Arc<PageEngine>,
    disk: Option<Arc<SimDisk>>,
    setup: Setup,
    options: Options,
    clocks: Arc<SetClocks>,
}

impl Node {
    fn try_open(
        setup: Setup,
        disk: Option<Arc<SimDisk>>,
        options: &Options,
        clocks: &Arc<SetClocks>,
    ) -> Result<Self> {
        let engine = Arc::new(clocks.open(setup, disk.as_ref())?);
        let write_limit = WriteLimit(setup.config(None).max_value_len());
        let region = Region::new(engine.clone(), write_limit, Duration::from_millis(20));
        let cache = region.cache("copy", options)?;
        let options = options.clone();
        Ok(Self { cache, region, engine, disk, setup, options, clocks: clocks.clone() })
    }

    fn new(setup: Setup, options: &Options) -> Self {
        Self::try_open(setup, Some(SimDisk::new(0)), options, &SetClocks::new()).unwrap()
    }

    fn logged(options: &Options) -> Self {
        Self::new(Setup::roomy(WalMode::LogOnly), options)
    }

    fn in_memory(options: &Options) -> Self {
        Self::try_open(Setup::roomy(WalMode::None), None, options, &SetClocks::new()).unwrap()
    }

    fn disk(&self) -> &Arc<SimDisk> {
        self.disk.as_ref().unwrap()
    }

    fn on(&self, disk: Arc<SimDisk>) -> Self {
        Self::try_open(self.setup, Some(disk), &self.options, &self.clocks).unwrap()
    }

    fn killed(&self) -> Self {
        self.on(self.disk().restart())
    }

    fn reopened(&self) -> Self {
        self.region.close().unwrap();
        self.killed()
    }

    fn partition(&self, number: u32) -> Partition {
        self.cache.partition(number).unwrap()
    }

    fn status(&self, number: u32) -> PartitionStatus {
        self.partition(number).status().unwrap()
    }

    fn position(&self, number: u32) -> Position {
        self.status(number).position
    }

    fn contents(&self, number: u32) -> Contents {
        if self.status(number).state == PartitionState::Filling {
            return self.contents_so_far(number);
        }
        let mut cursor = self.partition(number).scan(KeyRange::all()).unwrap();
        let mut contents = Contents::new();
        while let Some((key, value)) = cursor.next_entry().unwrap() {
            let entry = (value.to_vec(), self.cache.ttl(key).unwrap().unwrap());
            assert!(contents.insert(key.to_vec(), entry).is_none(), "a key comes twice");
        }
        contents
    }

    /// What a partition has while it is being filled, which no user can read.
    fn contents_so_far(&self, number: u32) -> Contents {
        let region = &*self.engine.region;
        let cache = region.catalog.by_name("copy").unwrap();
        let mut cursor = Cursor::new(&cache).within(number as usize);
        let mut contents = Contents::new();
        while let Some((key, value)) = cursor.next_with_expiry(region, &cache).unwrap() {
            let left = Ttl::from_ms(value.expiry.deadline_ms - region.clock.now_ms());
            contents.insert(key.to_vec(), (value.bytes.to_vec(), left.into()));
        }
        contents
    }

    /// Puts a row of about `len` bytes under each number.
    fn fill(&self, numbers: impl IntoIterator<Item = u64>, len: usize) {
        for number in numbers {
            self.cache.put(key(number), row(number, len)).unwrap();
        }
    }

    /// A number whose key lies in a partition.
    fn number_in(&self, partition: u32) -> u64 {
        (0..).find(|&it| self.cache.partition_of(key(it)).unwrap() == partition).unwrap()
    }

    /// What a host does that means to replace a copy by one that has seen fewer updates.
    fn clear_if_ahead_of(&self, supplier: &Self, number: u32) {
        if self.position(number).counter > supplier.position(number).counter {
            self.partition(number).clear().unwrap();
        }
    }

    fn supply_for(&self, demander: &Self, number: u32) -> Supply {
        self.partition(number).supply(demander.position(number)).unwrap()
    }

    fn apply(&self, number: u32, stream: &[u8]) -> Result<()> {
        let mut demand = self.partition(number).demand()?;
        demand.write(stream).and_then(|()| demand.finish())
    }

    /// Tells how it was brought up to date, and checks that it is.
    #[track_caller]
    fn catch_up(&self, supplier: &Self, number: u32) -> StreamKind {
        let mut supply = supplier.supply_for(self, number);
        self.apply(number, &drain(&mut supply).unwrap()).unwrap();
        self.assert_is_copy_of(supplier, number);
        supply.kind()
    }

    #[track_caller]
    fn assert_is_copy_of(&self, other: &Self, number: u32) {
        assert_eq!(self.status(number).state, PartitionState::Owning);
        assert_eq!(self.position(number), other.position(number));
        assert!(self.contents(number) == other.contents(number), "the copies differ");
        assert_eq!(
            self.partition(number).digest().unwrap(),
            other.partition(number).digest().unwrap()
        );
        self.region.verify().unwrap();
    }

    /// Makes some change to one of 120 keys. Some values are too long for a page or a segment.
    fn change(&self, rng: &mut Rng) -> Result<()> {
        let Self { cache, region, .. } = self;
        let entry = |rng: &mut Rng| {
            let len = [0, 40, 100, 100, 400, rng.usize(900..5000)][rng.usize(..6)];
            (key(rng.u64(..120)), row(rng.u64(..), len))
        };
        let ttl = rng.u32(100..200) * SECOND;
        let (key, value) = entry(rng);
        match rng.u8(..12) {
            0 | 1 => cache.remove(key).map(drop),
            2 => cache.put_with_ttl(key, value, ttl),
            3 => cache.set_ttl(key, ttl).map(drop),
            4 => cache.remove_ttl(key).map(drop),
            5 | 6 => {
                let mut batch = region.batch()?;
                for _ in 0..rng.u8(..6) {
                    let (key, value) = entry(rng);
                    if rng.bool() {
                        batch.put(cache, key, value)
                    } else {
                        batch.remove(cache, key)
                    }?;
                }
                batch.commit()
            }
            _ => cache.put(key, value),
        }
    }

    fn churn(&self, rng: &mut Rng, changes: usize) {
        (0..changes).for_each(|_| self.change(rng).unwrap());
    }

    /// Takes out all that has expired.
    fn reclaim(&self) {
        while expire_all_due(&self.engine.region) {}
    }

    /// Adds two indexes to a cache with a schema.
    fn indexed(self) -> Self {
        for (name, definition) in [("by_id", "id"), ("by_text", "text desc, id")] {
            self.cache.create_index(name, &definition.parse().unwrap()).unwrap();
        }
        self
    }
}

fn key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

/// A row of [`SCHEMA`].
fn row(id: u64, len: usize) -> Vec<u8> {
    let text = (id % 7).to_string();
    let filler = noise(id, len);
    RowBuilder::new().field(id as i64).field(&*text).field(&*filler).build()
}

fn plain(partitions: u32) -> Options {
    Options::new().partitions(partitions)
}

fn with_rows(partitions: u32) -> Options {
    plain(partitions).schema(SCHEMA.parse().unwrap())
}

fn archiving(setup: Setup) -> Setup {
    Setup { archive_size: 16 << 20, ..setup }
}

fn drain(supply: &mut Supply) -> Result<Vec<u8>> {
    let (mut stream, mut buffer) = (Vec::new(), [0; 5000]);
    loop {
        match supply.read(&mut buffer)? {
            0 => return Ok(stream),
            len => stream.extend_from_slice(&buffer[..len]),
        }
    }
}

/// Moves up to `len` bytes. Tells whether there were any.
fn pump(supply: &mut Supply, demand: &mut Demand, len: usize) -> Result<bool> {
    let mut buffer = vec![0; len];
    let len = supply.read(&mut buffer)?;
    demand.write(&buffer[..len]).map(|()| len > 0)
}
