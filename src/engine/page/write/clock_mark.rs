//! Storing the clock mark in the catalog, so that the region knows its time when it is next opened.

use std::sync::atomic::Ordering::Relaxed;

use super::session::{Author, with_session};
use super::single::apply_one;
use super::steps::Mutation;
use crate::engine::page::state::{ClockMark, Region};
use crate::error::Result;
use crate::rows::Value;
use crate::storage::WalMode;

/// Stores the time, if that `is_needed` or the last mark would mislead.
#[cold]
pub fn store_clock_mark(region: &Region, is_needed: bool) -> Result<()> {
    if region.checkpointer().is_none() {
        return Ok(());
    }
    let mut last = region.expirer.last_mark.lock();
    let is_needed = region.expirer.has_new_deadline.swap(false, Relaxed) || is_needed;
    let mark = region.clock.mark();
    let misleads = last.is_some_and(|last| last.disagrees_with(mark));
    if !is_needed && !misleads && last.is_some() {
        return Ok(());
    }
    let (stored, bytes) = (&region.catalog.stored, mark.encode());
    with_session(region, bytes.len(), |session| {
        let (probe, _key) = region.lock_key_of(stored, ClockMark::KEY)?;
        stored.check_usable()?;
        apply_one(
            &session.on_behalf_of(Author::Region),
            stored,
            probe,
            Mutation::Put(Value::without_expiry(&bytes)),
        )
    })?;
    *last = Some(mark);
    // In `fsync` mode nothing else would sync the mark, or the renewals before it.
    if misleads || region.wal_mode() == WalMode::Fsync { region.sync() } else { Ok(()) }
}

/// Like [`store_clock_mark`], but a failure is only noted for a retry. Without the mark, deadlines are
/// still right unless the wall clock is wrong at the next open.
pub fn try_to_store_clock_mark(region: &Region, is_needed: bool) {
    if let Err(cause) = store_clock_mark(region, is_needed) {
        log::debug!("the time could not be stored: {cause}");
        region.expirer.has_new_deadline.store(true, Relaxed);
    }
}
