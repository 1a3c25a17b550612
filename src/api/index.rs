//! Schemas and sorted indexes.

use std::ops::Bound::{self, Included, Unbounded};
use std::sync::Arc;

use super::{Cache, Cursor};
use crate::error::{Error, Result};
use crate::schema::{Column, IndexDefinition, Schema};
use crate::storage::IndexQuery;

const MAX_PROJECTION_LEN: usize = 1024;

/// The entries that a scan of an index covers, its direction, and the columns that it gives.
///
/// A bound is a [row](crate::RowBuilder) with fields for the first columns of the index, as many as
/// you like. Bounds go by the index's order, so in a descending column the lower one has the higher
/// value.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct IndexRange<'a>(IndexQuery<'a>);

impl<'a> IndexRange<'a> {
    /// Every entry.
    pub fn all() -> Self {
        Self::between(Unbounded, Unbounded)
    }

    /// The entries between two bounds. There are none if `lower` is above `upper`.
    pub fn between(lower: Bound<&'a [u8]>, upper: Bound<&'a [u8]>) -> Self {
        Self(IndexQuery { lower, upper, reverse: false, projection: None })
    }

    /// The entries that have these fields in the index's first columns.
    pub fn equal(fields: &'a [u8]) -> Self {
        Self::between(Included(fields), Included(fields))
    }

    /// Makes the scan go from the range's last entry to its first.
    pub fn reverse(self) -> Self {
        Self(IndexQuery { reverse: true, ..self.0 })
    }

    /// Gives a row of up to 1,024 columns for each entry, in place of its whole value. If the index has
    /// them all, the scan need not read the entries.
    pub fn project(self, columns: &'a [&'a str]) -> Self {
        Self(IndexQuery { projection: Some(columns), ..self.0 })
    }

    pub(crate) fn check_projection_len(len: usize) -> Result<()> {
        let too_long = || {
            Error::invalid_argument(format_args!(
                "a projection has {MAX_PROJECTION_LEN} columns at most"
            ))
        };
        if len <= MAX_PROJECTION_LEN { Ok(()) } else { Err(too_long()) }
    }
}

/// The calls on columns and indexes need a cache that was created with a
/// [schema](crate::Options::schema).
impl Cache {
    /// The cache's columns, those added later included, if it has a schema.
    pub fn schema(&self) -> Result<Option<Schema>> {
        self.with_parts(|parts| parts.storage.schema())
    }

    /// Adds a nullable column after the others, and rewrites no row. It does nothing if an identical
    /// column exists.
    pub fn add_column(&self, column: &Column) -> Result<()> {
        self.with_parts(|parts| parts.storage.add_column(column))
    }

    /// Builds an index of the entries, which every write then maintains. It does nothing if an
    /// identical index exists. Meanwhile reads go on, and writes to this cache wait. A failure or a
    /// crash leaves the index whole or absent.
    ///
    /// ```
    /// use pagemem::{Field, IndexRange, Options, Region, Row, RowBuilder};
    ///
    /// let region = Region::open(&Options::new().max_size(4 << 20))?;
    /// let schema = "name string, city string, age int32 null".parse()?;
    /// let people = region.cache("people", &Options::new().schema(schema))?;
    /// people.create_index("by_place", &"city, age desc".parse()?)?;
    /// for (key, name, age) in [("1", "Ada", 36), ("2", "Alan", 41)] {
    ///     people.put(key, RowBuilder::new().field(name).field("London").field(age).build())?;
    /// }
    ///
    /// let london = RowBuilder::new().field("London").build();
    /// let mut cursor = people.scan_index("by_place", IndexRange::equal(&london).project(&["name"]))?;
    /// let (key, oldest) = cursor.next_entry()?.unwrap();
    /// assert_eq!((key, Row::new(oldest).field(0)?), (&b"2"[..], Field::String("Alan")));
    /// # Ok::<(), pagemem::Error>(())
    /// ```
    pub fn create_index(&self, name: &str, definition: &IndexDefinition) -> Result<()> {
        self.with_parts(|parts| parts.storage.create_index(name, definition))
    }

    /// Removes an index, and tells whether there was one. Its cursors answer `Closed` from then on.
    pub fn drop_index(&self, name: &str) -> Result<bool> {
        self.with_parts(|parts| parts.storage.drop_index(name))
    }

    /// The indexes, sorted by their names.
    pub fn indexes(&self) -> Result<Vec<(String, IndexDefinition)>> {
        self.with_parts(|parts| parts.storage.indexes())
    }

    /// A cursor whose keys are the names of the columns, and whose values are their types.
    pub(crate) fn columns_cursor(&self) -> Result<Cursor> {
        let schema = self.schema()?;
        let columns = schema.iter().flat_map(Schema::columns);
        let items = columns.map(|column| (column.name.clone(), column.type_text()));
        self.with_parts(|parts| Ok(Cursor::over_list(&parts.engine, items)))
    }

    /// A cursor whose keys are the names of the indexes, and whose values are their definitions.
    pub(crate) fn indexes_cursor(&self) -> Result<Cursor> {
        let items = self.indexes()?.into_iter().map(|(name, it)| (name, it.to_string()));
        self.with_parts(|parts| Ok(Cursor::over_list(&parts.engine, items)))
    }

    /// Opens a cursor that gives entries in an index's order, and equal ones in that of their keys.
    ///
    /// It gives, exactly once, each entry whose indexed fields stay the same for the whole walk. An
    /// entry that changes meanwhile may come at its old position, its new position, both or neither,
    /// but always with the fields of that position.
    pub fn scan_index(&self, name: &str, range: IndexRange<'_>) -> Result<Cursor> {
        self.with_parts(|parts| {
            IndexRange::check_projection_len(range.0.projection.map_or(0, <[_]>::len))?;
            let scan = Arc::clone(&parts.storage).scan_index(name, range.0)?;
            Ok(Cursor::new(Arc::clone(&parts.engine), scan))
        })
    }
}
