//! Taking locks, and letting them go.

use std::collections::VecDeque;
use std::sync::Arc;

use super::table::{Lock, Shard};
use super::{Deadline, LockTable, Owner, Waits};
use crate::error::{self, Error, ErrorKind, Result};

/// An empty shard with room for more keys than this gives its memory back.
const IDLE_CAPACITY: usize = 256;

/// The owner of some locks. Dropping it lets them go.
pub struct Locker {
    owner: Owner,
    waits: Arc<Waits>,
    held: Vec<(Arc<Shard>, Arc<[u8]>)>,
}

impl Locker {
    /// In a deadlock it gives way to the lockers that were made before it.
    pub fn new(waits: &Arc<Waits>) -> Self {
        Self { owner: waits.new_owner(), waits: waits.clone(), held: Vec::new() }
    }

    /// In a deadlock it gives way to every locker that [`new`](Self::new) makes.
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
        table: &LockTable,
        key: &[u8],
        deadline: Deadline,
        check_open: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        error::reserve(&mut self.held, 1)?;
        let (owner, shard, key) = (self.owner, table.shard(key), Arc::<[u8]>::from(key));
        let mut locks = shard.lock();
        match locks.get_mut(&key) {
            None => {
                let no_memory = |_| Error::new(ErrorKind::OutOfMemory, "cannot allocate a lock");
                locks.try_reserve(1).map_err(no_memory)?;
                locks.insert(key.clone(), Lock { holder: owner, queue: VecDeque::new() });
            }
            Some(lock) if lock.holder == owner => return Ok(()),
            // One who will not wait must not cost another its transaction.
            Some(_) if deadline.is_over() => return Err(deadline.missed()),
            Some(lock) => {
                lock.queue.push_back(owner);
                self.waits.begin(owner, lock.holder);
                drop(locks);
                self.waits.sleep(owner, deadline, check_open).inspect_err(|_| {
                    if let Some(lock) = shard.lock().get_mut(&key) {
                        lock.queue.retain(|&waiter| waiter != owner);
                    }
                })?;
            }
        }
        self.held.push((shard.clone(), key));
        Ok(())
    }

    pub fn unlock_all(&mut self) {
        for (shard, key) in self.held.drain(..) {
            let mut locks = shard.lock();
            let Some(lock) = locks.get_mut(&key) else { continue };
            match self.waits.hand_over(&mut lock.queue) {
                Some(heir) => lock.holder = heir,
                None => _ = locks.remove(&key),
            }
            if locks.is_empty() && locks.capacity() > IDLE_CAPACITY {
                locks.shrink_to_fit();
            }
        }
    }
}

impl Drop for Locker {
    fn drop(&mut self) {
        self.unlock_all();
    }
}
