//! Deadlines on their way into a dump and out of one, between the region's clock and the wall clock.

use crate::engine::page::clock::MAX_DRIFT_MS;
use crate::engine::page::storage::PageStorage;
use crate::error::Result;
use crate::locks::Owner;
use crate::rows::{Life, Value};
use crate::storage::{Deadlines, Expiry, Storage, Ttl};

impl PageStorage {
    /// How far the region's clock is ahead of the wall clock. Readings differ by a millisecond or so,
    /// and rounding that away makes two dumps of the same entries equal.
    fn clock_lead_ms(&self) -> i64 {
        let lead_ms = self.region.clock.lead_over_wall_ms();
        lead_ms - lead_ms % MAX_DRIFT_MS.cast_signed()
    }
}

impl Deadlines for PageStorage {
    fn may_exist(&self) -> bool {
        self.cache.partitions().any(|(_, _, partition)| partition.deadlines.root().is_some())
    }

    fn expiry_of(&self, key: &[u8]) -> Result<Option<Expiry>> {
        let Self { region, cache } = self;
        let life = region.read_stored(cache, key, &mut [])?.map(|found| found.origin.life);
        Ok(life.filter(|life| life.is_timed()).map(|life| {
            let to_wall_ms = self.clock_lead_ms().saturating_neg();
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
        let dumped_ms = expiry.deadline_ms.saturating_add_signed(self.clock_lead_ms());
        // A TTL that began in the future would make a replay move the region's clock there.
        let deadline_ms = dumped_ms.min(Life::starting(now_ms, ttl_ms).deadline_ms);
        if deadline_ms <= now_ms {
            return self.remove(key, owner).map(|_| false);
        }
        let value = Value { bytes, life: Life { deadline_ms, span_ms: ttl_ms } };
        region.prepare_for(cache, Some(ttl))?;
        self.writing(key, Some(bytes), || {
            region.with_claimed_key(cache, key, bytes.len(), owner, |session, probe| {
                region.expiry.note_deadline(region.clock.now_ms());
                session.write(cache, probe, Some(value)).map(|()| true)
            })
        })
    }
}
