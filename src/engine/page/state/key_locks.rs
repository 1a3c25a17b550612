//! The key locks, which keep two writers from changing one key at once. Users' own locks are in
//! `crate::locks`.

use crate::error::{self, Result};
use crate::sync::{Mutex, MutexGuard};
use crate::sys::cpu;

/// One writer may dirty about a quarter of this many frames before it must ask for room again. So
/// the number of key locks keeps the writers under way from using up the clean frames.
const FRAMES_PER_LOCK: usize = 64;

const MAX_LOCKS: usize = 1024;

/// Striped locks: each stands for all the keys whose hashes map to it.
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

    /// Prefetches a lock's cache line to this processor.
    #[inline(always)]
    pub fn prefetch(&self, number: usize) {
        cpu::prefetch_to_write(&self.0[number]);
    }

    /// For assertions: whether any thread holds a lock.
    pub fn is_held(&self, number: usize) -> bool {
        self.0[number].is_locked()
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
