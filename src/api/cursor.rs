//! Walking over a cache's entries.

use std::fmt;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use super::{limits, panics};
use crate::error::{Error, Result, copy_of};
use crate::storage::{Engine, Order, Scan, ScanRange, end_of_prefix};
use crate::sys::fork::ProcessBound;

/// The keys that a [`Cursor`] covers, and its direction.
#[derive(Clone, Copy, Debug)]
pub struct KeyRange<'a> {
    keys: Keys<'a>,
    reverse: bool,
}

#[derive(Clone, Copy, Debug)]
enum Keys<'a> {
    Between(Bound<&'a [u8]>, Bound<&'a [u8]>),
    Prefix(&'a [u8]),
    After(&'a [u8]),
}

impl<'a> KeyRange<'a> {
    /// Every key.
    pub fn all() -> Self {
        Self::between(Unbounded, Unbounded)
    }

    /// The keys between two bounds. There are none if `lower` is above `upper`.
    pub fn between(lower: Bound<&'a [u8]>, upper: Bound<&'a [u8]>) -> Self {
        Self { keys: Keys::Between(lower, upper), reverse: false }
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { keys: Keys::Prefix(prefix.as_ref()), reverse: false }
    }

    /// The keys that a scan of the whole cache gives after `key`, whether or not that has an entry.
    /// It works in hash order too, and so resumes a scan whose cursor was closed.
    pub fn after(key: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { keys: Keys::After(key.as_ref()), reverse: false }
    }

    /// Makes the cursor go from the range's highest key to its lowest.
    #[must_use]
    pub fn reverse(self) -> Self {
        Self { reverse: true, ..self }
    }

    /// Checks the range for a cache in `order`, and hands `open` its bounds.
    pub(super) fn resolve<T>(
        self,
        order: Order,
        open: impl FnOnce(ScanRange<'_>) -> Result<T>,
    ) -> Result<T> {
        let suits_any_order =
            matches!(self.keys, Keys::Between(Unbounded, Unbounded) | Keys::After(_));
        if order != Order::Key && (self.reverse || !suits_any_order) {
            return Err(Error::invalid_argument(format_args!(
                "a cursor with bounds, a prefix or in reverse needs a cache with order=key, \
                 and this one has order={order}"
            )));
        }
        let reverse = self.reverse;
        match self.keys {
            Keys::Between(lower, upper) => {
                for bound in [lower, upper] {
                    if let Included(key) | Excluded(key) = bound {
                        limits::check_key(key.len())?;
                    }
                }
                open(ScanRange { lower, upper, reverse })
            }
            Keys::After(key) => {
                limits::check_key(key.len())?;
                open(ScanRange { lower: Excluded(key), upper: Unbounded, reverse })
            }
            Keys::Prefix(prefix) => {
                limits::check_key(prefix.len())?;
                let end = end_of_prefix(copy_of(prefix)?);
                let upper = end.as_deref().map_or(Unbounded, Excluded);
                open(ScanRange { lower: Included(prefix), upper, reverse })
            }
        }
    }
}

/// A walk over a cache that blocks no writer.
///
/// It returns, exactly once, each entry that stays in the cache for the whole walk, and never one
/// key twice. Entries that come or go meanwhile may or may not appear.
///
/// ```
/// use pagemem::{KeyRange, Options, Order, Region};
///
/// let region = Region::open(&Options::new().max_size(4 << 20))?;
/// let files = region.cache("files", &Options::new().order(Order::Key))?;
/// for path in ["etc/hosts", "usr/bin", "usr/lib"] {
///     files.put(path, "")?;
/// }
///
/// let mut cursor = files.scan(KeyRange::prefix("usr/").reverse())?;
/// let mut paths = Vec::new();
/// while let Some((key, _value)) = cursor.next_entry()? {
///     paths.push(key.to_vec());
/// }
/// assert_eq!(paths, [b"usr/lib", b"usr/bin"]);
/// # Ok::<(), pagemem::Error>(())
/// ```
pub struct Cursor(ProcessBound<Parts>);

struct Parts {
    scan: Box<dyn Scan>,
    engine: Arc<dyn Engine>,
}

impl Cursor {
    pub(super) fn new(engine: Arc<dyn Engine>, scan: Box<dyn Scan>) -> Self {
        Self(ProcessBound::new(Parts { scan, engine }))
    }

    /// A cursor over names, each with a text as its value.
    pub(super) fn over_list(
        engine: &Arc<dyn Engine>,
        items: impl IntoIterator<Item = (String, String)>,
    ) -> Self {
        let list = List { items: Vec::from_iter(items), next: 0, engine: engine.clone() };
        Self::new(engine.clone(), Box::new(list))
    }

    /// The next key and value, in the cursor's own memory, or `None` at the end.
    #[inline]
    pub fn next_entry(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        let Parts { scan, engine } = self.0.get_mut()?;
        // Returned through `contain`, the entry would be copied with loads wider than the stores
        // that made it, which stalls the processor.
        let mut entry = None;
        panics::contain(engine, || scan.next().map(|next| entry = next))?;
        Ok(entry)
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Cursor").finish_non_exhaustive()
    }
}

struct List {
    items: Vec<(String, String)>,
    next: usize,
    engine: Arc<dyn Engine>,
}

impl Scan for List {
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.engine.check_open()?;
        let Some((name, text)) = self.items.get(self.next) else { return Ok(None) };
        self.next += 1;
        Ok(Some((name.as_bytes(), text.as_bytes())))
    }
}
