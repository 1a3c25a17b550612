//! The lock on one key.

use std::fmt;
use std::time::Duration;

use super::cache::Parts;
use super::limits::{self, WriteLimit};
use super::{Cache, waiting};
use crate::error::{Result, copy_of};
use crate::locks::{Deadline, Locker};
use crate::sys::fork::ProcessBound;

/// An exclusive lock on one key, held until this is dropped. It may move between threads.
///
/// Other writes to the key wait, also those of the thread that took the lock, so the holder writes
/// through [`put`](Self::put) and [`remove`](Self::remove). Reads don't wait. To hold several keys,
/// use a transaction, among which deadlocks are detected.
///
/// ```
/// use std::time::Duration;
/// use pagemem::{Options, Region};
///
/// let region = Region::open(&Options::new().max_size(4 << 20))?;
/// let pages = region.cache("pages", &Options::new())?;
///
/// let lock = pages.lock("/about", Duration::from_secs(1))?;
/// if pages.get("/about")?.is_none() {
///     lock.put("rendered only once")?;
/// }
/// drop(lock);
/// # Ok::<(), pagemem::Error>(())
/// ```
#[must_use = "the key is unlocked when this is dropped"]
pub struct KeyLock {
    cache: Cache,
    key: Vec<u8>,
    locker: ProcessBound<Locker>,
}

impl Cache {
    /// Locks a key, present or not. If that takes longer than `timeout`, it fails with `LockTimeout`.
    /// Waiters are served in their order of arrival.
    pub fn lock(&self, key: impl AsRef<[u8]>, timeout: Duration) -> Result<KeyLock> {
        let key = key.as_ref();
        self.with_parts(|Parts { storage, waits, .. }| {
            limits::check_key(key.len())?;
            storage.check_open()?;
            let mut locker = Locker::new(waits);
            waiting::lock(&mut locker, &**storage, key, Deadline::after(timeout))?;
            storage.drain_writers(key)?;
            Ok(KeyLock {
                cache: self.clone(),
                key: copy_of(key)?,
                locker: ProcessBound::new(locker),
            })
        })
    }
}

impl KeyLock {
    /// Stores a value under the locked key at once, as [`Cache::put`] does.
    pub fn put(&self, value: impl AsRef<[u8]>) -> Result<()> {
        let (value, owner) = (value.as_ref(), self.locker.get()?.owner());
        self.cache.with_parts(|parts| {
            self.write_limit().check_value(value.len())?;
            parts.storage.write(&self.key, value, owner)
        })
    }

    /// Like [`put`](Self::put), for an entry that expires as in [`Cache::put_with_ttl`].
    pub fn put_with_ttl(&self, value: impl AsRef<[u8]>, ttl: Duration) -> Result<()> {
        let (value, owner) = (value.as_ref(), self.locker.get()?.owner());
        self.cache.with_parts(|parts| {
            self.write_limit().check_value(value.len())?;
            parts.storage.write_with_ttl(&self.key, value, ttl.into(), owner)
        })
    }

    /// Removes the locked key's entry, and tells whether there was one. The key stays locked.
    pub fn remove(&self) -> Result<bool> {
        let owner = self.locker.get()?.owner();
        self.cache.with_parts(|parts| parts.storage.remove(&self.key, owner))
    }

    pub(crate) fn write_limit(&self) -> WriteLimit {
        self.cache.write_limit()
    }
}

impl fmt::Debug for KeyLock {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("KeyLock").finish_non_exhaustive()
    }
}
