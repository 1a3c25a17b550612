//! Giving up the last pages of a space, and cutting its file.
//!
//! 1. A space gives up no page that a delta has. So no delta ever has a page beyond the end.
//! 2. The file keeps those pages as they are, until a checkpoint without them is committed and no
//!    backup is under way. If the space grows again meanwhile, its new pages go through deltas.

use super::{PageStore, Space, SpaceId};
use crate::error::Result;

/// A space whose file is yet to be cut.
#[derive(Clone, Copy, PartialEq)]
pub struct Shortened {
    /// The first that lacks the pages.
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
    /// delta has one of them, none is waiting to be written, and nobody is allocating.
    pub fn shorten(&self, space: &Space, pages: u32) {
        let mut state = self.state.write();
        let earlier = state.shortened.get(&space.id()).map_or(0, |it| it.pages_before);
        let checkpoint = state.current.delta.checkpoint;
        let pages_before = space.pages().max(earlier);
        state.shortened.insert(space.id(), Shortened { checkpoint, pages_before });
        space.set_pages(pages);
    }

    /// The index below which a main file may have pages that were given up, but are still needed.
    pub(super) fn uncut_pages(&self, id: SpaceId) -> u32 {
        self.state.read().shortened.get(&id).map_or(0, |it| it.pages_before)
    }

    /// Cuts the files whose last pages nothing needs any more. It needs no sync: an opening cuts too.
    pub fn cut_files(&self) -> Result<()> {
        let shortened = self.state.read().shortened.clone();
        for (id, cut) in shortened {
            let manifest = self.manifest.lock();
            let _no_new_pages = self.direct_files.lock();
            let state = self.state.read();
            if cut.checkpoint > manifest.checkpoint || !state.backups.is_empty() {
                continue;
            }
            let counted = state.unfinished().map(|interval| interval.pages_before(id));
            let counted = counted.chain(manifest.space(id).map(|it| it.pages)).max().unwrap_or(0);
            let space = state.spaces.get(&id).map(|it| (it.clone(), it.pages().max(counted)));
            drop(state);
            space.map_or(Ok(()), |(space, pages)| space.main.cut(&self.files, pages))?;
            let mut state = self.state.write();
            if state.shortened.get(&id) == Some(&cut) {
                state.shortened.remove(&id);
            }
        }
        Ok(())
    }
}
