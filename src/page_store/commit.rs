//! Taking the snapshot of what a checkpoint covers, and making it durable.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::delta::Delta;
use super::manifest::{Manifest, SpaceRecord, find_space};
use super::{Interval, Lineage, PageStore, Space, SpaceId, misuse};
use crate::disk::File;
use crate::error::Result;

/// The spaces and their page counts at the moment that a checkpoint stands for.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub(super) number: u64,
    replay_from: u64,
    next_space: SpaceId,
    /// Sorted by id. The revisions are left to the commit.
    pub(super) spaces: Arc<[SpaceRecord]>,
    /// Bytes of the caller's, which [`PageStore::notes`] gives back once this is committed.
    pub notes: Arc<[u8]>,
    /// No space was taken out of it, so it is complete without the WAL.
    pub(super) is_whole: bool,
}

impl Snapshot {
    /// The number of its checkpoint.
    #[cfg(test)]
    pub fn number(&self) -> u64 {
        self.number
    }
}

/// A main file with new pages, which a manifest is about to rely on.
pub struct Revised {
    pub space: Arc<Space>,
    pub file: Arc<dyn File>,
}

impl PageStore {
    /// Ends the current checkpoint's interval, without I/O. Nobody may allocate, create or drop
    /// meanwhile. A snapshot cannot be abandoned: it must be committed before any later one.
    pub fn snapshot(&self, replay_from: u64) -> Snapshot {
        let mut state = self.state.write();
        let record = |space: &Arc<Space>| SpaceRecord {
            identity: space.identity,
            pages: space.pages(),
            revision: 0,
        };
        let spaces: Arc<[_]> = state.spaces.values().map(record).collect();
        let number = state.current.delta.checkpoint;
        let next =
            Interval { delta: Arc::new(Delta::new(number + 1)), spaces_before: spaces.clone() };
        let ended = mem::replace(&mut state.current, next);
        state.running.push(ended);
        Snapshot {
            number,
            replay_from,
            next_space: state.next_space,
            spaces,
            notes: Arc::default(),
            is_whole: true,
        }
    }

    /// Makes a snapshot, and the pages written for it, the state that the region reopens in. The
    /// next checkpoint's pages may be written meanwhile.
    ///
    /// After a shortage it can be called again. After a failed sync or rename the checkpoint may or
    /// may not be durable, and every write, commit and merge fails.
    pub fn commit(&self, snapshot: &Snapshot) -> Result<()> {
        let mut manifest = self.manifest.lock();
        self.files.check_writable()?;
        let number = snapshot.number;
        let delta = self.state.read().running.first().map(|interval| interval.delta.clone());
        let Some(delta) = delta.filter(|delta| delta.checkpoint == number) else {
            return Err(misuse(format_args!("checkpoint {number} is committed out of order")));
        };

        let mut next = snapshot.manifest_after(&manifest, &self.lineage);
        self.sync_in_place(&mut next)?;
        self.sync_main_files(&self.direct_files_of(number), &mut next)?;
        next.deltas.extend(delta.seal(&self.files)?);
        next.install(&self.files)?;
        *manifest = next;
        self.publish(snapshot, delta);
        if snapshot.is_whole {
            self.offer_to_backups(&manifest);
        }
        Ok(())
    }

    fn direct_files_of(&self, checkpoint: u64) -> Vec<Revised> {
        let mut direct_files = self.direct_files.lock();
        let written = direct_files.iter_mut().filter(|direct| direct.checkpoint == checkpoint);
        written
            .map(|direct| {
                direct.output.start_writeback();
                Revised { space: direct.space.clone(), file: direct.output.file.clone() }
            })
            .collect()
    }

    /// Gives each file its next revision, durably, and enters that in `next`. The file of a space
    /// that `next` lacks is about to be removed, and is skipped.
    pub(super) fn sync_main_files(&self, revised: &[Revised], next: &mut Manifest) -> Result<()> {
        debug_assert!(self.manifest.is_locked());
        let mut unsynced = Vec::new();
        for Revised { space, file } in revised {
            if let Some(position) = find_space(&next.spaces, space.id()) {
                let revision = &mut next.spaces[position].revision;
                *revision += 1;
                space.main.write_revision(&self.files, &**file, *revision)?;
                unsynced.push(file);
            }
        }
        unsynced.into_iter().try_for_each(|file| self.sync_main_file(&**file))
    }

    pub(super) fn sync_main_file(&self, file: &dyn File) -> Result<()> {
        self.files.fatal(file.sync())
    }

    /// Brings memory in line with a durable commit, and removes the files that it made useless.
    fn publish(&self, snapshot: &Snapshot, delta: Arc<Delta>) {
        debug_assert!(self.manifest.is_locked());
        let number = snapshot.number;
        delta.end_writing();
        let fingerprints = mem::take(&mut delta.index.write().fingerprints);
        self.fingerprint_entries.fetch_sub(fingerprints.as_index_entries(), Ordering::Relaxed);
        self.direct_files.lock().retain(|direct| direct.checkpoint != number);
        *self.in_place.lock() = None;

        let mut state = self.state.write();
        state.running.remove(0);
        let is_empty = delta.pages() == 0;
        if !is_empty {
            state.committed.push(delta.clone());
        }
        self.replay_from.store(snapshot.replay_from, Ordering::Release);
        self.last_checkpoint.store(number, Ordering::Release);
        let gone = state.dropped.values().filter(|(lacked_by, _)| *lacked_by <= number);
        let gone: Vec<_> = gone.map(|(_, space)| space.clone()).collect();
        drop(state);

        if is_empty {
            // A write that failed may have left a file.
            self.files.remove(&delta.file);
        }
        for space in gone {
            self.remove_main_file(&space);
            self.state.write().dropped.remove(&space.id());
        }
    }
}

impl Snapshot {
    /// This checkpoint's manifest, without what its own writes will add.
    pub(super) fn manifest_after(&self, last: &Manifest, lineage: &Lineage) -> Manifest {
        let revision = |id| last.space(id).map_or(0, |space| space.revision);
        let record = |it: &SpaceRecord| SpaceRecord { revision: revision(it.identity.id), ..*it };
        Manifest {
            checkpoint: self.number,
            replay_from: self.replay_from,
            next_space: self.next_space,
            deltas: last.deltas.clone(),
            spaces: self.spaces.iter().map(record).collect(),
            incarnations: lineage.incarnations().to_vec(),
            notes: self.notes.clone(),
            repair_from: None,
            ..*last
        }
    }
}
