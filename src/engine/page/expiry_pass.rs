//! One pass over the entries that are due, in short steps that any thread may take.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cache::{Cache, with_layout};
use super::region::Region;
use super::write::Session;
use crate::error::{self, Error, ErrorKind, Result};
use crate::listeners::Cause;
use crate::rows::Reader;
use crate::storage::CacheId;
use crate::tree::{Filing, Layout};

/// A step deals with this many entries of one partition, and then the next partition has its turn.
pub const STEP_LEN: usize = 256;
/// How long what could not be done is left alone.
const RETRY_AFTER_MS: u64 = 1000;

/// Whether expiry may wait for a listener whose queue is filling up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Routine,
    RoomNeeded,
}

/// The partitions that had entries due at one moment.
#[derive(Default)]
pub struct Pass {
    now_ms: u64,
    due: VecDeque<Sweep>,
    /// Those that stopped for a listener.
    waiting: Vec<Sweep>,
    /// The caches that have been waiting for a listener, each with its stored pages when that began.
    pages_at_first_wait: FxHashMap<CacheId, u64>,
}

impl Pass {
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    pub fn is_over(&self) -> bool {
        self.due.is_empty()
    }

    pub fn begin(&mut self, region: &Region) {
        debug_assert!(self.is_over());
        // Writers come here too. A partition that there is no memory for stays due.
        _ = self.add_due_partitions(region);
    }

    fn add_due_partitions(&mut self, region: &Region) -> Result<()> {
        let earlier = mem::take(&mut self.pages_at_first_wait);
        for Sweep { cache, .. } in self.waiting.drain(..) {
            error::grow(|| self.pages_at_first_wait.try_reserve(1))?;
            let pages =
                || earlier.get(&cache.id()).copied().unwrap_or_else(|| stored_pages(&cache));
            self.pages_at_first_wait.entry(cache.id()).or_insert_with(pages);
        }
        self.now_ms = region.clock.now_ms();
        for cache in region.catalog.users_caches()? {
            let urgency = self.urgency_on_disk(region, &cache);
            for (place, _, partition) in cache.partitions() {
                if partition.deadlines.is_due(self.now_ms) {
                    error::grow(|| self.due.try_reserve(1))?;
                    error::reserve(&mut self.waiting, self.due.len() + 1)?;
                    partition.deadlines.begin_round();
                    self.due.push_back(Sweep { cache: cache.clone(), place, urgency, last: None });
                }
            }
        }
        Ok(())
    }

    /// A persistent region needs the room when its disk is full, or when a cache has grown by as much
    /// as memory holds while it waited for a listener.
    fn urgency_on_disk(&self, region: &Region, cache: &Cache) -> Urgency {
        let before = self.pages_at_first_wait.get(&cache.id());
        let is_needed = before.zip(region.checkpointer.as_ref()).is_some_and(|(before, it)| {
            it.is_failing() || stored_pages(cache) > before + region.memory.frame_count() as u64
        });
        if is_needed { Urgency::RoomNeeded } else { Urgency::Routine }
    }

    pub fn retry_waiting(&mut self) {
        self.due.extend(self.waiting.drain(..));
    }

    /// Gives the number of entries that it has dealt with. The caller is outside the gate.
    pub fn step(&mut self, region: &Region, urgency: Urgency) -> usize {
        if region.expiry.is_stopping() {
            self.due.clear();
        }
        let Some(mut sweep) = self.due.pop_front() else { return 0 };
        let may_wait = urgency == Urgency::Routine && sweep.urgency == Urgency::Routine;
        let mut step =
            Step { sweep: &mut sweep, now_ms: self.now_ms, may_wait, done: 0, key: Vec::new() };
        let (stop, done) = (step.run(region), step.done);
        match stop {
            Stop::HasMore => self.due.push_back(sweep),
            Stop::ListenerIsBehind => self.waiting.push(sweep),
            Stop::Finished => {}
        }
        done
    }
}

fn stored_pages(cache: &Cache) -> u64 {
    let pages = cache.partitions().filter_map(|(_, _, partition)| partition.heap.stored_pages());
    pages.map(|(allocated, free)| u64::from(allocated.saturating_sub(free))).sum()
}

/// A pass's way through one partition.
struct Sweep {
    cache: Arc<Cache>,
    place: usize,
    urgency: Urgency,
    last: Option<Filing>,
}

/// Why a step has ended.
enum Stop {
    HasMore,
    ListenerIsBehind,
    Finished,
}

/// What became of an entry that was due.
enum Fate {
    /// It was removed, or filed under its later deadline.
    DealtWith,
    /// A writer was first.
    Gone,
    ListenerIsBehind,
}

struct Step<'a> {
    sweep: &'a mut Sweep,
    now_ms: u64,
    may_wait: bool,
    done: usize,
    key: Vec<u8>,
}

impl Step<'_> {
    fn run(&mut self, region: &Region) -> Stop {
        loop {
            match region.inside(0, |session| self.take_next_few(session)) {
                Ok(Some(stop)) => return stop,
                Ok(None) if self.done >= STEP_LEN => return Stop::HasMore,
                Ok(None) => {}
                Err(cause) => {
                    self.put_off(&cause);
                    return Stop::Finished;
                }
            }
        }
    }

    fn put_off(&self, cause: &Error) {
        let Sweep { cache, place, .. } = &*self.sweep;
        log::debug!("expired entries are left for later: {}", cache.blame(cause));
        cache.partition(*place).deadlines.expect(self.now_ms + RETRY_AFTER_MS);
    }

    fn take_next_few(&mut self, session: &Session<'_>) -> Result<Option<Stop>> {
        let (cache, place) = (self.sweep.cache.clone(), self.sweep.place);
        cache.check_usable()?;
        let Some(root) = cache.slots()[place].root() else { return Ok(Some(Stop::Finished)) };
        let reader = Reader { memory: &session.region.memory, space: root.space() };
        let deadlines = &cache.partition(place).deadlines;
        let filings = deadlines.after(reader, self.sweep.last)?;
        for &filing in &filings {
            if filing.due_ms > self.now_ms {
                deadlines.expect(filing.due_ms);
                return Ok(Some(Stop::Finished));
            }
            let mut settle = || match deadlines.read_key(reader, filing, &mut self.key)? {
                true => with_layout!(cache, L => self.settle::<L>(session, filing)),
                false => Ok(Fate::Gone),
            };
            match session.evicting_if_full(&mut settle) {
                Ok(Fate::DealtWith) => self.done += 1,
                Ok(Fate::Gone) => {}
                Ok(Fate::ListenerIsBehind) => {
                    deadlines.expect(filing.due_ms);
                    return Ok(Some(Stop::ListenerIsBehind));
                }
                // The filings behind this one may fare better.
                Err(cause)
                    if matches!(cause.kind(), ErrorKind::RegionFull | ErrorKind::Corrupted) =>
                {
                    self.put_off(&cause);
                }
                Err(cause) => return Err(cause),
            }
            self.sweep.last = Some(filing);
        }
        Ok(filings.is_empty().then_some(Stop::Finished))
    }

    /// Removes the entry of a filing, or files it again if its deadline has moved on.
    fn settle<L: Layout>(&self, session: &Session<'_>, filing: Filing) -> Result<Fate> {
        let (region, cache, place) = (session.region, &*self.sweep.cache, self.sweep.place);
        let (probe, _key) = region.lock_for_upkeep(cache, &self.key)?;
        let Some(tree) = session.tree::<L>(cache, place, false)? else { return Ok(Fate::Gone) };
        session.make_room_for(0)?;
        let spot = tree.find(probe)?;
        if spot.filing() != Some(filing) {
            return Ok(Fate::Gone);
        }
        if spot.life().deadline_ms > self.now_ms {
            tree.refile(&spot).inspect_err(|_| {
                cache.partition(place).deadlines.expect(spot.life().deadline_ms);
            })?;
            return Ok(Fate::DealtWith);
        }
        if self.may_wait && cache.listeners.are_there() {
            let value_len = region.read_stored(cache, &self.key, &mut [])?.map_or(0, |it| it.len);
            if cache.listeners.are_behind(self.key.len() + value_len, region.expiry.thread()) {
                return Ok(Fate::ListenerIsBehind);
            }
        }
        session.let_go(&tree, cache, place, &spot, probe, Cause::Expired).map(|()| Fate::DealtWith)
    }
}
