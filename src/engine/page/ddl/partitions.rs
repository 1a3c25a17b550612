//! Changing a partition's state, and emptying it. Each state transition is one WAL record, logged and
//! applied under the exclusive checkpoint lock.

use std::cell::Cell;
use std::sync::Arc;

use super::discard::{discard_partition, with_discard_session};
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

/// What entitles a caller to change a partition's state.
#[derive(Clone, Copy)]
pub enum Authority {
    /// Nobody but this owner has locked a key of the partition.
    Of(Owner),
    /// The partition has had no state transition since this epoch.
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
    let position = next(authorized_status(region, &exclusive, cache, partition_index, authority)?)?;
    let transition =
        Transition { cache: cache.id(), partition_index, state, position, empties: false };
    log_and_apply_transition(&Session::exclusive(region, &exclusive), &exclusive, cache, transition)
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
    let mut authority = Authority::Of(owner);
    let decided = Cell::new(None);
    if cache.shares_indexes() {
        let decide = |status| {
            decided.set(Some(next(status)?));
            Ok(Some(Position::NONE))
        };
        let filling = PartitionState::Filling;
        let epoch = change_state(region, cache, partition_index, authority, filling, decide)?;
        remove_each_entry(region, cache, partition_index, epoch)?;
        authority = Authority::By(epoch);
    }
    with_discard_session(region, |session, exclusive| {
        let status = authorized_status(region, exclusive, cache, partition_index, authority)?;
        let position = Some(decided.get().map_or_else(|| next(status), Ok)?);
        let transition =
            Transition { cache: cache.id(), partition_index, state, position, empties: true };
        log_and_apply_transition(session, exclusive, cache, transition)
    })
}

/// Removes a partition's entries in batches, and so from the indexes that it shares with other
/// partitions.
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

/// Gives a partition's status, if `authority` allows a state transition.
fn authorized_status(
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
    session: &Session<'_>,
    exclusive: &Exclusive<'_>,
    cache: &Cache,
    transition: Transition,
) -> Result<Epoch> {
    session.log(&[&transition.encode()?])?;
    Ok(apply_transition(session.region, exclusive, cache, transition))
}

/// Applies a state transition that the WAL has. If it empties the partition, the indexes that the
/// partition shares have none of its entries any more.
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
        cache.publish_state(exclusive, transition.partition_index);
    }
    if transition.empties {
        discard_partition(region, exclusive, cache, transition.partition_index);
    }
    cache.publish_state(exclusive, transition.partition_index);
    epoch
}
