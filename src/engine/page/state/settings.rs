//! What a cache was created with.

use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result};
use crate::indexing::Table;
use crate::storage::{CacheConfig, CacheId, MAX_PARTITIONS, Order, Ttl, TtlFrom};

/// The values of `ttl_from`, in the order of their stored codes.
const TTL_FROM: [TtlFrom; 3] = [TtlFrom::Update, TtlFrom::Create, TtlFrom::Access];

/// What the catalog keeps of a cache:
/// `| id 4 | order 1 | hash bits 1 | partitions 2 | seed 8 | ttl 8 | ttl from 1 |`, and then its
/// [`Table`] if it has a schema.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub id: CacheId,
    pub config: CacheConfig,
    /// How many bits of a key's hash the tree uses: 32, or fewer to make hashes collide.
    pub hash_bits: u8,
    pub seed: u64,
}

impl Settings {
    /// The catalog is itself a cache, which lies in an index partition.
    pub const CATALOG: Self =
        Self { id: CacheId(0), config: CacheConfig::new(Order::Key, 1), hash_bits: 0, seed: 0 };

    pub fn encode(&self, table: Option<&Table>) -> Vec<u8> {
        let mut bytes = Vec::new();
        let order = u8::from(self.config.order == Order::Key);
        let mut writer = Writer::new(&mut bytes);
        writer
            .u32(self.id.0)
            .u8(order)
            .u8(self.hash_bits)
            .u16(self.config.partitions)
            .u64(self.seed);
        let ttl_from = TTL_FROM.iter().take_while(|&&from| from != self.config.ttl_from).count();
        writer.u64(self.config.ttl.ms().unwrap_or(0)).u8(ttl_from as u8);
        if let Some(table) = table {
            table.encode(&mut bytes);
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<(Self, Option<Table>)> {
        let mut reader = Reader::new(bytes);
        let (id, order, hash_bits) = (CacheId(reader.u32()?), reader.u8()?, reader.u8()?);
        let (partitions, seed) = (reader.u16()?, reader.u64()?);
        let (ttl_ms, ttl_from) = (reader.u64()?, TTL_FROM.get(usize::from(reader.u8()?)));
        let table = Some(reader.rest()).filter(|rest| !rest.is_empty()).map(Table::decode);
        let is_known = id.0 != 0
            && order <= 1
            && hash_bits <= 32
            && (1..=MAX_PARTITIONS).contains(&partitions);
        let Some(&ttl_from) = ttl_from.filter(|_| is_known) else {
            return Err(Error::corrupted("a cache has settings that no release writes"));
        };
        let order = if order == 1 { Order::Key } else { Order::Hash };
        let ttl = if ttl_ms == 0 { Ttl::NEVER } else { Ttl::from_ms(ttl_ms) };
        let config = CacheConfig { order, partitions, ttl, ttl_from };
        Ok((Self { id, config, hash_bits, seed }, table.transpose()?))
    }
}
