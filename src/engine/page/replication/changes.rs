//! Finding a partition's changes in the WAL.
//!
//! No record says what position it leads to. So the search counts updates back from the WAL's end,
//! until it has the demander's counter. The records from there on are the changes, if they take the
//! demander's history to the partition's.

use std::ops::Range;
use std::vec;

use super::stream::Item;
use crate::engine::page::state::record::{self, Action, SetTtl, Write};
use crate::engine::page::state::{Cache, CacheHandle, IndexedRecord, Update};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::{Position, TtlFrom};
use crate::wal::{History, Lsn};

/// One partition's records in a part of the WAL.
pub struct Changes {
    handle: CacheHandle,
    partition_index: usize,
    history: History,
    /// The records that are next, and an LSN in their segment.
    next: (vec::IntoIter<IndexedRecord>, Lsn),
    /// The part of the WAL that comes after those records.
    rest: Range<Lsn>,
}

impl Changes {
    /// Finds the records that lead from the start of `positions` to their end, which is the position at
    /// the LSN `end`. There are none if the WAL no longer has them all, or the partition was never at
    /// the first position.
    pub fn find(
        handle: &CacheHandle,
        partition_index: usize,
        history: History,
        positions: Range<Position>,
        end: Lsn,
    ) -> Result<Option<Self>> {
        let mut changes = Self {
            handle: handle.clone(),
            partition_index,
            history,
            next: Default::default(),
            rest: end..end,
        };
        match changes.search(positions, end) {
            Ok(is_found) => Ok(is_found.then_some(changes)),
            Err(gone) if gone.kind() == ErrorKind::Corrupted => {
                log::debug!("the WAL does not reach back to a demander: {gone}");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn search(&mut self, positions: Range<Position>, end: Lsn) -> Result<bool> {
        let Range { start: from, end: to } = positions;
        let Some(updates) = to.counter.checked_sub(from.counter) else { return Ok(false) };
        let needs_renewals = has_renewals(&self.handle.cache, from);
        let Some(start) = self.count_back(updates, needs_renewals, end)? else { return Ok(false) };
        self.rest = start..end;
        let leads_to = self.follow(from)?;
        self.rest = start..end;
        Ok(leads_to == to)
    }

    /// Where the last `updates` begin. Renewals are no updates, so a demander may lack any renewal that
    /// came after its last update.
    fn count_back(
        &mut self,
        mut updates: u64,
        with_renewals: bool,
        end: Lsn,
    ) -> Result<Option<Lsn>> {
        let (mut start, mut span) = (end, end..end);
        while updates > 0 || with_renewals {
            span = span.start.segment_before()..span.start;
            if span.is_empty() {
                return Ok(None);
            }
            for indexed in self.indexed_records(&span)?.into_iter().rev() {
                if updates == 0 && !(with_renewals && indexed.updates() == Some(0)) {
                    return Ok(Some(start));
                }
                let left = indexed.updates().and_then(|count| updates.checked_sub(count));
                let Some(left) = left else { return Ok(None) };
                (updates, start) = (left, indexed.start(span.start));
            }
        }
        Ok(Some(start))
    }

    /// Where the remaining records take a copy that is `at` a position.
    fn follow(&mut self, mut at: Position) -> Result<Position> {
        let mut sum = None;
        while self.visit(|item| {
            let update = match item {
                Item::Write { key, value, .. } => Update::of_write(key, value),
                Item::SetTtl { is_renewal: true, .. } => return Ok(()),
                Item::SetTtl { key, expiry, .. } => Update::of_set_ttl(key, expiry),
            };
            sum = Some(update.and(sum.unwrap_or_default()));
            Ok(())
        })? {
            at = sum.take().map_or(at, |update| at.after(update));
        }
        Ok(at)
    }

    fn indexed_records(&mut self, span: &Range<Lsn>) -> Result<Vec<IndexedRecord>> {
        let CacheHandle { region, cache } = &self.handle;
        region.segment_indexes.indexed_records(
            &mut self.history,
            &region.catalog,
            cache,
            self.partition_index,
            span,
        )
    }

    fn next_start(&mut self) -> Result<Option<Lsn>> {
        while self.next.0.len() == 0 && !self.rest.is_empty() {
            let span = self.rest.start..self.rest.start.segment().end.min(self.rest.end);
            let indexed_records = self.indexed_records(&span)?;
            if let Some((first, last)) = indexed_records.first().zip(indexed_records.last()) {
                let starts = first.start(span.start)..=last.start(span.start);
                self.history.expect(indexed_records.len(), starts);
            }
            (self.next, self.rest.start) = ((indexed_records.into_iter(), span.start), span.end);
        }
        Ok(self.next.0.next().map(|indexed| indexed.start(self.next.1)))
    }

    fn visit(&mut self, mut take: impl FnMut(Item<'_>) -> Result<()>) -> Result<bool> {
        let Some(start) = self.next_start()? else { return Ok(false) };
        let cache = &self.handle.cache;
        let mut joins_batch = false;
        let is_ours =
            |id, key: &[u8]| id == cache.id() && cache.partition_of(key) == self.partition_index;
        record::decode(self.history.record_at(start)?, |action| match action {
            Action::Write(Write { cache, key, value }) if is_ours(cache, key) => {
                take(Item::Write { key, value, joins_batch }).map(|()| joins_batch = true)
            }
            Action::SetTtl(SetTtl { cache, key, expiry, is_local }) if is_ours(cache, key) => {
                take(Item::SetTtl { key, expiry, is_renewal: is_local })
            }
            _ => Ok(()),
        })?;
        Ok(true)
    }

    /// Shows `take` the partition's items in the next record. Tells whether there was a record.
    pub fn step(&mut self, take: impl FnMut(Item<'_>) -> Result<()>) -> Result<bool> {
        self.visit(take).map_err(|cause| match cause.kind() {
            ErrorKind::Corrupted => Error::new(
                ErrorKind::StartAgain,
                cause.context("the WAL no longer has the rest of the stream's changes"),
            ),
            _ => cause,
        })
    }
}

/// Whether gets may have moved deadlines since a partition came to `position`.
pub fn has_renewals(cache: &Cache, position: Position) -> bool {
    cache.settings.config.ttl_from == TtlFrom::Access && position != Position::START
}
