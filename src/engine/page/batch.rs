//! Writes that happen together or not at all.
//!
//! A persistent region logs the batch and rolls it forward, so it may touch more pages than memory
//! holds. An in-memory region can run out of pages, and no reader may see a write that is then
//! undone. So it first takes all the room that the batch needs, where no reader looks.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cache::{Cache, with_layout};
use super::record;
use super::region::Region;
use super::write::Session;
use crate::error::{Error, ErrorKind, Result, reserve};
use crate::locks::Owner;
use crate::rows::{Guard, Value};
use crate::storage::{CacheId, Ttl, Write};
use crate::tree::{Layout, Plan, Probe};

/// About how many pages a small write dirties.
const PAGES_PER_WRITE: usize = 2;
/// About what an entry takes beside its key and value, and what a deadline adds.
const ENTRY_OVERHEAD_BYTES: usize = 20;
const DEADLINE_BYTES: usize = 32;
/// A root and a data page.
const PAGES_PER_PARTITION: usize = 2;

/// A write, with where it goes.
#[derive(Clone, Copy)]
struct Step<'a> {
    cache: &'a Cache,
    place: usize,
    probe: Probe<'a>,
    /// Its life is settled once the key is locked.
    value: Option<Value<'a>>,
    ttl: Option<Ttl>,
}

impl<'a> Step<'a> {
    /// Steps in this order go through each tree once.
    fn rank(&self) -> (CacheId, usize, Probe<'a>) {
        (self.cache.id(), self.place, self.probe)
    }

    fn room(&self) -> usize {
        let is_timed = self.ttl.unwrap_or(self.cache.settings.config.ttl) != Ttl::NEVER;
        let overhead = ENTRY_OVERHEAD_BYTES + usize::from(is_timed) * DEADLINE_BYTES;
        self.value.map_or(0, |value| self.probe.key.len() + value.bytes.len() + overhead)
    }

    fn as_write(&self) -> record::Write<'a> {
        record::Write { cache: self.cache.id(), key: self.probe.key, value: self.value }
    }
}

impl Region {
    pub fn commit(self: &Arc<Self>, writes: &[Write<'_>], owner: Owner) -> Result<()> {
        let mut caches: FxHashMap<CacheId, Arc<Cache>> = FxHashMap::default();
        for write in writes {
            if let std::collections::hash_map::Entry::Vacant(vacant) = caches.entry(write.cache) {
                vacant.insert(self.cache_by_id(write.cache)?);
            }
        }
        let (mut steps, mut locks, mut bytes) = (Vec::new(), BTreeSet::new(), 0);
        reserve(&mut steps, writes.len())?;
        for &Write { cache, key, value, ttl } in writes.iter().rev() {
            let cache = &*caches[&cache];
            value.map_or(Ok(()), |_| self.prepare_for(cache, ttl))?;
            let hash = cache.hash(key);
            locks.insert(self.key_locks.number_of(hash));
            bytes += key.len() + value.map_or(0, <[u8]>::len);
            let (probe, value) = (cache.probe_with(key, hash), value.map(Value::endless));
            steps
                .push((Step { cache, place: cache.place_of(key), probe, value, ttl }, steps.len()));
        }
        // The last write to a key comes first, and is the one that stays.
        steps.sort_unstable_by(|left, right| {
            (left.0.rank(), left.1).cmp(&(right.0.rank(), right.1))
        });
        steps.dedup_by_key(|(step, _)| step.rank());
        let mut steps: Vec<_> = steps.into_iter().map(|(step, _)| step).collect();

        let pages = steps.len() * PAGES_PER_WRITE + bytes / self.memory.page_size();
        self.checkpointer.as_ref().map_or(Ok(()), |it| it.make_way(&**self, pages))?;
        self.inside_with_room(self.room_for(&steps), |session| {
            caches.values().try_for_each(|cache| cache.check_usable())?;
            let _keys =
                locks.iter().map(|&number| self.lock_key(number)).collect::<Result<Vec<_>>>()?;
            for Step { cache, probe, value, ttl, .. } in &mut steps {
                cache.locks.check(probe.key, owner)?;
                session.let_go_if_expired(cache, *probe)?;
                if let Some(value) = value {
                    *value = self.value_for(cache, probe.key, value.bytes, *ttl)?;
                }
            }
            session.commit(&steps, pages)?.inspect_err(|error| {
                let fence = error.context("the cache holds part of a batch");
                caches.values().for_each(|cache| cache.bar(Some(fence.clone())));
            })
        })
    }

    /// About the least memory that the steps take, which are sorted.
    fn room_for(&self, steps: &[Step<'_>]) -> usize {
        let mut bytes = 0;
        for steps in steps.chunk_by(|left, right| {
            (left.cache.id(), left.place) == (right.cache.id(), right.place)
        }) {
            let put_bytes: usize = steps.iter().map(Step::room).sum();
            let is_new = put_bytes > 0 && steps[0].cache.slots()[steps[0].place].root().is_none();
            bytes +=
                put_bytes.max(usize::from(is_new) * PAGES_PER_PARTITION * self.memory.page_size());
        }
        bytes
    }
}

impl Session<'_> {
    /// An outer error is a refusal, and an inner one has left the batch half applied.
    fn commit(&self, steps: &[Step<'_>], pages: usize) -> Result<Result<()>> {
        let applied = match self.region.checkpointer {
            _ if steps.is_empty() => Ok(()),
            Some(_) => {
                self.log_batch(steps, pages)?;
                steps
                    .iter()
                    .try_for_each(|step| self.write(step.cache, step.probe, step.value).map(drop))
            }
            None => self.fill_room(steps, &self.keep_room(steps)?),
        };
        Ok(applied.map_err(|cause| {
            let error =
                self.region.gate.check_sound().err().unwrap_or_else(|| self.unfinished(cause));
            Error::new(ErrorKind::Io, error)
        }))
    }

    /// Meets what would refuse the batch, as far as that can be foreseen, and logs it.
    fn log_batch(&self, steps: &[Step<'_>], pages: usize) -> Result<()> {
        for step in steps {
            with_layout!(step.cache, L => self.try_out::<L>(step))
                .map_err(|it| step.cache.blame(&it))?;
        }
        self.make_room_for(pages)?;
        if self.has_log() {
            self.log(&[&record::batch(steps.iter().map(Step::as_write))?])?;
        }
        self.commit_to_finishing();
        Ok(())
    }

    fn try_out<L: Layout>(&self, step: &Step<'_>) -> Result<()> {
        let tree = self.tree::<L>(step.cache, step.place, step.value.is_some())?;
        tree.map_or(Ok(()), |tree| tree.find(step.probe).map(drop))
    }

    /// Plans each put, with room for it. A failure gives all the room back.
    fn keep_room(&self, steps: &[Step<'_>]) -> Result<Vec<Option<Plan>>> {
        let mut plans = Vec::new();
        reserve(&mut plans, steps.len())?;
        for step in steps {
            match with_layout!(step.cache, L => self.keep_room_for::<L>(step)) {
                Ok(plan) => plans.push(plan),
                Err(refusal) => {
                    for (step, plan) in steps.iter().zip(plans) {
                        with_layout!(step.cache, L => self.release_room::<L>(step, plan))
                            .unwrap_or_else(|cause| self.leaked(cause));
                    }
                    return Err(refusal);
                }
            }
        }
        self.commit_to_finishing();
        Ok(plans)
    }

    fn keep_room_for<L: Layout>(&self, step: &Step<'_>) -> Result<Option<Plan>> {
        let tree = self.tree::<L>(step.cache, step.place, step.value.is_some())?;
        let Some((tree, value)) = tree.zip(step.value) else { return Ok(None) };
        let spot = tree.find(step.probe)?;
        let plan = tree.plan(&spot, step.probe.key, value)?;
        tree.keep_room(&spot, step.probe, value.bytes, plan).inspect_err(|_| tree.abandon(plan))?;
        Ok(Some(plan))
    }

    fn release_room<L: Layout>(&self, step: &Step<'_>, plan: Option<Plan>) -> Result<()> {
        let tree = self.tree::<L>(step.cache, step.place, false)?;
        tree.zip(plan).map_or(Ok(()), |(tree, plan)| tree.release_room(step.probe, plan))
    }

    fn fill_room(&self, steps: &[Step<'_>], plans: &[Option<Plan>]) -> Result<()> {
        steps.iter().zip(plans).try_for_each(|(step, plan)| match plan.zip(step.value) {
            Some((plan, value)) => {
                with_layout!(step.cache, L => self.apply::<L>(step, value, plan))
            }
            None => self.write(step.cache, step.probe, None).map(drop),
        })
    }

    fn apply<L: Layout>(&self, step: &Step<'_>, value: Value<'_>, plan: Plan) -> Result<()> {
        if let Some(tree) = self.tree::<L>(step.cache, step.place, true)? {
            let spot = tree.find(step.probe)?;
            tree.apply(&spot, step.probe, value, plan)?;
            self.count(step.cache, step.place, spot.is_present(), true);
        }
        Ok(())
    }
}
