//! One index: what its entries are, and which of them lie within some bounds.
//!
//! An index entry's key is the indexed fields, and then the entry's key. Its value is empty if that
//! tells all that a scan needs. It is [`ASK_THE_ROW`] if the entry has a deadline, or a double that
//! the key does not give back as it is.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::cursor::IndexCursor;
use super::key::Part;
use crate::error::{self, Error, ErrorKind, Quoted, Result};
use crate::schema::{IndexDefinition, RawField, RawFields, Schema};
use crate::storage::{
    IndexEntry, IndexQuery, IndexSource, IndexUpdate, MAX_KEY_LEN, Scan, ScanRange, SortedIndex,
    Version, end_of_prefix,
};

const MAX_NAME_LEN: usize = 255;
const ASK_THE_ROW: &[u8] = &[1];

#[derive(Debug)]
pub struct Index {
    pub name: String,
    pub definition: IndexDefinition,
    pub(super) parts: Vec<Part>,
    is_dropped: AtomicBool,
}

impl Index {
    pub fn new(name: &str, definition: &IndexDefinition, schema: &Schema) -> Result<Self> {
        if !(1..=MAX_NAME_LEN).contains(&name.len()) {
            let rule = format_args!("that takes 1 to {MAX_NAME_LEN} bytes");
            return Err(Error::invalid_argument(format_args!(
                "{} cannot name an index: {rule}",
                Quoted(name)
            )));
        }
        let most = IndexDefinition::MAX_COLUMNS;
        if !(1..=most).contains(&definition.columns().len()) {
            return Err(Error::invalid_argument(format_args!("an index has 1 to {most} columns")));
        }
        let mut parts: Vec<Part> = Vec::new();
        for column in definition.columns() {
            let position = schema.position(&column.name)?;
            let is_descending = column.is_descending;
            if parts.iter().any(|part| part.position == position) {
                let twice = format_args!("an index cannot have column {:?} twice", column.name);
                return Err(Error::invalid_argument(twice));
            }
            parts.push(Part {
                column: schema.columns()[position].clone(),
                position,
                is_descending,
            });
        }
        let (name, definition) = (name.to_owned(), definition.clone());
        Ok(Self { name, definition, parts, is_dropped: AtomicBool::new(false) })
    }

    /// Ends the index's scans. It must be called before any index entry is removed.
    pub fn mark_dropped(&self) {
        self.is_dropped.store(true, SeqCst);
    }

    #[inline]
    pub(super) fn check_not_dropped(&self) -> Result<()> {
        match self.is_dropped.load(SeqCst) {
            false => Ok(()),
            true => Err(Error::new(
                ErrorKind::Closed,
                format_args!("index {:?} was dropped", self.name),
            )),
        }
    }

    /// Appends the indexed fields of a row that fits the schema. Tells whether they are exact, and
    /// whether any is null.
    #[inline]
    pub(super) fn encode(&self, row: &[u8], key: &mut Vec<u8>) -> Result<(bool, bool)> {
        let (mut is_exact, mut has_null) = (true, false);
        for part in &self.parts {
            let field = RawFields::new(row).at(part.position)?;
            self.check_len(field.bytes.len())?;
            is_exact &= part.encode(field, key)?;
            has_null |= field.kind.is_none();
        }
        Ok((is_exact, has_null))
    }

    #[inline]
    fn check_len(&self, len: usize) -> Result<()> {
        if len <= MAX_KEY_LEN {
            return Ok(());
        }
        Err(Error::invalid_argument(format_args!(
            "in index {:?}, the fields and the key take more than the limit of {MAX_KEY_LEN} bytes",
            self.name
        )))
    }

    /// The index entry of an entry.
    pub fn entry_of(&self, key: &[u8], version: Version<'_>) -> Result<IndexEntry> {
        let mut bytes = error::with_capacity(key.len() + 48)?;
        self.append_entry(key, version, &mut bytes).map(|entry| entry.with_key(bytes))
    }

    /// Appends the key of an entry's index entry to `keys`.
    #[inline]
    fn append_entry(
        &self,
        key: &[u8],
        version: Version<'_>,
        keys: &mut Vec<u8>,
    ) -> Result<IndexEntry<Range<usize>>> {
        let start = keys.len();
        let (is_exact, has_null) = self.encode(version.row, keys)?;
        let fields_len = keys.len() - start;
        self.check_len(fields_len + key.len())?;
        error::append(keys, key)?;
        let unique_len = (self.definition.is_unique() && !has_null).then_some(fields_len);
        let value = if is_exact && !version.is_timed { &[] } else { ASK_THE_ROW };
        Ok(IndexEntry { key: start..keys.len(), value, unique_len })
    }

    /// Like [`SortedIndex::update`], but it appends the keys to `keys`.
    pub fn append_update(
        &self,
        key: &[u8],
        old: Option<Version<'_>>,
        new: Option<Version<'_>>,
        keys: &mut Vec<u8>,
    ) -> Result<IndexUpdate<Range<usize>>> {
        let old = old.map(|old| self.append_entry(key, old, keys)).transpose()?;
        let new = new.map(|new| self.append_entry(key, new, keys)).transpose()?;
        Ok(match (old, new) {
            (Some(old), Some(new)) if keys[old.key.clone()] == keys[new.key.clone()] => {
                let is_changed = old.value != new.value;
                keys.truncate(if is_changed { old.key.end } else { old.key.start });
                let put = IndexEntry { key: old.key, value: new.value, unique_len: None };
                IndexUpdate { remove: None, put: is_changed.then_some(put) }
            }
            (old, put) => IndexUpdate { remove: old.map(|old| old.key), put },
        })
    }

    /// What the keys of the index entries with these first fields begin with.
    fn prefix(&self, row: &[u8]) -> Result<Vec<u8>> {
        let mut fields = RawFields::new(row);
        let mut parts = self.parts.iter();
        let mut prefix = Vec::new();
        while !fields.is_at_end() {
            let too_many =
                || Error::invalid_argument("it has more fields than the index has columns");
            let (part, field): (_, RawField<'_>) =
                (parts.next().ok_or_else(too_many)?, fields.take()?);
            part.column.check(field)?;
            self.check_len(field.bytes.len())?;
            part.encode(field, &mut prefix)?;
        }
        self.check_len(prefix.len()).map(|()| prefix)
    }

    /// The key that sorts before all keys that begin with a bound's fields, or after them all. It is
    /// `None` after the highest prefix.
    fn boundary(&self, row: &[u8], is_after: bool) -> Result<Option<Vec<u8>>> {
        let explain =
            |cause: Error| cause.context(format_args!("a bound for index {:?}", self.name));
        let prefix = self.prefix(row).map_err(explain)?;
        Ok(if is_after { end_of_prefix(prefix) } else { Some(prefix) })
    }
}

impl SortedIndex for Index {
    fn update(
        &self,
        key: &[u8],
        old: Option<Version<'_>>,
        new: Option<Version<'_>>,
    ) -> Result<IndexUpdate> {
        let mut keys = error::with_capacity(2 * (key.len() + 48))?;
        let IndexUpdate { remove, put } = self.append_update(key, old, new, &mut keys)?;
        let copy = |key: &Range<usize>| error::copy_of(&keys[key.clone()]);
        Ok(IndexUpdate {
            remove: remove.as_ref().map(copy).transpose()?,
            put: put.map(|put| copy(&put.key).map(|key| put.with_key(key))).transpose()?,
        })
    }

    fn scan(
        self: Arc<Self>,
        source: IndexSource<'_>,
        query: IndexQuery<'_>,
    ) -> Result<Box<dyn Scan>> {
        let start = match query.lower {
            Unbounded => Some(Vec::new()),
            Included(row) => self.boundary(row, false)?,
            Excluded(row) => self.boundary(row, true)?,
        };
        let end = match query.upper {
            Unbounded => None,
            Included(row) => self.boundary(row, true)?,
            Excluded(row) => self.boundary(row, false)?,
        };
        let (lower, upper): (Bound<&[u8]>, Bound<&[u8]>) = match &start {
            Some(start) => (Included(start), end.as_deref().map_or(Unbounded, Excluded)),
            None => (Included(&[]), Excluded(&[])),
        };
        let position = |name: &&str| source.schema.position(name);
        let projection = query.projection.map(|names| error::collect(names.iter().map(position)));
        let projection = projection.transpose()?;
        let entries = (source.open)(ScanRange { lower, upper, reverse: query.reverse })?;
        Ok(error::boxed(IndexCursor::new(self, entries, source.storage, projection)?)?)
    }
}
