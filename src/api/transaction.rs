//! Transactions: locks that are held until the end, and writes that are then committed as a batch.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::limits::{self, WriteLimit};
use super::{Cache, Region, panics, waiting};
use crate::error::{self, Error, ErrorKind, Result};
use crate::locks::{Deadline, Locker, Waits};
use crate::storage::{CacheId, Engine, Storage, Ttl, Write, Writes};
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
    /// It is made at the first lock, which so decides who gives way in a deadlock.
    locker: Option<Locker>,
    touched: FxHashMap<CacheId, HashMap<Box<[u8]>, Intent>>,
    /// The keys and values in `touched`.
    bytes: usize,
    deadlock: Option<Error>,
    check_wanted: Option<Box<dyn Fn() -> Result<()> + Send + Sync>>,
}

/// What the commit will do to a locked key.
enum Intent {
    Keep,
    Put(Vec<u8>, Option<Ttl>),
    Remove,
}

impl Intent {
    fn value_len(&self) -> usize {
        if let Self::Put(value, _) = self { value.len() } else { 0 }
    }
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
                touched: FxHashMap::default(),
                bytes: 0,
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
            Intent::Keep => storage.read_to_vec(key),
            Intent::Put(value, _) => error::copy_of(value).map(Some),
            Intent::Remove => Ok(None),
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
            parts.intend(storage, key, Intent::Put(error::copy_of(value)?, ttl))
        })
    }

    /// Locks a key, and notes a remove for the commit. The key need not exist.
    pub fn remove(&mut self, cache: &Cache, key: impl AsRef<[u8]>) -> Result<()> {
        let key = key.as_ref();
        self.with_key(cache, key, |parts, storage| parts.intend(storage, key, Intent::Remove))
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
            let writes = parts.writes()?;
            let locker = parts.locker.as_ref().filter(|_| !writes.is_empty());
            locker.map_or(Ok(()), |locker| parts.engine.commit(&writes, locker.owner()))
        })?;
        parts.let_go();
        parts.locker = None;
        Ok(())
    }

    /// Forgets the writes, and unlocks the keys.
    pub fn rollback(&mut self) -> Result<()> {
        let parts = self.0.get_mut()?;
        parts.let_go();
        // One that gave way keeps its age, and so cannot lose for ever.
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
        self.0.get_mut().map(|parts| parts.check_wanted = Some(Box::new(check)))
    }

    fn with_key<T>(
        &mut self,
        cache: &Cache,
        key: &[u8],
        work: impl FnOnce(&mut Parts, &dyn Storage) -> Result<T>,
    ) -> Result<T> {
        let parts = self.0.get_mut()?;
        parts.check_alive()?;
        cache.id_in(&parts.engine)?;
        limits::check_key(key.len())?;
        cache.with_parts(|cache| work(parts, &*cache.storage))
    }
}

impl Parts {
    fn check_alive(&self) -> Result<()> {
        self.engine.check_open()?;
        self.deadlock.clone().map_or(Ok(()), Err)
    }

    fn intent(&self, cache: CacheId, key: &[u8]) -> Option<&Intent> {
        self.touched.get(&cache)?.get(key)
    }

    /// Locks a key unless that is done, and gives what is intended for it.
    fn lock(
        &mut self,
        storage: &dyn Storage,
        key: &[u8],
        timeout: Option<Duration>,
    ) -> Result<&mut Intent> {
        let cache = storage.id();
        if self.intent(cache, key).is_none() {
            self.write_limit.check_transaction(self.bytes + key.len())?;
            let no_memory = |_| Error::new(ErrorKind::OutOfMemory, "cannot allocate a lock");
            self.touched.entry(cache).or_default().try_reserve(1).map_err(no_memory)?;
            self.take_lock(storage, key, timeout)?;
            self.bytes += key.len();
        }
        Ok(self.touched.entry(cache).or_default().entry(key.into()).or_insert(Intent::Keep))
    }

    fn take_lock(
        &mut self,
        storage: &dyn Storage,
        key: &[u8],
        timeout: Option<Duration>,
    ) -> Result<()> {
        let locker = self.locker.get_or_insert_with(|| Locker::new(&self.waits));
        let deadline = Deadline::after(timeout.unwrap_or(self.waits.timeout));
        let locked = match &self.check_wanted {
            None => waiting::lock(locker, storage, key, deadline),
            Some(check_wanted) => {
                let check = || storage.check_open().and_then(|()| check_wanted());
                locker.lock(storage.locks(), key, deadline.watchful(), &check)
            }
        };
        let Err(error) = locked else {
            return storage.settle(key);
        };
        Err(match error.kind() {
            ErrorKind::Deadlock => {
                self.let_go();
                self.deadlock.insert(error).clone()
            }
            ErrorKind::LockTimeout if timeout.is_none() => {
                error.context("a transaction's call gave up at the region's lock_timeout")
            }
            _ => error,
        })
    }

    fn intend(&mut self, storage: &dyn Storage, key: &[u8], intent: Intent) -> Result<()> {
        let replaced = self.intent(storage.id(), key).map(|old| key.len() + old.value_len());
        let bytes = self.bytes - replaced.unwrap_or(0) + key.len() + intent.value_len();
        self.write_limit.check_transaction(bytes)?;
        *self.lock(storage, key, None)? = intent;
        self.bytes = bytes;
        Ok(())
    }

    fn writes(&self) -> Result<Writes> {
        let mut writes = Writes::default();
        for (&cache, intents) in &self.touched {
            for (key, intent) in intents {
                match intent {
                    Intent::Keep => continue,
                    Intent::Put(value, ttl) => {
                        writes.push(Write { cache, key, value: Some(value), ttl: *ttl })?
                    }
                    Intent::Remove => writes.push(Write { cache, key, value: None, ttl: None })?,
                };
            }
        }
        Ok(writes)
    }

    fn let_go(&mut self) {
        self.locker.iter_mut().for_each(Locker::unlock_all);
        self.touched.clear();
        self.bytes = 0;
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Transaction").finish_non_exhaustive()
    }
}
