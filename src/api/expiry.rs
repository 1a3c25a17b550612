//! Entries with a time to live.

use std::time::Duration;

use super::cache::Parts;
use super::{Cache, Region, limits, waiting};
use crate::error::Result;
use crate::storage::whole_ms;

/// A time to live (TTL) is rounded up to milliseconds. A TTL of 0 expires immediately. A TTL of 100
/// years or more, such as [`Duration::MAX`], means no expiry.
impl Cache {
    /// A put whose entry expires after `ttl`, whatever the cache's own time to live is.
    ///
    /// ```
    /// use std::time::Duration;
    /// use pagemem::{Options, Region};
    ///
    /// let region = Region::open(&Options::new().max_size(4 << 20))?;
    /// let codes = region.cache("codes", &Options::new())?;
    /// codes.put_with_ttl("ada", "4711", Duration::from_secs(600))?;
    /// assert!(codes.ttl("ada")?.unwrap() <= Duration::from_secs(600));
    ///
    /// region.advance_clock(Duration::from_secs(600))?;
    /// assert_eq!(codes.get("ada")?, None);
    /// # Ok::<(), pagemem::Error>(())
    /// ```
    pub fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.with_parts(|Parts { storage, waits, .. }| {
            limits::check_key(key.len())?;
            self.write_limit().check_value(value.len())?;
            let write = |owner| storage.write_with_ttl(key, value, ttl.into(), owner);
            waiting::write_key(waits, &**storage, key, write)
        })
    }

    /// The time that the key's entry has left: [`Duration::MAX`] if it does not expire, and `None` if
    /// there is no entry. Asking does not count as a use of the entry.
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<Duration>> {
        let key = key.as_ref();
        self.with_parts(|parts| {
            limits::check_key(key.len())?;
            Ok(parts.storage.ttl(key)?.map(Duration::from))
        })
    }

    /// Makes the key's entry expire `ttl` from now, and tells whether there is one. It is a write,
    /// which waits for the key's lock and may need room.
    pub fn set_ttl(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<bool> {
        let key = key.as_ref();
        self.with_parts(|Parts { storage, waits, .. }| {
            limits::check_key(key.len())?;
            let write = |owner| storage.set_ttl(key, ttl.into(), owner);
            waiting::write_key(waits, &**storage, key, write)
        })
    }

    /// Keeps the key's entry from expiring, and tells whether there is one.
    pub fn remove_ttl(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.set_ttl(key, Duration::MAX)
    }
}

impl Region {
    /// Moves the clock by which entries expire forward by `time`, so that a test need not sleep. It
    /// cannot be undone, and does not affect timeouts.
    pub fn advance_clock(&self, time: Duration) -> Result<()> {
        self.with_engine(|engine| engine.advance_clock(whole_ms(time)))
    }
}
