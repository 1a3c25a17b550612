//! The locks that users take on keys, for any engine.
//!
//! Each cache has a [`LockTable`], which its engine consults. Each region has [`Waits`], where
//! deadlocks show. A [`Locker`] takes locks in the tables of one region.
//!
//! 1. A key has one holder, and an owner waits for one key at a time. So the waits form chains, and
//!    only a new wait can close one into a cycle.
//! 2. A lock passes straight to its longest waiter, who from then on waits for nobody.
//! 3. A table's shard is locked before the waits are. Nobody sleeps while holding a shard, so an
//!    engine may consult a table under any lock of its own.

mod held;
mod locker;
mod table;
#[cfg(test)]
mod tests;
mod waits;

use std::time::{Duration, Instant};

pub use locker::Locker;
pub use table::{LockKey, LockTable};
pub use waits::Waits;

use crate::error::{Error, ErrorKind};

/// Who holds a lock, or asks to write. In a deadlock the greatest owner is the victim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner(u64);

impl Owner {
    /// A writer that holds no lock.
    pub const NOBODY: Self = Self(0);
}

/// The end of a wait, or of several in a row.
#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    timeout: Duration,
    /// None if it is too far off for the clock.
    end: Option<Instant>,
    longest_sleep: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self { timeout, end: Instant::now().checked_add(timeout), longest_sleep: Duration::MAX }
    }

    /// Makes the waiter wake every 50 ms, for a wait that can be cancelled without a notification.
    pub fn polling(self) -> Self {
        Self { longest_sleep: Duration::from_millis(50), ..self }
    }

    pub fn is_over(&self) -> bool {
        self.left().is_zero()
    }

    fn left(&self) -> Duration {
        self.end.map_or(Duration::MAX, |end| end.saturating_duration_since(Instant::now()))
    }

    fn next_sleep(&self) -> Duration {
        self.left().min(self.longest_sleep)
    }

    fn missed(&self) -> Error {
        let message = format_args!("a key was still locked after {:?}", self.timeout);
        Error::new(ErrorKind::LockTimeout, message)
    }
}
