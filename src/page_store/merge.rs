//! Copying committed deltas into the main files.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::commit::Revised;
use super::delta::Delta;
use super::files::Output;
use super::main_file::write_merge_begun;
use super::manifest::Manifest;
use super::{PageKey, PageStore, Space, SpaceId};
use crate::error::Result;

/// How many main files are written before they are synced, so that their writeback overlaps.
pub const FILES_AT_ONCE: usize = 8;

pub const BUFFER_BYTES: usize = 256 << 10;

/// The newest committed copy of a page.
struct Source<'a> {
    key: PageKey,
    delta: &'a Delta,
    slot: u32,
}

impl PageStore {
    /// Moves the pages of all committed deltas to the main files, and removes the deltas. Reads and
    /// writes go on meanwhile. Unless a sync failed, a merge that fails can be tried again.
    pub fn merge(&self) -> Result<()> {
        let mut manifest = self.manifest.lock();
        self.files.check_writable()?;
        let deltas = self.state.read().committed.clone();
        if deltas.is_empty() {
            return Ok(());
        }

        self.preserve_merged(&deltas);
        let mut next = Manifest { deltas: Vec::new(), ..manifest.clone() };
        let mut buffer = vec![0; BUFFER_BYTES];
        for spaces in self.spaces_to_merge(&manifest, &deltas).chunks(FILES_AT_ONCE) {
            let mut revised = Vec::new();
            for space in spaces {
                let mut output = space.main.output(&self.files)?;
                write_merge_begun(&*output.file, manifest.checkpoint)?;
                self.copy_space(&deltas, space, &mut output, &mut buffer)?;
                output.start_writeback();
                revised.push(Revised { space: space.clone(), file: output.file });
            }
            self.sync_main_files(&revised, &mut next)?;
        }
        self.with_reserve(|| next.install(&self.files))?;
        *manifest = next;

        self.state.write().committed.clear();
        for delta in deltas {
            self.files.remove(&delta.file);
            self.indexed_pages.fetch_sub(delta.pages(), Ordering::Relaxed);
        }
        Ok(())
    }

    /// The spaces that the deltas have pages of. They include a space whose drop is not committed,
    /// because a crash would bring it back.
    fn spaces_to_merge(&self, manifest: &Manifest, deltas: &[Arc<Delta>]) -> Vec<Arc<Space>> {
        let ids = manifest.spaces.iter().map(|space| space.identity.id);
        ids.filter(|id| deltas.iter().any(|delta| delta.has_pages_of(*id)))
            .filter_map(|id| self.state.read().space_in(manifest.checkpoint, id).cloned())
            .collect()
    }

    /// Writes each page once, in the order of the main file.
    fn copy_space(
        &self,
        deltas: &[Arc<Delta>],
        space: &Space,
        output: &mut Output,
        buffer: &mut [u8],
    ) -> Result<()> {
        let mut sources = newest_sources(deltas, space.id());
        loop {
            let batch: Vec<_> = sources.by_ref().take(buffer.len() / self.page_size()).collect();
            if batch.is_empty() {
                return Ok(());
            }
            self.copy_pages(&batch, output, buffer)?;
        }
    }

    /// Reads adjacent slots together, and writes adjacent pages together.
    fn copy_pages(&self, batch: &[Source], output: &mut Output, buffer: &mut [u8]) -> Result<()> {
        let is_next_slot = |a: &Source, b: &Source| {
            a.delta.checkpoint == b.delta.checkpoint && a.slot + 1 == b.slot
        };
        let mut done = 0;
        for run in batch.chunk_by(is_next_slot) {
            let pages = &mut buffer[done..][..run.len() * self.page_size()];
            self.files.read(&run[0].delta.file, run[0].slot, pages)?;
            done += pages.len();
        }
        done = 0;
        for run in batch.chunk_by(|a, b| a.key.0 + 1 == b.key.0) {
            let pages = &buffer[done..][..run.len() * self.page_size()];
            output.write(self.files.offset(run[0].key.index()), pages)?;
            done += pages.len();
        }
        Ok(())
    }
}

/// Each page of a space that any of the deltas has, in order.
fn newest_sources(deltas: &[Arc<Delta>], space: SpaceId) -> impl Iterator<Item = Source<'_>> {
    let pages_of = |delta: &Delta| delta.index.read().pages_of(space).into_iter().peekable();
    let mut lists: Vec<_> = deltas.iter().map(|delta| (&**delta, pages_of(delta))).collect();
    std::iter::from_fn(move || {
        let index = lists.iter_mut().filter_map(|(_, pages)| Some(pages.peek()?.0)).min()?;
        let mut newest = None;
        for (delta, pages) in &mut lists {
            if let Some((_, slot)) = pages.next_if(|page| page.0 == index) {
                newest = Some(Source { key: PageKey::new(space, index), delta, slot });
            }
        }
        newest
    })
}
