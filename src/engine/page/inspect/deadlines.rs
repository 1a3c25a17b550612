//! Deadlines on their way into a dump and out of one, between the region's clock and the wall clock.

use crate::engine::page::read::read_stored;
use crate::engine::page::state::{MAX_DRIFT_MS, PageStorage};
use crate::engine::page::write::{Change, apply_one, prepare_for, write_key};
use crate::error::Result;
use crate::locks::Owner;
use crate::rows::{Life, Value};
use crate::storage::{Deadlines, Expiry, Storage, Ttl};

/// How far the region's clock is ahead of the wall clock. Readings differ by a millisecond or so,
/// and rounding that away makes two dumps of the same entries equal.
fn clock_lead_ms(storage: &PageStorage) -> i64 {
    let lead_ms = storage.region.clock.lead_over_wall_ms();
    lead_ms - lead_ms % MAX_DRIFT_MS.cast_signed()
}

impl Deadlines for PageStorage {
    fn may_exist(&self) -> bool {
        self.cache.partitions().any(|(_, _, partition)| partition.deadlines.root().is_some())
    }

    fn expiry_of(&self, key: &[u8]) -> Result<Option<Expiry>> {
        let Self { region, cache } = self;
        let life = read_stored(region, cache, key, &mut [])?.map(|found| found.origin.life);
        Ok(life.filter(|life| life.is_timed()).map(|life| {
            let to_wall_ms = clock_lead_ms(self).saturating_neg();
            let deadline_ms = life.deadline_ms.saturating_add_signed(to_wall_ms);
            Expiry { deadline_ms, ttl_ms: life.span_ms }
        }))
    }

    fn write_with_expiry(
        &self,
        key: &[u8],
        bytes: &[u8],
        expiry: Expiry,
        owner: Owner,
    ) -> Result<bool> {
        let (Self { region, cache }, ttl) = (self, Ttl::from_ms(expiry.ttl_ms));
        let Some(ttl_ms) = ttl.ms() else {
            return self.write_with_ttl(key, bytes, ttl, owner).map(|()| true);
        };
        let now_ms = region.clock.now_ms();
        let dumped_ms = expiry.deadline_ms.saturating_add_signed(clock_lead_ms(self));
        // A TTL that began in the future would make a replay move the region's clock there.
        let deadline_ms = dumped_ms.min(Life::starting(now_ms, ttl_ms).deadline_ms);
        if deadline_ms <= now_ms {
            return self.remove(key, owner).map(|_| false);
        }
        let value = Value { bytes, life: Life { deadline_ms, span_ms: ttl_ms } };
        prepare_for(region, cache, Some(ttl))?;
        write_key(region, cache, key, Some(bytes), owner, |session, probe| {
            region.expiry.note_deadline(region.clock.now_ms());
            apply_one(session, cache, probe, Change::Put(value)).map(|()| true)
        })
    }
}
