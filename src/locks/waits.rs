//! Who waits for whom in a region: sleeping, waking, and finding deadlocks.

use std::collections::VecDeque;
use std::iter;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{Deadline, Owner};
use crate::allocator::Shared;
use crate::error::{self, Error, ErrorKind, Result};
use crate::sync::{Condvar, Mutex, Padded};

/// The waits for the locks of one region.
pub struct Waits {
    /// The region's `lock_timeout`.
    pub timeout: Duration,
    last_owner: Padded<AtomicU64>,
    by_owner: Mutex<FxHashMap<Owner, Wait>>,
}

struct Wait {
    state: State,
    wakeup: Shared<Condvar>,
}

#[derive(Clone, Copy)]
enum State {
    /// The key has this holder.
    Behind(Owner),
    Granted,
    Deadlocked,
}

impl Wait {
    fn holder(&self) -> Option<Owner> {
        match self.state {
            State::Behind(holder) => Some(holder),
            State::Granted | State::Deadlocked => None,
        }
    }

    fn end(&mut self, state: State) {
        self.state = state;
        self.wakeup.notify_all();
    }
}

impl Waits {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, last_owner: Padded::default(), by_owner: Mutex::default() }
    }

    /// Makes every waiter check again whether its cache is still open.
    pub fn wake_all(&self) {
        self.by_owner.lock().values().for_each(|wait| wait.wakeup.notify_all());
    }

    /// How many owners are waiting.
    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.by_owner.lock().values().filter_map(Wait::holder).count()
    }

    pub(super) fn new_owner(&self) -> Owner {
        Owner(self.last_owner.fetch_add(1, Relaxed) + 1)
    }

    /// Notes that `owner` waits for `holder`. If that closes a cycle, its greatest owner's wait ends.
    /// The caller holds the key's shard.
    pub(super) fn begin(&self, owner: Owner, holder: Owner) -> Result<()> {
        let wakeup = error::shared(Condvar::default())?;
        let mut waits = self.by_owner.lock();
        error::grow(|| waits.try_reserve(1))?;
        debug_assert!(!waits.contains_key(&owner), "an owner waits for one key at a time");
        // Before the new wait is in, the chain has an end.
        let chain = iter::successors(Some(holder), |next| waits.get(next)?.holder());
        let (greatest, last) = chain.fold((owner, holder), |(most, _), it| (most.max(it), it));
        waits.insert(owner, Wait { state: State::Behind(holder), wakeup });
        if last == owner
            && let Some(victim) = waits.get_mut(&greatest)
        {
            victim.end(State::Deadlocked);
        }
        Ok(())
    }

    /// Sleeps until the wait that `owner` began has ended. It succeeds if the lock is now its own.
    pub(super) fn sleep(
        &self,
        owner: Owner,
        deadline: Deadline,
        check_open: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let mut waits = self.by_owner.lock();
        let wakeup = waits[&owner].wakeup.clone();
        let outcome = loop {
            match waits[&owner].state {
                State::Granted => break Ok(()),
                State::Deadlocked => break Err(deadlock()),
                State::Behind(_) => match check_open() {
                    Ok(()) if deadline.is_over() => break Err(deadline.missed()),
                    Ok(()) => waits = wakeup.wait_for(waits, deadline.next_sleep()),
                    closed => break closed,
                },
            }
        };
        waits.remove(&owner);
        outcome
    }

    /// Gives a lock to the first in its queue that still waits. The caller holds the key's shard.
    pub(super) fn hand_over(&self, queue: &mut VecDeque<Owner>) -> Option<Owner> {
        if queue.is_empty() {
            return None;
        }
        let mut waits = self.by_owner.lock();
        let mut next_holder = None;
        queue.retain(|owner| {
            let Some(wait) = waits.get_mut(owner).filter(|wait| wait.holder().is_some()) else {
                return false;
            };
            match next_holder {
                Some(next_holder) => wait.state = State::Behind(next_holder),
                None => wait.end(State::Granted),
            }
            *next_holder.get_or_insert(*owner) != *owner
        });
        next_holder
    }
}

fn deadlock() -> Error {
    let message = "transactions were waiting for each other's keys, and this one had to give way";
    Error::new(ErrorKind::Deadlock, message)
}
