//! One partition of a cache: what its writers share.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::meta::{META_PAGE, Meta};
use super::replica::{Epoch, Replica};
use crate::allocator::Shared;
use crate::checkpoint::Exclusive;
use crate::checkpoint::MetaPage;
use crate::memory::Owner;
use crate::page_store::{PageKey, Space, SpaceId};
use crate::rows::{Heap, NO_PAGE};
use crate::storage::{PartitionState, PartitionStatus, Position};
use crate::sync::{Padded, Stripe};
use crate::tree::ExpiryIndex;

#[derive(Default)]
pub struct Tally {
    entries: AtomicU64,
    /// Users' updates since the partition's last turn, in a region without a log.
    unlogged_updates: AtomicU64,
}

/// What the writers of a partition share. It outlives a clear, which gives it a new space.
pub struct Partition {
    pub heap: Heap,
    pub expiry_index: ExpiryIndex,
    pub replica: Replica,
    root: AtomicU32,
    /// One for each stripe of writers.
    tallies: Box<[Padded<Tally>]>,
    /// The next checkpoint must happen, and write the meta page if there is one.
    is_changed: AtomicBool,
    /// The space whose meta page the store has, while no checkpoint is writing it.
    stored_space: AtomicU32,
}

impl Partition {
    pub fn new(cache: u32, number: u16, tallies: Vec<Padded<Tally>>) -> Self {
        Self {
            heap: Heap::new(cache, number, tallies.len()),
            expiry_index: ExpiryIndex::default(),
            replica: Replica::default(),
            root: AtomicU32::new(NO_PAGE),
            tallies: tallies.into_boxed_slice(),
            is_changed: AtomicBool::new(false),
            stored_space: AtomicU32::new(0),
        }
    }

    /// Starts over from `meta`, which comes from the store if it has a root. Nobody is writing.
    pub fn reset(&self, id: SpaceId, stored: Option<Arc<Space>>, meta: Meta) {
        self.heap.reset(id, stored, meta.heap);
        self.expiry_index.reset(meta.expiry_index);
        self.root.store(meta.root, Relaxed);
        for (stripe, tally) in self.tallies.iter().enumerate() {
            tally.entries.store(if stripe == 0 { meta.entries } else { 0 }, Relaxed);
        }
        self.stored_space.store(if meta.root == NO_PAGE { 0 } else { id.0 }, Relaxed);
    }

    /// Starts over without pages. Nobody is writing.
    pub fn move_to(&self, id: SpaceId, stored: Option<Arc<Space>>) {
        self.reset(id, stored, Meta::default());
    }

    pub fn set_root(&self, root: u32) {
        self.root.store(root, Relaxed);
    }

    /// Notes that pages or lists may change, even if the write then fails.
    #[inline]
    pub fn touch(&self) {
        if !self.is_changed.load(Relaxed) {
            self.is_changed.store(true, Relaxed);
        }
    }

    pub fn is_changed(&self) -> bool {
        self.is_changed.load(Relaxed)
    }

    pub fn is_stored(&self) -> bool {
        self.stored_space.load(Acquire) == self.heap.owner().space.0
    }

    /// Exact while nobody is writing.
    pub fn status(&self) -> PartitionStatus {
        let (state, position) = self.replica.status(|| self.sum(|tally| &tally.unlogged_updates));
        PartitionStatus { state, position, entries: self.entries().cast_signed().max(0) as u64 }
    }

    /// Sets the state, and with a new position ends the whole streams.
    pub fn transition(
        &self,
        exclusive: &Exclusive<'_>,
        state: PartitionState,
        position: Option<Position>,
    ) -> Epoch {
        let take_unlogged =
            || self.tallies.iter().map(|it| it.unlogged_updates.swap(0, Relaxed)).sum();
        self.replica.transition(exclusive, state, position, take_unlogged)
    }

    #[inline]
    fn tally(&self, stripe: Stripe) -> &Tally {
        &self.tallies[stripe.index() & (self.tallies.len() - 1)]
    }

    #[inline]
    pub fn count_unlogged_updates(&self, stripe: Stripe, count: u64) {
        self.tally(stripe).unlogged_updates.fetch_add(count, Relaxed);
    }

    #[inline]
    pub fn count_entries(&self, stripe: Stripe, growth: i64) {
        self.tally(stripe).entries.fetch_add(growth as u64, Relaxed);
    }

    fn sum(&self, part: fn(&Tally) -> &AtomicU64) -> u64 {
        self.tallies.iter().fold(0, |sum, tally| sum.wrapping_add(part(tally).load(Relaxed)))
    }

    /// Exact while nobody is writing.
    pub fn entries(&self) -> u64 {
        self.sum(|tally| &tally.entries)
    }

    /// Nobody is writing.
    pub fn meta(&self) -> Meta {
        Meta {
            root: self.root.load(Relaxed),
            entries: self.entries(),
            heap: self.heap.roots(),
            expiry_index: self.expiry_index.root(),
        }
    }

    /// The meta page for a checkpoint, if it has changed. Nobody is writing.
    pub fn take_changed(this: &Shared<Self>) -> Option<Box<dyn MetaPage>> {
        if !this.is_changed.swap(false, Relaxed) || this.root.load(Relaxed) == NO_PAGE {
            return None;
        }
        this.stored_space.store(0, Relaxed);
        Some(Box::new(Frozen {
            owner: this.heap.owner(),
            meta: this.meta(),
            partition: this.clone(),
        }))
    }
}

struct Frozen {
    partition: Shared<Partition>,
    owner: Owner,
    meta: Meta,
}

impl MetaPage for Frozen {
    fn encode(&self, page: &mut [u8]) -> PageKey {
        self.meta.encode(page, self.owner);
        PageKey::new(self.owner.space, META_PAGE)
    }

    fn written(&self) {
        self.partition.stored_space.store(self.owner.space.0, Release);
    }
}
