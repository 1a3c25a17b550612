//! Giving up the last pages of a space, and truncating its file.
//!
//! 1. A space gives up no page that a delta has. So no delta ever has a page beyond the end.
//! 2. The file keeps those pages as they are, until a checkpoint without them is committed and no
//!    backup is under way. If the space grows again meanwhile, its new pages go through deltas.

use super::{PageStore, Space, SpaceId};
use crate::error::Result;

/// A space whose file is yet to be truncated.
#[derive(Clone, Copy, PartialEq)]
pub struct Shortened {
    /// The first checkpoint that lacks the pages.
    checkpoint: u64,
    pages_before: u32,
}

impl PageStore {
    /// The index after the last page of a space that any delta has.
    pub fn end_in_deltas(&self, id: SpaceId) -> u32 {
        let deltas: Vec<_> = self.state.read().deltas().cloned().collect();
        deltas.iter().map(|delta| delta.index.read().end_of(id)).max().unwrap_or(0)
    }

    /// Gives up the pages from index `pages` on, which becomes durable with the next checkpoint. No
    /// delta may have one of those pages, none of them may be waiting to be written, and nobody may
    /// be allocating.
    pub fn shorten(&self, space: &Space, pages: u32) {
        debug_assert!(self.end_in_deltas(space.id()) <= pages, "a delta has a page beyond the end");
        let mut state = self.state.write();
        let earlier = state.shortened.get(&space.id()).map_or(0, |it| it.pages_before);
        let checkpoint = state.current.delta.checkpoint;
        let pages_before = space.pages().max(earlier);
        state.shortened.insert(space.id(), Shortened { checkpoint, pages_before });
        space.set_pages(pages);
    }

    /// The index below which a main file may have pages that were given up, but are still needed.
    pub(super) fn untruncated_pages(&self, id: SpaceId) -> u32 {
        self.state.read().shortened.get(&id).map_or(0, |it| it.pages_before)
    }

    /// Truncates the files whose last pages nothing needs any more. It needs no sync, since the next
    /// open truncates them too.
    pub fn truncate_files(&self) -> Result<()> {
        let shortened = self.state.read().shortened.clone();
        for (id, shortening) in shortened {
            let manifest = self.manifest.lock();
            let _no_new_pages = self.direct_files.lock();
            let state = self.state.read();
            if shortening.checkpoint > manifest.checkpoint || !state.backups.is_empty() {
                continue;
            }
            let counted = state.unfinished().map(|interval| interval.pages_before(id));
            let counted = counted.chain(manifest.space(id).map(|it| it.pages)).max().unwrap_or(0);
            let space = state.spaces.get(&id).map(|it| (it.clone(), it.pages().max(counted)));
            drop(state);
            if let Some((space, pages)) = space {
                space.main.truncate(&self.files, pages)?;
            }
            let mut state = self.state.write();
            if state.shortened.get(&id) == Some(&shortening) {
                state.shortened.remove(&id);
            }
        }
        Ok(())
    }
}
