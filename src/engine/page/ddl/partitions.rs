//! Changing a partition's state, and emptying it. Each turn is one record, with the gate shut.

use std::cell::Cell;
use std::sync::Arc;

use super::discard::{discard_partition, discarding};
use crate::checkpoint::Exclusive;
use crate::engine::page::read::Cursor;
use crate::engine::page::state::record::Turn;
use crate::engine::page::state::{Cache, Epoch, Region};
use crate::engine::page::write::{Session, commit_supplied};
use crate::error::{self, Result};
use crate::locks::Owner;
use crate::storage::{PartitionState, PartitionStatus, Position};

/// How many entries leave their indexes in one batch.
const REMOVES_PER_BATCH: usize = 256;

/// What lets a caller turn a partition.
#[derive(Clone, Copy)]
pub enum Right {
    /// Nobody else has locked a key of it.
    Of(Owner),
    /// It has not turned since.
    By(Epoch),
}

/// Gives a partition `state`, and the position that `next` may name in place of its own.
pub fn change_state(
    region: &Region,
    cache: &Cache,
    place: usize,
    right: Right,
    state: PartitionState,
    next: impl Fn(PartitionStatus) -> Result<Option<Position>>,
) -> Result<Epoch> {
    region.admit(0)?;
    let exclusive = region.lock_exclusive();
    let position = next(status_by(region, &exclusive, cache, place, right)?)?;
    let turn = Turn { cache: cache.id(), place, state, position, empties: false };
    log_and_turn(region, &Session::exclusive(region, &exclusive), &exclusive, cache, turn)
}

/// Takes all entries from a partition. It then has `state`, and the position that `next` makes
/// of its status, unless `next` refuses.
pub fn empty_partition(
    region: &Arc<Region>,
    cache: &Cache,
    place: usize,
    owner: Owner,
    state: PartitionState,
    next: impl Fn(PartitionStatus) -> Result<Position>,
) -> Result<Epoch> {
    let _altering = cache.indexes.as_ref().map(|indexes| indexes.altering.lock());
    let (mut right, decided) = (Right::Of(owner), Cell::new(None));
    if cache.shares_indexes() {
        let epoch = change_state(region, cache, place, right, PartitionState::Filling, |at| {
            decided.set(Some(next(at)?));
            Ok(Some(Position::NONE))
        })?;
        remove_each_entry(region, cache, place, epoch)?;
        right = Right::By(epoch);
    }
    discarding(region, |session, exclusive| {
        let at = status_by(region, exclusive, cache, place, right)?;
        let position = Some(decided.get().map_or_else(|| next(at), Ok)?);
        let turn = Turn { cache: cache.id(), place, state, position, empties: true };
        log_and_turn(region, session, exclusive, cache, turn)
    })
}

fn remove_each_entry(
    region: &Arc<Region>,
    cache: &Cache,
    place: usize,
    epoch: Epoch,
) -> Result<()> {
    let mut cursor = Cursor::over_stored_keys(cache).within(place);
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
    place: usize,
    right: Right,
) -> Result<PartitionStatus> {
    region.health.check_writable().and_then(|()| cache.check_usable())?;
    match right {
        Right::Of(owner) => cache.locks.check_partition(owner, place as u16)?,
        Right::By(epoch) => cache.partition(place).replica.check_epoch(epoch)?,
    }
    Ok(cache.status(place))
}

fn log_and_turn(
    region: &Region,
    session: &Session<'_>,
    exclusive: &Exclusive<'_>,
    cache: &Cache,
    turn: Turn,
) -> Result<Epoch> {
    session.log(&[&turn.encode()?])?;
    Ok(turn_with(region, exclusive, cache, turn))
}

/// Takes a turn that the log has. Indexes that the partition shares have none of its entries.
pub fn turn_with(region: &Region, exclusive: &Exclusive<'_>, cache: &Cache, turn: Turn) -> Epoch {
    let partition = cache.partition(turn.place);
    let epoch = partition.transition(exclusive, turn.state, turn.position);
    partition.touch();
    if turn.state == PartitionState::Filling {
        cache.publish_state(turn.place);
    }
    if turn.empties {
        discard_partition(region, exclusive, cache, turn.place);
    }
    cache.publish_state(turn.place);
    epoch
}
