//! One partition of a cache: what its writers share.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::meta::{META_PAGE, Meta};
use super::replica::{Epoch, Replica};
use crate::allocator::Shared;
use crate::checkpoint::{Exclusive, MetaPage};
use crate::memory::Owner;
use crate::page_store::{PageKey, Space, SpaceId};
use crate::rows::{Heap, NO_PAGE};
use crate::storage::{PartitionState, PartitionStatus, Position};
use crate::sync::{Padded, Stripe};
use crate::tree::ExpiryIndex;

/// What the writers of a partition share. It outlives a clear, which gives it a new space.
pub struct Partition {
    pub heap: Heap,
    pub expiry_index: ExpiryIndex,
    pub replica: Replica,
    root: AtomicU32,
    /// One for each stripe of writers.
    counters: Box<[Padded<StripeCounters>]>,
    /// The next checkpoint must happen, and write the meta page if there is one.
    is_changed: AtomicBool,
    /// The space whose meta page the page store has, or zero while a checkpoint is writing that page.
    stored_space: AtomicU32,
}

impl Partition {
    pub fn new(cache: u32, number: u16, counters: Vec<Padded<StripeCounters>>) -> Self {
        Self {
            heap: Heap::new(cache, number, counters.len()),
            expiry_index: ExpiryIndex::default(),
            replica: Replica::default(),
            root: AtomicU32::new(NO_PAGE),
            counters: counters.into_boxed_slice(),
            is_changed: AtomicBool::new(false),
            stored_space: AtomicU32::new(0),
        }
    }

    /// Starts over from `meta`, which comes from the store if it has a root. Nobody is writing.
    pub fn reset(&self, id: SpaceId, stored: Option<Arc<Space>>, meta: Meta) {
        self.heap.reset(id, stored, meta.heap);
        self.expiry_index.reset(meta.expiry_index);
        self.root.store(meta.root, Relaxed);
        for (stripe, stripe_counters) in self.counters.iter().enumerate() {
            stripe_counters.entries.store(if stripe == 0 { meta.entries } else { 0 }, Relaxed);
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

    /// The state, the position and the number of entries, which are exact while nobody is writing.
    pub fn status(&self) -> PartitionStatus {
        let (state, position) =
            self.replica.status(|| self.sum(|stripe_counters| &stripe_counters.unlogged_updates));
        PartitionStatus { state, position, entries: self.entries().cast_signed().max(0) as u64 }
    }

    /// Sets the state. A new position also ends the partition's whole streams.
    pub fn transition(
        &self,
        exclusive: &Exclusive<'_>,
        state: PartitionState,
        position: Option<Position>,
    ) -> Epoch {
        let take_unlogged =
            || self.counters.iter().map(|it| it.unlogged_updates.swap(0, Relaxed)).sum();
        self.replica.transition(exclusive, state, position, take_unlogged)
    }

    #[inline]
    fn stripe_counters(&self, stripe: Stripe) -> &StripeCounters {
        &self.counters[stripe.index() & (self.counters.len() - 1)]
    }

    #[inline]
    pub fn count_unlogged_updates(&self, stripe: Stripe, count: u64) {
        self.stripe_counters(stripe).unlogged_updates.fetch_add(count, Relaxed);
    }

    #[inline]
    pub fn count_entries(&self, stripe: Stripe, growth: i64) {
        self.stripe_counters(stripe).entries.fetch_add(growth as u64, Relaxed);
    }

    fn sum(&self, part: fn(&StripeCounters) -> &AtomicU64) -> u64 {
        self.counters
            .iter()
            .fold(0, |sum, stripe_counters| sum.wrapping_add(part(stripe_counters).load(Relaxed)))
    }

    /// The number of entries, which is exact while nobody is writing.
    pub fn entries(&self) -> u64 {
        self.sum(|stripe_counters| &stripe_counters.entries)
    }

    /// What the meta page should say. Nobody is writing.
    pub fn meta(&self) -> Meta {
        Meta {
            root: self.root.load(Relaxed),
            entries: self.entries(),
            heap: self.heap.roots(),
            expiry_index: self.expiry_index.root(),
        }
    }

    /// The meta page for a checkpoint, if it has changed.
    pub fn take_changed(this: &Shared<Self>, _: &Exclusive<'_>) -> Option<Box<dyn MetaPage>> {
        if !this.is_changed.swap(false, Relaxed) || this.root.load(Relaxed) == NO_PAGE {
            return None;
        }
        this.stored_space.store(0, Relaxed);
        Some(Box::new(FrozenMeta {
            owner: this.heap.owner(),
            meta: this.meta(),
            partition: this.clone(),
        }))
    }
}

/// The counters of one stripe of a partition's writers.
#[derive(Default)]
pub struct StripeCounters {
    entries: AtomicU64,
    /// Users' updates since the partition's last state transition, in a region without a WAL.
    unlogged_updates: AtomicU64,
}

/// A meta page as it was when a checkpoint began.
struct FrozenMeta {
    partition: Shared<Partition>,
    owner: Owner,
    meta: Meta,
}

impl MetaPage for FrozenMeta {
    fn encode(&self, page: &mut [u8]) -> PageKey {
        self.meta.encode(page, self.owner);
        PageKey::new(self.owner.space, META_PAGE)
    }

    fn written(&self) {
        self.partition.stored_space.store(self.owner.space.0, Release);
    }
}
