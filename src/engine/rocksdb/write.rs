//! Keeping writes to one key apart, and turning their plans into one batch.
//!
//! A cache's count is stored in parts, one for each stripe. A write adds to the part of a stripe that
//! it holds, so writes to other stripes need not wait for it, and can share its sync.

use std::array;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use rocksdb::WriteBatch;
use xxhash_rust::xxh3::xxh3_64;

use super::cache::Cache;
use super::layout;
use crate::engine::maps::{Edit, Plan};
use crate::error::{Error, Result};
use crate::storage::Storage;
use crate::sync::{Mutex, MutexGuard};

/// A set of stripes is the bits of a `u64`.
const STRIPES: usize = u64::BITS as usize;

pub struct Striped<T>([Mutex<T>; STRIPES]);

pub type ValueLocks = Striped<()>;

/// Locked stripes, with their numbers.
pub type Held<'a, T> = Vec<(u8, MutexGuard<'a, T>)>;

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self(array::from_fn(|_| Mutex::default()))
    }
}

impl<T> Striped<T> {
    pub fn hold<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) -> Held<'_, T> {
        let stripes = keys.into_iter().map(|key| xxh3_64(key) % STRIPES as u64);
        self.hold_set(stripes.fold(0, |set, stripe| set | 1 << stripe))
    }

    pub fn hold_all(&self) -> Held<'_, T> {
        self.hold_set(u64::MAX)
    }

    fn hold_set(&self, set: u64) -> Held<'_, T> {
        let chosen = (0..).zip(&self.0).filter(|(number, _)| set >> number & 1 == 1);
        chosen.map(|(number, stripe)| (number, stripe.lock())).collect()
    }
}

/// The sum of the parts that a cache's stripes have.
#[derive(Default)]
pub struct Count(AtomicI64);

impl Count {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed).max(0) as u64
    }

    pub fn add(&self, part: &mut i64, amount: i64) {
        *part = part.wrapping_add(amount);
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn reset(&self, all: &mut Held<'_, i64>) {
        debug_assert_eq!(all.len(), STRIPES);
        all.iter_mut().for_each(|(_, part)| **part = 0);
        self.0.store(0, Relaxed);
    }
}

impl Cache {
    pub fn load_count(&self) -> Result<()> {
        let mut all = self.stripes.hold_all();
        for (stripe, part) in self.database.list(&layout::counts_prefix(self.id()))? {
            match (&stripe[..], part.try_into()) {
                (&[stripe], Ok(part)) if usize::from(stripe) < STRIPES => {
                    self.count.add(&mut all[usize::from(stripe)].1, i64::from_le_bytes(part));
                }
                _ => return Err(Error::corrupted("a cache's count is malformed")),
            }
        }
        Ok(())
    }
}

pub fn add_edits(batch: &mut WriteBatch, plan: &Plan<'_, Cache>) {
    for Edit { map, key, value } in plan.edits() {
        let key = layout::key(plan.cache.id(), map, key);
        match value {
            Some(value) => batch.put(key, value),
            None => batch.delete(key),
        }
    }
}

/// Each plan comes with the stripes of its keys.
pub fn apply(plans: &mut [(Held<'_, i64>, Plan<'_, Cache>)]) -> Result<()> {
    let Some(Cache { database, value_locks, .. }) = plans.first().map(|(_, plan)| plan.cache)
    else {
        return Ok(());
    };
    let _values = value_locks.hold(plans.iter().flat_map(|(_, plan)| plan.claims()));
    let mut batch = WriteBatch::default();
    for (held, plan) in &*plans {
        plan.check_unique()?;
        add_edits(&mut batch, plan);
        if plan.growth != 0 {
            let (stripe, part) = &held[0];
            let key = [&layout::counts_prefix(plan.cache.id())[..], &[*stripe]].concat();
            batch.put(key, part.wrapping_add(plan.growth).to_le_bytes());
        }
    }
    if batch.is_empty() {
        return database.check_writable();
    }
    database.write(batch)?;
    plans.iter_mut().for_each(|(held, plan)| plan.cache.count.add(&mut held[0].1, plan.growth));
    Ok(())
}
