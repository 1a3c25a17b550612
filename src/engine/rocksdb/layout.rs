//! Every map of every cache lies in RocksDB's one column family, under a prefix of its own.
//!
//! ```text
//! | cache id 4, big-endian | length of the map's name 1 | name | key |
//! ```
//!
//! Cache 0 has the region's own maps:
//!
//! ```text
//! caches    name                       | id 4 | order 1 | partitions 2 | ttl_from 1 | table |
//! counts    | cache id 4 | stripe 1 |  a signed part of the cache's count 8
//! garbage   the prefix of a map        nothing; the map is to be emptied
//! last id   nothing                    the last id that a cache was given 4
//! ```

use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result};
use crate::indexing::Table;
use crate::storage::{CacheConfig, CacheId, MAX_PARTITIONS, Order, TtlFrom};

pub const CACHES: &[u8] = b"\0\0\0\0\x06caches";
pub const COUNTS: &[u8] = b"\0\0\0\0\x06counts";
pub const GARBAGE: &[u8] = b"\0\0\0\0\x07garbage";
pub const LAST_ID: &[u8] = b"\0\0\0\0\x07last id";

const ORDERS: [Order; 2] = [Order::Hash, Order::Key];
const TTL_FROM: [TtlFrom; 3] = [TtlFrom::Create, TtlFrom::Update, TtlFrom::Access];

/// The prefix of all maps of a cache.
pub fn cache_prefix(cache: CacheId) -> [u8; 4] {
    cache.0.to_be_bytes()
}

/// With an empty key, the prefix of the map.
pub fn key(cache: CacheId, map: &str, key: &[u8]) -> Vec<u8> {
    [&cache_prefix(cache)[..], &[map.len() as u8], map.as_bytes(), key].concat()
}

pub fn decode_prefix(prefix: &[u8]) -> Result<(CacheId, &str)> {
    let mut reader = Reader::new(prefix);
    let (id, len) = (CacheId(u32::from_be_bytes(reader.array()?)), reader.u8()?);
    let map = str::from_utf8(reader.bytes(len.into())?).map_err(Error::corrupted)?;
    reader.finish().map(|()| (id, map))
}

pub fn counts_prefix(cache: CacheId) -> Vec<u8> {
    [COUNTS, &cache_prefix(cache)].concat()
}

/// The key and the value of a cache in [`CACHES`].
pub fn encode_cache(
    name: &str,
    id: CacheId,
    config: CacheConfig,
    table: Option<&Table>,
) -> (Vec<u8>, Vec<u8>) {
    let order = ORDERS.iter().take_while(|&&it| it != config.order).count();
    let ttl_from = TTL_FROM.iter().take_while(|&&it| it != config.ttl_from).count();
    let mut value = Vec::new();
    Writer::new(&mut value).u32(id.0).u8(order as u8).u16(config.partitions).u8(ttl_from as u8);
    if let Some(table) = table {
        table.encode(&mut value);
    }
    ([CACHES, name.as_bytes()].concat(), value)
}

pub fn decode_cache(value: &[u8]) -> Result<(CacheId, CacheConfig, Option<Table>)> {
    let mut reader = Reader::new(value);
    let (id, order) = (CacheId(reader.u32()?), ORDERS.get(usize::from(reader.u8()?)));
    let (partitions, ttl_from) = (reader.u16()?, TTL_FROM.get(usize::from(reader.u8()?)));
    let is_known = id.0 != 0 && (1..=MAX_PARTITIONS).contains(&partitions);
    let Some((&order, &ttl_from)) = order.zip(ttl_from).filter(|_| is_known) else {
        return Err(Error::corrupted("its settings are none that a release writes"));
    };
    let table = Some(reader.rest()).filter(|rest| !rest.is_empty()).map(Table::decode);
    Ok((id, CacheConfig { ttl_from, ..CacheConfig::new(order, partitions) }, table.transpose()?))
}
