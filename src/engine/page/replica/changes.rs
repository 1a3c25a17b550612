//! Finding a partition's changes in the log.
//!
//! No record says what position it leads to. So the search starts from the present one, and takes
//! updates away, a segment at a time from the log's end. At the demander's counter it has the history
//! that the demander must have.

use std::ops::Range;

use super::position::Update;
use super::stream::Item;
use crate::engine::page::cache::Cache;
use crate::engine::page::record::{self, Action, Retime, Write};
use crate::error::{Error, ErrorKind, Result, reserve};
use crate::storage::{Position, TtlFrom};
use crate::wal::{History, LogPointer};

/// What a record does to a partition's position.
#[derive(Clone, Copy)]
enum Move {
    By(Update),
    /// It sets another, which does not tell the one before.
    Leap,
}

/// One partition's view of the log.
pub struct Changes {
    history: History,
    place: usize,
}

/// Shows `take` the items of a record that concern one partition. Tells whether the record leaps.
fn visit(
    record: &[u8],
    cache: &Cache,
    place: usize,
    mut take: impl FnMut(Item<'_>) -> Result<()>,
) -> Result<bool> {
    let is_ours = |id, key: &[u8]| id == cache.id() && cache.place_of(key) == place;
    let (mut joins_batch, mut leaps) = (false, false);
    record::decode(record, |action| {
        match action {
            Action::Write(Write { cache, key, value }) if is_ours(cache, key) => {
                take(Item::Write { key, value, joins_batch })?;
                joins_batch = true;
            }
            Action::Retime(Retime { cache, key, life, is_local }) if is_ours(cache, key) => {
                take(Item::Retime { key, life, is_renewal: is_local })?;
            }
            Action::Write(_) | Action::Retime(_) => {}
            Action::Clear(id) => leaps |= id == cache.id(),
            Action::Turn(turn) => {
                leaps |= (turn.cache, turn.place) == (cache.id(), place) && turn.position.is_some();
            }
        }
        Ok(())
    })?;
    Ok(leaps)
}

impl Changes {
    /// Finds the records that lead `from` one position `to` the one at the log's `end`. There are
    /// none if the log no longer has them all, or the partition was never at `from`.
    pub fn find(
        history: History,
        cache: &Cache,
        place: usize,
        Range { start: from, end: to }: Range<Position>,
        end: LogPointer,
    ) -> Result<Option<Self>> {
        let mut changes = Self { history, place };
        match changes.search(cache, from..to, end) {
            Ok(start) => Ok(start.map(|start| {
                changes.history.seek(start..end);
                changes
            })),
            Err(gone) if gone.kind() == ErrorKind::Corrupted => {
                log::debug!("the log does not reach back to a demander: {gone}");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn search(
        &mut self,
        cache: &Cache,
        Range { start: from, end: mut at }: Range<Position>,
        end: LogPointer,
    ) -> Result<Option<LogPointer>> {
        // Renewals are no updates, so the demander may lack any that came after its last one.
        let needs_renewals = has_renewals(cache, from);
        let (mut start, mut until, mut moves) = (end, end, Vec::new());
        while at.counter > from.counter || at == from && needs_renewals {
            let Some((place, last)) = moves.pop() else {
                let segment = until.segment_before()..until;
                until = segment.start;
                self.collect_moves(cache, segment, &mut moves)?;
                continue;
            };
            match last {
                _ if at == from => return Ok(Some(place.end)),
                Move::Leap => return Ok(None),
                Move::By(update) => {
                    let Some(before) = at.before(update) else { return Ok(None) };
                    (at, start) = (before, place.start);
                }
            }
        }
        Ok((at == from).then_some(start))
    }

    fn collect_moves(
        &mut self,
        cache: &Cache,
        range: Range<LogPointer>,
        moves: &mut Vec<(Range<LogPointer>, Move)>,
    ) -> Result<()> {
        if range.is_empty() {
            return Err(Error::corrupted("the log begins later"));
        }
        self.history.seek(range);
        while let Some((place, record)) = self.history.next()? {
            let mut sum = None;
            let leaps = visit(record, cache, self.place, |item| {
                let update = match item {
                    Item::Write { key, value, .. } => Update::of_write(key, value),
                    Item::Retime { is_renewal: true, .. } => return Ok(()),
                    Item::Retime { key, life, .. } => Update::of_retime(key, life),
                };
                sum = Some(update.and(sum.unwrap_or_default()));
                Ok(())
            })?;
            if let Some(found) = leaps.then_some(Move::Leap).or(sum.map(Move::By)) {
                reserve(moves, 1)?;
                moves.push((place, found));
            }
        }
        Ok(())
    }

    /// Shows `take` the partition's items in the next record. Tells whether there was a record.
    pub fn step(
        &mut self,
        cache: &Cache,
        take: impl FnMut(Item<'_>) -> Result<()>,
    ) -> Result<bool> {
        let next = self.history.next().map_err(|cause| match cause.kind() {
            ErrorKind::Corrupted => Error::new(
                ErrorKind::StartAgain,
                cause.context("the log no longer has the rest of the stream's changes"),
            ),
            _ => cause,
        })?;
        next.map_or(Ok(false), |(_, record)| visit(record, cache, self.place, take).map(|_| true))
    }
}

/// Whether gets may have moved deadlines since a partition came to `position`.
pub fn has_renewals(cache: &Cache, position: Position) -> bool {
    cache.settings.config.ttl_from == TtlFrom::Access && position != Position::START
}
