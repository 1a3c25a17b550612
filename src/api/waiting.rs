//! How writes that hold no lock wait for those who do.
//!
//! An engine refuses a write to a locked key. The writer then queues for the locks in its way, and
//! writes as their owner. So a stream of transactions cannot starve the writer, unless the write is a
//! `clear`, which each newly locked key blocks again.

use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::locks::{Deadline, LockKey, Locker, Owner, Waits};
use crate::storage::{Applied, Engine, Storage, Writes};

/// Runs `write`, which changes one key.
#[inline(always)]
pub fn write_key<T>(
    waits: &Arc<Waits>,
    storage: &dyn Storage,
    key: &[u8],
    write: impl FnMut(Owner) -> Result<T>,
) -> Result<T> {
    write_or_wait(waits, write, |locker, deadline| lock(locker, storage, key, deadline))
}

pub fn commit(
    waits: &Arc<Waits>,
    engine: &dyn Engine,
    writes: &Writes,
    applied: Option<Applied>,
) -> Result<()> {
    let take_locks = |locker: &mut Locker, deadline| {
        let mut rest = writes.iter().peekable();
        while let Some(cache) = rest.peek().map(|write| write.cache) {
            engine.with_cache(cache, &mut |storage| {
                while let Some(write) = rest.next_if(|write| write.cache == cache) {
                    if storage.locks().is_locked(write.key, locker.owner()) {
                        lock(locker, storage, write.key, deadline)?;
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    };
    let commit = |owner| match applied {
        None => engine.commit(writes, owner),
        Some(applied) => engine.external_log()?.commit_applied(writes, owner, applied),
    };
    write_or_wait(waits, commit, take_locks)
}

pub fn clear(waits: &Arc<Waits>, storage: &dyn Storage) -> Result<()> {
    write_among(waits, storage, None, |owner| storage.clear(owner))
}

/// Runs `write`, which may change any key of one partition, or without one of the whole cache.
pub fn write_among(
    waits: &Arc<Waits>,
    storage: &dyn Storage,
    partition: Option<u16>,
    write: impl FnMut(Owner) -> Result<()>,
) -> Result<()> {
    let take_locks = |locker: &mut Locker, deadline| {
        while let Some(key) = storage.locks().any_locked_key(locker.owner(), partition) {
            locker.lock(key, deadline, &|| storage.check_open())?;
            if deadline.is_over() {
                break;
            }
        }
        Ok(())
    };
    write_or_wait(waits, write, take_locks)
}

/// Waits for a key's lock, for as long as its cache is open.
pub fn lock(
    locker: &mut Locker,
    storage: &dyn Storage,
    key: &[u8],
    deadline: Deadline,
) -> Result<()> {
    locker.lock(lock_key(storage, key)?, deadline, &|| storage.check_open())
}

pub fn lock_key<'s>(storage: &'s dyn Storage, key: &[u8]) -> Result<LockKey<'s>> {
    storage.locks().key(key, storage.partition_of(key))
}

#[inline(always)]
fn write_or_wait<T>(
    waits: &Arc<Waits>,
    mut write: impl FnMut(Owner) -> Result<T>,
    take_locks: impl FnMut(&mut Locker, Deadline) -> Result<()>,
) -> Result<T> {
    match write(Owner::NOBODY) {
        Err(error) if is_locked(&error) => wait_and_write(waits, write, take_locks),
        outcome => outcome,
    }
}

#[cold]
#[inline(never)]
fn wait_and_write<T>(
    waits: &Arc<Waits>,
    mut write: impl FnMut(Owner) -> Result<T>,
    mut take_locks: impl FnMut(&mut Locker, Deadline) -> Result<()>,
) -> Result<T> {
    let mut locker = Locker::yielding(waits);
    let deadline = Deadline::after(waits.timeout);
    loop {
        match take_locks(&mut locker, deadline).and_then(|()| write(locker.owner())) {
            // The writer has written nothing, so it can release its locks and retry.
            Err(error) if error.kind() == ErrorKind::Deadlock => locker.unlock_all(),
            Err(error) if is_locked(&error) && deadline.is_over() => {
                return Err(error.context("a write gave up at the region's lock_timeout"));
            }
            Err(error) if is_locked(&error) => {}
            outcome => return outcome,
        }
    }
}

fn is_locked(error: &Error) -> bool {
    error.kind() == ErrorKind::LockTimeout
}
