//! The writes of a commit, in the order of the trees that they go to.

use std::cell::{Cell, OnceCell};
use std::cmp::Ordering;
use std::ops::Range;
use std::{array, iter};

use crate::engine::page::state::{Cache, KeyLocks, LockSet, record};
use crate::error::{self, Error, ErrorKind, Result};
use crate::rows::{Expiry, Value};
use crate::storage::{CacheId, Order, Ttl, Write};
use crate::tree::Probe;

/// One write to one key of one tree.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub cache: &'a Cache,
    pub target: Target,
    pub probe: Probe<'a>,
    /// In a batch, a put's deadline is set once the key is locked.
    pub mutation: Mutation<'a>,
    /// The TTL that the write names.
    pub ttl: Option<Ttl>,
}

/// What a write does to its key.
#[derive(Clone, Copy)]
pub enum Mutation<'a> {
    Put(Value<'a>),
    Remove,
    /// Gives a new deadline to an entry that has one. It is never part of a batch.
    SetTtl(Expiry),
}

impl<'a> From<Option<Value<'a>>> for Mutation<'a> {
    #[inline(always)]
    fn from(value: Option<Value<'a>>) -> Self {
        value.map_or(Self::Remove, Self::Put)
    }
}

/// The tree that a step goes to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Entries { partition_index: usize },
    Index { root: u32 },
}

impl<'a> Step<'a> {
    #[inline(always)]
    pub fn new(cache: &'a Cache, probe: Probe<'a>, mutation: Mutation<'a>) -> Self {
        let target = Target::Entries { partition_index: cache.partition_of(probe.key) };
        Self { cache, target, probe, mutation, ttl: None }
    }

    pub fn in_index(cache: &'a Cache, root: u32, key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        let (probe, mutation) = (Probe::by_key(key), value.map(Value::without_expiry).into());
        Self { cache, target: Target::Index { root }, probe, mutation, ttl: None }
    }

    /// The value of a put.
    #[inline(always)]
    pub fn value(&self) -> Option<Value<'a>> {
        match self.mutation {
            Mutation::Put(value) => Some(value),
            Mutation::Remove | Mutation::SetTtl(_) => None,
        }
    }

    /// Whether the step may change indexes. An index knows whether an entry has a deadline, but not
    /// when that is.
    #[inline(always)]
    pub fn changes_indexes(&self) -> bool {
        self.cache.indexes.is_some() && !matches!(self.mutation, Mutation::SetTtl(_))
    }

    pub fn order(&self) -> Order {
        match self.target {
            Target::Entries { .. } => self.cache.order(),
            Target::Index { .. } => Order::Key,
        }
    }

    /// The index of the step's partition among the cache's slots.
    pub fn partition_index(&self) -> usize {
        match self.target {
            Target::Entries { partition_index } => partition_index,
            Target::Index { .. } => self.cache.slot_of_indexes(),
        }
    }

    /// Steps in this order go through each tree once.
    fn rank(&self) -> (CacheId, Target, Probe<'a>) {
        (self.cache.id(), self.target, self.probe)
    }

    pub fn bytes(&self) -> usize {
        self.probe.key.len() + self.value().map_or(0, |value| value.bytes.len())
    }

    pub fn as_write(&self) -> record::Write<'a> {
        record::Write { cache: self.cache.id(), key: self.probe.key, value: self.value() }
    }
}

/// Writes to entries, sorted by cache, partition and probe. No two have the same key.
pub trait Steps<'a> {
    /// A batch is logged as one, however many writes it has.
    const IS_BATCH: bool;

    fn count(&self) -> usize;

    fn step(&self, at: usize) -> Step<'a>;

    /// Where the steps end that go to the same partition as the step `at`.
    fn end_of_partition(&self, at: usize) -> usize;

    /// Where the steps end that go to the same cache as the step `at`.
    fn end_of_cache(&self, at: usize) -> usize;

    fn within(&self, range: Range<usize>) -> impl Iterator<Item = Step<'a>> + Clone {
        // Inlined, a pass works out only the fields that it reads.
        range.map(
            #[inline(always)]
            |at| self.step(at),
        )
    }

    fn all(&self) -> impl Iterator<Item = Step<'a>> + Clone {
        self.within(0..self.count())
    }

    fn by_partition(&self) -> impl Iterator<Item = Range<usize>> {
        runs(self.count(), |at| self.end_of_partition(at))
    }

    fn by_cache(&self) -> impl Iterator<Item = (&'a Cache, Range<usize>)> {
        runs(self.count(), |at| self.end_of_cache(at)).map(
            #[inline(always)]
            |run| (self.step(run.start).cache, run),
        )
    }

    /// The step for a key, if there is one.
    fn find(&self, cache: &Cache, key: &[u8]) -> Option<Step<'a>> {
        let rank = Step::new(cache, cache.probe(key), Mutation::Remove).rank();
        let mut left = 0..self.count();
        while !left.is_empty() {
            let middle = left.start.midpoint(left.end);
            let step = self.step(middle);
            match step.rank().cmp(&rank) {
                Ordering::Less => left.start = middle + 1,
                Ordering::Greater => left.end = middle,
                Ordering::Equal => return Some(step),
            }
        }
        None
    }
}

fn runs(count: usize, end_of: impl Fn(usize) -> usize) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    iter::from_fn(move || (end < count).then(|| end..end_of(end)).inspect(|run| end = run.end))
}

impl<'a> Steps<'a> for [Step<'a>; 1] {
    const IS_BATCH: bool = false;

    fn count(&self) -> usize {
        1
    }

    #[inline(always)]
    fn step(&self, at: usize) -> Step<'a> {
        self[at]
    }

    fn end_of_partition(&self, _: usize) -> usize {
        1
    }

    fn end_of_cache(&self, _: usize) -> usize {
        1
    }
}

/// All that a commit keeps for a write, beside its expiry if any write has a deadline.
#[derive(Clone, Copy)]
struct SortItem {
    /// The partitions of a batch's caches are numbered through, in order.
    partition: u32,
    /// What keys sort by first: the probe's hash, or in key order the key's first bytes.
    head: u32,
    offset: u32,
}

impl SortItem {
    #[inline(always)]
    fn rank(&self) -> u64 {
        u64::from(self.partition) << 32 | u64::from(self.head)
    }
}

/// A number that sorts as the key's first bytes do.
#[inline]
fn head_of(key: &[u8]) -> u32 {
    u32::from_be_bytes(array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
}

/// The steps of a batch. The writes stay where they are, and `write_at` finds one by its offset.
pub struct SortedSteps<'a, F> {
    write_at: F,
    /// Sorted by id, each with the number of its first partition.
    caches: Vec<(&'a Cache, u32)>,
    items: Vec<SortItem>,
    expiries: OnceCell<Vec<Cell<Option<[u8; Expiry::LEN]>>>>,
    pub locks: LockSet,
}

impl<'a, F: Fn(u32) -> Write<'a>> SortedSteps<'a, F> {
    /// Sorts `count` writes to `caches`, which are sorted by id. Of several writes to one key, the
    /// write with the greatest offset stays.
    pub fn new(
        caches: impl Iterator<Item = &'a Cache>,
        key_locks: &KeyLocks,
        (count, offsets): (usize, impl Iterator<Item = u32>),
        write_at: F,
    ) -> Result<Self> {
        let too_many = || Error::new(ErrorKind::OutOfMemory, "a batch has too many partitions");
        let mut partitions = 0u32;
        let caches = error::collect(caches.map(|cache| {
            let first = partitions;
            partitions = first.checked_add(cache.partition_count() as u32).ok_or_else(too_many)?;
            Ok((cache, first))
        }))?;
        debug_assert!(caches.is_sorted_by_key(|(cache, _)| cache.id()));
        let mut items = error::with_capacity(count)?;
        let mut locks = LockSet::default();
        for offset in offsets {
            let Write { cache: id, key, .. } = write_at(offset);
            let (cache, first) = caches[caches.partition_point(|(cache, _)| cache.id() < id)];
            let (hash, partition) = (cache.hash(key), first + cache.partition_of(key) as u32);
            locks.insert(key_locks.number_of(hash));
            let head = match cache.order() {
                Order::Hash => cache.probe_with(key, hash).hash,
                Order::Key => head_of(key),
            };
            items.push(SortItem { partition, head, offset });
        }
        let key_of = |item: &SortItem| write_at(item.offset).key;
        items.sort_unstable_by(|left, right| {
            let by_key = || key_of(left).cmp(key_of(right)).then(right.offset.cmp(&left.offset));
            left.rank().cmp(&right.rank()).then_with(by_key)
        });
        items.dedup_by(|left, right| left.rank() == right.rank() && key_of(left) == key_of(right));
        Ok(Self { write_at, caches, items, expiries: OnceCell::new(), locks })
    }

    /// The offset of the write behind a step.
    pub fn offset(&self, at: usize) -> u32 {
        self.items[at].offset
    }

    pub fn set_expiry(&self, at: usize, expiry: Expiry) -> Result<()> {
        if expiry.is_timed() && self.expiries.get().is_none() {
            let expiries = error::zeroed(self.items.len())?;
            self.expiries.get_or_init(|| expiries);
        }
        if let Some(expiries) = self.expiries.get() {
            expiries[at].set(expiry.is_timed().then(|| expiry.to_bytes()));
        }
        Ok(())
    }

    /// The index in `caches` of a partition's cache.
    #[inline(always)]
    fn cache_of(&self, partition: u32) -> usize {
        match self.caches.len() {
            1 => 0,
            _ => self.caches.partition_point(|&(_, first)| first <= partition) - 1,
        }
    }
}

impl<'a, F: Fn(u32) -> Write<'a>> Steps<'a> for SortedSteps<'a, F> {
    const IS_BATCH: bool = true;

    fn count(&self) -> usize {
        self.items.len()
    }

    #[inline(always)]
    fn step(&self, at: usize) -> Step<'a> {
        let SortItem { partition, head, offset } = self.items[at];
        let (cache, first) = self.caches[self.cache_of(partition)];
        let Write { key, value, ttl, .. } = (self.write_at)(offset);
        let expiry = self.expiries.get().and_then(|expiries| expiries[at].get());
        let expiry = expiry.map_or(Expiry::NONE, Expiry::from_bytes);
        Step {
            cache,
            target: Target::Entries { partition_index: (partition - first) as usize },
            probe: cache.probe_with(key, head.into()),
            mutation: value.map(|bytes| Value { bytes, expiry }).into(),
            ttl,
        }
    }

    fn end_of_partition(&self, at: usize) -> usize {
        let partition = self.items[at].partition;
        at + self.items[at..].iter().take_while(|item| item.partition == partition).count()
    }

    fn end_of_cache(&self, at: usize) -> usize {
        match self.caches.get(self.cache_of(self.items[at].partition) + 1) {
            Some(&(_, next)) => self.items.partition_point(|item| item.partition < next),
            None => self.items.len(),
        }
    }
}
