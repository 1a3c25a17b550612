//! [`apply`], through which every entry changes, and its steps in their order.
//!
//! 1. A key's lock is held from before its record is logged until the change is in the tree, so the
//!    WAL has a key's writes in the order in which they took effect.
//! 2. Whatever can be refused is done before the WAL append. Once its record is logged, the write waits
//!    for a lack of descriptors or memory to pass. Any other failure ends all writing, and the next
//!    recovery finishes the write.
//! 3. In `fsync` mode nobody reads an update before it is durable.
//! 4. Changes to indexes are not logged. A replay works them out again.

use std::ops::ControlFlow::Continue;

use super::index_steps::AllSteps;
use super::logging::{count_unlogged, log_batch, log_single};
use super::reserve::{ReservedRows, reserve_room};
use super::session::{Author, Session};
use super::steps::{Mutation, Step, Steps, Target};
use crate::engine::page::read::{copy_stored, copy_with_expiry, read_stored};
use crate::engine::page::state::with_layout;
use crate::error::{self, Error, ErrorKind, Result};
use crate::listeners::{Cause, Notice};
use crate::metrics::Event;
use crate::tree::{Layout, Spot, TreeWriter};

/// Changes entries, all or none: for a put, a remove, a batch, a new TTL, expiry, eviction, a stream
/// or a replay. The caller holds their key locks.
#[inline(always)]
pub fn apply<'a, S: Steps<'a>>(
    session: &Session<'_>,
    entries: &S,
    location: impl Location,
) -> Result<()> {
    if entries.count() == 0 {
        return Ok(());
    }
    for at in 0..entries.count() {
        let step = entries.step(at);
        debug_assert!(session.has_key(step.cache, step.probe.key));
        admit_and_keep_before_image(session, &step)?;
    }
    let first = entries.step(0);
    let notice = match session.author {
        Author::Reclaimer(cause) if first.cache.listeners.are_there() => {
            Some(copy_for_listeners(session, first, cause))
        }
        _ => None,
    };

    if S::IS_BATCH {
        change_many(session, entries)?;
    } else if first.changes_indexes() {
        change_many(session, &[first])?;
    } else {
        let is_changed = location.change(
            session,
            &first,
            #[inline(always)]
            || log_single(session, &first),
        );
        if !is_changed.map_err(|cause| session.unfinished(cause))? {
            return Ok(());
        }
    }

    count_unlogged(session, entries);
    if let Author::Reclaimer(cause) = session.author {
        let event = if cause == Cause::Evicted { Event::Evicted } else { Event::Expired };
        first.cache.events.add(event, 1);
        if let Some(notice) = notice {
            first.cache.listeners.tell(notice);
        }
    }
    Ok(())
}

/// Refuses a user's write to a partition that is being filled, and gives the entry as it is to the
/// whole streams that have yet to read it.
#[inline(always)]
fn admit_and_keep_before_image(session: &Session<'_>, step: &Step<'_>) -> Result<()> {
    let Step { cache, probe, .. } = *step;
    let partition = cache.create_partition(step.partition_index())?;
    if session.is_in_wal || !session.author.makes_updates() {
        return Ok(());
    }
    if session.author == Author::User {
        cache.check_owning(step.partition_index())?;
    }
    if partition.replica.has_before_images() {
        let region = session.region;
        partition
            .replica
            .keep_before_image(cache, probe, &move || copy_with_expiry(region, cache, probe.key));
    }
    Ok(())
}

/// The notice for listeners. There is none if no listener has room for the entry, or the entry cannot
/// be copied.
#[inline(never)]
fn copy_for_listeners(session: &Session<'_>, step: Step<'_>, cause: Cause) -> Option<Notice> {
    let (region, cache, key) = (session.region, step.cache, step.probe.key);
    let found = read_stored(region, cache, key, &mut []).ok()??;
    if !cache.listeners.have_room_for(key.len() + found.len) {
        return None;
    }
    Some(Notice {
        cause,
        key: error::copy_of(key).ok()?,
        value: copy_stored(region, cache, key).ok()??,
    })
}

/// Where the key of a single write is: [`Found`] by the caller, or [`Unknown`].
pub trait Location {
    /// Changes the key. Tells whether there was anything to change.
    fn change(
        self,
        session: &Session<'_>,
        step: &Step<'_>,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool>;
}

/// A key that the caller has found, and that is still as it was then.
pub struct Found<'f, 's, L>(pub &'f TreeWriter<'s, L>, pub &'f Spot<'s>);

impl<L: Layout> Location for Found<'_, '_, L> {
    #[inline(always)]
    fn change(
        self,
        session: &Session<'_>,
        step: &Step<'_>,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let cache = step.cache;
        session.make_room_for(0)?;
        change_tree(session, step, self, None, log).map_err(|error| cache.add_context(&error))
    }
}

/// A key that [`apply`] has yet to find.
pub struct Unknown;

impl Location for Unknown {
    #[inline(always)]
    fn change(
        self,
        session: &Session<'_>,
        step: &Step<'_>,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        find_and_change(session, step, None, log)
    }
}

#[inline(always)]
fn find_and_change(
    session: &Session<'_>,
    step: &Step<'_>,
    reserved: Option<&mut ReservedRows>,
    log: impl FnOnce() -> Result<()>,
) -> Result<bool> {
    with_layout!(step, L => session.tree_of::<L>(step).and_then(#[inline(always)] |tree| {
        let Some(tree) = tree else { return change_absent(step, log) };
        session.make_room_for(0)?;
        change_tree(session, step, Found(&tree, &tree.find(step.probe)?), reserved, log)
    }))
    .map_err(|error| step.cache.add_context(&error))
}

/// Changes one key of one tree, and the count of entries. `log` runs once nothing else can refuse
/// that. Tells whether there was anything to change.
#[inline(always)]
fn change_tree<L: Layout>(
    session: &Session<'_>,
    step: &Step<'_>,
    Found(tree, spot): Found<'_, '_, L>,
    reserved: Option<&mut ReservedRows>,
    log: impl FnOnce() -> Result<()>,
) -> Result<bool> {
    let Step { probe, mutation, .. } = *step;
    let growth = match mutation {
        Mutation::Put(value) => {
            let plan = match reserved {
                Some(rows) => tree.kept_plan(spot, probe.key, value, rows),
                None => tree.plan(spot, probe.key, value)?,
            };
            let outcome = match log() {
                Ok(()) => tree.apply(spot, probe, value, plan),
                refusal => refusal,
            };
            if outcome.is_err() {
                tree.abandon(plan);
            }
            outcome?;
            i64::from(!spot.is_present())
        }
        Mutation::Remove if spot.is_present() => {
            log()?;
            tree.remove(spot, probe)?;
            -1
        }
        Mutation::SetTtl(expiry) if spot.expiry_entry().is_some() => {
            tree.set_ttl(spot, expiry, log)?;
            0
        }
        Mutation::Remove | Mutation::SetTtl(_) => return change_absent(step, log),
    };
    if let Target::Entries { partition_index } = step.target
        && growth != 0
    {
        session.count_entries(step.cache, partition_index, growth);
    }
    Ok(true)
}

/// Deals with a key that has no entry. A stream's new TTL is an update even if the entry has expired
/// here. The remove of an absent key is no update.
#[inline(always)]
fn change_absent(step: &Step<'_>, log: impl FnOnce() -> Result<()>) -> Result<bool> {
    let Mutation::SetTtl(_) = step.mutation else { return Ok(false) };
    step.cache.partition(step.partition_index()).touch();
    log().map(|()| true)
}

/// Changes several keys together: the entries of a batch, and what entries need in their indexes.
#[inline(never)]
fn change_many<'a>(session: &Session<'_>, entries: &impl Steps<'a>) -> Result<()> {
    let mut steps = AllSteps::new(session, entries)?;
    if session.is_in_wal {
        return redo_with_indexes(session, &mut steps);
    }
    // A stream is not checked: a value may have moved between partitions, which catch up one by one.
    let _values = (session.author == Author::User).then(|| steps.claim_values()).transpose()?;
    let mut reserved = reserve_room(session, &mut steps)?;
    log_batch(session, entries)?;
    session.commit_to_finishing();
    let changed =
        steps.walk(session, |step| change_logged(session, step, reserved.as_mut()).map(Continue));
    changed.map_err(|cause| fence_caches(session, entries, cause))?;
    for run in entries.by_partition() {
        let first = entries.step(run.start);
        first.cache.partition(first.partition_index()).touch();
    }
    Ok(())
}

fn change_logged(
    session: &Session<'_>,
    step: &Step<'_>,
    reserved: Option<&mut ReservedRows>,
) -> Result<()> {
    find_and_change(session, step, reserved, || Ok(())).map(drop)
}

/// Ends all writing, and all use of the caches that hold part of a batch.
#[cold]
fn fence_caches<'a>(session: &Session<'_>, entries: &impl Steps<'a>, cause: Error) -> Error {
    let failure = session.region.health.check_sound().err();
    let error = Error::new(ErrorKind::Io, failure.unwrap_or_else(|| session.unfinished(cause)));
    let fence = error.context("the cache holds part of a batch");
    for (cache, _) in entries.by_cache() {
        cache.fence(Some(fence.clone()));
    }
    error
}

/// Replays one write. Damage to the indexes quarantines them, and the entry itself is still changed.
fn redo_with_indexes<'a>(
    session: &Session<'_>,
    steps: &mut AllSteps<'_, 'a, impl Steps<'a>>,
) -> Result<()> {
    debug_assert_eq!(steps.entries.count(), 1);
    let entry = steps.entries.step(0);
    steps.load(0)?;
    change_logged(session, &entry, None)?;
    if !steps.has_indexes() {
        return Ok(());
    }
    let change_index = |step: &Step<'_>| match step.target {
        Target::Index { .. } => change_logged(session, step, None).map(Continue),
        Target::Entries { .. } => Ok(Continue(())),
    };
    let indexes = entry.cache.indexes()?;
    match indexes.check_usable().and_then(|()| steps.walk(session, change_index)) {
        Err(damage) if damage.kind() == ErrorKind::Corrupted => {
            session.region.quarantine_indexes(entry.cache, indexes, damage);
            Ok(())
        }
        outcome => outcome,
    }
}
