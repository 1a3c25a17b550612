//! The applied indexes of a host that keeps the log itself.
//!
//! An index changes inside the gate, in the same stay as its batch. A checkpoint copies the indexes
//! with the gate shut, so it has both or neither.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustc_hash::FxHashMap;

use crate::allocator::Shared;
use crate::checkpoint::Shut;
use crate::engine::page::PageEngine;
use crate::engine::page::region::Region;
use crate::error::{self, Error, Result};
use crate::locks::Owner;
use crate::storage::{Applied, ExternalLog, MAX_GROUPS, Progress, WalMode, Writes};
use crate::sync::{Mutex, RwLock};

#[derive(Default)]
struct Group {
    /// Held from the check of an index until it is set.
    applying: Mutex<()>,
    applied: AtomicU64,
    /// What the last checkpoint to begin has.
    cut: AtomicU64,
    durable: AtomicU64,
}

impl Group {
    fn progress(&self, group: u64) -> Progress {
        // In this order, a checkpoint between the two loads cannot put `durable` ahead.
        let durable = self.durable.load(Acquire);
        Progress { group, applied: self.applied.load(Acquire), durable }
    }
}

#[derive(Default)]
pub struct Groups(RwLock<FxHashMap<u64, Shared<Group>>>);

impl Groups {
    fn find(&self, group: u64) -> Option<Shared<Group>> {
        self.0.read().get(&group).cloned()
    }

    fn find_or_add(&self, group: u64) -> Result<Shared<Group>> {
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

    /// Takes up an index that the last checkpoint has.
    pub fn restore(&self, Applied { group, index }: Applied) -> Result<()> {
        let group = self.find_or_add(group)?;
        [&group.applied, &group.cut, &group.durable].iter().for_each(|it| it.store(index, Release));
        Ok(())
    }

    pub fn has_changed(&self) -> bool {
        self.0.read().values().any(|it| it.applied.load(Acquire) != it.cut.load(Acquire))
    }

    /// The indexes for a checkpoint that begins now.
    pub fn cut(&self, _: &Shut<'_>) -> Vec<Applied> {
        let cut = |(&group, state): (&u64, &Shared<Group>)| {
            let index = state.applied.load(Acquire);
            state.cut.store(index, Release);
            (index > 0).then_some(Applied { group, index })
        };
        let mut all = Vec::from_iter(self.0.read().iter().filter_map(cut));
        all.sort_unstable_by_key(|applied| applied.group);
        all
    }

    /// The checkpoint of the last cut is durable.
    pub fn note_commit(&self) {
        self.0.write().retain(|_, group| {
            let index = group.cut.load(Acquire);
            group.durable.store(index, Release);
            Shared::owners(group) > 1 || index > 0 || group.applied.load(Acquire) > 0
        });
    }
}

impl Region {
    /// A replay of the region's own log would take the data past the indexes.
    fn check_log_is_external(&self) -> Result<()> {
        self.gate.check_open()?;
        match self.wal_mode {
            WalMode::None => Ok(()),
            _ => Err(Error::invalid_argument("an applied index needs a region with wal_mode=none")),
        }
    }
}

impl ExternalLog for PageEngine {
    fn commit_applied(&self, writes: &Writes, owner: Owner, applied: Applied) -> Result<()> {
        let (region, Applied { group: number, index }) = (&self.region, applied);
        region.check_log_is_external()?;
        let group = region.groups.find_or_add(number)?;
        let _applying = group.applying.lock();
        let last = group.applied.load(Acquire);
        if index <= last {
            return Err(Error::invalid_argument(format_args!(
                "the applied index of group {number} is {last}, and {index} is not above it"
            )));
        }
        region.commit_and(writes, owner, || group.applied.store(index, Release))
    }

    fn progress(&self, group: u64) -> Result<Progress> {
        self.region.gate.check_open()?;
        let found = self.region.groups.find(group);
        Ok(found.as_deref().unwrap_or(&Group::default()).progress(group))
    }

    fn groups(&self) -> Result<Vec<Progress>> {
        self.region.gate.check_open()?;
        let groups = self.region.groups.0.read();
        let all = groups.iter().map(|(&number, group)| group.progress(number));
        let mut all = error::collect(all.filter(|it| it.applied > 0 || it.durable > 0).map(Ok))?;
        all.sort_unstable_by_key(|progress| progress.group);
        Ok(all)
    }

    fn forget_group(&self, number: u64) -> Result<()> {
        let region = &self.region;
        region.check_log_is_external()?;
        let Some(group) = region.groups.find(number) else { return Ok(()) };
        let _applying = group.applying.lock();
        region.commit_and(&Writes::default(), Owner::NOBODY, || group.applied.store(0, Release))?;
        // No checkpoint would take it away.
        if region.checkpointer.is_none() {
            let mut groups = region.groups.0.write();
            if Shared::owners(&group) == 2 {
                groups.remove(&number);
            }
        }
        Ok(())
    }
}
