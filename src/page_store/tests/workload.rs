//! A seeded user of the store, which keeps a model of what the store must hold.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use fastrand::Rng;

use super::{WAL_FILE, allocate, names, open, page, read};
use crate::disk::sim::SimDisk;
use crate::error::{Error, ErrorKind, Result};
use crate::page_store::{PageKey, PageStore, Snapshot, SpaceId};

/// All that a checkpoint stands for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    pub checkpoint: u64,
    replay_from: u64,
    /// The cache and partition of each space.
    spaces: BTreeMap<SpaceId, (u32, u16)>,
    pub versions: BTreeMap<PageKey, u64>,
}

impl Model {
    /// Reads a whole store.
    pub fn of(store: &PageStore) -> Result<Self> {
        let (checkpoint, replay_from) = (store.last_checkpoint(), store.replay_from());
        let mut model = Self { checkpoint, replay_from, ..Self::default() };
        for space in store.spaces() {
            model.spaces.insert(space.id(), (space.cache(), space.partition()));
            for key in super::keys(space.id(), 0..space.pages()) {
                model.versions.insert(key, read(store, key)?);
            }
        }
        Ok(model)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// Makes a space with this many pages.
    Create(u32),
    /// Adds a few pages to each space.
    Grow,
    /// Changes about a third of the pages.
    Change,
    DropOldest,
    /// Writes about half of the changed pages, as page replacement does.
    Replace,
    Snapshot,
    /// Writes about half of the pages that the snapshot still needs.
    Flush,
    /// Writes the rest of them, and commits.
    Commit,
    Merge,
    /// Compares a few stored pages with the model.
    Read,
}

/// A checkpoint that is not committed.
#[derive(Clone)]
struct Pending {
    model: Model,
    unwritten: BTreeSet<PageKey>,
}

impl Pending {
    /// Writes a random `share` of the unwritten pages, in random order.
    fn write(&mut self, store: &PageStore, rng: &mut Rng, share: f32) -> Result<()> {
        let mut keys: Vec<_> =
            self.unwritten.iter().copied().filter(|_| rng.f32() < share).collect();
        rng.shuffle(&mut keys);
        // A page of a dropped space has no version, and the store must skip it.
        let version = |key| self.model.versions.get(key).copied().unwrap_or(u64::MAX);
        let pages: Vec<_> = keys.iter().map(|key| page(*key, version(key))).collect();
        store.write(self.model.checkpoint, &keys, &pages.concat())?;
        keys.iter().for_each(|key| _ = self.unwritten.remove(key));
        Ok(())
    }
}

pub struct Workload {
    pub store: PageStore,
    disk: Arc<SimDisk>,
    rng: Rng,
    current: Pending,
    running: Option<(Snapshot, Pending)>,
    /// What a reopen may find: the last commit, and then one whose outcome is unknown.
    pub permitted: Vec<Model>,
    pub errors: Vec<Error>,
}

impl Workload {
    /// Opens the store, and asserts that it is in a `permitted` state.
    pub fn open(disk: &Arc<SimDisk>, permitted: &[Model], seed: u64) -> Result<Self> {
        let store = open(disk)?;
        let found = Model::of(&store)?;
        assert!(permitted.contains(&found), "checkpoint {} is not permitted", found.checkpoint);
        assert!(disk.contents(WAL_FILE).is_some(), "the first log file is lost");
        let model = Model { checkpoint: found.checkpoint + 1, ..found.clone() };
        Ok(Self {
            store,
            disk: disk.clone(),
            rng: Rng::with_seed(seed),
            current: Pending { model, unwritten: BTreeSet::new() },
            running: None,
            permitted: vec![found],
            errors: Vec::new(),
        })
    }

    /// Goes on after an error, as a region does, until the machine is down.
    pub fn run(&mut self, steps: &[Step]) {
        for step in steps {
            if let Err(error) = self.step(*step) {
                if self.disk.is_down() {
                    return;
                }
                self.errors.push(error);
            }
        }
    }

    /// Commits and merges everything.
    pub fn commit_and_merge(&mut self) -> Result<()> {
        let steps = [Step::Commit, Step::Snapshot, Step::Commit, Step::Merge];
        steps.into_iter().try_for_each(|step| self.step(step))
    }

    /// Asserts that a store that has committed and merged everything has no file or index entry to
    /// spare.
    pub fn assert_tidy(&self) {
        assert_eq!((self.store.has_unmerged(), self.store.indexed_pages()), (false, 0));
        let main = |(id, (cache, partition)): (&SpaceId, &(u32, u16))| {
            format!("part-{cache}-{partition}-{}", id.0)
        };
        let mut expected: Vec<_> = self.current.model.spaces.iter().map(main).collect();
        expected.extend([WAL_FILE, "manifest"].map(String::from));
        expected.sort();
        assert_eq!(names(&self.disk), expected);
    }

    fn step(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Create(pages) => {
                let owner = (self.rng.u32(1..3), self.rng.u16(..2));
                let space = self.store.create_space(owner.0, owner.1)?.id();
                assert_eq!(self.current.model.spaces.insert(space, owner), None);
                self.change(allocate(&self.store, space, pages));
            }
            Step::Grow => {
                for space in self.store.spaces() {
                    let count = self.rng.u32(1..4);
                    self.change(allocate(&self.store, space.id(), count));
                }
            }
            Step::Change => {
                let keys = self.current.model.versions.keys().copied();
                let keys = keys.filter(|_| self.rng.u8(..3) == 0).collect();
                self.change(keys);
            }
            Step::DropOldest => {
                if let Some((space, _)) = self.current.model.spaces.pop_first() {
                    self.store.drop_space(space);
                    self.current.model.versions.retain(|key, _| key.space() != space);
                }
            }
            Step::Replace => self.current.write(&self.store, &mut self.rng, 0.5)?,
            Step::Snapshot if self.running.is_none() => self.snapshot(),
            Step::Snapshot => {}
            Step::Flush => {
                if let Some((_, running)) = &mut self.running {
                    running.write(&self.store, &mut self.rng, 0.5)?;
                }
            }
            Step::Commit => self.commit()?,
            Step::Merge => self.store.merge()?,
            Step::Read => self.check_reads(3)?,
        }
        Ok(())
    }

    fn change(&mut self, keys: Vec<PageKey>) {
        for key in keys {
            self.current.model.versions.insert(key, self.rng.u64(..1 << 20));
            self.current.unwritten.insert(key);
        }
    }

    fn snapshot(&mut self) {
        let current = &mut self.current;
        current.model.replay_from = self.rng.u64(..);
        let snapshot = self.store.snapshot(current.model.replay_from);
        assert_eq!(snapshot.number(), current.model.checkpoint);
        let unwritten = mem::take(&mut current.unwritten);
        self.running = Some((snapshot, Pending { model: current.model.clone(), unwritten }));
        current.model.checkpoint += 1;
    }

    fn commit(&mut self) -> Result<()> {
        let Some((snapshot, running)) = &mut self.running else { return Ok(()) };
        running.write(&self.store, &mut self.rng, 1.0)?;
        match self.store.commit(snapshot) {
            Ok(()) => self.permitted = vec![running.model.clone()],
            Err(error) if error.kind() == ErrorKind::DiskFull => return Err(error),
            Err(error) => {
                self.permitted.push(running.model.clone());
                return Err(error);
            }
        }
        self.running = None;
        Ok(())
    }

    /// Compares up to `count` pages, of those whose newest version was written, with the model.
    pub fn check_reads(&mut self, count: usize) -> Result<()> {
        let is_written = |(key, version): &(&PageKey, &u64)| {
            let awaits = |pending: &Pending| {
                pending.unwritten.contains(key) && pending.model.versions.get(key) == Some(version)
            };
            !awaits(&self.current) && !self.running.as_ref().is_some_and(|(_, it)| awaits(it))
        };
        let mut written: Vec<_> = self.current.model.versions.iter().filter(is_written).collect();
        self.rng.shuffle(&mut written);
        for (key, version) in written.into_iter().take(count) {
            match read(&self.store, *key) {
                // A failed sync may take uncommitted pages with it, but no others.
                Err(error) if error.to_string().contains("cannot sync") => {
                    assert_eq!(error.kind(), ErrorKind::Io);
                    assert_ne!(self.permitted[0].versions.get(key), Some(version), "{error}");
                }
                found => assert_eq!(found?, *version, "{key:?}"),
            }
        }
        Ok(())
    }
}
