//! A cache: the entries under one name.

use std::fmt;
use std::sync::Arc;

use super::limits::{self, WriteLimit};
use super::{Cursor, KeyRange, panics, waiting};
use crate::error::{Error, Result};
use crate::locks::Waits;
use crate::storage::{CacheId, Engine, Lookup, Order, Storage};
use crate::sys::fork::ProcessBound;

/// A map from keys to values, both plain bytes, for any number of threads at once.
///
/// A key holds up to 65,535 bytes. A value holds up to 1 GiB or a quarter of the region's
/// `max_size`, whichever is less. Clones refer to the same entries.
///
/// ```
/// use pagemem::{Options, Region};
///
/// let region = Region::open(&Options::new().max_size(4 << 20))?;
/// let sessions = region.cache("sessions", &Options::new())?;
/// sessions.put("7f3a", "guest")?;
///
/// let mut buffer = [0; 64];
/// assert_eq!(sessions.get_into("7f3a", &mut buffer)?, Some(5));
/// assert_eq!(&buffer[..5], b"guest");
/// assert!(sessions.contains("7f3a")? && sessions.remove("7f3a")?);
/// assert!(!sessions.contains("7f3a")?);
/// # Ok::<(), pagemem::Error>(())
/// ```
#[derive(Clone)]
pub struct Cache {
    parts: ProcessBound<Parts>,
    write_limit: WriteLimit,
    order: Order,
}

#[derive(Clone)]
pub(crate) struct Parts {
    pub storage: Arc<dyn Storage>,
    pub engine: Arc<dyn Engine>,
    pub waits: Arc<Waits>,
}

impl Cache {
    pub(super) fn new(parts: Parts, write_limit: WriteLimit) -> Self {
        let order = parts.storage.config().order;
        Self { parts: ProcessBound::new(parts), write_limit, order }
    }

    /// A copy of the key's value. [`get_into`](Self::get_into) saves the allocation.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let key = key.as_ref();
        self.with_parts(|parts| {
            limits::check_key(key.len())?;
            parts.storage.read_to_vec(key)
        })
    }

    /// Gives the length of the key's value, and copies the value to the front of `buffer` if it
    /// fits. The rest of `buffer` may be overwritten too.
    #[inline]
    pub fn get_into(&self, key: impl AsRef<[u8]>, buffer: &mut [u8]) -> Result<Option<usize>> {
        let key = key.as_ref();
        self.with_parts(|parts| {
            limits::check_key(key.len())?;
            parts.storage.read(key, buffer)
        })
    }

    /// Whether the key has an entry. It counts as a get.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.get_into(key, &mut []).map(|len| len.is_some())
    }

    /// Looks up many keys at once, which overlaps their memory stalls, and sets one answer for each.
    /// Values are packed into `buffer` in order, and one that does not fit is passed over.
    ///
    /// ```
    /// use pagemem::{Lookup, Options, Region};
    ///
    /// let region = Region::open(&Options::new().max_size(4 << 20))?;
    /// let colours = region.cache("colours", &Options::new())?;
    /// colours.put("sky", "blue")?;
    ///
    /// let (mut buffer, mut answers) = ([0; 64], [Lookup::Absent; 2]);
    /// colours.get_many(&[b"sea", b"sky"], &mut buffer, &mut answers)?;
    /// assert_eq!(answers, [Lookup::Absent, Lookup::Found { offset: 0, len: 4 }]);
    /// # Ok::<(), pagemem::Error>(())
    /// ```
    pub fn get_many(
        &self,
        keys: &[&[u8]],
        buffer: &mut [u8],
        answers: &mut [Lookup],
    ) -> Result<()> {
        self.with_parts(|parts| {
            if keys.len() != answers.len() {
                let (keys, answers) = (keys.len(), answers.len());
                let message = format_args!("{keys} keys need as many answers, not {answers}");
                return Err(Error::invalid_argument(message));
            }
            keys.iter().try_for_each(|key| limits::check_key(key.len()))?;
            parts.storage.read_many(keys, buffer, answers)
        })
    }

    /// Stores a value, with the cache's time to live if it has one. A put that fails changes nothing,
    /// except that after an `Io` error its outcome is unknown. Like every write, it waits for a locked
    /// key up to the region's `lock_timeout`.
    #[inline]
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.with_parts(|Parts { storage, waits, .. }| {
            limits::check_key(key.len())?;
            self.write_limit.check_value(value.len())?;
            waiting::write_key(waits, &**storage, key, |owner| storage.write(key, value, owner))
        })
    }

    /// Removes an entry, and tells whether there was one.
    #[inline]
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.with_parts(|Parts { storage, waits, .. }| {
            limits::check_key(key.len())?;
            waiting::write_key(waits, &**storage, key, |owner| storage.remove(key, owner))
        })
    }

    /// The number of entries, in constant time. An entry that has expired may count for another second.
    pub fn count(&self) -> Result<u64> {
        self.with_parts(|parts| parts.storage.count())
    }

    /// Removes every entry, or none. A read may see one partition empty before another. It waits
    /// until no key of the cache is locked.
    pub fn clear(&self) -> Result<()> {
        self.with_parts(|parts| waiting::clear(&parts.waits, &*parts.storage))
    }

    /// Opens a cursor. Any range but [`KeyRange::all`] needs a cache in [`Order::Key`].
    pub fn scan(&self, range: KeyRange<'_>) -> Result<Cursor> {
        self.with_parts(|parts| {
            parts.storage.check_open()?;
            let scan = range.resolve(self.order, |range| Arc::clone(&parts.storage).scan(range))?;
            Ok(Cursor::new(Arc::clone(&parts.engine), scan))
        })
    }

    /// Loads the cache's pages, and those of its indexes, with sequential reads. It replaces no page in
    /// memory, and ends when memory is full. Gives the number of pages that it has loaded.
    pub fn warm_up(&self) -> Result<u64> {
        self.with_parts(|parts| parts.storage.warm_up())
    }

    /// The order that the cache was created with.
    pub fn order(&self) -> Order {
        self.order
    }

    pub(crate) fn write_limit(&self) -> WriteLimit {
        self.write_limit
    }

    /// Fails if the region is closed or the cache is dropped.
    pub(crate) fn check_open(&self) -> Result<()> {
        self.with_parts(|parts| parts.storage.check_open())
    }

    /// The id under which a batch or transaction of `engine` writes to this cache.
    pub(super) fn id_in(&self, engine: &Arc<dyn Engine>) -> Result<CacheId> {
        self.with_parts(|parts| {
            parts.storage.check_open()?;
            if !Arc::ptr_eq(&parts.engine, engine) {
                return Err(Error::invalid_argument("the cache is in another region"));
            }
            Ok(parts.storage.id())
        })
    }

    #[inline(always)]
    pub(crate) fn with_parts<T>(&self, work: impl FnOnce(&Parts) -> Result<T>) -> Result<T> {
        let parts = self.parts.get()?;
        panics::contain(&parts.engine, || work(parts))
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Cache").field("order", &self.order).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ErrorKind, Options, Region};

    #[test]
    fn get_gives_a_value_of_any_length_whole() {
        let region = Region::open(&Options::new().max_size(4 << 20)).unwrap();
        let cache = region.cache("test", &Options::new()).unwrap();
        for len in [0, 1024, 1025, 1 << 20] {
            let value: Vec<u8> = (1..=251).cycle().take(len).collect();
            cache.put("key", &value).unwrap();
            assert!(cache.get("key").unwrap() == Some(value), "{len}");
        }
    }

    #[test]
    fn get_many_refuses_an_answer_array_of_another_length() {
        let region = Region::open(&Options::new().max_size(4 << 20)).unwrap();
        let cache = region.cache("test", &Options::new()).unwrap();
        let error = cache.get_many(&[b"a", b"b"], &mut [], &mut [Lookup::Absent]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidArgument);
    }
}
