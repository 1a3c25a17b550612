//! One partition of a cache, and its meta page.
//!
//! ```text
//! 40      44     48            52           56        64         72        104       392
//! | flags | root | first trunk | free pages | entries | reserved | filling | buckets | deadlines |
//! ```

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::replica::Standing;
use crate::allocator::Shared;
use crate::checkpoint::MetaPage;
use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result};
use crate::memory::{self, Fields, HEADER_LEN, Kind, Owner, PageId};
use crate::rows::{Heap, HeapRoots, NO_PAGE, ReuseRoot};
use crate::store::{PageKey, Space, SpaceId, Store};
use crate::sync::{Padded, Stripe};
use crate::tree::Deadlines;

/// The index of a persistent partition's meta page.
pub const META_PAGE: u32 = 0;

/// What a meta page says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Meta {
    pub root: u32,
    pub entries: u64,
    pub heap: HeapRoots,
    /// The root of the tree of deadlines.
    pub deadlines: Option<u32>,
}

impl Default for Meta {
    fn default() -> Self {
        Self { root: NO_PAGE, entries: 0, heap: HeapRoots::default(), deadlines: None }
    }
}

impl Meta {
    fn encode(&self, page: &mut [u8], owner: Owner) {
        memory::format(page, Kind::Meta, owner, PageId::new(0, owner.partition, META_PAGE));
        let (mut bytes, reuse) = (Vec::new(), self.heap.reuse);
        let mut writer = Writer::new(&mut bytes);
        writer.u32(0).u32(self.root).u32(reuse.first_trunk).u32(reuse.free_pages);
        writer.u64(self.entries).u64(0);
        for &index in self.heap.filling.iter().chain(&self.heap.buckets.0) {
            writer.u32(index);
        }
        writer.u32(self.deadlines.unwrap_or(NO_PAGE));
        page.set(HEADER_LEN, &bytes);
    }

    pub fn decode(page: &[u8], pages: u32) -> Result<Self> {
        let kind = Reader::new(page).u16()?;
        let mut reader = Reader::new(&page[HEADER_LEN..]);
        if (kind, reader.u32()?) != (Kind::Meta as u16, 0) {
            return Err(Error::corrupted("it is no meta page that this release knows"));
        }
        let root = reader.u32()?;
        let reuse = ReuseRoot { first_trunk: reader.u32()?, free_pages: reader.u32()? };
        let (entries, _reserved) = (reader.u64()?, reader.u64()?);
        let mut heap = HeapRoots { reuse, ..HeapRoots::default() };
        for index in heap.filling.iter_mut().chain(&mut heap.buckets.0) {
            *index = reader.u32()?;
        }
        let deadlines = reader.u32()?;
        let lists =
            heap.filling.iter().chain(&heap.buckets.0).chain([&reuse.first_trunk, &deadlines]);
        let is_page = |index: &u32| (1..pages).contains(index);
        if !is_page(&root)
            || reuse.free_pages >= pages
            || !lists.into_iter().all(|index| *index == NO_PAGE || is_page(index) && *index != root)
        {
            return Err(Error::corrupted("it names a page that the partition lacks"));
        }
        Ok(Self { root, entries, heap, deadlines: (deadlines != NO_PAGE).then_some(deadlines) })
    }

    /// Checks the stored meta page of a partition in use. Its links are as old as the last checkpoint,
    /// and may lead past the end that a compaction has set since.
    pub fn check_stored(store: &Store, id: SpaceId) -> Result<()> {
        Self::read(store, id, |_| NO_PAGE).map(drop)
    }

    pub fn load(store: &Store, id: SpaceId) -> Result<Self> {
        Self::read(store, id, Space::pages)
    }

    fn read(store: &Store, id: SpaceId, pages: fn(&Space) -> u32) -> Result<Self> {
        let (key, mut meta) = (PageKey::new(id, META_PAGE), Self::default());
        store.read(key, &mut vec![0; store.page_size()], &mut |space, page| {
            memory::check_sealed(store, key, space, page)?;
            meta = Self::decode(page, pages(space)).map_err(|error| error.to_string())?;
            Ok(())
        })?;
        Ok(meta)
    }
}

#[derive(Default)]
pub struct Tally {
    entries: AtomicU64,
    /// Users' updates since the partition's last turn, in a region without a log.
    unlogged_updates: AtomicU64,
}

/// What the writers of a partition share. It outlives a clear, which gives it a new space.
pub struct Partition {
    pub heap: Heap,
    pub deadlines: Deadlines,
    pub standing: Standing,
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
            deadlines: Deadlines::default(),
            standing: Standing::default(),
            root: AtomicU32::new(NO_PAGE),
            tallies: tallies.into_boxed_slice(),
            is_changed: AtomicBool::new(false),
            stored_space: AtomicU32::new(0),
        }
    }

    /// Starts over from `meta`, which comes from the store if it has a root. Nobody is writing.
    pub fn reset(&self, id: SpaceId, stored: Option<Arc<Space>>, meta: Meta) {
        self.heap.reset(id, stored, meta.heap);
        self.deadlines.reset(meta.deadlines);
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

    #[inline]
    fn tally(&self, stripe: Stripe) -> &Tally {
        &self.tallies[stripe.index() & (self.tallies.len() - 1)]
    }

    #[inline]
    pub fn count_unlogged_updates(&self, stripe: Stripe, count: u64) {
        self.tally(stripe).unlogged_updates.fetch_add(count, Relaxed);
    }

    pub fn unlogged_updates(&self) -> u64 {
        self.sum(|tally| &tally.unlogged_updates)
    }

    /// Nobody is writing.
    pub fn forget_unlogged_updates(&self) {
        self.tallies.iter().for_each(|tally| tally.unlogged_updates.store(0, Relaxed));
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
            deadlines: self.deadlines.root(),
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
