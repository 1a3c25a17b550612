//! Which keys of one cache are locked, and who is next for each.
//!
//! The table knows a key by a 64-bit SipHash with a random secret, so a lock takes the same few
//! bytes for any key. Two keys with one hash would share a lock, which could only make one wait.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::Owner;
use super::held::{HeldLocks, KeyHash, Lock};
use crate::allocator::Shared;
use crate::error::{self, Error, ErrorKind, Result};
use crate::sync::{Mutex, Padded, STRIPES};

#[derive(Default)]
pub(super) struct Locks {
    pub held: HeldLocks,
    /// The longest waiter first. A waiter that has given up may linger for a moment.
    pub queues: FxHashMap<KeyHash, VecDeque<Owner>>,
}

pub(super) type Shard = Shared<Padded<Mutex<Locks>>>;

/// A key as its table knows it.
#[derive(Clone, Copy)]
pub struct LockKey<'t> {
    pub(super) shard: &'t Shard,
    pub(super) hash: KeyHash,
    pub(super) partition: u16,
}

struct Shards {
    hasher: RandomState,
    all: Vec<Shard>,
}

impl Shards {
    #[cold]
    fn new() -> Result<Self> {
        let all = error::collect((0..STRIPES).map(|_| error::shared(Padded::default())))?;
        Ok(Self { hasher: RandomState::new(), all })
    }

    fn find(&self, key: &[u8]) -> (&Shard, KeyHash) {
        let hash = self.hasher.hash_one(key);
        (&self.all[hash as usize % STRIPES], hash)
    }
}

/// The locks on one cache's keys. Until the first one is taken, asking costs one load.
#[derive(Default)]
pub struct LockTable(OnceLock<Box<Shards>>);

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
        if self.any_locked_key(owner, None).is_some() { Err(locked()) } else { Ok(()) }
    }

    /// Fails with `LockTimeout` if anyone but `owner` has locked any key of a partition.
    pub fn check_partition(&self, owner: Owner, partition: u16) -> Result<()> {
        if self.any_locked_key(owner, Some(partition)).is_some() { Err(locked()) } else { Ok(()) }
    }

    /// A key that is locked, and not by `owner`, in one partition or in any.
    pub fn any_locked_key(&self, owner: Owner, within: Option<u16>) -> Option<LockKey<'_>> {
        self.0.get()?.all.iter().find_map(|shard| {
            shard.lock().held.iter().find_map(|Lock { hash, holder, partition }| {
                let is_chosen = holder != owner && within.is_none_or(|it| it == partition);
                is_chosen.then_some(LockKey { shard, hash, partition })
            })
        })
    }

    /// Names a key for a [`Locker`](super::Locker).
    pub fn key(&self, key: &[u8], partition: u16) -> Result<LockKey<'_>> {
        let shards = match self.0.get() {
            Some(shards) => shards,
            None => {
                let fresh = error::boxed(Shards::new()?)?;
                self.0.get_or_init(|| fresh)
            }
        };
        let (shard, hash) = shards.find(key);
        Ok(LockKey { shard, hash, partition })
    }

    /// A key's shard and hash, or `None` before the table's first lock.
    pub(super) fn find(&self, key: &[u8]) -> Option<(&Shard, KeyHash)> {
        self.0.get().map(|shards| shards.find(key))
    }

    #[inline(never)]
    fn holder(&self, key: &[u8]) -> Option<Owner> {
        let (shard, hash) = self.find(key)?;
        shard.lock().held.holder(hash)
    }
}

#[cold]
fn locked() -> Error {
    Error::new(ErrorKind::LockTimeout, "a key is locked")
}
