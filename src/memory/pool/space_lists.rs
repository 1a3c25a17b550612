//! The frames of each space of an in-memory region, so that a drop need not search all frames.
//!
//! Each space that has pages has a circular, doubly linked list of their frames.

use std::collections::hash_map::Entry;
use std::iter;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashMap;

use crate::error::{Error, ErrorKind, Result};
use crate::page_store::SpaceId;
use crate::sys::memory::Zeroed;

const NEXT: usize = 0;
const PREVIOUS: usize = 1;

#[derive(Clone, Copy, Default)]
struct List {
    first: u32,
    len: u32,
}

pub struct SpaceLists {
    lists: FxHashMap<SpaceId, List>,
    /// Two links for each frame.
    links: Zeroed<AtomicU32>,
}

impl SpaceLists {
    pub const BYTES_PER_FRAME: usize = 2 * size_of::<AtomicU32>();

    pub fn new(frames: u32) -> Result<Self> {
        Ok(Self { lists: FxHashMap::default(), links: Zeroed::new(2 * frames as usize)? })
    }

    fn link(&self, frame: u32, direction: usize) -> &AtomicU32 {
        &self.links[2 * frame as usize + direction]
    }

    fn join(&self, frame: u32, next: u32) {
        self.link(frame, NEXT).store(next, Relaxed);
        self.link(next, PREVIOUS).store(frame, Relaxed);
    }

    /// Makes sure that the next [`Self::insert`] allocates nothing.
    pub fn reserve(&mut self) -> Result<()> {
        let failure = |_| Error::new(ErrorKind::OutOfMemory, "no memory for one more partition");
        self.lists.try_reserve(1).map_err(failure)
    }

    /// Adds a frame that is in no list.
    pub fn insert(&mut self, space: SpaceId, frame: u32) {
        let list = self.lists.entry(space).or_insert(List { first: frame, len: 0 });
        list.len += 1;
        let first = list.first;
        let last = if first == frame { frame } else { self.link(first, PREVIOUS).load(Relaxed) };
        self.join(last, frame);
        self.join(frame, first);
    }

    /// Takes a frame out of the list of `space`, which has it.
    pub fn remove(&mut self, space: SpaceId, frame: u32) {
        let next = self.link(frame, NEXT).load(Relaxed);
        let previous = self.link(frame, PREVIOUS).load(Relaxed);
        let Entry::Occupied(mut entry) = self.lists.entry(space) else { return };
        match entry.get().len {
            1 => _ = entry.remove(),
            len => *entry.get_mut() = List { first: next, len: len - 1 },
        }
        self.join(previous, next);
    }

    pub fn len_of(&self, space: SpaceId) -> u32 {
        self.lists.get(&space).map_or(0, |list| list.len)
    }

    pub fn frames_of(&self, space: SpaceId) -> impl Iterator<Item = u32> {
        let List { first, len } = self.lists.get(&space).copied().unwrap_or_default();
        let next = |&frame: &u32| Some(self.link(frame, NEXT).load(Relaxed));
        iter::successors(Some(first), next).take(len as usize)
    }
}
