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
use crate::rows::Guard;
use crate::storage::{CacheId, Write};
use crate::sync::Stripe;
use crate::tree::{Layout, Plan, Probe};

/// About how many pages a small write dirties.
const PAGES_PER_WRITE: usize = 2;

/// A write, with where it goes.
#[derive(Clone, Copy)]
struct Step<'a> {
    cache: &'a Cache,
    place: usize,
    probe: Probe<'a>,
    value: Option<&'a [u8]>,
}

impl<'a> Step<'a> {
    /// Steps in this order go through each tree once.
    fn rank(&self) -> (CacheId, usize, Probe<'a>) {
        (self.cache.id(), self.place, self.probe)
    }

    fn as_write(&self) -> Write<'a> {
        Write { cache: self.cache.id(), key: self.probe.key, value: self.value }
    }
}

impl Region {
    pub fn commit(&self, writes: &[Write<'_>], owner: Owner) -> Result<()> {
        let mut caches: FxHashMap<CacheId, Arc<Cache>> = FxHashMap::default();
        for write in writes {
            if let std::collections::hash_map::Entry::Vacant(vacant) = caches.entry(write.cache) {
                vacant.insert(self.cache_by_id(write.cache)?);
            }
        }
        let (mut steps, mut locks, mut bytes) = (Vec::new(), BTreeSet::new(), 0);
        reserve(&mut steps, writes.len())?;
        for &Write { cache, key, value } in writes.iter().rev() {
            let cache = &*caches[&cache];
            let hash = cache.hash(key);
            locks.insert(self.key_locks.number_of(hash));
            bytes += key.len() + value.map_or(0, <[u8]>::len);
            let probe = cache.probe_with(key, hash);
            steps.push((Step { cache, place: cache.place_of(key), probe, value }, steps.len()));
        }
        // The last write to a key comes first, and is the one that stays.
        steps.sort_unstable_by(|left, right| {
            (left.0.rank(), left.1).cmp(&(right.0.rank(), right.1))
        });
        steps.dedup_by_key(|(step, _)| step.rank());
        let steps = steps.iter().map(|(step, _)| step);

        let pages = steps.len() * PAGES_PER_WRITE + bytes / self.memory.page_size();
        self.admit(bytes)?;
        self.checkpointer.as_ref().map_or(Ok(()), |it| it.make_way(self, pages))?;
        let stripe = Stripe::current();
        let _inside = self.gate.enter(stripe)?;
        caches.values().try_for_each(|cache| cache.check_usable())?;
        let _keys =
            locks.into_iter().map(|number| self.lock_key(number)).collect::<Result<Vec<_>>>()?;
        steps.clone().try_for_each(|step| step.cache.locks.check(step.probe.key, owner))?;
        let session = Session::new(self, stripe);
        let applied = match self.checkpointer {
            _ if writes.is_empty() => return Ok(()),
            Some(_) => {
                session.log_batch(steps.clone(), pages)?;
                session.roll_forward(steps)
            }
            None => {
                let plans = session.keep_room(steps.clone())?;
                session.fill_room(steps, &plans)
            }
        };
        applied.map_err(|cause| {
            let error = self.gate.check_sound().err().unwrap_or_else(|| session.unfinished(cause));
            let error = Error::new(ErrorKind::Io, error);
            let fence = error.context("the cache holds part of a batch");
            caches.values().for_each(|cache| cache.bar(Some(fence.clone())));
            error
        })
    }
}

impl Session<'_> {
    /// Meets what would refuse the batch, as far as that can be foreseen, and logs it.
    fn log_batch<'s>(
        &self,
        steps: impl Iterator<Item = &'s Step<'s>> + Clone,
        pages: usize,
    ) -> Result<()> {
        for step in steps.clone() {
            with_layout!(step.cache, L => self.try_out::<L>(step))
                .map_err(|it| step.cache.blame(&it))?;
        }
        self.make_room_for(pages)?;
        if self.has_log() {
            self.log(&[&record::batch(steps.map(Step::as_write))?])?;
        }
        self.commit_to_finishing();
        Ok(())
    }

    fn try_out<L: Layout>(&self, step: &Step<'_>) -> Result<()> {
        let tree = self.tree::<L>(step.cache, step.place, step.value.is_some())?;
        tree.map_or(Ok(()), |tree| tree.find(step.probe).map(drop))
    }

    fn roll_forward<'s>(&self, mut steps: impl Iterator<Item = &'s Step<'s>>) -> Result<()> {
        steps.try_for_each(|step| self.write(step.cache, step.probe, step.value).map(drop))
    }

    /// Plans each put, with room for it. A failure gives all the room back.
    fn keep_room<'s>(
        &self,
        steps: impl ExactSizeIterator<Item = &'s Step<'s>> + Clone,
    ) -> Result<Vec<Option<Plan>>> {
        let mut plans = Vec::new();
        reserve(&mut plans, steps.len())?;
        for step in steps.clone() {
            match with_layout!(step.cache, L => self.keep_room_for::<L>(step)) {
                Ok(plan) => plans.push(plan),
                Err(refusal) => {
                    for (step, plan) in steps.zip(plans) {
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
        tree.keep_room(&spot, step.probe, value, plan).inspect_err(|_| tree.abandon(plan))?;
        Ok(Some(plan))
    }

    fn release_room<L: Layout>(&self, step: &Step<'_>, plan: Option<Plan>) -> Result<()> {
        let tree = self.tree::<L>(step.cache, step.place, false)?;
        tree.zip(plan).map_or(Ok(()), |(tree, plan)| tree.release_room(step.probe, plan))
    }

    fn fill_room<'s>(
        &self,
        steps: impl Iterator<Item = &'s Step<'s>>,
        plans: &[Option<Plan>],
    ) -> Result<()> {
        steps.zip(plans).try_for_each(|(step, plan)| match plan.zip(step.value) {
            Some((plan, value)) => {
                with_layout!(step.cache, L => self.apply::<L>(step, value, plan))
            }
            None => self.write(step.cache, step.probe, None).map(drop),
        })
    }

    fn apply<L: Layout>(&self, step: &Step<'_>, value: &[u8], plan: Plan) -> Result<()> {
        if let Some(tree) = self.tree::<L>(step.cache, step.place, true)? {
            let spot = tree.find(step.probe)?;
            tree.apply(&spot, step.probe, value, plan)?;
            self.count(step.cache, step.place, spot.is_present(), true);
        }
        Ok(())
    }
}
