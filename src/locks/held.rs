//! The locks that are held, in a hash table that stays nearly full.
//!
//! A transaction may hold millions. A table that doubles would take twice this one's memory for them.

use std::mem;

use super::Owner;
use crate::error::{self, Result};

/// A table up to this length doubles, and is at most half full. A longer one grows by an eighth when
/// it is four fifths full, and shrinks when it is nearly empty.
const SHORT_LEN: usize = 64;

/// A key's hash. It is random in all its bits.
pub type KeyHash = u64;

/// A slot is vacant if its holder is [`Owner::NOBODY`].
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub struct Lock {
    pub hash: KeyHash,
    pub holder: Owner,
    pub partition: u16,
}

impl Lock {
    const VACANT: Self = Self { hash: 0, holder: Owner::NOBODY, partition: 0 };

    fn is_held(self) -> bool {
        let holder = self.holder;
        holder != Owner::NOBODY
    }
}

/// Linear probing. No vacant slot lies between a lock and its home slot.
#[derive(Default)]
pub struct HeldLocks {
    slots: Vec<Lock>,
    len: usize,
}

impl HeldLocks {
    pub fn holder(&self, hash: KeyHash) -> Option<Owner> {
        self.find(hash).map(|slot| self.slots[slot].holder)
    }

    pub fn iter(&self) -> impl Iterator<Item = Lock> {
        self.slots.iter().copied().filter(|lock| lock.is_held())
    }

    /// Adds a lock on a key that has none. A failure changes nothing.
    pub fn insert(&mut self, lock: Lock) -> Result<()> {
        debug_assert!(lock.is_held() && self.find(lock.hash).is_none());
        let slots = self.slots.len();
        if slots <= SHORT_LEN && 2 * self.len >= slots {
            self.resize((2 * slots).max(8))?;
        } else if 5 * self.len >= 4 * slots {
            self.resize(slots + slots / 8)?;
        }
        self.put_in_vacant_slot(lock);
        self.len += 1;
        Ok(())
    }

    pub fn set_holder(&mut self, hash: KeyHash, holder: Owner) {
        if let Some(slot) = self.find(hash) {
            self.slots[slot].holder = holder;
        }
    }

    /// Removes a lock, if it is there. This cannot fail for lack of memory.
    pub fn remove(&mut self, hash: KeyHash) {
        let Some(mut gap) = self.find(hash) else { return };
        let (mut slot, slots) = (self.after(gap), self.slots.len());
        let distance =
            |from: usize, to: usize| if from <= to { to - from } else { to + slots - from };
        while self.slots[slot].is_held() {
            if distance(self.home(self.slots[slot].hash), slot) >= distance(gap, slot) {
                self.slots[gap] = self.slots[slot];
                gap = slot;
            }
            slot = self.after(slot);
        }
        self.slots[gap] = Lock::VACANT;
        self.len -= 1;
        if slots > SHORT_LEN.max(16 * self.len) {
            // Without memory for a smaller table, the next removal tries again.
            _ = self.resize(4 * self.len);
        }
    }

    fn find(&self, hash: KeyHash) -> Option<usize> {
        let mut slot = self.home(hash);
        loop {
            let lock = self.slots.get(slot).filter(|lock| lock.is_held())?;
            if { lock.hash } == hash {
                return Some(slot);
            }
            slot = self.after(slot);
        }
    }

    fn put_in_vacant_slot(&mut self, lock: Lock) {
        let mut slot = self.home(lock.hash);
        while self.slots[slot].is_held() {
            slot = self.after(slot);
        }
        self.slots[slot] = lock;
    }

    fn resize(&mut self, len: usize) -> Result<()> {
        let mut slots = error::with_capacity(len)?;
        slots.resize(len, Lock::VACANT);
        let old = mem::replace(&mut self.slots, slots);
        old.into_iter()
            .filter(|lock| lock.is_held())
            .for_each(|lock| self.put_in_vacant_slot(lock));
        Ok(())
    }

    fn home(&self, hash: KeyHash) -> usize {
        ((u128::from(hash) * self.slots.len() as u128) >> 64) as usize
    }

    fn after(&self, slot: usize) -> usize {
        if slot + 1 == self.slots.len() { 0 } else { slot + 1 }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn locks_are_found_until_they_are_removed_and_the_table_shrinks_again() {
        let (mut held, mut model, mut rng) = (HeldLocks::default(), Vec::new(), Rng::with_seed(1));
        for goal in [3, 0, 3000, 100, 700, 0] {
            while model.len() != goal {
                if model.is_empty() || (model.len() < goal) == (rng.u8(..4) > 0) {
                    // Many are at home in the last slot, and so wrap around.
                    let hash = rng.u64(..) | if rng.u8(..20) == 0 { u64::MAX << 40 } else { 0 };
                    model.push((hash, Owner(rng.u64(1..))));
                    held.insert(Lock { hash, holder: model[model.len() - 1].1, partition: 0 })
                        .unwrap();
                } else {
                    let (hash, holder) = model.swap_remove(rng.usize(..model.len()));
                    assert_eq!(held.holder(hash), Some(holder));
                    held.remove(hash);
                    assert_eq!(held.holder(hash), None);
                }
            }
            assert!(model.iter().all(|&(hash, holder)| held.holder(hash) == Some(holder)));
            assert_eq!(held.iter().count(), goal);
        }
        assert!(held.slots.len() <= SHORT_LEN);
    }
}
