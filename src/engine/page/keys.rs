//! How a write to one key begins: throttle, enter the gate, and take the key's lock.
//!
//! Users' locks are consulted under the key's lock. A write to a key that a user has locked is
//! refused, and its caller waits outside the gate.

use std::sync::Arc;

use super::cache::Cache;
use super::region::Region;
use super::write::Session;
use crate::error::{self, Result};
use crate::locks::Owner;
use crate::rows::Value;
use crate::storage::{Condition, Outcome, TtlRule};
use crate::sync::{Mutex, MutexGuard, Stripe};
use crate::sys::cpu;
use crate::tree::Probe;

/// One writer may dirty about a quarter of this many frames before it must ask for room again. So
/// the number of key locks keeps the writers under way from using up the clean frames.
const FRAMES_PER_LOCK: usize = 64;
const MAX_LOCKS: usize = 1024;

/// Locks that each stand for all the keys of some hashes.
pub struct KeyLocks(Box<[Mutex<()>]>);

impl KeyLocks {
    pub fn new(frames: usize) -> Self {
        let count = 1 << (frames / FRAMES_PER_LOCK).clamp(4, MAX_LOCKS).ilog2();
        Self((0..count).map(|_| Mutex::default()).collect())
    }

    #[inline]
    pub fn number_of(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.0.len() - 1)
    }

    #[inline]
    pub fn lock(&self, number: usize) -> MutexGuard<'_, ()> {
        self.0[number].lock()
    }
}

/// The numbers of some of the [`KeyLocks`].
#[derive(Default)]
pub struct LockSet([u64; MAX_LOCKS / 64]);

impl LockSet {
    #[inline]
    pub fn insert(&mut self, number: usize) {
        self.0[number / 64] |= 1 << (number % 64);
    }

    /// Takes the locks in the order of their numbers.
    pub fn lock_each<G>(&self, lock: impl Fn(usize) -> Result<G>) -> Result<Vec<G>> {
        let count = self.0.iter().map(|word| word.count_ones() as usize).sum();
        let mut guards = error::with_capacity(count)?;
        for (at, mut word) in self.0.into_iter().enumerate() {
            while word != 0 {
                guards.push(lock(at * 64 + word.trailing_zeros() as usize)?);
                word &= word - 1;
            }
        }
        Ok(guards)
    }
}

/// The number of the key lock that a write has yet to take, and whose write it is.
#[derive(Clone, Copy)]
pub struct Claim {
    lock: usize,
    pub owner: Owner,
}

impl Region {
    /// Runs `work` inside the gate, once the disk has time for its `bytes`.
    #[inline(always)]
    pub fn inside<T>(
        &self,
        bytes: usize,
        work: impl FnOnce(&Session<'_>) -> Result<T>,
    ) -> Result<T> {
        let stripe = Stripe::current();
        self.admit(bytes)?;
        let _inside = self.gate.enter(stripe)?;
        work(&Session::new(self, stripe))
    }

    /// Runs `work` inside the gate, with the number of the key's lock. It runs again if the region
    /// was full, and now has room.
    #[inline(always)]
    pub fn with_key<T>(
        &self,
        cache: &Cache,
        key: &[u8],
        value_len: usize,
        work: impl Fn(&Session<'_>, Probe<'_>, usize) -> Result<T>,
    ) -> Result<T> {
        let hash = cache.hash(key);
        let lock = self.key_locks.number_of(hash);
        cpu::prefetch_to_write(&self.key_locks.0[lock]);
        self.inside_with_room(
            key.len() + value_len,
            #[inline(always)]
            |session| {
                cache.check_usable()?;
                work(session, cache.probe_with(key, hash), lock)
            },
        )
    }

    /// Like [`Self::with_key`], but `work` has the key to itself, and finds no expired entry.
    pub fn with_claimed_key<T>(
        &self,
        cache: &Cache,
        key: &[u8],
        value_len: usize,
        owner: Owner,
        work: impl Fn(&Session<'_>, Probe<'_>) -> Result<T>,
    ) -> Result<T> {
        self.with_key(cache, key, value_len, |session, probe, lock| {
            let _key = self.claim_key(cache, key, Claim { lock, owner })?;
            session.let_go_if_expired(cache, probe)?;
            work(session, probe)
        })
    }

    /// Several locks are taken in the order of their numbers.
    #[inline]
    pub fn lock_key(&self, number: usize) -> Result<MutexGuard<'_, ()>> {
        let guard = self.key_locks.lock(number);
        // The last holder may have failed to finish a write that is in the log.
        self.gate.check_sound().map(|()| guard)
    }

    /// Takes a key's lock, unless a user other than the claim's owner has locked the key.
    #[inline(always)]
    pub fn claim_key(&self, cache: &Cache, key: &[u8], claim: Claim) -> Result<MutexGuard<'_, ()>> {
        let guard = self.lock_key(claim.lock)?;
        cache.locks.check(key, claim.owner).map(|()| guard)
    }

    /// Takes a key's lock for the region's own work, which is inside the gate.
    pub fn lock_for_upkeep<'k>(
        &self,
        cache: &Cache,
        key: &'k [u8],
    ) -> Result<(Probe<'k>, MutexGuard<'_, ()>)> {
        let hash = cache.hash(key);
        Ok((cache.probe_with(key, hash), self.lock_key(self.key_locks.number_of(hash))?))
    }

    /// Waits for whoever may have looked for a user's lock on the key before it was taken: a write
    /// holds the key's lock, and a clear has the gate shut. A stream looks only as it begins, so
    /// a key of a partition that is being filled is refused.
    pub fn settle(&self, cache: &Cache, key: &[u8]) -> Result<()> {
        if self.is_read_only() {
            return cache.check_usable();
        }
        let _inside = self.gate.enter(Stripe::current())?;
        cache.check_usable().and_then(|()| cache.check_owning(cache.place_of(key)))?;
        self.lock_for_upkeep(cache, key).map(drop)
    }

    /// Puts a value for good, or without one removes the key. Tells whether the key was present.
    #[inline]
    pub fn write(
        &self,
        cache: &Cache,
        key: &[u8],
        value: Option<&[u8]>,
        owner: Owner,
    ) -> Result<bool> {
        let value_len = value.map_or(0, <[u8]>::len);
        self.with_key(cache, key, value_len, |session, probe, lock| {
            session.lock_and_write(
                cache,
                probe,
                value.map(Value::endless),
                Some(Claim { lock, owner }),
            )
        })
    }

    pub fn write_if(
        self: &Arc<Self>,
        cache: &Cache,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: TtlRule,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<Outcome> {
        value.map_or(Ok(()), |_| self.prepare_for(cache, ttl.named()))?;
        self.with_claimed_key(cache, key, value.map_or(0, <[u8]>::len), owner, |session, probe| {
            // What the condition sees may be about to change.
            cache.check_owning(cache.place_of(key))?;
            let found = self.copy_stored(cache, key)?;
            let is_written = condition(found.as_deref());
            if is_written && (value.is_some() || found.is_some()) {
                let value = value.map(|bytes| self.value_for(cache, key, bytes, ttl));
                session.write(cache, probe, value.transpose()?)?;
            }
            Ok(Outcome { found, is_written })
        })
    }
}
