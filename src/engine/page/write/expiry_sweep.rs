//! Sweeping one chunk of a partition's expiry index. The expiry thread does that, and so may any
//! writer.

use super::apply::Found;
use super::eviction::retry_after_eviction;
use super::reclaim::reclaim;
use super::session::{Session, with_session};
use crate::engine::page::read::read_stored;
use crate::engine::page::state::{Pass, Region, Sweep, Urgency, with_layout};
use crate::error::{Error, ErrorKind, Result};
use crate::listeners::Cause;
use crate::rows::Reader;
use crate::tree::{ExpiryEntry, Layout};

/// A chunk has this many entries of one partition, and then the pass goes on to the next partition.
pub const CHUNK_LEN: usize = 256;

/// How long an entry that could not be removed waits for its retry.
const RETRY_AFTER_MS: u64 = 1000;

/// Sweeps the next chunk of a pass, and gives the number of entries that it has dealt with. The caller
/// does not hold the checkpoint lock.
pub fn sweep_next_chunk(pass: &mut Pass, region: &Region, urgency: Urgency) -> usize {
    let Some(mut sweep) = pass.take_next(region) else { return 0 };
    let may_wait = urgency == Urgency::Routine && sweep.urgency == Urgency::Routine;
    let mut sweeper =
        Sweeper { sweep: &mut sweep, now_ms: pass.now_ms(), may_wait, done: 0, key: Vec::new() };
    let stop = sweeper.run(region);
    let done = sweeper.done;
    match stop {
        Stop::HasMore => pass.go_on_later(sweep),
        Stop::ListenerIsBehind => pass.wait_for_listener(sweep),
        Stop::Finished => {}
    }
    done
}

/// Why a chunk has ended.
enum Stop {
    HasMore,
    ListenerIsBehind,
    Finished,
}

/// What became of an entry that was due.
enum EntryOutcome {
    /// The entry was removed, or rescheduled for its later deadline.
    DealtWith,
    /// A writer was first.
    Gone,
    ListenerIsBehind,
}

struct Sweeper<'a> {
    sweep: &'a mut Sweep,
    now_ms: u64,
    may_wait: bool,
    done: usize,
    key: Vec<u8>,
}

impl Sweeper<'_> {
    fn run(&mut self, region: &Region) -> Stop {
        loop {
            match with_session(region, 0, |session| self.take_next_few(session)) {
                Ok(Some(stop)) => return stop,
                Ok(None) if self.done >= CHUNK_LEN => return Stop::HasMore,
                Ok(None) => {}
                Err(cause) => {
                    self.retry_later(&cause);
                    return Stop::Finished;
                }
            }
        }
    }

    fn retry_later(&self, cause: &Error) {
        let Sweep { cache, partition_index, .. } = &*self.sweep;
        log::debug!("expired entries are left for later: {}", cache.add_context(cause));
        cache.partition(*partition_index).expiry_index.expect(self.now_ms + RETRY_AFTER_MS);
    }

    fn take_next_few(&mut self, session: &Session<'_>) -> Result<Option<Stop>> {
        let (cache, partition_index) = (self.sweep.cache.clone(), self.sweep.partition_index);
        cache.check_usable()?;
        let Some(root) = cache.slots()[partition_index].root() else {
            return Ok(Some(Stop::Finished));
        };
        let reader = Reader { memory: &session.region.memory, space: root.space() };
        let expiry_index = &cache.partition(partition_index).expiry_index;
        let expiry_entries = expiry_index.after(reader, self.sweep.last)?;
        for &expiry_entry in &expiry_entries {
            if expiry_entry.due_ms > self.now_ms {
                expiry_index.expect(expiry_entry.due_ms);
                return Ok(Some(Stop::Finished));
            }
            let mut deal = || match expiry_index.read_key(reader, expiry_entry, &mut self.key)? {
                true => {
                    with_layout!(cache, L => self.remove_or_reschedule::<L>(session, expiry_entry))
                }
                false => Ok(EntryOutcome::Gone),
            };
            match retry_after_eviction(session, &mut deal) {
                Ok(EntryOutcome::DealtWith) => self.done += 1,
                Ok(EntryOutcome::Gone) => {}
                Ok(EntryOutcome::ListenerIsBehind) => {
                    expiry_index.expect(expiry_entry.due_ms);
                    return Ok(Some(Stop::ListenerIsBehind));
                }
                // The expiry index entries after this one may fare better.
                Err(cause)
                    if matches!(cause.kind(), ErrorKind::RegionFull | ErrorKind::Corrupted) =>
                {
                    self.retry_later(&cause);
                }
                Err(cause) => return Err(cause),
            }
            self.sweep.last = Some(expiry_entry);
        }
        Ok(expiry_entries.is_empty().then_some(Stop::Finished))
    }

    /// Removes the entry that `expiry_entry` stands for, or reschedules it if its deadline has moved
    /// on.
    fn remove_or_reschedule<L: Layout>(
        &self,
        session: &Session<'_>,
        expiry_entry: ExpiryEntry,
    ) -> Result<EntryOutcome> {
        let region = session.region;
        let (cache, partition_index) = (&*self.sweep.cache, self.sweep.partition_index);
        let (probe, _key) = region.lock_key_of(cache, &self.key)?;
        let Some(tree) = session.tree::<L>(cache, partition_index, false)? else {
            return Ok(EntryOutcome::Gone);
        };
        session.make_room_for(0)?;
        let spot = tree.find(probe)?;
        if spot.expiry_entry() != Some(expiry_entry) {
            return Ok(EntryOutcome::Gone);
        }
        if spot.expiry().deadline_ms > self.now_ms {
            tree.reschedule(&spot).inspect_err(|_| {
                cache.partition(partition_index).expiry_index.expect(spot.expiry().deadline_ms);
            })?;
            return Ok(EntryOutcome::DealtWith);
        }
        if self.may_wait && cache.listeners.are_there() {
            let value_len = read_stored(region, cache, &self.key, &mut [])?.map_or(0, |it| it.len);
            if cache.listeners.are_behind(self.key.len() + value_len, &region.expirer.parker) {
                return Ok(EntryOutcome::ListenerIsBehind);
            }
        }
        reclaim(session, cache, probe, Found(&tree, &spot), Cause::Expired)
            .map(|()| EntryOutcome::DealtWith)
    }
}
