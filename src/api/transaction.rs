//! Transactions: locks that are held until the end, and writes that are then committed as a batch.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::limits::{self, WriteLimit};
use super::write_set::{Entry, WriteSet};
use super::{Cache, Region, panics, waiting};
use crate::error::{self, Error, ErrorKind, Result};
use crate::locks::{Deadline, Locker, Waits};
use crate::storage::{CacheId, Engine, Storage, Ttl, Write};
use crate::sys::fork::ProcessBound;

/// Reads and writes across the caches of one region, serializable for the keys that they touch.
///
/// Each call locks its key, present or not, and waits for that up to the region's `lock_timeout`.
/// The locks are held until [`commit`](Self::commit) or [`rollback`](Self::rollback), after which
/// the next transaction can begin on the same object. Dropping it rolls it back.
///
/// A call that fails leaves the writes and locks as they were, except after `Deadlock`. Then they
/// are gone, and every call fails in that way until `rollback`.
///
/// Its keys and written values together hold as many bytes as a [`Batch`](super::Batch) does.
///
/// ```
/// use pagemem::{Options, Region};
///
/// let region = Region::open(&Options::new().max_size(4 << 20))?;
/// let waiting = region.cache("waiting", &Options::new())?;
/// let running = region.cache("running", &Options::new())?;
/// waiting.put("job 1", "resize")?;
///
/// let mut transaction = region.transaction()?;
/// if let Some(job) = transaction.get(&waiting, "job 1")? {
///     transaction.remove(&waiting, "job 1")?;
///     transaction.put(&running, "job 1", job)?;
/// }
/// transaction.commit()?;
/// assert_eq!((waiting.count()?, running.count()?), (0, 1));
/// # Ok::<(), pagemem::Error>(())
/// ```
pub struct Transaction(ProcessBound<Parts>);

struct Parts {
    engine: Arc<dyn Engine>,
    waits: Arc<Waits>,
    write_limit: WriteLimit,
    /// The locker is made at the first lock, so that moment decides the victim of a deadlock.
    locker: Option<Locker>,
    /// The keys that `locker` has locked. The locker does not list them itself.
    touched: WriteSet,
    /// The caches of those keys.
    caches: FxHashMap<CacheId, Arc<dyn Storage>>,
    deadlock: Option<Error>,
    check_wanted: Option<Box<dyn Fn() -> Result<()> + Send + Sync>>,
}

impl Region {
    /// Starts a transaction over this region's caches.
    pub fn transaction(&self) -> Result<Transaction> {
        self.with_engine(|engine| {
            engine.check_open()?;
            Ok(Transaction(ProcessBound::new(Parts {
                engine: Arc::clone(engine),
                waits: Arc::clone(self.waits()),
                write_limit: self.write_limit(),
                locker: None,
                touched: WriteSet::default(),
                caches: FxHashMap::default(),
                deadlock: None,
                check_wanted: None,
            })))
        })
    }
}

impl Transaction {
    /// Locks a key, and gives its value, with this transaction's own writes counted in.
    pub fn get(&mut self, cache: &Cache, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let key = key.as_ref();
        self.with_key(cache, key, |parts, storage| match parts.lock(storage, key, None)? {
            None => storage.read_to_vec(key),
            Some(own) => own.value.map(error::copy_of).transpose(),
        })
    }

    /// Like [`get`](Self::get), but it answers as [`Cache::get_into`] does.
    pub(crate) fn get_into(
        &mut self,
        cache: &Cache,
        key: &[u8],
        buffer: &mut [u8],
    ) -> Result<Option<usize>> {
        self.with_key(cache, key, |parts, storage| match parts.lock(storage, key, None)? {
            None => storage.read(key, buffer),
            Some(own) => Ok(own.value.map(|value| {
                if let Some(front) = buffer.get_mut(..value.len()) {
                    front.copy_from_slice(value);
                }
                value.len()
            })),
        })
    }

    /// Locks a key, and notes a put for the commit.
    pub fn put(
        &mut self,
        cache: &Cache,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.note_put(cache, key.as_ref(), value.as_ref(), None)
    }

    /// Like [`put`](Self::put), for an entry that expires `ttl` after the commit.
    pub fn put_with_ttl(
        &mut self,
        cache: &Cache,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.note_put(cache, key.as_ref(), value.as_ref(), Some(ttl.into()))
    }

    fn note_put(
        &mut self,
        cache: &Cache,
        key: &[u8],
        value: &[u8],
        ttl: Option<Ttl>,
    ) -> Result<()> {
        self.with_key(cache, key, |parts, storage| {
            parts.write_limit.check_value(value.len())?;
            parts.note(storage, key, Some(value), ttl)
        })
    }

    /// Locks a key, and notes a remove for the commit. The key need not exist.
    pub fn remove(&mut self, cache: &Cache, key: impl AsRef<[u8]>) -> Result<()> {
        let key = key.as_ref();
        self.with_key(cache, key, |parts, storage| parts.note(storage, key, None, None))
    }

    /// Only locks a key, and waits up to `timeout` in place of the region's `lock_timeout`.
    pub fn lock(&mut self, cache: &Cache, key: impl AsRef<[u8]>, timeout: Duration) -> Result<()> {
        let key = key.as_ref();
        self.with_key(cache, key, |parts, storage| {
            parts.lock(storage, key, Some(timeout)).map(drop)
        })
    }

    /// Applies the writes as one batch, and unlocks the keys. A failure changes no cache, except that
    /// after an `Io` error the outcome is unknown.
    pub fn commit(&mut self) -> Result<()> {
        let parts = self.0.get_mut()?;
        parts.check_alive()?;
        panics::contain(&parts.engine, || {
            let writes = parts.touched.writes();
            match &parts.locker {
                Some(locker) if !writes.is_empty() => parts.engine.commit(writes, locker.owner()),
                _ => Ok(()),
            }
        })?;
        parts.release_locks();
        parts.locker = None;
        Ok(())
    }

    /// Forgets the writes, and unlocks the keys.
    pub fn rollback(&mut self) -> Result<()> {
        let parts = self.0.get_mut()?;
        parts.release_locks();
        // A deadlock's victim keeps its age, and so cannot lose for ever.
        if parts.deadlock.take().is_none() {
            parts.locker = None;
        }
        parts.engine.check_open()
    }

    /// Has each wait for a lock end soon after `check` begins to fail.
    pub(crate) fn wait_only_while(
        &mut self,
        check: impl Fn() -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        self.0.get_mut()?.check_wanted = Some(error::boxed(check)?);
        Ok(())
    }

    fn with_key<T>(
        &mut self,
        cache: &Cache,
        key: &[u8],
        work: impl FnOnce(&mut Parts, &Arc<dyn Storage>) -> Result<T>,
    ) -> Result<T> {
        let parts = self.0.get_mut()?;
        parts.check_alive()?;
        cache.id_in(&parts.engine)?;
        limits::check_key(key.len())?;
        cache.with_parts(|cache| work(parts, &cache.storage))
    }
}

impl Parts {
    fn check_alive(&self) -> Result<()> {
        self.engine.check_open()?;
        match &self.deadlock {
            Some(deadlock) => Err(deadlock.clone()),
            None => Ok(()),
        }
    }

    /// Locks a key unless that is done, and gives the write that is noted for it.
    fn lock(
        &mut self,
        storage: &Arc<dyn Storage>,
        key: &[u8],
        timeout: Option<Duration>,
    ) -> Result<Option<Write<'_>>> {
        let cache = storage.id();
        let entry = self.touched.entry(cache, key)?;
        if entry.is_vacant() {
            self.check_room(entry, key.len())?;
            self.lock_and(storage, key, timeout, |touched| touched.add_key(entry, cache, key))?;
        }
        Ok(self.touched.write(entry))
    }

    /// Locks a key unless that is done, and notes a put, or without a value a remove.
    fn note(
        &mut self,
        storage: &Arc<dyn Storage>,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: Option<Ttl>,
    ) -> Result<()> {
        let write = Write { cache: storage.id(), key, value, ttl };
        let entry = self.touched.entry(write.cache, key)?;
        self.check_room(entry, write.bytes())?;
        match entry.is_vacant() {
            true => self.lock_and(storage, key, None, |touched| touched.set(entry, write)),
            false => self.touched.set(entry, write),
        }
    }

    /// Refuses to give `entry` this many bytes of key and value.
    fn check_room(&self, entry: Entry, bytes: usize) -> Result<()> {
        self.write_limit.check_transaction(self.touched.bytes_beside(entry) + bytes)
    }

    /// Locks a new key, and has `add` put it among the touched ones. A failure leaves it unlocked.
    fn lock_and(
        &mut self,
        storage: &Arc<dyn Storage>,
        key: &[u8],
        timeout: Option<Duration>,
        add: impl FnOnce(&mut WriteSet) -> Result<()>,
    ) -> Result<()> {
        error::grow(|| self.caches.try_reserve(1))?;
        self.caches.entry(storage.id()).or_insert_with(|| storage.clone());
        let locker = self.locker.get_or_insert_with(|| Locker::new(&self.waits));
        let deadline = Deadline::after(timeout.unwrap_or(self.waits.timeout));
        let deadline = if self.check_wanted.is_some() { deadline.polling() } else { deadline };
        let check = || {
            storage.check_open()?;
            if let Some(check_wanted) = &self.check_wanted {
                check_wanted()?;
            }
            Ok(())
        };
        match locker.lock_unlisted(waiting::lock_key(&**storage, key)?, deadline, &check) {
            Ok(is_new) => {
                let added = storage.drain_writers(key).and_then(|()| add(&mut self.touched));
                if is_new && added.is_err() {
                    locker.unlock(storage.locks(), key);
                }
                added
            }
            Err(error) if error.kind() == ErrorKind::Deadlock => {
                self.release_locks();
                Err(self.deadlock.insert(error).clone())
            }
            Err(error) if error.kind() == ErrorKind::LockTimeout && timeout.is_none() => {
                Err(error.context("a transaction's call gave up at the region's lock_timeout"))
            }
            Err(error) => Err(error),
        }
    }

    /// Unlocks the keys and discards the writes. It allocates nothing.
    fn release_locks(&mut self) {
        if let Some(locker) = &self.locker {
            for (cache, key) in self.touched.keys() {
                locker.unlock(self.caches[&cache].locks(), key);
            }
        }
        self.touched.clear();
        self.caches.clear();
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        self.release_locks();
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Transaction").finish_non_exhaustive()
    }
}
