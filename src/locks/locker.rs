//! Taking locks, and releasing them.

use std::sync::Arc;

use super::held::{KeyHash, Lock};
use super::table::{LockKey, Locks, Shard};
use super::{Deadline, LockTable, Owner, Waits};
use crate::error::{self, Result};

/// The owner of some locks. Dropping it releases those that it has listed.
pub struct Locker {
    owner: Owner,
    waits: Arc<Waits>,
    listed: Vec<(Shard, KeyHash)>,
}

impl Locker {
    /// Makes a locker that loses a deadlock to the lockers that were made before it.
    pub fn new(waits: &Arc<Waits>) -> Self {
        Self { owner: waits.new_owner(), waits: waits.clone(), listed: Vec::new() }
    }

    /// Makes a locker that loses a deadlock to every locker that [`new`](Self::new) makes.
    pub fn yielding(waits: &Arc<Waits>) -> Self {
        let mut locker = Self::new(waits);
        locker.owner.0 |= 1 << 63;
        locker
    }

    pub fn owner(&self) -> Owner {
        self.owner
    }

    /// Locks a key, unless it has that lock already. A wait also ends when `check_open` fails, which
    /// is asked after [`Waits::wake_all`]. A failure leaves the other locks held.
    pub fn lock(
        &mut self,
        key: LockKey<'_>,
        deadline: Deadline,
        check_open: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        error::reserve(&mut self.listed, 1)?;
        if self.lock_unlisted(key, deadline, check_open)? {
            self.listed.push((key.shard.clone(), key.hash));
        }
        Ok(())
    }

    /// Like [`lock`](Self::lock), for a caller that keeps the key, and will
    /// [`unlock`](Self::unlock) it. Tells whether the lock is new to this owner.
    pub fn lock_unlisted(
        &self,
        LockKey { shard, hash, partition }: LockKey<'_>,
        deadline: Deadline,
        check_open: &dyn Fn() -> Result<()>,
    ) -> Result<bool> {
        let owner = self.owner;
        let mut locks = shard.lock();
        match locks.held.holder(hash) {
            None => locks.held.insert(Lock { hash, holder: owner, partition })?,
            Some(holder) if holder == owner => return Ok(false),
            // A caller that will not wait must not make another transaction a deadlock's victim.
            Some(_) if deadline.is_over() => return Err(deadline.missed()),
            Some(holder) => {
                error::grow(|| locks.queues.try_reserve(1))?;
                let queue = locks.queues.entry(hash).or_default();
                let begun = error::grow(|| queue.try_reserve(1))
                    .and_then(|()| self.waits.begin(owner, holder))
                    .map(|()| queue.push_back(owner));
                drop(locks);
                let granted = begun.and_then(|()| self.waits.sleep(owner, deadline, check_open));
                granted.inspect_err(|_| self.leave_queue(&mut shard.lock(), hash))?;
            }
        }
        Ok(true)
    }

    fn leave_queue(&self, locks: &mut Locks, hash: KeyHash) {
        let Some(queue) = locks.queues.get_mut(&hash) else { return };
        queue.retain(|&waiter| waiter != self.owner);
        if queue.is_empty() {
            locks.queues.remove(&hash);
        }
    }

    /// Releases a lock that is not listed, if this owner has it. It needs no memory.
    pub fn unlock(&self, table: &LockTable, key: &[u8]) {
        if let Some((shard, hash)) = table.find(key) {
            self.release(shard, hash);
        }
    }

    /// Releases the locks that are listed. It needs no memory.
    pub fn unlock_all(&mut self) {
        self.listed.iter().for_each(|(shard, hash)| self.release(shard, *hash));
        self.listed.clear();
    }

    fn release(&self, shard: &Shard, hash: KeyHash) {
        let locks = &mut *shard.lock();
        if locks.held.holder(hash) != Some(self.owner) {
            return;
        }
        let mut next_holder = None;
        if let Some(queue) = locks.queues.get_mut(&hash) {
            next_holder = self.waits.hand_over(queue);
            if queue.is_empty() {
                locks.queues.remove(&hash);
            }
        }
        match next_holder {
            Some(next_holder) => locks.held.set_holder(hash, next_holder),
            None => locks.held.remove(hash),
        }
    }
}

impl Drop for Locker {
    fn drop(&mut self) {
        self.unlock_all();
    }
}
