//! The applied indexes of a host that keeps an external log.
//!
//! An applied index changes under the same hold of the shared checkpoint lock as its batch. A
//! checkpoint copies the indexes under the exclusive checkpoint lock, so it has both or neither.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustc_hash::FxHashMap;

use crate::allocator::Shared;
use crate::checkpoint::Exclusive;
use crate::error::{self, Error, Result};
use crate::storage::{Applied, MAX_GROUPS, Progress};
use crate::sync::{Mutex, RwLock};

#[derive(Default)]
pub struct Groups(RwLock<FxHashMap<u64, Shared<Group>>>);

impl Groups {
    pub fn find(&self, group: u64) -> Option<Shared<Group>> {
        self.0.read().get(&group).cloned()
    }

    pub fn find_or_add(&self, group: u64) -> Result<Shared<Group>> {
        if let Some(found) = self.find(group) {
            return Ok(found);
        }
        let mut groups = self.0.write();
        if groups.len() >= MAX_GROUPS && !groups.contains_key(&group) {
            let limit = format_args!("a region keeps the indexes of {MAX_GROUPS} groups at most");
            return Err(Error::invalid_argument(limit));
        }
        error::grow(|| groups.try_reserve(1))?;
        let fresh = error::shared(Group::default())?;
        Ok(groups.entry(group).or_insert(fresh).clone())
    }

    pub fn progress(&self, number: u64) -> Progress {
        self.find(number).as_deref().unwrap_or(&Group::default()).progress(number)
    }

    /// The groups that have an index, by number.
    pub fn all(&self) -> Result<Vec<Progress>> {
        let groups = self.0.read();
        let all = groups.iter().map(|(&number, group)| group.progress(number));
        let mut all = error::collect(all.filter(|it| it.applied > 0 || it.durable > 0).map(Ok))?;
        all.sort_unstable_by_key(|progress| progress.group);
        Ok(all)
    }

    /// Removes a group, unless someone other than the caller is using it.
    pub fn remove_if_idle(&self, number: u64, group: &Shared<Group>) {
        let mut groups = self.0.write();
        if Shared::owners(group) == 2 {
            groups.remove(&number);
        }
    }

    /// Restores an applied index from the last checkpoint.
    pub fn restore(&self, Applied { group, index }: Applied) -> Result<()> {
        let group = self.find_or_add(group)?;
        for field in [&group.applied, &group.checkpointed, &group.durable] {
            field.store(index, Release);
        }
        Ok(())
    }

    pub fn has_changed(&self) -> bool {
        self.0.read().values().any(|it| it.applied.load(Acquire) != it.checkpointed.load(Acquire))
    }

    /// The indexes for a checkpoint that begins now.
    pub fn begin_checkpoint(&self, _: &Exclusive<'_>) -> Vec<Applied> {
        let capture = |(&group, state): (&u64, &Shared<Group>)| {
            let index = state.applied.load(Acquire);
            state.checkpointed.store(index, Release);
            (index > 0).then_some(Applied { group, index })
        };
        let mut all = Vec::from_iter(self.0.read().iter().filter_map(capture));
        all.sort_unstable_by_key(|applied| applied.group);
        all
    }

    /// Notes that the last checkpoint to begin is now durable.
    pub fn note_commit(&self) {
        self.0.write().retain(|_, group| {
            let index = group.checkpointed.load(Acquire);
            group.durable.store(index, Release);
            Shared::owners(group) > 1 || index > 0 || group.applied.load(Acquire) > 0
        });
    }
}

#[derive(Default)]
pub struct Group {
    /// Held from the check of a new applied index until that index is set.
    pub applying: Mutex<()>,
    pub applied: AtomicU64,
    /// The applied index in the last checkpoint that has begun.
    checkpointed: AtomicU64,
    durable: AtomicU64,
}

impl Group {
    fn progress(&self, group: u64) -> Progress {
        // In this order, a checkpoint between the two loads cannot put `durable` ahead.
        let durable = self.durable.load(Acquire);
        Progress { group, applied: self.applied.load(Acquire), durable }
    }
}
