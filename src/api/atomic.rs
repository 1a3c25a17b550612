//! Writes that depend on what they find.

use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use super::cache::Parts;
use super::{Cache, KeyRange, limits, waiting};
use crate::error::{Error, ErrorKind, Result};
use crate::locks::{Deadline, Owner};
use crate::storage::{Outcome, TtlRule, Write, Writes};

/// An update whose entry has changed under it this often retries for `lock_timeout` at most.
const UNTIMED_RETRIES: u32 = 1000;

/// A range is removed in batches of this many keys, or of about this many bytes.
const KEYS_PER_BATCH: usize = 256;
const BYTES_PER_BATCH: usize = 64 << 10;

/// What an update does to its entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Stores this value.
    Put(Vec<u8>),
    /// Removes the entry, if there is one.
    Remove,
    /// Leaves things as they are.
    Keep,
}

/// Each of the calls on one key is atomic against every other writer. It waits for the key's lock as
/// a put does, even if it then changes nothing.
///
/// `compare_and_swap` and `update` modify an entry, which keeps its deadline unless the cache's
/// [`ttl_from`](crate::TtlFrom) renews it. `get_and_put` replaces the entry, as a put does. The calls that
/// end in `_with_ttl` give what they store the time to live that they name.
impl Cache {
    /// Stores a value unless the key has one, and tells whether it did.
    pub fn put_if_absent(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.compare_and_swap(key, None, Some(value.as_ref()))
    }

    /// [`Self::put_if_absent`], for an entry that expires after `ttl`.
    pub fn put_if_absent_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<bool> {
        self.compare_and_swap_with_ttl(key, None, Some(value.as_ref()), ttl)
    }

    /// Makes `value` the key's value if that is now `expected`, and tells whether it did. On either
    /// side `None` stands for an absent entry.
    ///
    /// ```
    /// use pagemem::{Options, Region};
    ///
    /// let region = Region::open(&Options::new().max_size(4 << 20))?;
    /// let jobs = region.cache("jobs", &Options::new())?;
    /// assert!(jobs.put_if_absent("17", "waiting")?);
    /// assert!(jobs.compare_and_swap("17", Some(b"waiting"), Some(b"running"))?);
    /// assert!(!jobs.compare_and_swap("17", Some(b"waiting"), None)?);
    /// assert_eq!(jobs.get_and_remove("17")?.unwrap(), b"running");
    /// # Ok::<(), pagemem::Error>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> Result<bool> {
        self.swap_if_equal(key.as_ref(), expected, value, TtlRule::OfEntry)
    }

    /// [`Self::compare_and_swap`], where the new value expires after `ttl`.
    pub fn compare_and_swap_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        value: Option<&[u8]>,
        ttl: Duration,
    ) -> Result<bool> {
        self.swap_if_equal(key.as_ref(), expected, value, TtlRule::Named(ttl.into()))
    }

    /// Stores a value, and gives the one that it replaced.
    pub fn get_and_put(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        Ok(self.write_if(key.as_ref(), Some(value.as_ref()), TtlRule::OfCache, |_| true)?.found)
    }

    /// [`Self::get_and_put`], where the new value expires after `ttl`.
    pub fn get_and_put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Option<Vec<u8>>> {
        let ttl = TtlRule::Named(ttl.into());
        Ok(self.write_if(key.as_ref(), Some(value.as_ref()), ttl, |_| true)?.found)
    }

    /// Removes an entry, and gives its value.
    pub fn get_and_remove(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.write_if(key.as_ref(), None, TtlRule::OfCache, |found| found.is_some())?.found)
    }

    /// Changes an entry by what `decide` makes of its value. If `decide` panics, nothing changes.
    ///
    /// `decide` may use the region. It runs again if the value has changed meanwhile. After a
    /// thousand such runs and then `lock_timeout`, the update fails with `LockTimeout`. An update
    /// that had to wait for the key's lock holds it to its end, and then a write to that key by
    /// `decide` times out.
    ///
    /// ```
    /// use pagemem::{Change, Options, Region};
    ///
    /// let region = Region::open(&Options::new().max_size(4 << 20))?;
    /// let notes = region.cache("notes", &Options::new())?;
    /// for _ in 0..2 {
    ///     notes.update("marks", |old| Change::Put([old.unwrap_or_default(), b"x"].concat()))?;
    /// }
    /// assert_eq!(notes.get("marks")?.unwrap(), b"xx");
    /// # Ok::<(), pagemem::Error>(())
    /// ```
    pub fn update(
        &self,
        key: impl AsRef<[u8]>,
        decide: impl FnMut(Option<&[u8]>) -> Change,
    ) -> Result<()> {
        self.update_by(key.as_ref(), TtlRule::OfEntry, decide)
    }

    /// [`Self::update`], where a value that `decide` puts expires after `ttl`.
    pub fn update_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        ttl: Duration,
        decide: impl FnMut(Option<&[u8]>) -> Change,
    ) -> Result<()> {
        self.update_by(key.as_ref(), TtlRule::Named(ttl.into()), decide)
    }

    pub(crate) fn swap_if_equal(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        value: Option<&[u8]>,
        ttl: TtlRule,
    ) -> Result<bool> {
        Ok(self.write_if(key, value, ttl, |found| found == expected)?.is_written)
    }

    pub(crate) fn update_by(
        &self,
        key: &[u8],
        ttl: TtlRule,
        mut decide: impl FnMut(Option<&[u8]>) -> Change,
    ) -> Result<()> {
        let mut callers_panic = None;
        let mut decide = |old: Option<&[u8]>| {
            let change = panic::catch_unwind(AssertUnwindSafe(|| decide(old)));
            change.map_err(|panic| callers_panic = Some(panic)).unwrap_or(Change::Keep)
        };
        let outcome = self.with_parts(|parts| {
            limits::check_key(key.len())?;
            let update = |owner| self.update_as(parts, key, ttl, owner, &mut decide);
            let is_done = waiting::write_key(&parts.waits, &*parts.storage, key, update)?;
            is_done.then_some(()).ok_or_else(overtaken)
        });
        callers_panic.map_or(outcome, |panic| panic::resume_unwind(panic))
    }

    /// Removes the entries that a cursor over `range` finds, and gives their number.
    ///
    /// It works in small batches, each of which waits for locks, and so needs little memory. It is
    /// not atomic: a failure or a crash leaves a first part of the range removed.
    pub fn remove_range(&self, range: KeyRange<'_>) -> Result<u64> {
        let mut cursor = self.scan(range)?;
        let mut removes = Writes::default();
        let mut removed = 0;
        let cache = self.with_parts(|parts| Ok(parts.storage.id()))?;
        loop {
            let mut bytes = 0;
            while removes.len() < KEYS_PER_BATCH
                && bytes < BYTES_PER_BATCH
                && let Some((key, _)) = cursor.next_entry()?
            {
                bytes += key.len();
                removes.push(Write { cache, key, value: None, ttl: None })?;
            }
            if removes.is_empty() {
                return Ok(removed);
            }
            self.with_parts(|Parts { engine, waits, .. }| {
                waiting::commit(waits, &**engine, &removes, None)
            })?;
            removed += removes.len() as u64;
            removes.clear();
        }
    }

    /// Puts a value, or without one removes the key, if `condition` holds of the present value.
    /// `condition` runs under the engine's lock, and so must not be the user's code.
    pub(crate) fn write_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: TtlRule,
        condition: impl Fn(Option<&[u8]>) -> bool,
    ) -> Result<Outcome> {
        self.with_parts(|Parts { storage, waits, .. }| {
            limits::check_key(key.len())?;
            self.write_limit().check_value(value.map_or(0, <[u8]>::len))?;
            let write = |owner| storage.write_if(key, value, ttl, owner, &condition);
            waiting::write_key(waits, &**storage, key, write)
        })
    }

    /// Tells whether the update was done, and not given up.
    fn update_as(
        &self,
        Parts { storage, waits, .. }: &Parts,
        key: &[u8],
        ttl: TtlRule,
        owner: Owner,
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<bool> {
        storage.locks().check(key, owner)?;
        let mut seen = storage.read_to_vec(key)?;
        let mut retries = 0;
        let mut deadline = None;
        loop {
            let value = match decide(seen.as_deref()) {
                Change::Keep => return Ok(true),
                Change::Put(value) => Some(value),
                Change::Remove => None,
            };
            // The function may have forked, and returned in the child.
            self.check_open()?;
            self.write_limit().check_value(value.as_ref().map_or(0, Vec::len))?;
            let is_unchanged = |found: Option<&[u8]>| found == seen.as_deref();
            let outcome = storage.write_if(key, value.as_deref(), ttl, owner, &is_unchanged)?;
            if outcome.is_written {
                return Ok(true);
            }
            seen = outcome.found;
            if retries < UNTIMED_RETRIES {
                retries += 1;
            } else if deadline.get_or_insert_with(|| Deadline::after(waits.timeout)).is_over() {
                return Ok(false);
            }
        }
    }
}

#[cold]
fn overtaken() -> Error {
    let message = "an update gave up at the region's lock_timeout: the entry changed each time that \
        its function ran, perhaps by a write of that function";
    Error::new(ErrorKind::LockTimeout, message)
}
