//! A cache: how a key finds its tree, and whether the cache may be used.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::fills::Fills;
use super::indexes::Indexes;
use super::partition::Partition;
use super::settings::Settings;
use crate::allocator::Shared;
use crate::checkpoint::Exclusive;
use crate::error::{self, Error, ErrorKind, Quoted, Result};
use crate::indexing::Table;
use crate::listeners::Listeners;
use crate::locks::LockTable;
use crate::metrics::{Counter, Events};
use crate::page_store::PageKey;
use crate::rows::{INDEX_PARTITION, MAX_STRIPES};
use crate::storage::{
    CacheConfig, CacheId, Order, PartitionState, PartitionStatus, Position, Ttl, TtlFrom,
};
use crate::sync::{Mutex, Padded};
use crate::tree::Probe;

pub struct Cache {
    pub name: String,
    pub settings: Settings,
    hash_mask: u32,
    /// One for each partition. With a schema, the index partition's slot comes last.
    slots: Box<[PartitionSlot]>,
    is_fenced: AtomicBool,
    fenced_by: Mutex<Option<Error>>,
    pub fills: Fills,
    is_damaged: AtomicBool,
    pub entries: Counter,
    pub events: Events,
    /// Users' locks. An answer about a key holds for as long as that key's internal lock is held.
    pub locks: LockTable,
    pub listeners: Listeners,
    /// Present if the cache has a schema.
    pub indexes: Option<Box<Indexes>>,
}

impl Cache {
    pub fn new(name: String, settings: Settings, table: Option<Table>) -> Self {
        let slots = usize::from(settings.config.partitions) + usize::from(table.is_some());
        Self {
            listeners: Listeners::of_cache(&name),
            name,
            settings,
            hash_mask: (u64::MAX << 32 >> settings.hash_bits) as u32,
            slots: (0..slots).map(|_| PartitionSlot::default()).collect(),
            is_fenced: AtomicBool::new(false),
            fenced_by: Mutex::new(None),
            fills: Fills::default(),
            is_damaged: AtomicBool::new(false),
            entries: Counter::default(),
            events: Events::default(),
            locks: LockTable::default(),
            indexes: table.map(|table| Box::new(Indexes::new(table))),
        }
    }

    #[inline(always)]
    pub fn id(&self) -> CacheId {
        self.settings.id
    }

    #[inline(always)]
    pub fn order(&self) -> Order {
        self.settings.config.order
    }

    /// Whether a put that names no TTL concerns its entry alone, and leaves no deadline.
    #[inline(always)]
    pub fn has_plain_puts(&self) -> bool {
        let CacheConfig { ttl, ttl_from, .. } = self.settings.config;
        ttl == Ttl::NEVER && ttl_from != TtlFrom::Create && self.indexes.is_none()
    }

    /// Fails if the cache has no schema.
    pub fn indexes(&self) -> Result<&Indexes> {
        self.indexes.as_deref().ok_or_else(|| Table::lacking(&self.name))
    }

    /// Fails if the cache is dropped, or its region is closed.
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        self.check_usable().or_else(|why| match why.kind() {
            ErrorKind::Closed => Err(why),
            _ => Ok(()),
        })
    }

    /// Fails if the cache is dropped or damaged, or its region is closed.
    #[inline(always)]
    pub fn check_usable(&self) -> Result<()> {
        if self.is_fenced.load(Acquire) { self.why_fenced() } else { Ok(()) }
    }

    #[cold]
    fn why_fenced(&self) -> Result<()> {
        match &*self.fenced_by.lock() {
            Some(cause) => Err(cause.clone()),
            None => Ok(()),
        }
    }

    /// Adds the cache's name to an error about damage, which knows only its id.
    #[cold]
    pub fn add_context(&self, error: &Error) -> Error {
        match error.kind() {
            ErrorKind::Corrupted if self.id() == Settings::CATALOG.id => {
                error.context("in the catalog")
            }
            ErrorKind::Corrupted => error.context(format_args!("in cache {:?}", self.name)),
            _ => error.clone(),
        }
    }

    /// Makes every use of the cache fail with `cause`. `None` lifts the fence.
    pub fn fence(&self, cause: Option<Error>) {
        let mut fenced_by = self.fenced_by.lock();
        self.is_fenced.store(cause.is_some(), Release);
        if cause.as_ref().is_none_or(|cause| cause.kind() != ErrorKind::Closed) {
            self.is_damaged.store(cause.is_some(), Release);
        }
        *fenced_by = cause;
    }

    /// Whether damage keeps the cache or its indexes from being used, or did when it was dropped.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(Acquire)
            || self.indexes.as_ref().is_some_and(|indexes| indexes.check_usable().is_err())
    }

    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> u64 {
        xxh3_64_with_seed(key, self.settings.seed)
    }

    #[inline(always)]
    pub fn probe<'k>(&self, key: &'k [u8]) -> Probe<'k> {
        match self.order() {
            Order::Hash => self.probe_with(key, self.hash(key)),
            Order::Key => Probe { hash: 0, key },
        }
    }

    /// The probe of a key whose hash is at hand.
    #[inline(always)]
    pub fn probe_with<'k>(&self, key: &'k [u8], hash: u64) -> Probe<'k> {
        Probe { hash: hash as u32 & self.hash_mask, key }
    }

    /// The index of a key's partition. This function is part of the format.
    #[inline(always)]
    pub fn partition_of(&self, key: &[u8]) -> usize {
        match self.partition_count() as u64 {
            1 => 0,
            partitions => (((xxh3_64(key) >> 32) * partitions) >> 32) as usize,
        }
    }

    #[inline(always)]
    pub fn slots(&self) -> &[PartitionSlot] {
        &self.slots
    }

    /// How many partitions the cache's entries are spread over.
    #[inline(always)]
    pub fn partition_count(&self) -> usize {
        self.settings.config.partitions.into()
    }

    /// The partition index of the index partition, which only a cache with a schema has.
    #[inline]
    pub fn slot_of_indexes(&self) -> usize {
        self.partition_count()
    }

    /// The slot of the index partition. The cache must have a schema.
    pub fn index_slot(&self) -> &PartitionSlot {
        &self.slots[self.slot_of_indexes()]
    }

    /// The partition index for a partition number as pages and the manifest store it.
    pub fn slot_of_partition(&self, number: u16) -> Option<usize> {
        let partition_index =
            if number == INDEX_PARTITION { self.slots.len() - 1 } else { number.into() };
        (partition_index < self.slots.len() && self.number_of(partition_index) == number)
            .then_some(partition_index)
    }

    fn number_of(&self, partition_index: usize) -> u16 {
        let is_index =
            self.id() == Settings::CATALOG.id || partition_index == self.slot_of_indexes();
        if is_index { INDEX_PARTITION } else { partition_index as u16 }
    }

    #[inline(always)]
    pub fn partition(&self, partition_index: usize) -> &Shared<Partition> {
        match self.slots[partition_index].partition() {
            Some(partition) => partition,
            None => self.first_use_of(partition_index),
        }
    }

    #[cold]
    fn first_use_of(&self, partition_index: usize) -> &Shared<Partition> {
        self.slots[partition_index].partition.get_or_init(|| {
            let counters = (0..self.stripes()).map(|_| Padded::default()).collect();
            Shared::new(Partition::new(self.id().0, self.number_of(partition_index), counters))
        })
    }

    /// Like [`Self::partition`], but fails if the partition is new and there is no memory for it.
    #[inline(always)]
    pub fn create_partition(&self, partition_index: usize) -> Result<&Shared<Partition>> {
        match self.slots[partition_index].partition() {
            Some(partition) => Ok(partition),
            None => self.allocate_partition(partition_index),
        }
    }

    #[cold]
    fn allocate_partition(&self, partition_index: usize) -> Result<&Shared<Partition>> {
        let slot = &self.slots[partition_index].partition;
        let counters = error::collect((0..self.stripes()).map(|_| Ok(Padded::default())))?;
        let fresh =
            error::shared(Partition::new(self.id().0, self.number_of(partition_index), counters))?;
        Ok(slot.get_or_init(|| fresh))
    }

    /// How many stripes each partition has. Partitions keep writers apart as well as stripes do.
    fn stripes(&self) -> usize {
        (MAX_STRIPES / self.partition_count().next_power_of_two()).max(1)
    }

    /// The partitions that may have changed, with pages or without.
    pub fn used_partitions(&self) -> impl Iterator<Item = &Shared<Partition>> {
        self.slots.iter().filter_map(PartitionSlot::partition)
    }

    /// The partitions that have pages, each with its partition index and its root.
    pub fn partitions(&self) -> impl Iterator<Item = (usize, PageKey, &Shared<Partition>)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(partition_index, slot)| {
            Some((partition_index, slot.root()?, slot.partition.get()?))
        })
    }

    pub fn status(&self, partition_index: usize) -> PartitionStatus {
        let unused = PartitionStatus {
            state: PartitionState::Owning,
            position: Position::START,
            entries: 0,
        };
        self.slots()[partition_index].partition().map_or(unused, |partition| partition.status())
    }

    /// Tells readers a partition's state: before a fill changes any entry, and after the last change.
    pub fn publish_state(&self, _: &Exclusive<'_>, partition_index: usize) {
        let fills = [&self.slots()[partition_index].fills, &self.fills];
        match (fills[0].is_under_way(), self.status(partition_index).state) {
            (false, PartitionState::Filling) => fills.into_iter().for_each(Fills::note_begin),
            (true, PartitionState::Owning) => fills.into_iter().for_each(Fills::note_end),
            _ => {}
        }
    }

    #[inline]
    pub fn check_owning(&self, partition_index: usize) -> Result<()> {
        match self.slots()[partition_index].fills.is_under_way() {
            true => Err(self.being_filled(partition_index)),
            false => Ok(()),
        }
    }

    /// Gives the answer of a user's `read` of a partition, unless that was being filled meanwhile.
    #[inline(always)]
    pub fn read_owning<T>(
        &self,
        partition_index: usize,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let fills = self.slots()[partition_index].fills.watch();
        let answer = read()?;
        if fills.saw_none() { Ok(answer) } else { Err(self.being_filled(partition_index)) }
    }

    /// Gives the answer of a user's `read` of the whole cache, unless any partition was being filled
    /// meanwhile.
    #[inline]
    pub fn read_all_owning<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let fills = self.fills.watch();
        let answer = read()?;
        if fills.saw_none() { Ok(answer) } else { Err(self.any_being_filled()) }
    }

    #[cold]
    fn any_being_filled(&self) -> Error {
        match self.slots().iter().position(|slot| slot.fills.is_under_way()) {
            Some(partition_index) => self.being_filled(partition_index),
            None => {
                let name = Quoted(&self.name);
                let message =
                    format_args!("a partition of cache {name} was filled during the read");
                Error::new(ErrorKind::BeingFilled, message)
            }
        }
    }

    #[cold]
    fn being_filled(&self, partition_index: usize) -> Error {
        let name = Quoted(&self.name);
        let message = format_args!("partition {partition_index} of cache {name} is being filled");
        Error::new(ErrorKind::BeingFilled, message)
    }

    /// Whether the cache has indexes that hold entries of several partitions.
    pub fn shares_indexes(&self) -> bool {
        let has_indexes = self.indexes.as_ref().is_some_and(|it| !it.table().indexes.is_empty());
        has_indexes && self.partition_count() > 1
    }
}

/// What a cache keeps for each partition, used or not. A *partition index* is an index into these
/// slots.
#[derive(Default)]
pub struct PartitionSlot {
    /// The root's page key, or zero while the partition has no pages.
    root: AtomicU64,
    pub fills: Fills,
    partition: OnceLock<Shared<Partition>>,
}

impl PartitionSlot {
    #[inline(always)]
    pub fn root(&self) -> Option<PageKey> {
        Some(PageKey(self.root.load(Acquire))).filter(|root| root.0 != 0)
    }

    /// The partition's shared state, which is absent until it is first needed.
    pub fn partition(&self) -> Option<&Shared<Partition>> {
        self.partition.get()
    }

    pub fn set_root(&self, root: Option<PageKey>) {
        self.root.store(root.map_or(0, |root| root.0), Release);
    }
}

/// Evaluates `$body` with `$layout` as the node layout of a cache, or of a step.
macro_rules! with_layout {
    ($cache:expr, $layout:ident => $body:expr) => {
        match $cache.order() {
            $crate::storage::Order::Hash => {
                type $layout = $crate::tree::HashOrder;
                $body
            }
            $crate::storage::Order::Key => {
                type $layout = $crate::tree::KeyOrder;
                $body
            }
        }
    };
}

pub(in crate::engine::page) use with_layout;

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected numbers follow from the hashes that the reference implementation gives.
    #[test]
    fn a_key_keeps_its_partition_for_ever() {
        let partition_of = |partitions, key: &[u8]| {
            let config = CacheConfig::new(Order::Hash, partitions);
            let settings = Settings { id: CacheId(1), config, hash_bits: 32, seed: 7 };
            Cache::new(String::new(), settings, None).partition_of(key)
        };
        let long = [b'x'; 300];
        let keys: [&[u8]; 4] = [b"", b"a", b"a key of twenty bytes", &long];
        assert_eq!(keys.map(|key| partition_of(1024, key)), [180, 923, 906, 663]);
        assert_eq!(keys.map(|key| partition_of(65_500, key)), [11520, 59045, 57956, 42426]);
    }
}
