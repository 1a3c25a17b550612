//! Writes that happen together or not at all.
//!
//! A persistent region logs the batch and rolls it forward, so it may touch more pages than memory
//! holds. An in-memory region can run out of pages, and no reader may see a write that is then
//! undone. So it first takes all the room that the batch needs, where no reader looks.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cache::{Cache, with_layout};
use super::partition::Partition;
use super::record;
use super::region::Region;
use super::replica::{Ticket, Update};
use super::write::{Session, Source};
use crate::error::{Error, ErrorKind, Result, reserve};
use crate::locks::Owner;
use crate::rows::{Guard, Value};
use crate::storage::{CacheId, Order, Ttl, Write};
use crate::tree::{Layout, Plan, Probe, TreeWriter};

/// About how many pages a small write dirties.
const PAGES_PER_WRITE: usize = 2;
/// About what an entry takes beside its key and value, and what a deadline adds.
const ENTRY_OVERHEAD_BYTES: usize = 20;
const DEADLINE_BYTES: usize = 32;
/// A root and a data page.
const PAGES_PER_PARTITION: usize = 2;

/// A write, with where it goes.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub cache: &'a Cache,
    target: Target,
    pub probe: Probe<'a>,
    /// Its life is settled once the key is locked.
    pub value: Option<Value<'a>>,
    ttl: Option<Ttl>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Entries { place: usize },
    Index { root: u32 },
}

impl<'a> Step<'a> {
    pub fn new(cache: &'a Cache, probe: Probe<'a>, value: Option<Value<'a>>) -> Self {
        let target = Target::Entries { place: cache.place_of(probe.key) };
        Self { cache, target, probe, value, ttl: None }
    }

    pub fn in_index(cache: &'a Cache, root: u32, key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        let (probe, value) = (Probe::by_key(key), value.map(Value::endless));
        Self { cache, target: Target::Index { root }, probe, value, ttl: None }
    }

    fn order(&self) -> Order {
        match self.target {
            Target::Entries { .. } => self.cache.order(),
            Target::Index { .. } => Order::Key,
        }
    }

    /// Steps in this order go through each tree once.
    fn rank(&self) -> (CacheId, Target, Probe<'a>) {
        (self.cache.id(), self.target, self.probe)
    }

    fn bytes(&self) -> usize {
        self.probe.key.len() + self.value.map_or(0, |value| value.bytes.len())
    }

    fn room(&self) -> usize {
        let is_timed = self.ttl.unwrap_or(self.cache.settings.config.ttl) != Ttl::NEVER;
        let overhead = ENTRY_OVERHEAD_BYTES + usize::from(is_timed) * DEADLINE_BYTES;
        self.value.map_or(0, |_| self.bytes() + overhead)
    }

    fn as_write(&self) -> record::Write<'a> {
        record::Write { cache: self.cache.id(), key: self.probe.key, value: self.value }
    }
}

/// Steps that are sorted, by the tree that they go to.
fn by_tree<'s, 'a>(steps: &'s [Step<'a>]) -> impl Iterator<Item = &'s [Step<'a>]> {
    steps.chunk_by(|left, right| (left.cache.id(), left.target) == (right.cache.id(), right.target))
}

/// The same for writes to entries, each with its partition.
fn by_partition<'s, 'a>(
    entries: &'s [Step<'a>],
) -> impl Iterator<Item = (&'a Partition, &'s [Step<'a>])> {
    by_tree(entries).filter_map(|steps| match steps[0] {
        Step { cache, target: Target::Entries { place }, .. } => {
            Some((&**cache.partition(place), steps))
        }
        _ => None,
    })
}

fn update_of(steps: &[Step<'_>]) -> Update {
    let updates = steps.iter().map(|step| Update::of_write(step.probe.key, step.value));
    updates.fold(Update::default(), Update::and)
}

/// A write as it is asked for.
type Request<'a> = (&'a Cache, &'a [u8], Option<Value<'a>>, Option<Ttl>);

impl Region {
    /// Commits a user's batch. `then` follows its success, in the same stay inside the gate.
    pub fn commit_and(
        self: &Arc<Self>,
        writes: &[Write<'_>],
        owner: Owner,
        then: impl Fn(),
    ) -> Result<()> {
        let mut caches: FxHashMap<CacheId, Arc<Cache>> = FxHashMap::default();
        for write in writes {
            if let std::collections::hash_map::Entry::Vacant(vacant) = caches.entry(write.cache) {
                vacant.insert(self.cache_by_id(write.cache)?);
            }
        }
        let requests = writes.iter().map(|&Write { cache, key, value, ttl }| {
            (&*caches[&cache], key, value.map(Value::endless), ttl)
        });
        self.with_steps(requests, |session, steps| {
            for Step { cache, probe, value, ttl, .. } in &mut *steps {
                cache.locks.check(probe.key, owner)?;
                session.let_go_if_expired(cache, *probe)?;
                if let Some(value) = value {
                    *value = self.value_for(cache, probe.key, value.bytes, (*ttl).into())?;
                }
            }
            session.commit(steps).map(|()| then())
        })
    }

    /// Commits writes to the partition that `ticket` is for, with the lives that they have.
    pub fn commit_supplied(
        self: &Arc<Self>,
        cache: &Cache,
        ticket: Ticket,
        writes: &[(&[u8], Option<Value<'_>>)],
    ) -> Result<()> {
        let Some(&(first, _)) = writes.first() else { return Ok(()) };
        let ttl = |Value { life, .. }| {
            if life.is_timed() { Ttl::from_ms(life.span_ms) } else { Ttl::NEVER }
        };
        let requests = writes.iter().map(|&(key, value)| (cache, key, value, value.map(ttl)));
        self.with_steps(requests, |session, steps| {
            cache.partition(cache.place_of(first)).standing.check_ticket(ticket)?;
            session.on_behalf_of(Source::Stream).commit(steps)
        })
    }

    /// Runs `commit` inside the gate, with the steps for `requests` and the locks of their keys.
    fn with_steps<'a>(
        self: &Arc<Self>,
        requests: impl DoubleEndedIterator<Item = Request<'a>> + ExactSizeIterator,
        commit: impl Fn(&Session<'_>, &mut [Step<'a>]) -> Result<()>,
    ) -> Result<()> {
        let (mut steps, mut locks) = (Vec::new(), BTreeSet::new());
        reserve(&mut steps, requests.len())?;
        for (cache, key, value, ttl) in requests.rev() {
            value.map_or(Ok(()), |_| self.prepare_for(cache, ttl))?;
            let hash = cache.hash(key);
            locks.insert(self.key_locks.number_of(hash));
            let step = Step::new(cache, cache.probe_with(key, hash), value);
            steps.push((Step { ttl, ..step }, steps.len()));
        }
        // The last write to a key comes first, and is the one that stays.
        steps.sort_unstable_by(|left, right| {
            (left.0.rank(), left.1).cmp(&(right.0.rank(), right.1))
        });
        steps.dedup_by_key(|(step, _)| step.rank());
        let mut steps: Vec<_> = steps.into_iter().map(|(step, _)| step).collect();
        let rows =
            Vec::from_iter(steps.iter().filter(|step| step.cache.indexes.is_some()).copied());

        let bytes = self.room_for(&steps);
        self.checkpointer
            .as_ref()
            .map_or(Ok(()), |it| it.make_way(&**self, self.pages_for(&steps)))?;
        let mut commit = |session: &Session<'_>| {
            steps.iter().try_for_each(|step| step.cache.check_usable())?;
            let _keys =
                locks.iter().map(|&number| self.lock_key(number)).collect::<Result<Vec<_>>>()?;
            commit(session, &mut steps)
        };
        self.writing_rows(&rows, || self.inside_with_room(bytes, &mut commit))
    }

    /// About the least memory that the steps take, which are sorted.
    fn room_for(&self, steps: &[Step<'_>]) -> usize {
        let mut bytes = 0;
        for steps in by_tree(steps) {
            let Step { cache, probe, .. } = steps[0];
            let put_bytes: usize = steps.iter().map(Step::room).sum();
            let is_new = put_bytes > 0 && cache.slots()[cache.place_of(probe.key)].root().is_none();
            bytes +=
                put_bytes.max(usize::from(is_new) * PAGES_PER_PARTITION * self.memory.page_size());
        }
        bytes
    }

    fn pages_for(&self, steps: &[Step<'_>]) -> usize {
        let bytes: usize = steps.iter().map(Step::bytes).sum();
        steps.len() * PAGES_PER_WRITE + bytes / self.memory.page_size()
    }
}

impl Session<'_> {
    /// Logs the steps, and takes them along with those for their indexes.
    /// They are sorted, and the caller has their keys to itself.
    pub fn commit(&self, entries: &[Step<'_>]) -> Result<()> {
        let region = self.region;
        if entries.is_empty() {
            return Ok(());
        }
        for (partition, steps) in by_partition(entries) {
            steps.iter().try_for_each(|it| self.prepare_change(it.cache, partition, it.probe))?;
        }
        let updates = region.index_updates(entries)?;
        // A value may have moved between partitions, which catch up one after the other.
        let claims_values = !updates.is_empty() && self.source != Source::Stream;
        let _values = claims_values.then(|| region.claim_values(&updates)).transpose()?;
        let with_indexes = (!updates.is_empty()).then(|| self.with_index_steps(entries, &updates));
        let with_indexes = with_indexes.transpose()?;
        let steps = with_indexes.as_deref().unwrap_or(entries);
        let plans = match region.checkpointer {
            None => self.keep_room(steps)?,
            Some(_) => self.try_out(steps).map(|()| Vec::new())?,
        };
        if self.has_log() {
            self.log_batch(entries)?;
        }
        self.finish(steps, &plans)?;
        for (partition, steps) in by_partition(entries) {
            self.count_unlogged(partition, steps.len() as u64, || update_of(steps));
            partition.touch();
        }
        Ok(())
    }

    /// Each write is an update, also the remove of a key that is absent: the record does not tell.
    fn log_batch(&self, entries: &[Step<'_>]) -> Result<()> {
        let record = record::batch(entries.iter().map(Step::as_write))?;
        let updates =
            Vec::from_iter(by_partition(entries).map(|(it, steps)| (it, update_of(steps))));
        let advance = || updates.iter().for_each(|(it, update)| it.standing.advance(*update));
        self.log_and(&[&record], &advance)
    }

    /// Meets what would refuse the steps in a persistent region, as far as that can be foreseen.
    pub fn try_out(&self, steps: &[Step<'_>]) -> Result<()> {
        for step in steps {
            let found = with_layout!(step, L => self.tree_of::<L>(step).and_then(|tree| {
                tree.map_or(Ok(()), |tree| tree.find(step.probe).map(drop))
            }));
            found.map_err(|error| step.cache.blame(&error))?;
        }
        self.make_room_for(self.region.pages_for(steps))
    }

    /// Takes steps that can no longer be refused, by their `plans` if they have any. A failure ends
    /// all writing, and all use of their caches.
    pub fn finish(&self, steps: &[Step<'_>], plans: &[Option<Plan>]) -> Result<()> {
        self.commit_to_finishing();
        let applied = steps.iter().enumerate().try_for_each(|(at, step)| {
            let plan = plans.get(at).copied().flatten();
            with_layout!(step, L => self.apply::<L>(step, plan)).map_err(|it| step.cache.blame(&it))
        });
        if self.region.is_replaying() {
            return applied;
        }
        applied.map_err(|cause| {
            let failure = self.region.gate.check_sound().err();
            let error =
                Error::new(ErrorKind::Io, failure.unwrap_or_else(|| self.unfinished(cause)));
            let fence = error.context("the cache holds part of a batch");
            steps.iter().for_each(|step| step.cache.bar(Some(fence.clone())));
            error
        })
    }

    fn tree_of<'s, L: Layout>(&'s self, step: &Step<'s>) -> Result<Option<TreeWriter<'s, L>>> {
        let cache = step.cache;
        match step.target {
            Target::Entries { place } => self.tree(cache, place, step.value.is_some()),
            Target::Index { root } => {
                Ok(Some(self.tree_at(cache.partition(cache.index_place()), root)))
            }
        }
    }

    /// Plans each put, with room for it. A failure gives all the room back.
    fn keep_room(&self, steps: &[Step<'_>]) -> Result<Vec<Option<Plan>>> {
        let mut plans = Vec::new();
        reserve(&mut plans, steps.len())?;
        for step in steps {
            match with_layout!(step, L => self.keep_room_for::<L>(step)) {
                Ok(plan) => plans.push(plan),
                Err(refusal) => {
                    for (step, plan) in steps.iter().zip(plans) {
                        with_layout!(step, L => self.release_room::<L>(step, plan))
                            .unwrap_or_else(|cause| self.leaked(cause));
                    }
                    return Err(refusal);
                }
            }
        }
        Ok(plans)
    }

    fn keep_room_for<L: Layout>(&self, step: &Step<'_>) -> Result<Option<Plan>> {
        let Some((tree, value)) = self.tree_of::<L>(step)?.zip(step.value) else { return Ok(None) };
        let spot = tree.find(step.probe)?;
        let plan = tree.plan(&spot, step.probe.key, value)?;
        tree.keep_room(&spot, step.probe, value.bytes, plan).inspect_err(|_| tree.abandon(plan))?;
        Ok(Some(plan))
    }

    fn release_room<L: Layout>(&self, step: &Step<'_>, plan: Option<Plan>) -> Result<()> {
        let Some(plan) = plan else { return Ok(()) };
        self.tree_of::<L>(step)?.map_or(Ok(()), |tree| tree.release_room(step.probe, plan))
    }

    fn apply<L: Layout>(&self, step: &Step<'_>, plan: Option<Plan>) -> Result<()> {
        let Some(tree) = self.tree_of::<L>(step)? else { return Ok(()) };
        self.make_room()?;
        let spot = tree.find(step.probe)?;
        match (step.value, plan) {
            (Some(value), Some(plan)) => tree.apply(&spot, step.probe, value, plan)?,
            (Some(value), None) => tree.put_at(&spot, step.probe, value)?,
            (None, _) if spot.is_present() => tree.remove(&spot, step.probe)?,
            (None, _) => return Ok(()),
        }
        if let Target::Entries { place } = step.target {
            self.count(step.cache, place, spot.is_present(), step.value.is_some());
        }
        Ok(())
    }
}
