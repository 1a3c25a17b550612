//! The keys that a transaction has locked, each with what its commit will do to it.

use std::hash::{BuildHasher, RandomState};

use crate::error::{self, Result};
use crate::storage::{CacheId, Write, Writes};

const NO_RECORD: u32 = Writes::NO_OFFSET;
/// An index up to this long is kept from one transaction to the next.
const KEPT_SLOTS: usize = 256;
/// Replaced records are not worth a compaction below this many bytes.
const LEAST_GARBAGE_BYTES: usize = 128 << 10;
/// More than any record has beside its key and value.
const RECORD_OVERHEAD_BYTES: usize = 16;

/// Each key has one record in `writes`: its last write, or an idle one if it is only locked.
#[derive(Default)]
pub struct WriteSet {
    writes: Writes,
    /// The offsets of the keys' records, as a hash table with linear probing. At most 2/3 is in use.
    slots: Vec<u32>,
    hasher: RandomState,
    keys: usize,
    /// The total length of the keys and values in the keys' records.
    bytes: usize,
}

/// What a [`WriteSet`] has for a key, until the set changes.
#[derive(Clone, Copy)]
pub struct Entry {
    slot: usize,
    offset: u32,
}

impl Entry {
    pub fn is_vacant(self) -> bool {
        self.offset == NO_RECORD
    }
}

impl WriteSet {
    pub fn writes(&self) -> &Writes {
        &self.writes
    }

    /// Every key, in no order.
    pub fn keys(&self) -> impl Iterator<Item = (CacheId, &[u8])> {
        let writes = self.offsets().map(|offset| self.writes.get(offset));
        writes.map(|write| (write.cache, write.key))
    }

    /// Finds a key, and makes room for it in the index.
    pub fn entry(&mut self, cache: CacheId, key: &[u8]) -> Result<Entry> {
        if 3 * (self.keys + 1) > 2 * self.slots.len() {
            self.grow_index()?;
        }
        let slot = self.probe(&self.slots, (cache, key), |offset| {
            let write = self.writes.get(offset);
            (write.cache, write.key) == (cache, key)
        });
        Ok(Entry { slot, offset: self.slots[slot] })
    }

    /// The write that is noted for a key.
    pub fn write(&self, entry: Entry) -> Option<Write<'_>> {
        let is_written = !entry.is_vacant() && !self.writes.is_idle(entry.offset);
        is_written.then(|| self.writes.get(entry.offset))
    }

    /// The length of all keys and values, without those of `entry`.
    pub fn bytes_beside(&self, entry: Entry) -> usize {
        self.bytes - if entry.is_vacant() { 0 } else { self.writes.get(entry.offset).bytes() }
    }

    /// Adds a key without a write. Its entry is vacant. A failure changes nothing.
    pub fn add_key(&mut self, entry: Entry, cache: CacheId, key: &[u8]) -> Result<()> {
        debug_assert!(entry.is_vacant());
        self.slots[entry.slot] = self.writes.push_key(cache, key)?;
        self.keys += 1;
        self.bytes += key.len();
        Ok(())
    }

    /// Notes a write in place of whatever its key had. A failure changes nothing.
    pub fn set(&mut self, entry: Entry, write: Write<'_>) -> Result<()> {
        let bytes = self.bytes_beside(entry) + write.bytes();
        self.slots[entry.slot] = match entry.is_vacant() {
            true => self.writes.push(write)?,
            false => self.writes.replace(entry.offset, write)?,
        };
        self.keys += usize::from(entry.is_vacant());
        self.bytes = bytes;
        let live_bytes = self.bytes + self.keys * RECORD_OVERHEAD_BYTES;
        if self.writes.chunk_bytes() > 2 * live_bytes + LEAST_GARBAGE_BYTES {
            // Without memory for it, the next write tries again.
            _ = self.compact();
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.writes.clear();
        if self.slots.len() > KEPT_SLOTS {
            self.slots = Vec::new();
        }
        self.slots.fill(NO_RECORD);
        (self.keys, self.bytes) = (0, 0);
    }

    fn offsets(&self) -> impl Iterator<Item = u32> {
        self.slots.iter().copied().filter(|&offset| offset != NO_RECORD)
    }

    /// The first slot for a key that is vacant, or has an offset that `matches`.
    fn probe(&self, slots: &[u32], key: (CacheId, &[u8]), matches: impl Fn(u32) -> bool) -> usize {
        let mut slot =
            ((u128::from(self.hasher.hash_one(key)) * slots.len() as u128) >> 64) as usize;
        while slots[slot] != NO_RECORD && !matches(slots[slot]) {
            slot = if slot + 1 == slots.len() { 0 } else { slot + 1 };
        }
        slot
    }

    fn grow_index(&mut self) -> Result<()> {
        // A large index grows by less, so that less of it is unused.
        let old_len = self.slots.len();
        let len = if old_len < KEPT_SLOTS { (4 * old_len).max(16) } else { old_len + old_len / 2 };
        let mut slots = error::with_capacity(len)?;
        slots.resize(len, NO_RECORD);
        for offset in self.offsets() {
            let Write { cache, key, .. } = self.writes.get(offset);
            let slot = self.probe(&slots, (cache, key), |_| false);
            slots[slot] = offset;
        }
        self.slots = slots;
        Ok(())
    }

    /// Copies the records that have not been replaced.
    #[cold]
    fn compact(&mut self) -> Result<()> {
        let mut writes = Writes::default();
        let slots = error::collect(self.slots.iter().map(|&offset| match offset {
            NO_RECORD => Ok(NO_RECORD),
            _ if self.writes.is_idle(offset) => {
                let Write { cache, key, .. } = self.writes.get(offset);
                writes.push_key(cache, key)
            }
            _ => writes.push(self.writes.get(offset)),
        }))?;
        (self.writes, self.slots) = (writes, slots);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;

    use super::*;

    #[test]
    fn each_key_keeps_its_last_write_and_replaced_ones_give_their_memory_back() {
        let (mut set, mut rng) = (WriteSet::default(), Rng::with_seed(1));
        let mut model = BTreeMap::<(CacheId, Vec<u8>), Option<Option<Vec<u8>>>>::new();
        for _ in 0..30_000 {
            let (cache, key) = (CacheId(rng.u32(..3)), rng.u32(..200).to_string().into_bytes());
            let entry = set.entry(cache, &key).unwrap();
            let expected = model.get(&(cache, key.clone()));
            assert_eq!(entry.is_vacant(), expected.is_none());
            let found = set.write(entry).map(|write| write.value.map(<[u8]>::to_vec));
            assert_eq!(found, expected.cloned().flatten());
            // The keys of cache 0 are only ever locked.
            if cache.0 > 0 && rng.u8(..4) > 0 {
                let value = rng.bool().then(|| vec![rng.u8(..); rng.usize(..400)]);
                set.set(entry, Write { cache, key: &key, value: value.as_deref(), ttl: None })
                    .unwrap();
                model.insert((cache, key), Some(value));
            } else if entry.is_vacant() {
                set.add_key(entry, cache, &key).unwrap();
                model.insert((cache, key), None);
            }
            assert!(set.writes.chunk_bytes() < 400_000);
        }
        assert_eq!(set.keys().count(), model.len());
        assert_eq!(set.writes().len(), model.values().flatten().count());
        let values = model.values().flatten().flatten().map(Vec::len);
        assert_eq!(set.bytes, model.keys().map(|(_, key)| key.len()).chain(values).sum::<usize>());
    }
}
