//! The loaded-pages table of a persistent region: which frame holds a page.
//!
//! Each segment is a Robin Hood hash table with backward-shift deletion, changed under its lock and
//! read without. A read without the lock may miss a page that is being moved, but never finds a wrong
//! page: an entry only names a frame, and the frame's own key decides.
//!
//! In front of the segments lies a flat array of hints, in which a partition's pages are
//! neighbours. In front of that lies a much smaller one for runs of pages that have neighbouring
//! frames. It stays in the processor's caches, so while the data fits in memory, finding a page
//! costs about what it does in an in-memory region.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::frames::Frames;
use super::pool::RUN;
use crate::error::{Error, ErrorKind, Result};
use crate::page_store::PageKey;
use crate::sync::{self, Mutex, MutexGuard, Padded};
use crate::sys::cpu;
use crate::sys::memory::Zeroed;

/// Segments share the frames, so each has room for twice its share. With this many as a share,
/// chance never fills one.
const MIN_FRAMES_PER_SEGMENT: usize = 256;

/// `| hash 32 | frame + 1 |`, or zero for none.
#[derive(Clone, Copy, PartialEq)]
struct Entry(u64);

impl Entry {
    const EMPTY: Self = Self(0);

    fn hash(self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn frame(self) -> u32 {
        (self.0 as u32).wrapping_sub(1)
    }
}

pub struct Table {
    /// Each is `| the run's tag 32 | its first frame + 1 |`, or zero.
    run_hints: Zeroed<AtomicU64>,
    hints: Zeroed<AtomicU32>,
    entries: Zeroed<AtomicU64>,
    /// Each guards a segment's entries, and counts them.
    locks: Box<[Padded<Mutex<usize>>]>,
    seed: u64,
    /// Takes a 32-bit number down to an index into the hints.
    hint_shift: u32,
}

impl Table {
    /// The most bytes that the table takes for each frame, but for its hints for runs.
    pub const BYTES_PER_FRAME: usize = 2 * size_of::<AtomicU32>() + 2 * size_of::<AtomicU64>();

    pub fn new(frames: u32, concurrency_level: usize) -> Result<Self> {
        let frames = frames as usize;
        let segments = concurrency_level.min(frames / MIN_FRAMES_PER_SEGMENT).max(1);
        Ok(Self {
            run_hints: Zeroed::new(frames.next_power_of_two().div_ceil(RUN as usize))?,
            hints: Zeroed::new(frames.next_power_of_two())?,
            entries: Zeroed::new(2 * frames / segments * segments)?,
            locks: (0..segments).map(|_| Padded::default()).collect(),
            seed: sync::rng().u64(..),
            hint_shift: 32 - frames.next_power_of_two().ilog2(),
        })
    }

    /// The golden ratio spreads the partitions evenly over the hints.
    #[inline(always)]
    fn scatter(key: PageKey) -> u32 {
        key.space().0.wrapping_mul(0x9E37_79B9)
    }

    #[inline(always)]
    fn hint_slot(&self, key: PageKey) -> &AtomicU32 {
        let base = Self::scatter(key) >> self.hint_shift;
        &self.hints[(base as usize + key.index() as usize) & (self.hints.len() - 1)]
    }

    /// The slot of the key's run, and the tag that tells it from others there.
    #[inline(always)]
    fn run_slot(&self, key: PageKey) -> (&AtomicU64, u64) {
        let (scatter, run) = (Self::scatter(key), key.index() / RUN);
        let slot = ((scatter >> self.hint_shift) / RUN + run) as usize & (self.run_hints.len() - 1);
        (&self.run_hints[slot], u64::from(scatter ^ run) << 32)
    }

    #[inline(always)]
    fn run_hint(&self, key: PageKey) -> Option<u32> {
        let (slot, tag) = self.run_slot(key);
        let first = (slot.load(Relaxed) ^ tag).wrapping_sub(1);
        u32::try_from(first).ok().map(|first| first.wrapping_add(key.index() % RUN))
    }

    /// A frame that probably holds the page, if any does.
    #[inline(always)]
    pub fn hint(&self, key: PageKey) -> u32 {
        self.run_hint(key).unwrap_or_else(
            #[inline(always)]
            || self.hint_slot(key).load(Relaxed),
        )
    }

    /// Notes that the page has got `frame` as a part of its run.
    pub fn hint_run(&self, key: PageKey, frame: u32) {
        let (slot, tag) = self.run_slot(key);
        slot.store(tag | u64::from(frame - key.index() % RUN + 1), Relaxed);
    }

    /// Gives up the hint of the key's run, unless that leads to `frame`.
    pub fn check_run(&self, key: PageKey, frame: u32) {
        if self.run_hint(key).is_some_and(|hinted| hinted != frame) {
            self.run_slot(key).0.store(0, Relaxed);
        }
    }

    /// Points the page's hint at its frame, unless another loaded page has that hint: if two pages
    /// kept taking one hint from each other, their readers would keep writing to it.
    pub fn repair_hint(&self, frames: &Frames, key: PageKey, frame: u32) {
        self.check_run(key, frame);
        let slot = self.hint_slot(key);
        let holder = frames.key(slot.load(Relaxed));
        if holder.space().0 == 0 || !std::ptr::eq(slot, self.hint_slot(holder)) {
            slot.store(frame, Relaxed);
        }
    }

    fn probe(&self, key: PageKey) -> (usize, Probe<'_>) {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&key.0.to_le_bytes(), self.seed);
        let segment = (((hash >> 32) * self.locks.len() as u64) >> 32) as usize;
        let len = self.entries.len() / self.locks.len();
        (segment, Probe { slots: &self.entries[segment * len..][..len], key, hash: hash as u32 })
    }

    /// Prefetches the page's entry.
    pub fn prefetch(&self, key: PageKey) {
        let probe = self.probe(key).1;
        cpu::prefetch(&probe.slots[probe.home(probe.hash)]);
    }

    /// Looks for a page without a lock, and so may miss it.
    pub fn find(&self, frames: &Frames, key: PageKey) -> Option<u32> {
        self.probe(key).1.find(frames).map(|(_, frame)| frame)
    }

    /// Locks the segment that `key` belongs to.
    pub fn lock(&self, key: PageKey) -> Segment<'_> {
        let (segment, probe) = self.probe(key);
        Segment { count: self.locks[segment].lock(), probe, hint: self.hint_slot(key) }
    }
}

/// The search for one key in its segment.
struct Probe<'a> {
    slots: &'a [AtomicU64],
    key: PageKey,
    hash: u32,
}

impl Probe<'_> {
    fn get(&self, slot: usize) -> Entry {
        Entry(self.slots[slot].load(Relaxed))
    }

    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.slots.len() as u64) >> 32) as usize
    }

    fn after(&self, slot: usize) -> usize {
        if slot + 1 == self.slots.len() { 0 } else { slot + 1 }
    }

    /// How far `entry`, at `slot`, lies from its home.
    fn distance(&self, entry: Entry, slot: usize) -> usize {
        let home = self.home(entry.hash());
        if slot >= home { slot - home } else { slot + self.slots.len() - home }
    }

    /// The slot and the frame.
    fn find(&self, frames: &Frames) -> Option<(usize, u32)> {
        let mut slot = self.home(self.hash);
        for distance in 0..self.slots.len() {
            let entry = self.get(slot);
            if entry == Entry::EMPTY || self.distance(entry, slot) < distance {
                break;
            }
            if entry.hash() == self.hash && frames.key(entry.frame()) == self.key {
                return Some((slot, entry.frame()));
            }
            slot = self.after(slot);
        }
        None
    }
}

/// A locked segment, ready for the operations on one key. Its holder does no I/O, and waits for no
/// latch.
pub struct Segment<'a> {
    count: MutexGuard<'a, usize>,
    probe: Probe<'a>,
    hint: &'a AtomicU32,
}

impl Segment<'_> {
    pub fn find(&self, frames: &Frames) -> Option<u32> {
        self.probe.find(frames).map(|(_, frame)| frame)
    }

    /// Adds the key, which is absent. The caller gives the frame that key before it unlocks.
    pub fn insert(&mut self, frame: u32) -> Result<()> {
        let probe = &self.probe;
        if *self.count + 1 >= probe.slots.len() {
            return Err(Error::new(ErrorKind::Internal, "the loaded-pages table is full"));
        }
        *self.count += 1;
        self.hint.store(frame, Relaxed);
        let mut moving = Entry(u64::from(probe.hash) << 32 | u64::from(frame + 1));
        let mut slot = probe.home(probe.hash);
        while moving != Entry::EMPTY {
            let resident = probe.get(slot);
            if resident == Entry::EMPTY
                || probe.distance(resident, slot) < probe.distance(moving, slot)
            {
                probe.slots[slot].store(moving.0, Relaxed);
                moving = resident;
            }
            slot = probe.after(slot);
        }
        Ok(())
    }

    /// Removes the key, whose frame still has it.
    pub fn remove(&mut self, frames: &Frames) {
        let probe = &self.probe;
        let Some((mut slot, _)) = probe.find(frames) else { return };
        *self.count -= 1;
        loop {
            let next_slot = probe.after(slot);
            let next = probe.get(next_slot);
            if next == Entry::EMPTY || probe.distance(next, next_slot) == 0 {
                return probe.slots[slot].store(Entry::EMPTY.0, Relaxed);
            }
            probe.slots[slot].store(next.0, Relaxed);
            slot = next_slot;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::page_store::SpaceId;

    #[test]
    fn finds_exactly_the_pages_that_are_loaded() {
        let frames = Frames::new(1024, 1024).unwrap();
        let table = Table::new(1024, 4).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let mut free: Vec<u32> = (0..1024).collect();
        let mut loaded = HashMap::new();
        for _ in 0..200_000 {
            let key = PageKey::new(SpaceId(random.u32(1..4)), random.u32(0..700));
            assert_eq!(table.find(&frames, key), loaded.get(&key).copied());
            if let Some(frame) = loaded.remove(&key) {
                table.lock(key).remove(&frames);
                free.push(frame);
            } else if let Some(frame) = free.pop() {
                table.lock(key).insert(frame).unwrap();
                frames.latch(frame).set_key(key);
                loaded.insert(key, frame);
                assert_eq!(table.hint(key), frame);
            }
        }
    }
}
