//! Rows in data pages, and the lists that find room for them.
//!
//! Locks are taken in this order: a tree's latches, the buckets, data pages, the reuse list.

mod audit;
mod data_page;
mod expiry;
mod free_list;
mod moving;
mod page_rows;
mod reuse;
mod row;
#[cfg(feature = "cli")]
mod stored;
mod writer;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub use audit::Audit;
pub use data_page::used as used_of_data_page;
pub use expiry::{Expiry, Timing, Value};
pub use free_list::Buckets;
pub use moving::Occupancy;
pub use page_rows::{PageRow, rows_in_frame};
pub use reuse::ReuseRoot;
pub use row::{Link, Reader};
#[cfg(feature = "cli")]
pub use stored::{
    DecodedPage, DecodedRow, Listing, Pages, StoredRow, decode_page, find_free_pages,
};
pub use writer::{Guard, Writer};

use self::reuse::ReuseList;
use crate::error::Result;
use crate::memory::{Kind, Memory, Owner, PageId, View};
use crate::page_store::{Space, SpaceId};
use crate::sync::Mutex;

/// Stands for no page where an index is stored.
pub const NO_PAGE: u32 = u32::MAX;

/// The number of the partition that holds a cache's indexes.
pub const INDEX_PARTITION: u16 = 0xFFFF;

/// The most pages of a partition that are being filled at once.
pub const MAX_STRIPES: usize = 8;

/// Checks the structure of a page of one of this module's kinds.
pub fn validate(kind: Kind, view: View<'_>) -> Result<(), &'static str> {
    match kind {
        Kind::Data => data_page::validate(view),
        Kind::ReuseTrunk => reuse::validate(view),
        _ if view.u32(row::NEXT_OVERFLOW) == PageId::of(view).index() => Err("it leads to itself"),
        _ => Ok(()),
    }
}

/// What a meta page keeps of a [`Heap`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeapRoots {
    pub reuse: ReuseRoot,
    pub filling: [u32; MAX_STRIPES],
    pub buckets: Buckets,
}

impl Default for HeapRoots {
    fn default() -> Self {
        let (reuse, buckets) = Default::default();
        Self { reuse, filling: [NO_PAGE; MAX_STRIPES], buckets }
    }
}

/// The indexes of a partition's pages, but for its meta page and the free ones.
#[derive(Default)]
pub struct UsedPages {
    pub end: u32,
    /// Sorted.
    free: Vec<u32>,
}

impl UsedPages {
    pub fn contains(&self, index: u32) -> bool {
        (1..self.end).contains(&index) && self.free.binary_search(&index).is_err()
    }

    /// The page that has `rank` others in use before it, the meta page among them.
    pub fn nth(&self, rank: u32) -> Option<u32> {
        let index = self.free.iter().fold(rank, |index, &free| index + u32::from(free <= index));
        self.contains(index).then_some(index)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = u32> {
        (1..self.end).filter(|&index| self.contains(index))
    }
}

/// The free room and the free pages of one partition.
pub struct Heap {
    cache: u32,
    partition: u16,
    space: AtomicU32,
    /// How many of `filling` are used: a power of two.
    stripes: usize,
    /// The page that each stripe of writers puts rows into. A slot changes under the buckets' lock,
    /// and the latch of the page that leaves it.
    filling: [AtomicU32; MAX_STRIPES],
    buckets: Mutex<Buckets>,
    reuse: Mutex<ReuseList>,
}

impl Heap {
    pub fn new(cache: u32, partition: u16, stripes: usize) -> Self {
        assert!(stripes.is_power_of_two() && stripes <= MAX_STRIPES);
        Self {
            cache,
            partition,
            space: AtomicU32::new(0),
            stripes,
            filling: [NO_PAGE; MAX_STRIPES].map(AtomicU32::new),
            buckets: Mutex::default(),
            reuse: Mutex::default(),
        }
    }

    /// Starts over in another space, which is `stored` in a persistent region. No writer may be using
    /// the partition.
    pub fn reset(&self, id: SpaceId, stored: Option<Arc<Space>>, roots: HeapRoots) {
        *self.reuse.lock() = ReuseList { space: stored, root: roots.reuse, back: None };
        *self.buckets.lock() = roots.buckets;
        for (slot, index) in self.filling.iter().zip(roots.filling) {
            slot.store(index, Relaxed);
        }
        self.space.store(id.0, Release);
    }

    /// No writer may be using the partition.
    pub fn roots(&self) -> HeapRoots {
        let buckets = self.buckets.lock().clone();
        let filling = self.filling.each_ref().map(|slot| slot.load(Relaxed));
        HeapRoots { reuse: self.reuse.lock().root, filling, buckets }
    }

    #[inline]
    pub fn owner(&self) -> Owner {
        let space = SpaceId(self.space.load(Acquire));
        Owner { space, cache: self.cache, partition: self.partition }
    }

    pub fn space(&self) -> Option<Arc<Space>> {
        self.reuse.lock().space.clone()
    }

    /// Ends what [`Writer::sort_free_pages`] has begun.
    pub fn stop_sorting(&self) {
        self.reuse.lock().back = None;
    }

    /// The pages of a persistent partition that were in use a moment ago.
    pub fn used_pages(&self, memory: &Memory) -> Result<UsedPages> {
        let reuse = self.reuse.lock();
        let Some(space) = &reuse.space else { return Ok(UsedPages::default()) };
        let free = reuse.list_free(memory, Owner { space: space.id(), ..self.owner() })?;
        Ok(UsedPages { end: space.pages(), free: free.iter().map(|(id, _)| id.index()).collect() })
    }

    /// The pages of a persistent partition: all that are allocated, and how many of those are free.
    pub fn stored_pages(&self) -> Option<(u32, u32)> {
        let reuse = self.reuse.lock();
        reuse.space.as_ref().map(|space| (space.pages(), reuse.root.free_pages))
    }
}
