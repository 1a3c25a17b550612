//! Finding room for a write that a full in-memory region has refused.
//!
//! The refusal has changed nothing, and the writer has let its keys go. So it evicts for itself, and
//! tries again. Other writers may take what it has freed. If that goes on, it shuts the gate, and
//! then fails only if nothing more can be evicted.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::{Cache, with_layout};
use super::read::GROUP;
use super::region::Region;
use super::write::Session;
use crate::checkpoint::Shut;
use crate::error::{self, Error, ErrorKind, Result};
use crate::listeners::Cause;
use crate::locks::Owner;
use crate::memory::{Accesses, HEADER_LEN};
use crate::rows::{self, INDEX_PARTITION, Occupant, Reader};
use crate::storage::CacheId;
use crate::sync;
use crate::tree::Layout;

/// How often a writer evicts beside the others, before it keeps them out.
const TRIES_IN_COMPANY: usize = 3;
/// Sampling is given up after this many pages in a row whose entries had to stay.
const MAX_FRUITLESS: usize = 8;
/// Room is made for this share of the frames beyond the need, within these bounds, so that a refusal
/// serves several puts.
const SPARE_SHARE: usize = 512;
const SPARE_PAGES: (usize, usize) = (2, 16);
/// Partitions that have become empty lose their roots once those are this share of the frames.
const EMPTY_SHARE: usize = 16;

type Work<'w, T> = dyn FnMut(&Session<'_>) -> Result<T> + 'w;

fn is_full<T>(outcome: &Result<T>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::RegionFull)
}

impl Region {
    /// Runs `work` inside the gate, and again with more room if the region is too full for its
    /// `bytes`.
    #[inline(always)]
    pub fn inside_with_room<T>(
        &self,
        bytes: usize,
        mut work: impl FnMut(&Session<'_>) -> Result<T>,
    ) -> Result<T> {
        match self.inside(bytes, &mut work) {
            Err(full) if full.kind() == ErrorKind::RegionFull => {
                self.find_room(bytes, &mut work, full)
            }
            outcome => outcome,
        }
    }

    #[cold]
    #[inline(never)]
    fn find_room<T>(&self, bytes: usize, work: &mut Work<'_, T>, full: Error) -> Result<T> {
        let Some(evictor) = Evictor::new(self, bytes) else { return self.after_expiry(work, full) };
        for _ in 0..TRIES_IN_COMPANY {
            let outcome = self.inside(0, |session| match evictor.sample(session)? {
                true if !self.has_many_empty_partitions() => work(session).map(Some),
                _ => Ok(None),
            });
            match outcome.transpose() {
                Some(outcome) if is_full(&outcome) => {}
                Some(outcome) => return outcome,
                None => break,
            }
        }
        let shut = self.gate.shut();
        self.gate.check_writable()?;
        evictor.insist(&shut, work)
    }

    /// Where nothing is evicted, entries that have just expired may still hold the room.
    fn after_expiry<T>(&self, work: &mut Work<'_, T>, full: Error) -> Result<T> {
        if !self.expiry.is_started() {
            return Err(full);
        }
        loop {
            let may_be_more = self.expire_for_room();
            let outcome = self.inside(0, &mut *work);
            if !may_be_more || !is_full(&outcome) {
                return outcome;
            }
        }
    }

    /// Like [`Self::inside_with_room`], for work that has the gate shut.
    pub fn shut_with_room<T>(
        &self,
        shut: &Shut<'_>,
        bytes: usize,
        work: &mut Work<'_, T>,
    ) -> Result<T> {
        let outcome = work(&Session::on_this_thread(self));
        match Evictor::new(self, bytes).filter(|_| is_full(&outcome)) {
            Some(evictor) => evictor.insist(shut, work),
            None => outcome,
        }
    }

    fn has_many_empty_partitions(&self) -> bool {
        self.emptied_partitions.load(Relaxed) > self.memory.frame_count() / EMPTY_SHARE
    }
}

impl Session<'_> {
    /// Runs small `work`, and once more after some eviction if it lacked room. It holds no key.
    pub fn evicting_if_full<T>(&self, work: &mut dyn FnMut() -> Result<T>) -> Result<T> {
        let outcome = work();
        match Evictor::new(self.region, 0).filter(|_| is_full(&outcome)) {
            Some(evictor) => evictor.sample(self).and_then(|_| work()),
            None => outcome,
        }
    }
}

/// Evicts until some number of pages is free.
struct Evictor<'a> {
    region: &'a Region,
    accesses: &'a Accesses,
    goal: usize,
}

impl<'a> Evictor<'a> {
    /// There is none if the region does not evict, or would be too small for `bytes` even if empty.
    fn new(region: &'a Region, bytes: usize) -> Option<Self> {
        let (accesses, frames) = (region.memory.accesses()?, region.memory.frame_count());
        let pages = bytes.div_ceil(region.memory.page_size() - 2 * HEADER_LEN);
        let spare = (frames / SPARE_SHARE).clamp(SPARE_PAGES.0, SPARE_PAGES.1);
        (pages < frames).then_some(Self { region, accesses, goal: pages + spare })
    }

    fn free_pages(&self) -> usize {
        self.region.memory.frame_count() - self.region.memory.frames_in_use() as usize
    }

    fn is_done(&self) -> bool {
        self.free_pages() >= self.goal
    }

    /// Evicts ever more, until `work` has room or nothing is left to evict.
    fn insist<T>(mut self, shut: &Shut<'_>, work: &mut Work<'_, T>) -> Result<T> {
        let session = || Session::on_this_thread(self.region);
        if self.region.has_many_empty_partitions() {
            self.region.free_empty_partitions(shut);
        }
        loop {
            let is_done = self.sample(&session())? || self.scan(&session())?;
            if !is_done {
                self.region.free_empty_partitions(shut);
            }
            let outcome = work(&session());
            if !is_done || !is_full(&outcome) {
                return outcome;
            }
            self.goal = 2 * self.goal.max(self.free_pages());
        }
    }

    /// Takes the coldest pages of random samples. Tells whether that reached the goal.
    fn sample(&self, session: &Session<'_>) -> Result<bool> {
        let mut fruitless = 0;
        // Other writers may take the pages as fast as they come.
        for _ in 0..2 * self.goal + MAX_FRUITLESS {
            let goes_on = !self.is_done() && fruitless < MAX_FRUITLESS;
            let Some(frame) = goes_on.then(|| self.accesses.coldest_of_sample()).flatten() else {
                break;
            };
            fruitless = if self.empty(session, frame)? { 0 } else { fruitless + 1 };
        }
        Ok(self.is_done())
    }

    /// Takes every page in turn, from a random one on. Tells whether that reached the goal.
    fn scan(&self, session: &Session<'_>) -> Result<bool> {
        let count = self.region.memory.frame_count() as u32;
        let first = sync::rng().u32(..count);
        for frame in (first..count).chain(0..first) {
            if self.empty(session, frame)? && self.is_done() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Evicts the entries whose rows begin in a frame. Tells whether any went.
    fn empty(&self, session: &Session<'_>, frame: u32) -> Result<bool> {
        let memory = &self.region.memory;
        let Some((owner, mut rows)) = rows::occupants(memory, frame)? else { return Ok(false) };
        // The heads of many long rows can share a page, so they go one by one, the coldest first.
        let coldness = |row: &Occupant| row.fragment.map(|frame| self.accesses.coldness(frame));
        if rows.iter().any(|row| row.fragment.is_some()) {
            // Pages are in use meanwhile, so each row's coldness is read once.
            let rank = |(at, row): (usize, &Occupant)| Ok((Reverse(coldness(row)), at, *row));
            let mut ranked = error::collect(rows.iter().enumerate().map(rank))?;
            ranked.sort_unstable_by_key(|&(coldness, at, _)| (coldness, at));
            rows.iter_mut().zip(ranked).for_each(|(row, ranked)| *row = ranked.2);
        }
        // The rows of indexes and of the catalog are no entries.
        let cache = self.region.catalog.by_id(CacheId(owner.cache));
        let cache = cache.filter(|_| owner.partition != INDEX_PARTITION);
        let place = cache.as_ref().and_then(|cache| cache.place_of_partition(owner.partition));
        let mut evicted = 0;
        if let Some((cache, place)) = cache.zip(place) {
            let reader = Reader { memory, space: owner.space };
            evicted =
                with_layout!(cache, L => self.evict::<L>(session, &cache, place, reader, &rows))?;
        }
        if evicted == 0 {
            self.accesses.pass_over(frame);
        }
        Ok(evicted > 0)
    }

    /// Gives the number of `rows` that were entries, and went.
    fn evict<L: Layout>(
        &self,
        session: &Session<'_>,
        cache: &Cache,
        place: usize,
        reader: Reader<'_>,
        rows: &[Occupant],
    ) -> Result<usize> {
        let (region, mut bytes, mut evicted) = (self.region, error::with_capacity(GROUP * 32)?, 0);
        let Some(tree) = session.tree::<L>(cache, place, false)? else { return Ok(0) };
        for rows in rows.chunks(GROUP) {
            bytes.clear();
            let mut places = [None; GROUP];
            for (row, place) in rows.iter().zip(&mut places) {
                let start = bytes.len();
                *place = row.append_key(reader, &mut bytes)?.then_some((start, bytes.len()));
            }
            let keys = places.map(|place| place.map_or(&[][..], |(start, end)| &bytes[start..end]));
            region.descend::<L>(cache, &keys[..rows.len()], &mut [None; GROUP]);
            for (row, key) in rows.iter().zip(keys) {
                let (probe, _key) = region.lock_for_upkeep(cache, key)?;
                let spot = tree.find(probe)?;
                // The row may be a separator's, or have made way for another since.
                let is_entry = spot.old_link().is_some_and(|link| link.is_to_same_row(row.link));
                if !is_entry || cache.locks.is_locked(key, Owner::NOBODY) {
                    continue;
                }
                let cause =
                    if region.is_over(spot.life()) { Cause::Expired } else { Cause::Evicted };
                session.let_go(&tree, cache, place, &spot, probe, cause)?;
                evicted += 1;
                if row.fragment.is_some() && self.is_done() {
                    return Ok(evicted);
                }
            }
        }
        Ok(evicted)
    }
}
