//! Collection: moving the live items out of a prefix of the log, and releasing it.

use std::mem;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use super::directory::{Anchor, index_name};
use super::index_file::IndexFileBuilder;
use super::op::{Batch, Op};
use super::store::{Store, Tail};
use crate::error::{Error, ErrorKind, Result, reserve, with_capacity};
use crate::wal::Lsn;

/// The most bytes that one record moves, unless it has a single item. Writers wait for one record.
const MOVE_LEN: usize = 1 << 20;

/// This many index files may wait for a sync that comes anyway. Each holds its ops in memory.
const MAX_WAITING_FILES: usize = 32;

/// Why a collection runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A round of the background thread, which spends no sync on index files alone.
    Routine,
    Requested,
    FullDisk,
}

impl Store {
    /// Releases as much of the log as is worth it, and writes the index files that are due.
    pub fn collect(&self) -> Result<()> {
        self.collect_with(Need::Requested)
    }

    pub(super) fn collect_with(&self, need: Need) -> Result<()> {
        let mut anchor = self.anchor.lock();
        self.check_writable()?;
        let is_disk_full = need == Need::FullDisk;
        let cuts = self.index.read().usage.plan(self.config.segment_size as u64, is_disk_full);
        let collected = cuts.into_iter().try_for_each(|cut| {
            self.move_items_before(cut, need)?;
            self.release(&mut anchor, cut)
        });
        collected.and(self.store_index_files(&anchor, need))
    }

    fn move_items_before(&self, cut: Lsn, need: Need) -> Result<()> {
        debug_assert!(self.anchor.is_locked(), "one collection runs at a time");
        if !self.index.read().usage.has_items_through(cut.index()) {
            return Ok(());
        }
        let (mut items, mut len) = (Vec::new(), 0);
        let most = MOVE_LEN.min(self.config.segment_size);
        for group in self.groups()? {
            loop {
                let visited = self.index.write().visit_before((group, cut), |item| {
                    if len + item.len() > most && !items.is_empty() {
                        return ControlFlow::Break(());
                    }
                    len += item.len();
                    items.push(item);
                    ControlFlow::Continue(())
                });
                if visited.is_continue() {
                    break;
                }
                self.move_items(&mem::take(&mut items), cut, need)?;
                len = 0;
            }
        }
        self.move_items(&items, cut, need)
    }

    /// Copies items into a batch. An item that the disk cannot read stops the collection, as it may
    /// be readable later. But on a full disk it would stop the writes of all groups, so there it is
    /// read once more, and then replaced by zeros that fail their checksum.
    fn copy_items(&self, items: &[Op], need: Need) -> Result<Batch> {
        let mut batch = Batch::default();
        let is_unreadable = |error: &Error| need == Need::FullDisk && error.kind() == ErrorKind::Io;
        match self.read_stored(items, |item, stored| batch.push_stored(item, stored)) {
            Err(error) if is_unreadable(&error) => self.wal.check()?,
            outcome => return outcome.map(|()| batch),
        }
        for item in &items[batch.count()..] {
            match self.read_stored(&[*item], |item, stored| batch.push_stored(item, stored)) {
                Err(error) if is_unreadable(&error) => {
                    // A file that does not even open says nothing about this item.
                    self.lookup.header(item.at.index())?;
                    let Op { group, number, .. } = item;
                    log::error!(
                        "item {number} of Raft group {group} is given up as damaged: {error}"
                    );
                    let mut zeros = Vec::new();
                    reserve(&mut zeros, item.len())?;
                    zeros.resize(item.len(), 0);
                    batch.push_stored(item, &zeros)?;
                }
                outcome => outcome?,
            }
        }
        Ok(batch)
    }

    /// Nothing is ever written before `cut`. So an item that is still found there has not changed.
    fn move_items(&self, items: &[Op], cut: Lsn, need: Need) -> Result<()> {
        let mut batch = self.copy_items(items, need)?;

        let mut tail = self.tail.lock();
        let index = self.index.read();
        batch.retain(|item| index.has_before(item, cut))?;
        drop(index);
        if batch.count() == 0 {
            return Ok(());
        }
        let mut copies = with_capacity(batch.count())?;
        self.append(&mut tail, &batch, true, |_, ops| {
            copies.extend_from_slice(ops);
            Ok(())
        })?;
        drop(tail);

        // Readers keep to the originals until the copies are safe from a failed sync.
        self.sync()?;
        let mut index = self.index.write();
        copies.retain(|copy| index.has_before(copy, cut));
        // Each copy replaces its original, which needs no memory.
        index.apply(&copies).map_err(|cause| self.fail(ErrorKind::Io, &cause))?;
        self.moved_bytes.fetch_add(batch.record().len() as u64, Relaxed);
        Ok(())
    }

    fn release(&self, anchor: &mut Anchor, cut: Lsn) -> Result<()> {
        if self.index.read().usage.has_items_through(cut.index() - 1) {
            let bug = Error::new(ErrorKind::Internal, "a bug in pagemem: an item was not moved");
            return Err(self.fail(ErrorKind::Internal, &bug));
        }
        // The ops that removed the items which were not moved must be durable first.
        self.sync()?;
        let released = anchor.start.index()..cut.index();
        match anchor.move_to(&*self.disk, cut) {
            // The directory needed a block for the new name.
            Err(full) if full.kind() == ErrorKind::DiskFull => {
                self.tail.lock().reserve.spend(&*self.disk)?;
                anchor.move_to(&*self.disk, cut)?;
            }
            outcome => outcome?,
        }
        self.disk.sync().map_err(|cause| self.fail(ErrorKind::Io, &cause))?;
        self.index.write().usage.release(cut.index());

        // Waits for the readers that may have found an item before the cut.
        drop(self.reading.write());
        self.lookup.close_before(cut.index());
        let removed = released.into_iter().try_for_each(|it| self.disk.remove(&index_name(it)));
        self.wal.release(cut).and(removed)
    }

    /// Writes the index files that are due. While the reserve is spent they wait, so as not to take
    /// the room that it freed.
    pub(super) fn store_index_files(&self, anchor: &Anchor, need: Need) -> Result<()> {
        let mut tail = self.tail.lock();
        self.check_health().and_then(|()| self.wal.check())?;
        let Tail { file_builder: IndexFileBuilder { finished, .. }, reserve } = &mut *tail;
        finished.retain(|file| file.from >= anchor.start);
        let mut count = finished.len();
        if need == Need::Routine && count <= MAX_WAITING_FILES {
            count = finished.partition_point(|file| file.to <= self.wal.synced());
            if count < finished.len() {
                self.worker.wake();
            }
        }
        if count == 0 || reserve.hold(&*self.disk, &self.wal).is_err() {
            return Ok(());
        }
        let files: Vec<_> = finished.drain(..count).collect();
        drop(tail);
        self.wal.sync(files[count - 1].to)?;
        files.iter().for_each(|file| file.store(&*self.disk, &self.lookup));
        Ok(())
    }
}
