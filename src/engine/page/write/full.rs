//! Finding room for a write that a full region has refused.
//!
//! The refusal has changed nothing, and the writer has released its keys. So the writer makes room for
//! itself, and tries again.

use std::sync::atomic::Ordering::Relaxed;

use super::eviction::{Work, evict_and_retry, is_full};
use super::expiry::expire_for_room;
use super::session::with_session;
use crate::engine::page::state::Region;
use crate::error::{Error, Result};

/// Makes room for `bytes`, and runs `work` again. `full` is the refusal, which stands if no room can be
/// made.
#[cold]
#[inline(never)]
pub fn find_room<T>(
    region: &Region,
    bytes: usize,
    work: &mut Work<'_, T>,
    full: Error,
) -> Result<T> {
    // Entries that have expired, and wait for a listener, go before any live entry is evicted.
    if region.expirer.waits_for_listener.load(Relaxed) {
        let outcome = expire_and_retry(region, work, full.clone());
        if !is_full(&outcome) {
            return outcome;
        }
    }
    evict_and_retry(region, bytes, work).unwrap_or_else(|| expire_and_retry(region, work, full))
}

/// Where nothing is evicted, entries that have just expired may still hold the room.
fn expire_and_retry<T>(region: &Region, work: &mut Work<'_, T>, full: Error) -> Result<T> {
    if !region.expirer.is_started() {
        return Err(full);
    }
    loop {
        let may_be_more = expire_for_room(region);
        let outcome = with_session(region, 0, &mut *work);
        if !may_be_more || !is_full(&outcome) {
            return outcome;
        }
    }
}
