//! A cache's schema and indexes, how they may change, and how they are stored.
//!
//! ```text
//! | schema | for each index: name | definition |     each as | length 2 | text |
//! ```

use std::sync::Arc;

use super::Index;
use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Quoted, Result};
use crate::schema::{Column, IndexDefinition, Schema};

const MAX_INDEXES: usize = 32;

/// A cache's schema and indexes. A change makes a new table, which shares the indexes that stay.
#[derive(Clone, Debug)]
pub struct Table {
    pub schema: Schema,
    /// Sorted by name.
    pub indexes: Vec<Arc<Index>>,
}

impl Table {
    pub fn new(schema: Schema) -> Self {
        Self { schema, indexes: Vec::new() }
    }

    /// The error for a call that needs a schema, on a cache without one.
    #[cold]
    pub fn lacking(cache: &str) -> Error {
        Error::invalid_argument(format_args!(
            "cache {} was created without a schema",
            Quoted(cache)
        ))
    }

    /// Refuses to open a cache with a schema that is no prefix of the stored schema.
    pub fn check_request(table: Option<&Self>, cache: &str, asked: Option<&Schema>) -> Result<()> {
        let Some(asked) = asked else { return Ok(()) };
        let stored = &table.ok_or_else(|| Self::lacking(cache))?.schema;
        if stored.columns().starts_with(asked.columns()) {
            return Ok(());
        }
        Err(Error::invalid_argument(format_args!(
            "cache {} has the schema \"{stored}\", and cannot be opened with \"{asked}\"; \
             add_column adds a nullable column",
            Quoted(cache)
        )))
    }

    pub fn find(&self, name: &str) -> Option<&Arc<Index>> {
        self.indexes.iter().find(|index| index.name == name)
    }

    pub fn index(&self, name: &str) -> Result<&Arc<Index>> {
        let unknown =
            || Error::invalid_argument(format_args!("there is no index {}", Quoted(name)));
        self.find(name).ok_or_else(unknown)
    }

    pub fn definitions(&self) -> Vec<(String, IndexDefinition)> {
        self.indexes.iter().map(|index| (index.name.clone(), index.definition.clone())).collect()
    }

    /// The table with one more column, or `None` if the table has that very column already.
    pub fn with_column(&self, column: &Column) -> Result<Option<Self>> {
        if self.schema.columns().contains(column) {
            return Ok(None);
        }
        let schema = Schema::new(self.schema.columns().iter().chain([column]).cloned())?;
        if !column.is_nullable {
            let reason = "must be nullable, since the rows so far lack it";
            return Err(Error::invalid_argument(format_args!("column {:?} {reason}", column.name)));
        }
        Ok(Some(Self { schema, indexes: self.indexes.clone() }))
    }

    /// An index to build and then to add. It is `None` if the table has that very index already.
    pub fn plan_index(
        &self,
        name: &str,
        definition: &IndexDefinition,
    ) -> Result<Option<Arc<Index>>> {
        let index = Index::new(name, definition, &self.schema)?;
        match self.find(name).map(|index| &index.definition) {
            Some(stored) if stored == definition => Ok(None),
            Some(stored) => Err(Error::invalid_argument(format_args!(
                "index {name:?} is \"{stored}\", and must be dropped before it can be \"{definition}\""
            ))),
            None if self.indexes.len() < MAX_INDEXES => Ok(Some(Arc::new(index))),
            None => Err(Error::invalid_argument(format_args!(
                "a cache has {MAX_INDEXES} indexes at most"
            ))),
        }
    }

    pub fn with_index(&self, index: Arc<Index>) -> Self {
        let mut table = self.clone();
        table.indexes.insert(self.indexes.partition_point(|it| it.name < index.name), index);
        table
    }

    pub fn without_index(&self, name: &str) -> Self {
        let mut table = self.clone();
        table.indexes.retain(|index| index.name != name);
        table
    }

    pub fn encode(&self, bytes: &mut Vec<u8>) {
        let indexes =
            self.indexes.iter().flat_map(|it| [it.name.clone(), it.definition.to_string()]);
        for text in [self.schema.to_string()].into_iter().chain(indexes) {
            Writer::new(bytes).u16(text.len() as u16).bytes(text.as_bytes());
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        fn text<'a>(reader: &mut Reader<'a>) -> Result<&'a str> {
            let len = reader.u16()?;
            str::from_utf8(reader.bytes(len.into())?).map_err(Error::corrupted)
        }
        let reader = &mut Reader::new(bytes);
        let mut read = || {
            let mut table = Self::new(text(reader)?.parse()?);
            while !reader.rest().is_empty() {
                let index = table.plan_index(text(reader)?, &text(reader)?.parse()?)?;
                table = table
                    .with_index(index.ok_or_else(|| Error::corrupted("an index comes twice"))?);
            }
            Ok(table)
        };
        read()
            .map_err(|cause: Error| Error::corrupted(cause.context("a stored schema is malformed")))
    }
}
