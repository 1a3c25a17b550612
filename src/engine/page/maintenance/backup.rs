//! Taking a backup, which is one checkpoint with an empty WAL.

use std::sync::Arc;
use std::time::Instant;

use crate::disk::Disk;
use crate::engine::page::state::{Persistent, Region};
use crate::error::{Error, Result};
use crate::memory::check_sealed;
use crate::wal::create as create_wal;

/// Copies a region while writes go on. `open_target` is called only if the region can have a backup.
pub fn backup(region: &Region, open_target: impl FnOnce() -> Result<Arc<dyn Disk>>) -> Result<()> {
    let Some(Persistent { checkpointer, replayed, .. }) = &region.persistent else {
        return Err(Error::invalid_argument("a region without a path has no backups"));
    };
    if region.is_read_only() {
        region.health.check_open()
    } else {
        region.health.check_writable()
    }?;
    let began = Instant::now();
    let target = open_target()?;
    let path = target.path("");
    let copy = || {
        let backup = checkpointer.store.begin_backup(target, check_sealed)?;
        while !backup.has_checkpoint() {
            region.checkpoint()?;
        }
        backup.finish(|target| match replayed.get() {
            // What a read-only region has recovered is in no checkpoint.
            Some(replayed) => replayed.copy_to(target).map(|start| start.0),
            None => create_wal(target).map(|start| start.0),
        })
    };
    copy().map_err(|cause| cause.context(format_args!("the backup to {path:?} failed")))?;
    log::info!("{region}: the backup to {path:?} took {:.1?}", began.elapsed());
    Ok(())
}
