//! Where a partition's pages come from, and where they go when they are empty.
//!
//! In an in-memory region that is the pool of frames. A persistent partition has a reuse list of
//! its own: a stack of trunk pages, which are free pages that list others. Freeing or taking a
//! listed page neither reads nor writes it.
//!
//! ```text
//! 40           44      48
//! | next trunk | count | page ids, with the tag of their next use ... |
//! ```

use std::sync::Arc;

use super::NO_PAGE;
use crate::error::{Result, reserve};
use crate::memory::{Edit, Fields, HEADER_LEN, Kind, Latch, Memory, Owner, PageId, View, damaged};
use crate::page_store::{PageKey, Space};

const NEXT: usize = HEADER_LEN;
const COUNT: usize = 44;
const IDS: usize = 48;

fn id_at(slot: usize) -> usize {
    IDS + slot * size_of::<PageId>()
}

fn count(trunk: View<'_>) -> usize {
    trunk.u32(COUNT) as usize
}

pub fn next_trunk(trunk: View<'_>) -> u32 {
    trunk.u32(NEXT)
}

/// The pages that a trunk lists.
pub fn listed(trunk: View<'_>) -> impl Iterator<Item = PageId> {
    (0..count(trunk)).map(move |slot| PageId(trunk.u64(id_at(slot))))
}

pub fn validate(trunk: View<'_>) -> Result<(), &'static str> {
    let own = PageId::of(trunk);
    if id_at(count(trunk)) > trunk.size() {
        return Err("it lists more pages than it can hold");
    }
    let is_wrong = |id: PageId| id.index() == own.index() || id.partition() != own.partition();
    if listed(trunk).any(is_wrong) { Err("it lists a page that cannot be free") } else { Ok(()) }
}

/// What a meta page keeps of a reuse list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReuseRoot {
    pub first_trunk: u32,
    /// Trunks included.
    pub free_pages: u32,
}

impl Default for ReuseRoot {
    fn default() -> Self {
        Self { first_trunk: NO_PAGE, free_pages: 0 }
    }
}

#[derive(Default)]
pub struct ReuseList {
    /// Absent in an in-memory region.
    pub space: Option<Arc<Space>>,
    pub root: ReuseRoot,
    pub back: Option<Back>,
}

/// During a compaction, the pages from `limit` on join the list at its end, and so are taken last.
#[derive(Clone, Copy)]
pub struct Back {
    limit: u32,
    /// The list's last trunk. It means nothing while the list is empty.
    last_trunk: u32,
}

impl ReuseList {
    fn first_trunk<'a>(&self, memory: &'a Memory, owner: Owner) -> Result<Option<Latch<'a>>> {
        let index = self.root.first_trunk;
        (index != NO_PAGE).then(|| self.trunk(memory, owner, index)).transpose()
    }

    fn trunk<'a>(&self, memory: &'a Memory, owner: Owner, index: u32) -> Result<Latch<'a>> {
        let trunk = memory.latch(PageKey::new(owner.space, index))?;
        if !Kind::ReuseTrunk.matches(trunk.view()) || self.root.free_pages == 0 {
            return Err(damaged(index, owner, "the reuse list leads to it, but it is no trunk"));
        }
        Ok(trunk)
    }

    /// The free pages by index, each with the id of its next use, and whether it is a trunk.
    pub fn list_free(&self, memory: &Memory, owner: Owner) -> Result<Vec<(PageId, bool)>> {
        let mut pages = Vec::new();
        let mut index = self.root.first_trunk;
        let counted = self.root.free_pages as usize;
        reserve(&mut pages, counted)?;
        while index != NO_PAGE && pages.len() <= counted {
            let trunk = self.trunk(memory, owner, index)?;
            pages.push((PageId::of(trunk.view()).recycled(), true));
            pages.extend(listed(trunk.view()).map(|id| (id, false)));
            index = next_trunk(trunk.view());
        }
        pages.sort_unstable_by_key(|(id, _)| id.index());
        let allocated = 1..self.space.as_ref().map_or(0, |space| space.pages());
        let is_sound = pages.len() == counted
            && pages.is_sorted_by(|a, b| a.0.index() < b.0.index())
            && pages.iter().all(|(id, _)| allocated.contains(&id.index()));
        if is_sound { Ok(pages) } else { Err(damaged(0, owner, "its reuse list is wrong")) }
    }

    /// Makes an empty page. A failure changes nothing.
    pub fn take<'a>(&mut self, memory: &'a Memory, owner: Owner, kind: Kind) -> Result<Edit<'a>> {
        let Some(space) = &self.space else { return memory.allocate(kind, owner) };
        let Some(trunk) = self.first_trunk(memory, owner)? else {
            let page =
                memory.create(kind, owner, PageId::new(0, owner.partition, space.next_index()?))?;
            space.allocate()?;
            return Ok(page);
        };
        let mut trunk = memory.edit(trunk)?;
        let page = match count(trunk.view()).checked_sub(1) {
            Some(last) => {
                let id = PageId(trunk.view().u64(id_at(last)));
                if !(1..space.pages()).contains(&id.index()) {
                    return Err(damaged(trunk.id().index(), owner, "it lists no page"));
                }
                let page = memory.create(kind, owner, id)?;
                trunk.set_u32(COUNT, last as u32);
                page
            }
            None => {
                self.root.first_trunk = next_trunk(trunk.view());
                let id = trunk.id().recycled();
                crate::memory::format(&mut trunk, kind, owner, id);
                trunk
            }
        };
        self.root.free_pages -= 1;
        Ok(page)
    }

    /// Takes back a page that nothing leads to, and that the caller has not latched.
    pub fn give(&mut self, memory: &Memory, owner: Owner, id: PageId) -> Result<()> {
        if self.space.is_none() {
            memory.release(memory.latch(PageKey::new(owner.space, id.index()))?);
            return Ok(());
        }
        let first = self.root.first_trunk;
        let back = self.back.filter(|back| id.index() >= back.limit && first != NO_PAGE);
        let trunk = match back {
            Some(back) => Some(self.trunk(memory, owner, back.last_trunk)?),
            None => self.first_trunk(memory, owner)?,
        };
        let takes_it = |trunk: &Latch<'_>| {
            count(trunk.view()) < capacity(memory)
                && back.is_none_or(|back| back.last_trunk >= back.limit)
        };
        match trunk {
            Some(trunk) if takes_it(&trunk) => {
                let mut trunk = memory.edit(trunk)?;
                let slot = count(trunk.view());
                trunk.set_u64(id_at(slot), id.recycled().0);
                trunk.set_u32(COUNT, slot as u32 + 1);
                memory.note_free(PageKey::new(owner.space, id.index()));
            }
            Some(last) if back.is_some() => {
                let mut last = memory.edit(last)?;
                write_trunk(memory, owner, id.recycled(), NO_PAGE, &[])?;
                last.set_u32(NEXT, id.index());
                self.note_last(id.index());
            }
            full => {
                drop(full);
                write_trunk(memory, owner, id.recycled(), first, &[])?;
                self.root.first_trunk = id.index();
                if first == NO_PAGE {
                    self.note_last(id.index());
                }
            }
        }
        self.root.free_pages = self.root.free_pages.saturating_add(1);
        Ok(())
    }

    fn note_last(&mut self, trunk: u32) {
        if let Some(back) = &mut self.back {
            back.last_trunk = trunk;
        }
    }

    /// The free page that would be taken next.
    pub fn next(&self, memory: &Memory, owner: Owner) -> Result<Option<u32>> {
        let next =
            |trunk: Latch<'_>| listed(trunk.view()).last().unwrap_or(PageId::of(trunk.view()));
        Ok(self.first_trunk(memory, owner)?.map(|trunk| next(trunk).index()))
    }

    /// Rebuilds the list from the free pages below `end`, the lowest first. From then on the pages
    /// below `limit` stay ahead of the others. The old trunks are not written, so a failure changes
    /// nothing. Gives the few old trunks that the new list still lacks, because no other page could
    /// list them.
    pub fn sort(
        &mut self,
        memory: &Memory,
        owner: Owner,
        (limit, end): (u32, u32),
        make_room: &dyn Fn() -> Result<()>,
    ) -> Result<Vec<PageId>> {
        let free = self.list_free(memory, owner)?;
        let free = &free[..free.partition_point(|(id, _)| id.index() < end)];
        let (low, high) = free.split_at(free.partition_point(|(id, _)| id.index() < limit));
        let mut root = ReuseRoot::default();
        let mut last_trunk = None;
        let mut lacking = Vec::new();
        let groups = [low, high].into_iter().flat_map(|pages| pages.chunks(capacity(memory) + 1));
        for group in groups.rev() {
            let mut ids: Vec<_> = group.iter().rev().map(|(id, _)| *id).collect();
            let Some(slot) = group.iter().rev().rposition(|(_, is_trunk)| !is_trunk) else {
                lacking.append(&mut ids);
                continue;
            };
            make_room()?;
            let trunk = ids.remove(slot);
            write_trunk(memory, owner, trunk, root.first_trunk, &ids)?;
            last_trunk.get_or_insert(trunk.index());
            root.first_trunk = trunk.index();
            root.free_pages += group.len() as u32;
        }
        self.root = root;
        self.back = Some(Back { limit, last_trunk: last_trunk.unwrap_or(NO_PAGE) });
        Ok(lacking)
    }
}

/// How many pages a trunk can list.
fn capacity(memory: &Memory) -> usize {
    (memory.page_size() - IDS) / size_of::<PageId>()
}

fn write_trunk(memory: &Memory, owner: Owner, id: PageId, next: u32, ids: &[PageId]) -> Result<()> {
    let mut trunk = memory.create(Kind::ReuseTrunk, owner, id)?;
    trunk.set_u32(NEXT, next);
    trunk.set_u32(COUNT, ids.len() as u32);
    ids.iter().enumerate().for_each(|(slot, id)| trunk.set_u64(id_at(slot), id.0));
    Ok(())
}
