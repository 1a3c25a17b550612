//! Writes that happen together or not at all.
//!
//! A persistent region logs the batch and rolls it forward, so it may touch more pages than memory
//! holds. An in-memory region can run out of pages, and no reader may see a write that is then
//! undone. So it first takes all the room that the batch needs, where no reader looks.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use super::cache::{Cache, with_layout};
use super::index_steps::AllSteps;
use super::record;
use super::region::Region;
use super::replica::{Ticket, Update};
use super::steps::{SortedSteps, Step, Steps, Target};
use super::write::{Session, Source};
use crate::error::{self, Error, ErrorKind, Result};
use crate::locks::Owner;
use crate::rows::{Guard, Link, Value};
use crate::storage::{Ttl, Write, Writes};
use crate::tree::{Layout, TreeWriter};

/// About how many pages a small write dirties.
const PAGES_PER_WRITE: usize = 2;
/// About what an entry takes beside its key and value, and what a deadline adds.
const ENTRY_OVERHEAD_BYTES: usize = 20;
const DEADLINE_BYTES: usize = 32;
/// A root and a data page.
const PAGES_PER_PARTITION: usize = 2;

/// The rows that an in-memory region has written for keys that are present, in the order of their
/// steps. The row for an absent key is found through its placeholder.
pub type KeptRows = std::vec::IntoIter<Link>;

fn room_of(step: &Step<'_>) -> usize {
    let is_timed = step.ttl.unwrap_or(step.cache.settings.config.ttl) != Ttl::NEVER;
    let overhead = ENTRY_OVERHEAD_BYTES + usize::from(is_timed) * DEADLINE_BYTES;
    step.value.map_or(0, |_| step.bytes() + overhead)
}

fn update_of<'a>(steps: impl Iterator<Item = Step<'a>>) -> Update {
    let updates = steps.map(|step| Update::of_write(step.probe.key, step.value));
    updates.fold(Update::default(), Update::and)
}

impl Region {
    /// Commits a user's batch. `then` follows its success, in the same stay inside the gate.
    pub fn commit_and(
        self: &Arc<Self>,
        writes: &Writes,
        owner: Owner,
        then: impl Fn(),
    ) -> Result<()> {
        let caches = self.caches_of(writes)?;
        let steps = SortedSteps::new(
            caches.iter().map(|cache| &**cache),
            &self.key_locks,
            (writes.len(), writes.offsets()),
            #[inline(always)]
            |offset| writes.get(offset),
        )?;
        self.with_locked_keys(&steps, |session| {
            for (at, Step { cache, probe, value, ttl, .. }) in steps.all().enumerate() {
                cache.locks.check(probe.key, owner)?;
                session.let_go_if_expired(cache, probe)?;
                if let Some(value) = value {
                    let stored = self.value_for(cache, probe.key, value.bytes, ttl.into())?;
                    steps.set_life(at, stored.life)?;
                }
            }
            session.commit(&steps).map(|()| then())
        })
    }

    /// The caches that writes go to, sorted by id.
    fn caches_of(&self, writes: &Writes) -> Result<Vec<Arc<Cache>>> {
        let mut ids = Vec::new();
        for Write { cache, .. } in writes.iter() {
            if ids.last() != Some(&cache) {
                error::push(&mut ids, cache)?;
            }
        }
        ids.sort_unstable();
        ids.dedup();
        error::collect(ids.into_iter().map(|id| self.cache_by_id(id)))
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
        let write_at = |offset| {
            let (key, value) = writes[offset as usize];
            Write { cache: cache.id(), key, value: value.map(|it| it.bytes), ttl: value.map(ttl) }
        };
        let offsets = (writes.len(), 0..writes.len() as u32);
        let steps = SortedSteps::new([cache].into_iter(), &self.key_locks, offsets, write_at)?;
        for at in 0..steps.count() {
            if let (_, Some(value)) = writes[steps.offset(at) as usize] {
                steps.set_life(at, value.life)?;
            }
        }
        self.with_locked_keys(&steps, |session| {
            cache.partition(cache.place_of(first)).standing.check_ticket(ticket)?;
            session.on_behalf_of(Source::Stream).commit(&steps)
        })
    }

    /// Runs `commit` inside the gate, with the locks of the steps' keys.
    fn with_locked_keys<'a>(
        self: &Arc<Self>,
        steps: &SortedSteps<'a, impl Fn(u32) -> Write<'a>>,
        commit: impl Fn(&Session<'_>) -> Result<()>,
    ) -> Result<()> {
        // About the least memory that the steps take, and their keys and values.
        let (mut room, mut bytes) = (0, 0);
        for run in steps.by_partition() {
            let (first, mut put_bytes) = (steps.step(run.start), 0);
            for step in steps.within(run) {
                if step.value.is_some() {
                    self.prepare_for(step.cache, step.ttl)?;
                }
                put_bytes += room_of(&step);
                bytes += step.bytes();
            }
            let is_new = put_bytes > 0 && first.cache.slots()[first.place()].root().is_none();
            room +=
                put_bytes.max(usize::from(is_new) * PAGES_PER_PARTITION * self.memory.page_size());
        }
        if let Some(checkpointer) = &self.checkpointer {
            checkpointer.make_way(&**self, self.pages_for(steps.count(), bytes))?;
        }
        let commit = |session: &Session<'_>| {
            steps.by_cache().try_for_each(|(cache, _)| cache.check_usable())?;
            let _keys = steps.locks.lock_each(|number| self.lock_key(number))?;
            commit(session)
        };
        self.writing_rows(steps, || self.inside_with_room(room, commit))
    }

    fn pages_for(&self, steps: usize, bytes: usize) -> usize {
        steps * PAGES_PER_WRITE + bytes / self.memory.page_size()
    }
}

impl Session<'_> {
    /// Logs the steps, and takes them along with those for their indexes. The caller has their keys
    /// to itself.
    pub fn commit<'a>(&self, entries: &impl Steps<'a>) -> Result<()> {
        if entries.count() == 0 {
            return Ok(());
        }
        for step in entries.all() {
            let partition = step.cache.create_partition(step.place())?;
            self.prepare_change(step.cache, partition, step.probe)?;
        }
        let mut steps = AllSteps::new(self.region, entries)?;
        // A value may have moved between partitions, which catch up one after the other.
        let _values = (self.source != Source::Stream).then(|| steps.claim_values()).transpose()?;
        let kept = match self.region.checkpointer {
            None => Some(self.keep_room(&mut steps)?),
            Some(_) => self.try_out(&mut steps).map(|()| None)?,
        };
        if self.has_log() {
            self.log_batch(entries)?;
        }
        self.finish(&mut steps, kept)?;
        for run in entries.by_partition() {
            let first = entries.step(run.start);
            let partition = first.cache.partition(first.place());
            self.count_unlogged(partition, run.len() as u64, || update_of(entries.within(run)));
            partition.touch();
        }
        Ok(())
    }

    /// Each write is an update, also the remove of a key that is absent: the record does not tell.
    fn log_batch<'a>(&self, entries: &impl Steps<'a>) -> Result<()> {
        let record = record::Batch::new(entries.count(), |at| entries.step(at).as_write());
        let mut updates = error::with_capacity(entries.by_partition().count())?;
        for run in entries.by_partition() {
            let first = entries.step(run.start);
            updates.push((first.cache.partition(first.place()), update_of(entries.within(run))));
        }
        let advance = || updates.iter().for_each(|(it, update)| it.standing.advance(*update));
        self.log_with(|log| {
            log.append_pieces(record.len(), &|range, take| record.show(range, take), &advance)
        })
    }

    /// Meets what would refuse the steps in a persistent region, as far as that can be foreseen.
    pub fn try_out<'a>(&self, steps: &mut AllSteps<'_, 'a, impl Steps<'a>>) -> Result<()> {
        let (mut count, mut bytes) = (0, 0);
        steps.walk(self, |step| {
            count += 1;
            bytes += step.bytes();
            let found = with_layout!(step, L => self.tree_of::<L>(step).and_then(|tree| {
                tree.map_or(Ok(()), |tree| tree.find(step.probe).map(drop))
            }));
            found.map(Continue).map_err(|error| step.cache.blame(&error))
        })?;
        self.make_room_for(self.region.pages_for(count, bytes))
    }

    /// Takes steps that can no longer be refused, in the room that was `kept` if there is any. A
    /// failure ends all writing, and all use of their caches.
    pub fn finish<'a>(
        &self,
        steps: &mut AllSteps<'_, 'a, impl Steps<'a>>,
        mut kept: Option<KeptRows>,
    ) -> Result<()> {
        self.commit_to_finishing();
        let applied = steps.walk(self, |step| self.take(step, kept.as_mut()).map(Continue));
        if self.region.is_replaying() {
            return applied;
        }
        applied.map_err(|cause| {
            let failure = self.region.gate.check_sound().err();
            let error =
                Error::new(ErrorKind::Io, failure.unwrap_or_else(|| self.unfinished(cause)));
            let fence = error.context("the cache holds part of a batch");
            steps.entries.by_cache().for_each(|(cache, _)| cache.bar(Some(fence.clone())));
            error
        })
    }

    /// Takes one step that can no longer be refused.
    pub fn take(&self, step: &Step<'_>, kept: Option<&mut KeptRows>) -> Result<()> {
        with_layout!(step, L => self.apply::<L>(step, kept)).map_err(|it| step.cache.blame(&it))
    }

    fn tree_of<'s, L: Layout>(&'s self, step: &Step<'s>) -> Result<Option<TreeWriter<'s, L>>> {
        let cache = step.cache;
        match step.target {
            Target::Entries { place } => self.tree(cache, place, step.value.is_some()),
            Target::Index { root } => Ok(Some(self.tree_at(cache.partition(step.place()), root))),
        }
    }

    /// Takes the room for each put. A failure gives all of it back.
    fn keep_room<'a>(&self, steps: &mut AllSteps<'_, 'a, impl Steps<'a>>) -> Result<KeptRows> {
        let (mut rows, mut puts, growth) = (Vec::new(), 0usize, steps.entries.count() / 8 + 4);
        let outcome = steps.walk(self, |step| {
            if step.value.is_some() {
                if rows.len() == rows.capacity() {
                    error::grow(|| rows.try_reserve_exact(growth))?;
                }
                rows.extend(with_layout!(step, L => self.keep_room_for::<L>(step))?);
                puts += 1;
            }
            Ok(Continue(()))
        });
        let mut rows = rows.into_iter();
        if outcome.is_err() && puts > 0 {
            let released = steps.walk(self, |step| {
                with_layout!(step, L => self.release_room::<L>(step, &mut rows))
                    .unwrap_or_else(|cause| self.leaked(cause));
                puts -= usize::from(step.value.is_some());
                Ok(if puts == 0 { Break(()) } else { Continue(()) })
            });
            released.unwrap_or_else(|cause| self.leaked(cause));
        }
        outcome.map(|()| rows)
    }

    fn keep_room_for<L: Layout>(&self, step: &Step<'_>) -> Result<Option<Link>> {
        let Some((tree, value)) = self.tree_of::<L>(step)?.zip(step.value) else { return Ok(None) };
        tree.keep_room(&tree.find(step.probe)?, step.probe, value)
    }

    fn release_room<L: Layout>(&self, step: &Step<'_>, kept: &mut KeptRows) -> Result<()> {
        let Some((tree, value)) = self.tree_of::<L>(step)?.zip(step.value) else { return Ok(()) };
        tree.release_room(step.probe, value, kept)
    }

    fn apply<L: Layout>(&self, step: &Step<'_>, kept: Option<&mut KeptRows>) -> Result<()> {
        let Some(tree) = self.tree_of::<L>(step)? else { return Ok(()) };
        self.make_room()?;
        let spot = tree.find(step.probe)?;
        match (step.value, kept) {
            (Some(value), Some(kept)) => {
                let plan = tree.kept_plan(&spot, step.probe.key, value, kept);
                tree.apply(&spot, step.probe, value, plan)?;
            }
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
