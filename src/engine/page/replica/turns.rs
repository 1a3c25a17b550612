//! Changing a partition's state, and emptying it. Each turn is one record, with the gate shut.

use std::cell::Cell;
use std::sync::Arc;

use super::standing::Ticket;
use crate::checkpoint::Shut;
use crate::engine::page::cache::Cache;
use crate::engine::page::cursor::Cursor;
use crate::engine::page::record::Turn;
use crate::engine::page::region::Region;
use crate::engine::page::write::Session;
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
    By(Ticket),
}

impl Cache {
    /// Whether a partition's entries are in indexes that others have entries in too.
    pub fn shares_indexes(&self) -> bool {
        let has_indexes = self.indexes.as_ref().is_some_and(|it| !it.table().indexes.is_empty());
        has_indexes && self.partition_count() > 1
    }
}

impl Region {
    /// Gives a partition `state`, and the position that `next` may name in place of its own.
    pub(super) fn turn(
        &self,
        cache: &Cache,
        place: usize,
        right: Right,
        state: PartitionState,
        next: impl Fn(PartitionStatus) -> Result<Option<Position>>,
    ) -> Result<Ticket> {
        self.admit(0)?;
        let shut = self.gate.shut();
        let position = next(self.status_by(&shut, cache, place, right)?)?;
        let turn = Turn { cache: cache.id(), place, state, position, empties: false };
        self.log_and_turn(&Session::on_this_thread(self), &shut, cache, turn)
    }

    /// Takes all entries from a partition. It then has `state`, and the position that `next` makes
    /// of its status, unless `next` refuses.
    pub(super) fn empty_partition(
        self: &Arc<Self>,
        cache: &Cache,
        place: usize,
        owner: Owner,
        state: PartitionState,
        next: impl Fn(PartitionStatus) -> Result<Position>,
    ) -> Result<Ticket> {
        let _altering = cache.indexes.as_ref().map(|indexes| indexes.altering.lock());
        let (mut right, decided) = (Right::Of(owner), Cell::new(None));
        if cache.shares_indexes() {
            let ticket = self.turn(cache, place, right, PartitionState::Filling, |at| {
                decided.set(Some(next(at)?));
                Ok(Some(Position::NONE))
            })?;
            self.remove_each_entry(cache, place, ticket)?;
            right = Right::By(ticket);
        }
        self.discarding(|session, shut| {
            let at = self.status_by(shut, cache, place, right)?;
            let position = Some(decided.get().map_or_else(|| next(at), Ok)?);
            let turn = Turn { cache: cache.id(), place, state, position, empties: true };
            self.log_and_turn(session, shut, cache, turn)
        })
    }

    fn remove_each_entry(
        self: &Arc<Self>,
        cache: &Cache,
        place: usize,
        ticket: Ticket,
    ) -> Result<()> {
        let mut cursor = Cursor::over_stored_keys(cache).within(place);
        loop {
            let mut keys = Vec::new();
            while keys.len() < REMOVES_PER_BATCH
                && let Some((key, _)) = cursor.next(self, cache)?
            {
                error::push(&mut keys, error::copy_of(key)?)?;
            }
            let removes = error::collect(keys.iter().map(|key| Ok((&key[..], None))))?;
            self.commit_supplied(cache, ticket, &removes)?;
            if keys.len() < REMOVES_PER_BATCH {
                return Ok(());
            }
        }
    }

    /// Gives a partition's status, if it may be turned.
    fn status_by(
        &self,
        _: &Shut<'_>,
        cache: &Cache,
        place: usize,
        right: Right,
    ) -> Result<PartitionStatus> {
        self.gate.check_writable().and_then(|()| cache.check_usable())?;
        match right {
            Right::Of(owner) => cache.locks.check_partition(owner, place as u16)?,
            Right::By(ticket) => cache.partition(place).standing.check_ticket(ticket)?,
        }
        Ok(cache.status(place))
    }

    fn log_and_turn(
        &self,
        session: &Session<'_>,
        shut: &Shut<'_>,
        cache: &Cache,
        turn: Turn,
    ) -> Result<Ticket> {
        session.log(&[&turn.encode()?])?;
        Ok(self.turn_with(shut, cache, turn))
    }

    /// Takes a turn that the log has. Indexes that the partition shares have none of its entries.
    pub fn turn_with(&self, shut: &Shut<'_>, cache: &Cache, turn: Turn) -> Ticket {
        let partition = cache.partition(turn.place);
        let ticket = partition.turn(turn.state, turn.position);
        partition.touch();
        if turn.state == PartitionState::Filling {
            cache.publish_state(turn.place);
        }
        if turn.empties {
            self.discard_partition(shut, cache, turn.place);
        }
        cache.publish_state(turn.place);
        ticket
    }
}
