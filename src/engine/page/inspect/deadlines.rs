//! Converts deadlines between the region's clock and the wall clock, for `dump` and `load`.

use crate::engine::page::read::read_stored;
use crate::engine::page::state::{CacheHandle, MAX_DRIFT_MS};
use crate::engine::page::write::{Mutation, apply_one, start_expiry_if_timed, write_key};
use crate::error::Result;
use crate::locks::Owner;
use crate::rows::{Expiry, Value};
use crate::storage::{Deadlines, Storage, Ttl, WallExpiry};

/// How far the region's clock is ahead of the wall clock. Readings differ by a millisecond or so,
/// and rounding that away makes two dumps of the same entries equal.
fn clock_lead_ms(storage: &CacheHandle) -> i64 {
    let lead_ms = storage.region.clock.lead_over_wall_ms();
    lead_ms - lead_ms % MAX_DRIFT_MS.cast_signed()
}

impl Deadlines for CacheHandle {
    fn may_exist(&self) -> bool {
        self.cache.partitions().any(|(_, _, partition)| partition.expiry_index.root().is_some())
    }

    fn expiry_of(&self, key: &[u8]) -> Result<Option<WallExpiry>> {
        let Self { region, cache } = self;
        let expiry = read_stored(region, cache, key, &mut [])?.map(|found| found.origin.expiry);
        Ok(expiry.filter(|expiry| expiry.is_timed()).map(|expiry| {
            let to_wall_ms = clock_lead_ms(self).saturating_neg();
            let deadline_ms = expiry.deadline_ms.saturating_add_signed(to_wall_ms);
            WallExpiry { deadline_ms, ttl_ms: expiry.ttl_ms }
        }))
    }

    fn write_with_expiry(
        &self,
        key: &[u8],
        bytes: &[u8],
        expiry: WallExpiry,
        owner: Owner,
    ) -> Result<bool> {
        let Self { region, cache } = self;
        let ttl = Ttl::from_ms(expiry.ttl_ms);
        let Some(ttl_ms) = ttl.ms() else {
            return self.write_with_ttl(key, bytes, ttl, owner).map(|()| true);
        };
        let now_ms = region.clock.now_ms();
        let dumped_ms = expiry.deadline_ms.saturating_add_signed(clock_lead_ms(self));
        // A TTL that began in the future would make a replay move the region's clock there.
        let deadline_ms = dumped_ms.min(Expiry::starting(now_ms, ttl_ms).deadline_ms);
        if deadline_ms <= now_ms {
            return self.remove(key, owner).map(|_| false);
        }
        let value = Value { bytes, expiry: Expiry { deadline_ms, ttl_ms } };
        start_expiry_if_timed(region, cache, Some(ttl))?;
        write_key(region, cache, key, Some(bytes), owner, |session, probe| {
            region.expirer.note_deadline(region.clock.now_ms());
            apply_one(session, cache, probe, Mutation::Put(value)).map(|()| true)
        })
    }
}
