//! A batch, from its start to [`apply`]: its writes are sorted, and their keys locked in order.

use std::sync::Arc;

use super::admission::with_room;
use super::apply::{Unknown, apply};
use super::indexed::with_checked_rows;
use super::reclaim::remove_if_expired;
use super::reserve::pages_for;
use super::session::{Author, Session};
use super::steps::{SortedSteps, Step, Steps};
use super::ttl::{start_expiry_if_timed, value_with_expiry};
use crate::engine::page::state::{Cache, Epoch, Region};
use crate::error::{self, Result};
use crate::locks::Owner;
use crate::rows::Value;
use crate::storage::{Ttl, Write, Writes};

/// About what an entry takes beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 20;

/// About what a deadline adds to an entry.
const DEADLINE_BYTES: usize = 32;

/// What a new partition takes: a root and a data page.
const PAGES_PER_PARTITION: usize = 2;

/// Commits a user's batch. `then` follows its success, under the same hold of the shared checkpoint
/// lock.
pub fn commit_batch(
    region: &Arc<Region>,
    writes: &Writes,
    owner: Owner,
    then: impl Fn(),
) -> Result<()> {
    let caches = caches_of(region, writes)?;
    let steps = SortedSteps::new(
        caches.iter().map(|cache| &**cache),
        &region.key_locks,
        (writes.len(), writes.offsets()),
        #[inline(always)]
        |offset| writes.get(offset),
    )?;
    with_locked_keys(region, &steps, |session| {
        for at in 0..steps.count() {
            let step = steps.step(at);
            let Step { cache, probe, ttl, .. } = step;
            cache.locks.check(probe.key, owner)?;
            remove_if_expired(session, cache, probe)?;
            if let Some(value) = step.value() {
                let stored = value_with_expiry(session, cache, probe.key, value.bytes, ttl.into())?;
                steps.set_expiry(at, stored.expiry)?;
            }
        }
        apply(session, &steps, Unknown).map(|()| then())
    })
}

/// Commits a stream's writes, which bring their own deadlines, to the partition that `epoch` is for.
pub fn commit_supplied(
    region: &Arc<Region>,
    cache: &Cache,
    epoch: Epoch,
    writes: &[(&[u8], Option<Value<'_>>)],
) -> Result<()> {
    let Some(&(first, _)) = writes.first() else { return Ok(()) };
    let ttl = |Value { expiry, .. }| {
        if expiry.is_timed() { Ttl::from_ms(expiry.ttl_ms) } else { Ttl::NEVER }
    };
    let write_at = |offset| {
        let (key, value) = writes[offset as usize];
        Write { cache: cache.id(), key, value: value.map(|it| it.bytes), ttl: value.map(ttl) }
    };
    let offsets = (writes.len(), 0..writes.len() as u32);
    let steps = SortedSteps::new([cache].into_iter(), &region.key_locks, offsets, write_at)?;
    for at in 0..steps.count() {
        if let (_, Some(value)) = writes[steps.offset(at) as usize] {
            steps.set_expiry(at, value.expiry)?;
        }
    }
    with_locked_keys(region, &steps, |session| {
        cache.partition(cache.partition_of(first)).replica.check_epoch(epoch)?;
        apply(&session.on_behalf_of(Author::Stream), &steps, Unknown)
    })
}

/// Runs `commit` under the shared checkpoint lock, with the locks of the steps' keys.
fn with_locked_keys<'a>(
    region: &Arc<Region>,
    steps: &SortedSteps<'a, impl Fn(u32) -> Write<'a>>,
    commit: impl Fn(&Session<'_>) -> Result<()>,
) -> Result<()> {
    // About the least memory that the steps take, and their keys and values.
    let (mut room, mut bytes) = (0, 0);
    for run in steps.by_partition() {
        let (first, mut put_bytes) = (steps.step(run.start), 0);
        for at in run {
            let step = steps.step(at);
            if step.value().is_some() {
                start_expiry_if_timed(region, step.cache, step.ttl)?;
            }
            put_bytes += least_bytes_of(&step);
            bytes += step.bytes();
        }
        let is_new = put_bytes > 0 && first.cache.slots()[first.partition_index()].root().is_none();
        room +=
            put_bytes.max(usize::from(is_new) * PAGES_PER_PARTITION * region.memory.page_size());
    }
    if let Some(checkpointer) = region.checkpointer() {
        checkpointer.make_way(&**region, pages_for(region, steps.count(), bytes))?;
    }
    let commit = |session: &Session<'_>| {
        steps.by_cache().try_for_each(|(cache, _)| cache.check_usable())?;
        let _keys = steps.locks.lock_each(|number| region.lock_key(number))?;
        commit(session)
    };
    with_checked_rows(region, steps, || with_room(region, room, commit))
}

/// About the least memory that a step's entry takes.
fn least_bytes_of(step: &Step<'_>) -> usize {
    let is_timed = step.ttl.unwrap_or(step.cache.settings.config.ttl) != Ttl::NEVER;
    let overhead = ENTRY_OVERHEAD_BYTES + usize::from(is_timed) * DEADLINE_BYTES;
    step.value().map_or(0, |_| step.bytes() + overhead)
}

/// The caches that writes go to, sorted by id.
fn caches_of(region: &Region, writes: &Writes) -> Result<Vec<Arc<Cache>>> {
    let mut ids = Vec::new();
    for Write { cache, .. } in writes.iter() {
        if ids.last() != Some(&cache) {
            error::push(&mut ids, cache)?;
        }
    }
    ids.sort_unstable();
    ids.dedup();
    error::collect(ids.into_iter().map(|id| region.cache_by_id(id)))
}
