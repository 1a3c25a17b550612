//! Which keys of one cache are locked, and who is next for each.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, OnceLock};

use xxhash_rust::xxh3::xxh3_64;

use super::Owner;
use crate::error::{Error, ErrorKind, Result};
use crate::sync::{Mutex, Padded, STRIPES};

pub(super) type Shard = Padded<Mutex<HashMap<Arc<[u8]>, Lock>>>;

pub(super) struct Lock {
    pub holder: Owner,
    /// The longest waiter first. One that has given up may linger for a moment.
    pub queue: VecDeque<Owner>,
}

/// The locks on one cache's keys. Until the first one is taken, asking costs one load.
#[derive(Default)]
pub struct LockTable(OnceLock<Box<[Arc<Shard>; STRIPES]>>);

impl LockTable {
    /// Tells whether anyone but `owner` has locked the key.
    #[inline(always)]
    pub fn is_locked(&self, key: &[u8], owner: Owner) -> bool {
        self.0.get().is_some() && self.holder(key).is_some_and(|holder| holder != owner)
    }

    /// Fails with `LockTimeout` if anyone but `owner` has locked the key.
    #[inline(always)]
    pub fn check(&self, key: &[u8], owner: Owner) -> Result<()> {
        if self.is_locked(key, owner) { Err(locked()) } else { Ok(()) }
    }

    /// Fails with `LockTimeout` if anyone but `owner` has locked any key.
    pub fn check_all(&self, owner: Owner) -> Result<()> {
        self.check_among(owner, &|_| true)
    }

    /// The same for the `chosen` keys alone.
    pub fn check_among(&self, owner: Owner, chosen: &dyn Fn(&[u8]) -> bool) -> Result<()> {
        self.any_locked_key(owner, chosen).map_or(Ok(()), |_| Err(locked()))
    }

    /// One of the `chosen` keys that is locked, and not by `owner`.
    pub fn any_locked_key(
        &self,
        owner: Owner,
        chosen: &dyn Fn(&[u8]) -> bool,
    ) -> Option<Arc<[u8]>> {
        self.0.get()?.iter().find_map(|shard| {
            let shard = shard.lock();
            let found = shard.iter().find(|(key, lock)| lock.holder != owner && chosen(key));
            found.map(|(key, _)| key.clone())
        })
    }

    #[inline(never)]
    fn holder(&self, key: &[u8]) -> Option<Owner> {
        self.shard(key).lock().get(key).map(|lock| lock.holder)
    }

    pub(super) fn shard(&self, key: &[u8]) -> &Arc<Shard> {
        &self.0.get_or_init(Box::default)[xxh3_64(key) as usize % STRIPES]
    }
}

#[cold]
fn locked() -> Error {
    Error::new(ErrorKind::LockTimeout, "a key is locked")
}
