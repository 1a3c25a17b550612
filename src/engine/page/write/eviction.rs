//! Evicting entries for a write that a full in-memory region has refused.
//!
//! Other writers may take what a writer has freed. If that goes on, the writer takes the checkpoint
//! lock exclusively, and then fails only if nothing more can be evicted.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use super::apply::Found;
use super::reclaim::reclaim;
use super::session::{Session, with_session};
use crate::checkpoint::Exclusive;
use crate::engine::page::read::{GROUP, descend};
use crate::engine::page::state::{Cache, Region, detach, drop_spaces, with_layout};
use crate::error::{self, ErrorKind, Result};
use crate::listeners::Cause;
use crate::locks::Owner;
use crate::memory::{Accesses, Extents, HEADER_LEN};
use crate::rows::{self, INDEX_PARTITION, PageRow, Reader};
use crate::storage::CacheId;
use crate::sync;
use crate::tree::Layout;

/// How often a writer evicts under the shared checkpoint lock, before it takes the exclusive one.
const SHARED_TRIES: usize = 3;

/// Sampling is given up after this many pages in a row whose entries had to stay.
const MAX_FRUITLESS: usize = 8;

/// Eviction frees a 512th of the frames beyond the need, so that one refusal serves several puts.
const SPARE_SHARE: usize = 512;

/// The least and the most pages that eviction frees beyond the need.
const SPARE_PAGES: (usize, usize) = (2, 16);

/// Partitions that have become empty lose their roots once those roots are a 16th of the frames.
const EMPTY_SHARE: usize = 16;

/// Evicts, and runs `work` again. Gives `None` if eviction cannot make room for `bytes`.
pub fn evict_and_retry<T>(
    region: &Region,
    bytes: usize,
    work: &mut Work<'_, T>,
) -> Option<Result<T>> {
    let evictor = Evictor::new(region, bytes)?;
    for _ in 0..SHARED_TRIES {
        let outcome = with_session(region, 0, |session| match evictor.sample(session)? {
            true if !has_many_empty_partitions(region) => work(session).map(Some),
            _ => Ok(None),
        });
        match outcome.transpose() {
            Some(outcome) if is_full(&outcome) => {}
            Some(outcome) => return Some(outcome),
            None => break,
        }
    }
    let exclusive = region.lock_exclusive();
    Some(region.health.check_writable().and_then(|()| evictor.evict_exclusively(&exclusive, work)))
}

/// Like [`with_room`](super::admission::with_room), for a caller that holds the exclusive checkpoint
/// lock.
pub fn with_room_exclusively<T>(
    region: &Region,
    exclusive: &Exclusive<'_>,
    bytes: usize,
    work: &mut Work<'_, T>,
) -> Result<T> {
    let outcome = work(&Session::exclusive(region, exclusive));
    match Evictor::new(region, bytes).filter(|_| is_full(&outcome)) {
        Some(evictor) => evictor.evict_exclusively(exclusive, work),
        None => outcome,
    }
}

/// Runs a small `work`, and once more after some eviction if it lacked room. The caller holds no key
/// lock.
pub fn retry_after_eviction<T>(
    session: &Session<'_>,
    work: &mut dyn FnMut() -> Result<T>,
) -> Result<T> {
    let outcome = work();
    match Evictor::new(session.region, 0).filter(|_| is_full(&outcome)) {
        Some(evictor) => evictor.sample(session).and_then(|_| work()),
        None => outcome,
    }
}

/// A write that can be run again.
pub type Work<'w, T> = dyn FnMut(&Session<'_>) -> Result<T> + 'w;

pub fn is_full<T>(outcome: &Result<T>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::RegionFull)
}

/// Evicts until some number of pages is free.
struct Evictor<'a> {
    region: &'a Region,
    accesses: &'a Accesses,
    goal: usize,
}

impl<'a> Evictor<'a> {
    /// There is no evictor if the region does not evict, or would be too small for `bytes` even if
    /// empty.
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
    fn evict_exclusively<T>(
        mut self,
        exclusive: &Exclusive<'_>,
        work: &mut Work<'_, T>,
    ) -> Result<T> {
        let session = || Session::exclusive(self.region, exclusive);
        if has_many_empty_partitions(self.region) {
            free_empty_partitions(self.region, exclusive);
        }
        loop {
            let is_done = self.sample(&session())? || self.scan(&session())?;
            if !is_done {
                free_empty_partitions(self.region, exclusive);
            }
            let outcome = work(&session());
            if !is_done || !is_full(&outcome) {
                return outcome;
            }
            self.goal = 2 * self.goal.max(self.free_pages());
        }
    }

    /// Evicts the coldest pages of random samples. Tells whether that reached the goal.
    fn sample(&self, session: &Session<'_>) -> Result<bool> {
        let mut fruitless = 0;
        // Other writers may take the pages as fast as they come.
        for _ in 0..2 * self.goal + MAX_FRUITLESS {
            let goes_on = !self.is_done() && fruitless < MAX_FRUITLESS;
            let Some(frame) = goes_on.then(|| self.accesses.coldest_of_sample()).flatten() else {
                break;
            };
            fruitless = if self.evict_page(session, frame)? { 0 } else { fruitless + 1 };
        }
        Ok(self.is_done())
    }

    /// Evicts every page in turn, from a random one on. Tells whether that reached the goal.
    fn scan(&self, session: &Session<'_>) -> Result<bool> {
        let count = self.region.memory.frame_count() as u32;
        let first = sync::rng().u32(..count);
        for frame in (first..count).chain(0..first) {
            if self.evict_page(session, frame)? && self.is_done() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Evicts the entries whose rows begin in a frame. Tells whether any entry was evicted.
    fn evict_page(&self, session: &Session<'_>, frame: u32) -> Result<bool> {
        let memory = &self.region.memory;
        let Some((owner, mut rows)) = rows::rows_in_frame(memory, frame)? else { return Ok(false) };
        // The heads of many long rows can share a page, so they go one by one, the coldest first.
        let coldness = |row: &PageRow| row.overflow_page.map(|frame| self.accesses.coldness(frame));
        if rows.iter().any(|row| row.overflow_page.is_some()) {
            // Pages are in use meanwhile, so each row's coldness is read once.
            let rank = |(at, row): (usize, &PageRow)| Ok((Reverse(coldness(row)), at, *row));
            let mut ranked = error::collect(rows.iter().enumerate().map(rank))?;
            ranked.sort_unstable_by_key(|&(coldness, at, _)| (coldness, at));
            rows.iter_mut().zip(ranked).for_each(|(row, ranked)| *row = ranked.2);
        }
        // The rows of indexes and of the catalog are no entries.
        let cache = self.region.catalog.by_id(CacheId(owner.cache));
        let cache = cache.filter(|_| owner.partition != INDEX_PARTITION);
        let partition_index =
            cache.as_ref().and_then(|cache| cache.slot_of_partition(owner.partition));
        let mut evicted = 0;
        if let Some((cache, partition_index)) = cache.zip(partition_index) {
            let reader = Reader { memory, space: owner.space };
            evicted = with_layout!(cache, L => {
                self.evict::<L>(session, &cache, partition_index, reader, &rows)
            })?;
        }
        if evicted == 0 {
            self.accesses.pass_over(frame);
        }
        Ok(evicted > 0)
    }

    /// Evicts those of `rows` that are entries and not locked, and gives their number.
    fn evict<L: Layout>(
        &self,
        session: &Session<'_>,
        cache: &Cache,
        partition_index: usize,
        reader: Reader<'_>,
        rows: &[PageRow],
    ) -> Result<usize> {
        let region = self.region;
        let mut bytes = error::with_capacity(GROUP * 32)?;
        let mut evicted = 0;
        let Some(tree) = session.tree::<L>(cache, partition_index, false)? else { return Ok(0) };
        for rows in rows.chunks(GROUP) {
            bytes.clear();
            let mut key_ranges = [None; GROUP];
            for (row, range) in rows.iter().zip(&mut key_ranges) {
                let start = bytes.len();
                *range = row.append_key(reader, &mut bytes)?.then_some((start, bytes.len()));
            }
            let keys =
                key_ranges.map(|range| range.map_or(&[][..], |(start, end)| &bytes[start..end]));
            descend::<L>(region, cache, &keys[..rows.len()], &mut [None; GROUP]);
            for (row, key) in rows.iter().zip(keys) {
                let (probe, _key) = region.lock_key_of(cache, key)?;
                let spot = tree.find(probe)?;
                // The row may be a separator's, or have made way for another since.
                let is_entry = spot.old_link().is_some_and(|link| link.is_to_same_row(row.link));
                if !is_entry || cache.locks.is_locked(key, Owner::NOBODY) {
                    continue;
                }
                let cause =
                    if region.has_expired(spot.expiry()) { Cause::Expired } else { Cause::Evicted };
                reclaim(session, cache, probe, Found(&tree, &spot), cause)?;
                evicted += 1;
                if row.overflow_page.is_some() && self.is_done() {
                    return Ok(evicted);
                }
            }
        }
        Ok(evicted)
    }
}

fn has_many_empty_partitions(region: &Region) -> bool {
    region.emptied_partitions.load(Relaxed) > region.memory.frame_count() / EMPTY_SHARE
}

/// Takes the roots from the partitions of an in-memory region that have no entries.
fn free_empty_partitions(region: &Region, exclusive: &Exclusive<'_>) {
    let mut dropped = Extents::default();
    for cache in region.catalog.all() {
        for (partition_index, ..) in cache.partitions().filter(|it| it.2.entries() == 0) {
            detach(exclusive, &cache, partition_index, &mut dropped);
        }
    }
    drop_spaces(region, exclusive, &dropped);
    region.emptied_partitions.store(0, Relaxed);
}
