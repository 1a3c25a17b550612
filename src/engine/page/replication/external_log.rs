//! Batches that stand for entries of a log which the host keeps itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::engine::page::state::Region;
use crate::engine::page::write::commit_batch;
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::storage::{Applied, Writes};

/// Commits a batch together with its group's new applied index.
pub fn commit_applied(
    region: &Arc<Region>,
    writes: &Writes,
    owner: Owner,
    applied: Applied,
) -> Result<()> {
    let Applied { group: number, index } = applied;
    check_log_is_external(region)?;
    let group = region.groups.find_or_add(number)?;
    let _applying = group.applying.lock();
    let last = group.applied.load(Acquire);
    if index <= last {
        return Err(Error::invalid_argument(format_args!(
            "the applied index of group {number} is {last}, and {index} is not above it"
        )));
    }
    commit_batch(region, writes, owner, || group.applied.store(index, Release))
}

/// Sets a group's applied index back to zero.
pub fn forget_group(region: &Arc<Region>, number: u64) -> Result<()> {
    check_log_is_external(region)?;
    let Some(group) = region.groups.find(number) else { return Ok(()) };
    let _applying = group.applying.lock();
    commit_batch(region, &Writes::default(), Owner::NOBODY, || group.applied.store(0, Release))?;
    // An in-memory region has no checkpoint that would remove the group.
    if region.checkpointer().is_none() {
        region.groups.remove_if_idle(number, &group);
    }
    Ok(())
}

/// Refuses a region with a WAL, whose replay would take the data past the applied indexes.
fn check_log_is_external(region: &Region) -> Result<()> {
    region.health.check_open()?;
    match region.has_wal() {
        false => Ok(()),
        true => Err(Error::invalid_argument("an applied index needs a region with wal_mode=none")),
    }
}
