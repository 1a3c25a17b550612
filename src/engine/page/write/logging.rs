//! A write's WAL record, and how the write moves its partition's position.
//!
//! With a WAL the position moves as the record is appended, so a replay arrives at the same position.
//! Without a WAL it moves once the write is applied.

use std::ops::Range;

use super::session::{Author, Session};
use super::steps::{Mutation, Step, Steps};
use crate::engine::page::state::{Update, record};
use crate::error::{self, Result};

/// Appends the record of one write, if the WAL needs it.
#[inline(always)]
pub fn log_single(session: &Session<'_>, step: &Step<'_>) -> Result<()> {
    if !session.needs_record() {
        return Ok(());
    }
    let (cache, key) = (step.cache, step.probe.key);
    let replica = &cache.partition(step.partition_index()).replica;
    replica.prefetch();
    let (update, is_update) = (update_of(step), session.author.makes_updates());
    let advance = move || {
        if is_update {
            replica.advance(update);
        }
    };
    let append = |parts: &[&[u8]]| session.log_and(parts, &advance);
    match step.mutation {
        Mutation::SetTtl(expiry) => {
            record::SetTtl { cache: cache.id(), key, expiry, is_local: !is_update }.encode(append)
        }
        Mutation::Put(_) | Mutation::Remove => step.as_write().encode(append),
    }
}

/// Appends the record of a batch, if the WAL needs it. Each write is an update, also the remove of a
/// key that is absent: the record does not tell whether a key was present.
pub fn log_batch<'a>(session: &Session<'_>, entries: &impl Steps<'a>) -> Result<()> {
    if !session.needs_record() {
        return Ok(());
    }
    debug_assert!(session.author.makes_updates());
    let record = record::BatchRecord::new(entries.count(), |at| entries.step(at).as_write());
    let mut updates = error::with_capacity(entries.by_partition().count())?;
    for run in entries.by_partition() {
        let first = entries.step(run.start);
        updates.push((first.cache.partition(first.partition_index()), update_of_all(entries, run)));
    }
    let advance = || updates.iter().for_each(|(it, update)| it.replica.advance(*update));
    session.log_with(|wal| {
        wal.append_pieces(record.len(), &|range, take| record.show(range, take), &advance)
    })
}

/// Moves the positions for writes that are applied, in a region without a WAL.
#[inline(always)]
pub fn count_unlogged<'a>(session: &Session<'_>, entries: &impl Steps<'a>) {
    if session.region.has_wal() || session.is_in_wal {
        return;
    }
    let mut run = 0..0;
    while run.end < entries.count() {
        run = run.end..entries.end_of_partition(run.end);
        let first = entries.step(run.start);
        let partition = first.cache.partition(first.partition_index());
        match session.author {
            Author::User => partition.count_unlogged_updates(session.stripe, run.len() as u64),
            Author::Stream => partition.replica.advance(update_of_all(entries, run.clone())),
            Author::Region | Author::Reclaimer(_) => {}
        }
    }
}

#[inline(always)]
fn update_of(step: &Step<'_>) -> Update {
    match step.mutation {
        Mutation::SetTtl(expiry) => Update::of_set_ttl(step.probe.key, expiry),
        Mutation::Put(_) | Mutation::Remove => Update::of_write(step.probe.key, step.value()),
    }
}

#[inline(always)]
fn update_of_all<'a>(entries: &impl Steps<'a>, run: Range<usize>) -> Update {
    let mut sum = Update::default();
    for at in run {
        sum = sum.and(update_of(&entries.step(at)));
    }
    sum
}
