//! Deadlines in a form that means the same in another region, for the command's dumps.

use crate::error::Result;
use crate::locks::Owner;

/// When an entry expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WallExpiry {
    /// Milliseconds since 1970, by the wall clock.
    pub deadline_ms: u64,
    /// The entry's own TTL, which a get starts again under `ttl_from=access`.
    pub ttl_ms: u64,
}

/// The deadlines of one cache.
pub trait Deadlines {
    /// False means that no entry has a deadline.
    fn may_exist(&self) -> bool;

    /// The expiry of the key's entry, if it has a deadline. That may have passed.
    fn expiry_of(&self, key: &[u8]) -> Result<Option<WallExpiry>>;

    /// Stores an entry, which never gets more time than its whole TTL. If the deadline has passed,
    /// it removes the key instead, and answers false.
    fn write_with_expiry(
        &self,
        key: &[u8],
        value: &[u8],
        expiry: WallExpiry,
        owner: Owner,
    ) -> Result<bool>;
}
