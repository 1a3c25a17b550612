//! All that a region on the heap holds, and how much of `max_size` that takes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Region;
use super::cache::Cache;
use crate::engine::maps::{self, Edit, Plan};
use crate::error::{Error, ErrorKind, Result, copy_of};
use crate::indexing::Table;
use crate::storage::{CacheId, CacheRequest};
use crate::sys::memory::trim_heap;

/// About what an entry takes beside its bytes: its slot in a node, and two allocations.
const ENTRY_OVERHEAD: usize = 96;
/// The heap is trimmed when the entries have shrunk by a quarter, and by this much.
const MIN_TRIM_BYTES: u64 = 4 << 20;

pub type Map = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Default)]
pub struct State {
    ids: BTreeMap<String, CacheId>,
    contents: BTreeMap<CacheId, Contents>,
    last_id: u32,
    /// The sum of the sizes of all entries and index entries.
    size: u64,
    /// The largest `size` since the heap was last trimmed.
    peak_size: u64,
    max_size: u64,
}

pub struct Contents {
    cache: Arc<Cache>,
    pub table: Option<Arc<Table>>,
    /// The maps by name. A map that is missing is empty.
    pub maps: BTreeMap<String, Map>,
}

fn size_of(key: &[u8], value: Option<&[u8]>) -> u64 {
    value.map_or(0, |value| (ENTRY_OVERHEAD + key.len() + value.len()) as u64)
}

impl Contents {
    pub fn get(&self, map: &str, key: &[u8]) -> Option<&[u8]> {
        self.maps.get(map)?.get(key).map(Vec::as_slice)
    }
}

impl State {
    pub fn new(max_size: u64) -> Self {
        Self { max_size, ..Self::default() }
    }

    /// Sorted by name.
    pub fn caches(&self) -> impl Iterator<Item = &Arc<Cache>> {
        self.ids.values().map(|id| &self.contents[id].cache)
    }

    pub fn find(&self, name: &str) -> Option<Arc<Cache>> {
        self.ids.get(name).map(|id| self.contents[id].cache.clone())
    }

    pub fn by_id(&self, id: CacheId) -> Result<Arc<Cache>> {
        self.contents.get(&id).map(|it| it.cache.clone()).ok_or_else(maps::dropped_from_batch)
    }

    pub fn of(&self, cache: &Cache) -> Result<&Contents> {
        self.contents.get(&cache.id).ok_or_else(|| maps::dropped(&cache.name))
    }

    pub fn of_mut(&mut self, cache: &Cache) -> Result<&mut Contents> {
        self.contents.get_mut(&cache.id).ok_or_else(|| maps::dropped(&cache.name))
    }

    pub fn create(
        &mut self,
        region: &Arc<Region>,
        name: &str,
        request: &CacheRequest,
    ) -> Result<Arc<Cache>> {
        let (id, config, table) = maps::new_cache(self.last_id, request)?;
        let cache = Arc::new(Cache::new(region.clone(), id, name, config));
        self.last_id = id.0;
        self.ids.insert(name.to_owned(), id);
        self.contents.insert(id, Contents { cache: cache.clone(), table, maps: BTreeMap::new() });
        Ok(cache)
    }

    pub fn remove(&mut self, name: &str) -> bool {
        let Some(id) = self.ids.remove(name) else { return false };
        self.discard(id, |_| true);
        self.contents.remove(&id);
        true
    }

    /// Empties those maps of a cache whose names are chosen.
    pub fn discard(&mut self, id: CacheId, is_chosen: impl Fn(&str) -> bool) {
        let Some(Contents { maps, .. }) = self.contents.get_mut(&id) else { return };
        let entries = maps.iter().filter(|(name, _)| is_chosen(name)).flat_map(|(_, map)| map);
        self.size -= entries.map(|(key, value)| size_of(key, Some(value))).sum::<u64>();
        maps.retain(|name, _| !is_chosen(name));
        self.trim_if_shrunk();
    }

    fn trim_if_shrunk(&mut self) {
        self.peak_size = self.peak_size.max(self.size);
        if self.peak_size - self.size >= MIN_TRIM_BYTES.max(self.peak_size / 4) {
            trim_heap();
            self.peak_size = self.size;
        }
    }

    /// Makes every edit, or none.
    pub fn apply(&mut self, plans: &[Plan<'_, Cache>]) -> Result<()> {
        let mut size = self.size;
        let mut copies = Vec::new();
        for plan in plans {
            let contents = self.of(plan.cache)?;
            for Edit { map, key, value } in plan.edits() {
                size = size + size_of(key, value) - size_of(key, contents.get(map, key));
                copies.push((plan.cache, map, copy_of(key)?, value.map(copy_of).transpose()?));
            }
        }
        if size > self.max_size {
            let full = format_args!("the region is full: max_size is {} bytes", self.max_size);
            return Err(Error::new(ErrorKind::RegionFull, full));
        }
        self.size = size;
        for (cache, map, key, value) in copies {
            let map = self.of_mut(cache)?.maps.entry(map.to_owned()).or_default();
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        self.trim_if_shrunk();
        Ok(())
    }
}
