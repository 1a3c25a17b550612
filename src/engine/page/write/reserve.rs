//! Making sure that all the steps of a commit can be taken, before any is.
//!
//! A persistent region logs a batch and rolls it forward, so it may touch more pages than memory
//! holds. An in-memory region can run out of pages, and no reader may see a write that is then
//! undone. So an in-memory region first takes all the room that the batch needs, where no reader looks.

use std::ops::ControlFlow::{Break, Continue};

use super::index_steps::AllSteps;
use super::session::Session;
use super::steps::{Step, Steps};
use crate::engine::page::state::{Region, with_layout};
use crate::error::{self, Result};
use crate::rows::{Guard, Link};
use crate::tree::Layout;

/// About how many pages a small write dirties.
const PAGES_PER_WRITE: usize = 2;

/// The rows that an in-memory region has written for keys that are present, in the order of their
/// steps. The row for an absent key is found through its placeholder.
pub type ReservedRows = std::vec::IntoIter<Link>;

/// Fails now for whatever would refuse the steps later. An in-memory region takes all the room that the
/// steps need.
pub fn reserve_room<'a>(
    session: &Session<'_>,
    steps: &mut AllSteps<'_, 'a, impl Steps<'a>>,
) -> Result<Option<ReservedRows>> {
    match session.region.checkpointer() {
        None => reserve_in_memory(session, steps).map(Some),
        Some(_) => dry_run(session, steps).map(|()| None),
    }
}

/// Fails for what would refuse the steps in a persistent region, as far as that can be foreseen.
fn dry_run<'a>(session: &Session<'_>, steps: &mut AllSteps<'_, 'a, impl Steps<'a>>) -> Result<()> {
    let (mut count, mut bytes) = (0, 0);
    steps.walk(session, |step| {
        count += 1;
        bytes += step.bytes();
        let found = with_layout!(step, L => match session.tree_of::<L>(step) {
            Ok(Some(tree)) => tree.find(step.probe).map(drop),
            outcome => outcome.map(drop),
        });
        found.map(Continue).map_err(|error| step.cache.add_context(&error))
    })?;
    session.make_room_for(pages_for(session.region, count, bytes))
}

/// Takes the room for each put. A failure gives all of it back.
fn reserve_in_memory<'a>(
    session: &Session<'_>,
    steps: &mut AllSteps<'_, 'a, impl Steps<'a>>,
) -> Result<ReservedRows> {
    let growth = steps.entries.count() / 8 + 4;
    let mut rows = Vec::new();
    let mut puts = 0usize;
    let outcome = steps.walk(session, |step| {
        if step.value().is_some() {
            if rows.len() == rows.capacity() {
                error::grow(|| rows.try_reserve_exact(growth))?;
            }
            rows.extend(with_layout!(step, L => reserve_for_put::<L>(session, step))?);
            puts += 1;
        }
        Ok(Continue(()))
    });
    let mut rows = rows.into_iter();
    if outcome.is_err() && puts > 0 {
        let released = steps.walk(session, |step| {
            with_layout!(step, L => release_for_put::<L>(session, step, &mut rows))
                .unwrap_or_else(|cause| session.leaked(cause));
            puts -= usize::from(step.value().is_some());
            Ok(if puts == 0 { Break(()) } else { Continue(()) })
        });
        released.unwrap_or_else(|cause| session.leaked(cause));
    }
    outcome.map(|()| rows)
}

fn reserve_for_put<L: Layout>(session: &Session<'_>, step: &Step<'_>) -> Result<Option<Link>> {
    let Some((tree, value)) = session.tree_of::<L>(step)?.zip(step.value()) else {
        return Ok(None);
    };
    tree.keep_room(&tree.find(step.probe)?, step.probe, value)
}

fn release_for_put<L: Layout>(
    session: &Session<'_>,
    step: &Step<'_>,
    kept: &mut ReservedRows,
) -> Result<()> {
    let Some((tree, value)) = session.tree_of::<L>(step)?.zip(step.value()) else { return Ok(()) };
    tree.release_room(step.probe, value, kept)
}

/// About how many pages `steps` writes of `bytes` in all dirty.
pub fn pages_for(region: &Region, steps: usize, bytes: usize) -> usize {
    steps * PAGES_PER_WRITE + bytes / region.memory.page_size()
}
