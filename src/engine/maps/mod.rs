//! What the engines share that keep a cache as plain sorted maps: one of its entries, and one for
//! each index. Such an engine copies ranges out of its maps, and applies a [`Plan`] to them.

mod plan;
mod verify;
mod walk;

use std::sync::Arc;

pub use plan::{Edit, Plan, build_index, by_cache, last_of_each_key};
pub use verify::verify;
pub use walk::{Chunk, Span, Walk};

use crate::error::{Error, ErrorKind, Result, quoted};
use crate::indexing::Table;
use crate::storage::{
    CacheConfig, CacheId, CacheRequest, IndexQuery, IndexScan, IndexSource, Scan, ScanRange,
    SortedIndex, Storage,
};

/// The name of the map of entries. An index's map has the index's name, which is never empty.
pub const ENTRIES: &str = "";

pub trait Maps: Storage {
    fn name(&self) -> &str;

    /// The cache's schema and indexes, or `None` if it has no schema.
    fn table(&self) -> Result<Option<Arc<Table>>>;

    /// Pushes what a map has within `span`, in the span's direction, until the chunk is full. A map
    /// that does not exist is empty.
    fn copy(&self, map: &str, span: &Span, chunk: &mut Chunk) -> Result<()>;

    fn needed_table(&self) -> Result<Arc<Table>> {
        self.table()?.ok_or_else(|| Table::lacking(self.name()))
    }

    /// Refuses to open this cache with settings that contradict its own.
    fn check_request(&self, request: &CacheRequest) -> Result<()> {
        request.check_against(self.name(), self.config())?;
        Table::check_request(self.table()?.as_deref(), self.name(), request.schema.as_ref())
    }
}

/// The id, the settings and the table of a new cache.
pub fn new_cache(
    last_id: u32,
    request: &CacheRequest,
) -> Result<(CacheId, CacheConfig, Option<Arc<Table>>)> {
    let config = request.or_defaults();
    config.ttl.check_is_never()?;
    let used_up = || Error::invalid_argument("a region can create caches 2^32 times at most");
    let id = CacheId(last_id.checked_add(1).ok_or_else(used_up)?);
    Ok((id, config, request.schema.clone().map(|schema| Arc::new(Table::new(schema)))))
}

pub fn scan_index<M: Maps + 'static>(
    cache: Arc<M>,
    name: &str,
    query: IndexQuery<'_>,
) -> Result<Box<dyn Scan>> {
    let table = cache.needed_table()?;
    let open = |range: ScanRange<'_>| -> Result<Box<dyn IndexScan>> {
        Ok(Box::new(Walk::new(cache.clone(), name, range)))
    };
    let source = IndexSource { schema: &table.schema, storage: cache.clone(), open: &open };
    table.index(name)?.clone().scan(source, query)
}

#[cold]
pub fn dropped(cache: &str) -> Error {
    Error::new(ErrorKind::Closed, format_args!("cache {} was dropped", quoted(cache)))
}

#[cold]
pub fn dropped_from_batch() -> Error {
    Error::new(ErrorKind::Closed, "a cache of the batch was dropped")
}
