//! Changing a partition's state, and emptying it. Each turn is one record, with the gate shut.

use std::cell::Cell;
use std::sync::Arc;

use super::discard::{discard_partition, discarding};
use crate::checkpoint::Exclusive;
use crate::engine::page::read::Cursor;
use crate::engine::page::state::record::Transition;
use crate::engine::page::state::{Cache, Epoch, Region};
use crate::engine::page::write::{Session, commit_supplied};
use crate::error::{self, Result};
use crate::locks::Owner;
use crate::storage::{PartitionState, PartitionStatus, Position};

/// How many entries leave their indexes in one batch.
const REMOVES_PER_BATCH: usize = 256;

/// What lets a caller turn a partition.
#[derive(Clone, Copy)]
pub enum Authority {
    /// Nobody else has locked a key of it.
    Of(Owner),
    /// It has not turned since.
    By(Epoch),
}

/// Gives a partition `state`, and the position that `next` may name in place of its own.
pub fn change_state(
    region: &Region,
    cache: &Cache,
    partition_index: usize,
    authority: Authority,
    state: PartitionState,
    next: impl Fn(PartitionStatus) -> Result<Option<Position>>,
) -> Result<Epoch> {
    region.admit(0)?;
    let exclusive = region.lock_exclusive();
    let position = next(status_by(region, &exclusive, cache, partition_index, authority)?)?;
    let transition =
        Transition { cache: cache.id(), partition_index, state, position, empties: false };
    log_and_apply_transition(
        region,
        &Session::exclusive(region, &exclusive),
        &exclusive,
        cache,
        transition,
    )
}

/// Takes all entries from a partition. It then has `state`, and the position that `next` makes
/// of its status, unless `next` refuses.
pub fn empty_partition(
    region: &Arc<Region>,
    cache: &Cache,
    partition_index: usize,
    owner: Owner,
    state: PartitionState,
    next: impl Fn(PartitionStatus) -> Result<Position>,
) -> Result<Epoch> {
    let _altering = cache.indexes.as_ref().map(|indexes| indexes.altering.lock());
    let (mut authority, decided) = (Authority::Of(owner), Cell::new(None));
    if cache.shares_indexes() {
        let epoch = change_state(
            region,
            cache,
            partition_index,
            authority,
            PartitionState::Filling,
            |at| {
                decided.set(Some(next(at)?));
                Ok(Some(Position::NONE))
            },
        )?;
        remove_each_entry(region, cache, partition_index, epoch)?;
        authority = Authority::By(epoch);
    }
    discarding(region, |session, exclusive| {
        let at = status_by(region, exclusive, cache, partition_index, authority)?;
        let position = Some(decided.get().map_or_else(|| next(at), Ok)?);
        let transition =
            Transition { cache: cache.id(), partition_index, state, position, empties: true };
        log_and_apply_transition(region, session, exclusive, cache, transition)
    })
}

fn remove_each_entry(
    region: &Arc<Region>,
    cache: &Cache,
    partition_index: usize,
    epoch: Epoch,
) -> Result<()> {
    let mut cursor = Cursor::over_stored_keys(cache).within(partition_index);
    loop {
        let mut keys = Vec::new();
        while keys.len() < REMOVES_PER_BATCH
            && let Some((key, _)) = cursor.next(region, cache)?
        {
            error::push(&mut keys, error::copy_of(key)?)?;
        }
        let removes = error::collect(keys.iter().map(|key| Ok((&key[..], None))))?;
        commit_supplied(region, cache, epoch, &removes)?;
        if keys.len() < REMOVES_PER_BATCH {
            return Ok(());
        }
    }
}

/// Gives a partition's status, if it may be turned.
fn status_by(
    region: &Region,
    _: &Exclusive<'_>,
    cache: &Cache,
    partition_index: usize,
    authority: Authority,
) -> Result<PartitionStatus> {
    region.health.check_writable().and_then(|()| cache.check_usable())?;
    match authority {
        Authority::Of(owner) => cache.locks.check_partition(owner, partition_index as u16)?,
        Authority::By(epoch) => cache.partition(partition_index).replica.check_epoch(epoch)?,
    }
    Ok(cache.status(partition_index))
}

fn log_and_apply_transition(
    region: &Region,
    session: &Session<'_>,
    exclusive: &Exclusive<'_>,
    cache: &Cache,
    transition: Transition,
) -> Result<Epoch> {
    session.log(&[&transition.encode()?])?;
    Ok(apply_transition(region, exclusive, cache, transition))
}

/// Takes a turn that the log has. Indexes that the partition shares have none of its entries.
pub fn apply_transition(
    region: &Region,
    exclusive: &Exclusive<'_>,
    cache: &Cache,
    transition: Transition,
) -> Epoch {
    let partition = cache.partition(transition.partition_index);
    let epoch = partition.transition(exclusive, transition.state, transition.position);
    partition.touch();
    if transition.state == PartitionState::Filling {
        cache.publish_state(transition.partition_index);
    }
    if transition.empties {
        discard_partition(region, exclusive, cache, transition.partition_index);
    }
    cache.publish_state(transition.partition_index);
    epoch
}
