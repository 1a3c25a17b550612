//! Logging each change to a page, so that a checkpoint can be written in place.
//!
//! 1. A change is logged before its latch is released, so a page's records are in order.
//! 2. While a checkpoint is recorded, none of its pages is written. So a page turns dirty in it
//!    just once, and that change logs the whole page.
//! 3. A checkpoint that cannot keep to this is *abandoned*, which only means that it goes to a delta.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::frames::{Latch, View};
use super::page_record;
use crate::error::{self, Result};
use crate::page_store::PageKey;
use crate::wal::Wal;

#[derive(Default)]
pub struct Journal {
    /// Absent in `delta` mode, and during a replay.
    wal: OnceLock<Wal>,
    is_recording: AtomicBool,
}

impl Journal {
    pub(super) fn attach(&self, wal: Wal) {
        self.wal.get_or_init(|| wal);
    }

    pub fn is_attached(&self) -> bool {
        self.wal.get().is_some()
    }

    /// Whether the WAL has every change of the current checkpoint.
    pub fn is_recording(&self) -> bool {
        self.is_recording.load(Acquire)
    }

    /// Starts recording the current checkpoint, which must have no change yet.
    pub(super) fn restart(&self) {
        self.is_recording.store(self.is_attached(), Release);
    }

    /// Sends the current checkpoint to a delta.
    pub fn abandon(&self, reason: impl std::fmt::Display) {
        if self.is_recording.swap(false, Release) {
            log::debug!("a checkpoint goes through a delta: {reason}");
        }
    }

    /// Logs a page that has no frame.
    pub fn log_image(&self, key: PageKey, page: &[u8]) {
        match page_record::image(key, page) {
            Ok(record) => self.append(&record),
            Err(error) => self.abandon(error),
        }
    }

    pub fn log_checkpoint(&self, number: u64) {
        self.append(&page_record::checkpoint(number));
    }

    /// Appends a record, or abandons the checkpoint: the change can no longer be refused. If the WAL
    /// has failed, its next user finds that out.
    fn append(&self, record: &[u8]) {
        if let Some(wal) = self.wal.get().filter(|_| self.is_recording())
            && let Err(error) = wal.append(&[record])
        {
            self.abandon(error);
        }
    }

    /// Notes a page as it is before a change. `is_first` if it has just turned dirty.
    pub(super) fn watch<'a>(
        &'a self,
        latch: &Latch<'a>,
        is_first: bool,
    ) -> Option<Box<Change<'a>>> {
        let change = || {
            let before = (!is_first).then(|| error::copy_of(latch.bytes())).transpose()?;
            let key = latch.key();
            let page = latch.lasting_view();
            error::boxed(Change { journal: self, key, page, before })
        };
        self.is_recording().then(change)?.inspect_err(|error| self.abandon(error)).ok()
    }
}

/// A change under way, which is logged when this is dropped. The page is still latched then.
pub(super) struct Change<'a> {
    journal: &'a Journal,
    key: PageKey,
    page: View<'a>,
    before: Option<Vec<u8>>,
}

impl Change<'_> {
    /// The change's WAL record, or `None` if the page is unchanged.
    fn record(&self) -> Result<Option<Vec<u8>>> {
        let mut after = error::with_capacity(self.page.size() + View::APPEND_SLACK)?;
        self.page.append(0, self.page.size(), &mut after);
        match &self.before {
            Some(before) => page_record::diff(self.key, before, &after),
            None => page_record::image(self.key, &after).map(Some),
        }
    }
}

impl Drop for Change<'_> {
    #[cold]
    #[inline(never)]
    fn drop(&mut self) {
        match self.record() {
            Ok(Some(record)) => self.journal.append(&record),
            Ok(None) => {}
            Err(error) => self.journal.abandon(error),
        }
    }
}
