//! What follows a failed write or sync, in this incarnation and at the next open.
//!
//! When a sync fails, Linux may keep the bytes in its cache and count them as written. The next open
//! would replay them, sync with success, and build on a hole that only a power cut reveals. So a
//! failure leaves a flag file, and an open that finds it first copies the segments to new files. The
//! flag needs no sync, since a crash that loses it also empties the system's cache.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use super::segment;
use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result};
use crate::sync::primitives::OnceLock;

pub const FLAG_NAME: &str = "log-failed";
pub const COPY_NAME: &str = "log-copy";

pub struct WalHealth {
    disk: Arc<dyn Disk>,
    failure: OnceLock<Error>,
}

impl WalHealth {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, failure: OnceLock::new() }
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    /// Passes on the outcome of a sync or of a write to the WAL's tail. A failure is permanent.
    #[inline]
    pub fn watch(&self, outcome: Result<()>) -> Result<()> {
        outcome.map_err(|cause| self.fail(&cause))
    }

    /// Runs `work`, and fails the WAL if it panics.
    pub fn catch_panic<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let bug = || Error::new(ErrorKind::Internal, "a bug in pagemem struck the log");
        panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(self.fail(&bug())))
    }

    /// The error is never `DiskFull`, which would promise that nothing was logged.
    #[cold]
    fn fail(&self, cause: &Error) -> Error {
        let message = format_args!("the log takes no writes until it is reopened: {cause}");
        let failure = Error::new(ErrorKind::Io, message);
        if self.failure.set(failure.clone()).is_ok()
            && let Err(error) = self.disk.create(FLAG_NAME)
        {
            log::warn!("after a failure of the log: {error}");
        }
        failure
    }
}

/// Replaces segments by durable copies of what reading them gives now, and takes the flag away.
pub fn rewrite_segments(disk: &dyn Disk, indexes: &[u64]) -> Result<()> {
    for &index in indexes {
        segment::copy(disk, index, &*disk.create(COPY_NAME)?)?;
        disk.rename(COPY_NAME, &segment::name(index))?;
    }
    disk.sync()?;
    disk.remove(FLAG_NAME)
}
