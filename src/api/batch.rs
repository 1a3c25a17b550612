//! Writes that happen together.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::limits::{self, WriteLimit};
use super::{Cache, panics, waiting};
use crate::error::Result;
use crate::locks::Waits;
use crate::storage::{Applied, Engine, Ttl, Write, Writes};
use crate::sys::fork::ProcessBound;

/// Writes to any caches of one region, of which all happen or none, across errors and crashes.
///
/// Its keys and values together hold up to 1 GiB or a quarter of the region's `max_size`, whichever
/// is less. Of several writes to one key, the last counts. While a batch commits, a plain read may
/// see some of its writes before others.
///
/// ```
/// use pagemem::{Options, Region};
///
/// let region = Region::open(&Options::new().max_size(4 << 20))?;
/// let waiting = region.cache("waiting", &Options::new())?;
/// let done = region.cache("done", &Options::new())?;
/// waiting.put("job 1", "resize")?;
///
/// let mut batch = region.batch()?;
/// batch.remove(&waiting, "job 1")?;
/// batch.put(&done, "job 1", "resized")?;
/// batch.commit()?;
/// assert_eq!((waiting.count()?, done.count()?), (0, 1));
/// # Ok::<(), pagemem::Error>(())
/// ```
pub struct Batch {
    engine: ProcessBound<Arc<dyn Engine>>,
    waits: Arc<Waits>,
    write_limit: WriteLimit,
    writes: Writes,
    /// The total length of the keys and values in `writes`.
    bytes: usize,
    applied: Option<Applied>,
}

impl Batch {
    pub(super) fn new(engine: Arc<dyn Engine>, waits: Arc<Waits>, write_limit: WriteLimit) -> Self {
        let engine = ProcessBound::new(engine);
        Self { engine, waits, write_limit, writes: Writes::default(), bytes: 0, applied: None }
    }

    /// Adds a put. A put that is refused leaves the batch as it was.
    pub fn put(
        &mut self,
        cache: &Cache,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.add(cache, key.as_ref(), Some(value.as_ref()), None)
    }

    /// Adds a put whose entry expires `ttl` after the commit, as in [`Cache::put_with_ttl`].
    pub fn put_with_ttl(
        &mut self,
        cache: &Cache,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.add(cache, key.as_ref(), Some(value.as_ref()), Some(ttl.into()))
    }

    /// Adds a remove. The key need not exist.
    pub fn remove(&mut self, cache: &Cache, key: impl AsRef<[u8]>) -> Result<()> {
        self.add(cache, key.as_ref(), None, None)
    }

    /// Says that the batch is entry `index` of the log of `group`, in place of any index that was named
    /// before. The commit then sets the group's [applied index](super::Region::progress), also if there
    /// are no writes. The commit is refused unless `index` is above the applied index, and the region
    /// has `wal_mode=none` or no `path`.
    pub fn set_applied(&mut self, group: u64, index: u64) -> Result<()> {
        self.engine.get()?.check_open()?;
        self.applied = Some(Applied { group, index });
        Ok(())
    }

    /// Applies the writes. Success leaves the batch empty and ready for reuse. Failure leaves it as
    /// it was, and changes no cache, except that after an `Io` error the outcome is unknown. It
    /// waits for locked keys, up to the region's `lock_timeout` in all.
    pub fn commit(&mut self) -> Result<()> {
        let engine = self.engine.get()?;
        panics::contain(engine, || {
            waiting::commit(&self.waits, &**engine, &self.writes, self.applied)
        })?;
        self.forget_writes();
        Ok(())
    }

    /// Forgets the writes that were added, and the applied index.
    pub fn clear(&mut self) -> Result<()> {
        self.engine.get()?.check_open()?;
        self.forget_writes();
        Ok(())
    }

    /// The number of writes that were added.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Tells whether no write was added.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    fn add(
        &mut self,
        cache: &Cache,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: Option<Ttl>,
    ) -> Result<()> {
        let engine = self.engine.get()?;
        engine.check_open()?;
        let write = Write { cache: cache.id_in(engine)?, key, value, ttl };
        limits::check_key(key.len())?;
        self.write_limit.check_value(value.map_or(0, <[u8]>::len))?;
        self.write_limit.check_batch(self.bytes + write.bytes())?;
        self.writes.push(write)?;
        self.bytes += write.bytes();
        Ok(())
    }

    fn forget_writes(&mut self) {
        self.writes.clear();
        self.bytes = 0;
        self.applied = None;
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Batch").field("len", &self.len()).finish_non_exhaustive()
    }
}
