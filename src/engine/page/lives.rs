//! The life that a put gives an entry, and the calls that change a life alone.

use std::sync::Arc;

use super::cache::{Cache, with_layout};
use super::record::Retime;
use super::region::Region;
use super::replica::Update;
use super::write::{Session, Source};
use crate::error::Result;
use crate::locks::Owner;
use crate::rows::{Life, Value};
use crate::storage::{CacheConfig, Ttl, TtlFrom, TtlRule};
use crate::tree::{Layout, Probe};

/// A get renews a life only if that gains more than this part of it. So an entry's gets are logged
/// at most this often in one time to live.
const RENEWALS_PER_SPAN: u64 = 32;

impl Region {
    fn life_from_now(&self, ttl: Ttl) -> Life {
        ttl.ms().map_or(Life::ENDLESS, |span_ms| {
            let now_ms = self.clock.now_ms();
            self.expiry.note_deadline(now_ms);
            Life::starting(now_ms, span_ms)
        })
    }

    /// The caller holds the key's lock, and has let an expired entry go.
    pub fn present_life(&self, cache: &Cache, key: &[u8]) -> Result<Option<Life>> {
        Ok(self.read_stored(cache, key, &mut [])?.map(|found| found.origin.life))
    }

    /// What a write stores, with the deadline that `rule` gives. The caller holds the key's lock.
    pub fn value_for<'v>(
        &self,
        cache: &Cache,
        key: &[u8],
        bytes: &'v [u8],
        rule: TtlRule,
    ) -> Result<Value<'v>> {
        let CacheConfig { ttl: cache_ttl, ttl_from, .. } = cache.settings.config;
        let old = match rule {
            TtlRule::Named(_) => None,
            TtlRule::OfCache if ttl_from != TtlFrom::Create => None,
            TtlRule::OfCache | TtlRule::OfEntry => self.present_life(cache, key)?,
        };
        let renews = match ttl_from {
            TtlFrom::Create => false,
            TtlFrom::Update => cache_ttl != Ttl::NEVER,
            TtlFrom::Access => true,
        };
        let life = match old {
            Some(old) if renews && old.is_timed() => self.life_from_now(Ttl::from_ms(old.span_ms)),
            Some(old) => old,
            None => self.life_from_now(rule.named().unwrap_or(cache_ttl)),
        };
        Ok(Value { bytes, life })
    }

    /// Comes before a put that names `ttl`, outside the gate.
    pub fn prepare_for(self: &Arc<Self>, cache: &Cache, ttl: Option<Ttl>) -> Result<()> {
        match ttl.unwrap_or(cache.settings.config.ttl) {
            Ttl::NEVER => Ok(()),
            _ => self.start_expiry(),
        }
    }

    /// A put whose entry may get a deadline.
    pub fn write_timed(
        self: &Arc<Self>,
        cache: &Cache,
        key: &[u8],
        bytes: &[u8],
        ttl: Option<Ttl>,
        owner: Owner,
    ) -> Result<()> {
        self.prepare_for(cache, ttl)?;
        self.with_claimed_key(cache, key, bytes.len(), owner, |session, probe| {
            session.write(cache, probe, Some(self.value_for(cache, key, bytes, ttl.into())?))
        })
    }

    pub fn ttl(&self, cache: &Cache, key: &[u8]) -> Result<Option<Ttl>> {
        let left = |life: Life| match life.is_timed() {
            true => Ttl::from_ms(life.deadline_ms.saturating_sub(self.clock.now_ms())),
            false => Ttl::NEVER,
        };
        let found = cache.read_owning(cache.place_of(key), || self.peek(cache, key, &mut []))?;
        Ok(found.map(|found| left(found.origin.life)))
    }

    pub fn set_ttl(
        self: &Arc<Self>,
        cache: &Cache,
        key: &[u8],
        ttl: Ttl,
        owner: Owner,
    ) -> Result<bool> {
        self.prepare_for(cache, Some(ttl))?;
        let is_timed = ttl != Ttl::NEVER;
        // A row that gains or loses its timing is written anew.
        let rewritten =
            self.peek(cache, key, &mut [])?.filter(|it| it.origin.life.is_timed() != is_timed);
        self.with_claimed_key(
            cache,
            key,
            rewritten.map_or(0, |it| it.len),
            owner,
            |session, probe| {
                cache.check_owning(cache.place_of(key))?;
                let Some(old) = self.present_life(cache, key)? else { return Ok(false) };
                let life = self.life_from_now(ttl);
                if old.is_timed() != is_timed {
                    let bytes = self.copy_stored(cache, key)?.unwrap_or_default();
                    session.write(cache, probe, Some(Value { bytes: &bytes, life }))?;
                } else if is_timed {
                    session.retime(cache, probe, life)?;
                }
                Ok(true)
            },
        )
    }

    /// Follows a get that found `life` at `now_ms`. It does not wait for users' locks, and the get
    /// succeeds even if this cannot be written.
    pub fn renew(&self, cache: &Cache, key: &[u8], life: Life, now_ms: u64) {
        let is_worthwhile = |life: Life, now_ms: u64| {
            now_ms.saturating_sub(life.start_ms()) > life.span_ms / RENEWALS_PER_SPAN
        };
        if cache.settings.config.ttl_from != TtlFrom::Access || !is_worthwhile(life, now_ms) {
            return;
        }
        // Each get would wait for another checkpoint to fail.
        if self.checkpointer.as_ref().is_some_and(|it| it.is_failing()) || self.is_read_only() {
            return;
        }
        let renewal = self.with_key(cache, key, 0, |session, probe, lock| {
            let _key = self.lock_key(lock)?;
            session.let_go_if_expired(cache, probe)?;
            let life = self.present_life(cache, key)?;
            life.filter(|&life| life.is_timed() && is_worthwhile(life, now_ms)).map_or(
                Ok(()),
                |life| {
                    session.local().retime(
                        cache,
                        probe,
                        self.life_from_now(Ttl::from_ms(life.span_ms)),
                    )
                },
            )
        });
        renewal.unwrap_or_else(|cause| log::debug!("a get could not renew its entry: {cause}"));
    }
}

impl Session<'_> {
    /// Gives a timed entry another timed life, and logs that unless the log has it. The caller has
    /// the key to itself.
    pub fn retime(&self, cache: &Cache, probe: Probe<'_>, life: Life) -> Result<()> {
        with_layout!(cache, L => self.retime_in::<L>(cache, probe, life))
            .map_err(|error| cache.blame(&error))
    }

    fn retime_in<L: Layout>(&self, cache: &Cache, probe: Probe<'_>, life: Life) -> Result<()> {
        let (key, place) = (probe.key, cache.place_of(probe.key));
        let Some(tree) = self.tree::<L>(cache, place, false)? else { return Ok(()) };
        self.prepare_change(cache, cache.partition(place), probe)?;
        self.make_room_for(0)?;
        let log = || self.log_retime(cache, key, life);
        tree.retime(&tree.find(probe)?, life, log).map_err(|cause| self.unfinished(cause))?;
        self.count_unlogged(cache.partition(place), 1, || Update::of_retime(key, life));
        Ok(())
    }

    /// Logs and counts another copy's new life for an entry that is gone here.
    pub fn retime_absent(&self, cache: &Cache, key: &[u8], life: Life) -> Result<()> {
        let partition = cache.partition(cache.place_of(key));
        self.log_retime(cache, key, life)?;
        self.count_unlogged(partition, 1, || Update::of_retime(key, life));
        partition.touch();
        Ok(())
    }

    fn log_retime(&self, cache: &Cache, key: &[u8], life: Life) -> Result<()> {
        let partition = cache.partition(cache.place_of(key));
        let retime =
            Retime { cache: cache.id(), key, life, is_local: self.source == Source::Upkeep };
        retime.encode(|parts| self.log_update(partition, parts, || Update::of_retime(key, life)))
    }
}
