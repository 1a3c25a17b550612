//! Verifying that every page of a partition has exactly one owner, and every row exactly one link.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::data_page::{self, NEXT, PREVIOUS};
use super::free_list::{Listing, floor_of};
use super::row::{Link, NEXT_OVERFLOW, Reader, Shape};
use super::{Heap, HeapRoots, NO_PAGE, reuse};
use crate::error::{Error, Result};
use crate::memory::{Kind, Memory, Owner, PageCopy, PageId, damaged, retry};

/// What has been seen of one data page.
struct Tally {
    /// One bit for each item that has a row, and no link yet.
    unlinked: [u64; 4],
    /// The list that the page says it is in, until that list is found to have it.
    unconfirmed: Listing,
}

/// A verification of one partition. No writer may change the partition meanwhile.
pub struct Audit<'a> {
    pub reader: Reader<'a>,
    heap: &'a Heap,
    /// One bit for each page, by its index / 64. This is a map because an in-memory partition's
    /// indexes are far apart.
    owned: FxHashMap<u32, u64>,
    /// The data pages that have a row whose link, or a listing whose list, has not been seen yet.
    open: FxHashMap<u32, Tally>,
    pages: u64,
    /// If there is a list, faults are added to it, and the check goes on.
    pub faults: Option<Vec<Error>>,
    /// The data pages with a fault, so that every further link to such a page reports the same fault,
    /// and no new one.
    broken: FxHashMap<u32, Error>,
    is_partial: bool,
}

impl<'a> Audit<'a> {
    pub fn new(memory: &'a Memory, heap: &'a Heap) -> Self {
        let reader = Reader { memory, space: heap.owner().space };
        let (owned, open, broken) = Default::default();
        Self { reader, heap, owned, open, pages: 0, faults: None, broken, is_partial: false }
    }

    /// Fails with the fault, unless faults are being listed.
    pub fn report(&mut self, fault: Error) -> Result<()> {
        let Some(faults) = &mut self.faults else { return Err(fault) };
        faults.push(fault);
        Ok(())
    }

    /// Reports the failure of a step, which may have left pages and rows unclaimed.
    pub fn tolerate(&mut self, outcome: Result<()>) -> Result<()> {
        self.is_partial |= outcome.is_err();
        outcome.or_else(|fault| self.report(fault))
    }

    /// Whether a fault has hidden something, so that the totals cannot be expected to match.
    pub fn is_partial(&self) -> bool {
        self.is_partial
    }

    pub fn fault(&self, index: u32, reason: impl std::fmt::Display) -> Error {
        damaged(index, self.heap.owner(), reason)
    }

    /// Notes that something owns a page, without reading it.
    pub fn own(&mut self, index: u32) -> Result<()> {
        let (word, bit) = (self.owned.entry(index / 64).or_default(), 1 << (index % 64));
        if *word & bit != 0 {
            return Err(self.fault(index, "it has two owners"));
        }
        *word |= bit;
        self.pages += 1;
        Ok(())
    }

    /// Notes that something owns a page of `kind`, and gives a checked copy of it.
    pub fn claim(&mut self, index: u32, kind: Kind) -> Result<PageCopy> {
        self.own(index)?;
        let memory = self.reader.memory;
        let key = self.reader.key(index);
        memory.check_stored(key)?;
        let mut copy = PageCopy::zeroed(memory.page_size());
        retry(|_| {
            let page = memory.read(key)?;
            page.view().copy(0, copy.bytes_mut());
            page.check()
        })?;
        let view = copy.view();
        if Owner::of(view) != self.heap.owner() || PageId::of(view).index() != index {
            return Err(self.fault(index, "another page lies in its place"));
        }
        if !kind.matches(view) {
            return Err(self.fault(index, format_args!("it should be of type {kind:?}")));
        }
        if matches!(kind, Kind::Data | Kind::Overflow | Kind::ReuseTrunk) {
            super::validate(kind, view).map_err(|reason| self.fault(index, reason))?;
        }
        Ok(copy)
    }

    /// Changes the tally of a data page, which is claimed when it is first met.
    fn tally(
        &mut self,
        index: u32,
        note: impl FnOnce(&mut Tally) -> bool,
        fault: &str,
    ) -> Result<()> {
        if let Some(known) = self.broken.get(&index) {
            return Err(known.clone());
        }
        let outcome = self.tally_sound(index, note, fault);
        outcome.inspect_err(|fault| _ = self.broken.insert(index, fault.clone()))
    }

    fn tally_sound(
        &mut self,
        index: u32,
        note: impl FnOnce(&mut Tally) -> bool,
        fault: &str,
    ) -> Result<()> {
        let mut tally = match self.open.remove(&index) {
            Some(tally) => tally,
            None => {
                let page = self.claim(index, Kind::Data)?;
                let mut unlinked = [0; 4];
                for item in data_page::items(page.view()) {
                    unlinked[usize::from(item / 64)] |= 1 << (item % 64);
                }
                if unlinked == [0; 4] {
                    return Err(self.fault(index, "it is empty, but not free"));
                }
                Tally { unlinked, unconfirmed: Listing::of(page.view()) }
            }
        };
        if !note(&mut tally) {
            return Err(self.fault(index, fault));
        }
        if tally.unlinked != [0; 4] || tally.unconfirmed != Listing::None {
            self.open.insert(index, tally);
        }
        Ok(())
    }

    /// Notes a link to a row, and claims the row's overflow pages.
    pub fn claim_row(&mut self, link: Link) -> Result<()> {
        let (word, bit) = (usize::from(link.item() / 64), 1 << (link.item() % 64));
        let take = |tally: &mut Tally| {
            tally.unlinked[word] ^= bit;
            tally.unlinked[word] & bit == 0
        };
        self.tally(link.index(), take, "a link leads to no row in it, or to a linked one")?;
        let shape = retry(|_| {
            let page = self.reader.memory.read(self.reader.key(link.index()))?;
            let at = data_page::row_offset(page.view(), link.item()).unwrap_or_default();
            let shape = Shape::read(page.view(), at);
            page.check().map(|()| shape)
        })?;
        let (mut last, mut next) = (link.index(), shape.next);
        let mut missing = shape.overflow_pages(self.reader.memory.page_size());
        while missing > 0 && next != NO_PAGE {
            (last, next) = (next, self.claim(next, Kind::Overflow)?.view().u32(NEXT_OVERFLOW));
            missing -= 1;
        }
        if missing > 0 || next != NO_PAGE {
            return Err(self.fault(last, "a row's overflow pages don't add up to its length"));
        }
        Ok(())
    }

    fn confirm(&mut self, index: u32, listing: Listing) -> Result<()> {
        let confirm =
            |tally: &mut Tally| std::mem::replace(&mut tally.unconfirmed, Listing::None) == listing;
        self.tally(index, confirm, "a free list has it, but it says otherwise")
    }

    fn check_free_lists(&mut self, roots: &HeapRoots) -> Result<()> {
        for (stripe, &index) in roots.filling.iter().enumerate() {
            if index != NO_PAGE {
                self.confirm(index, Listing::Stripe(stripe))?;
            }
        }
        for (bucket, &first) in roots.buckets.0.iter().enumerate() {
            let (mut previous, mut index) = (NO_PAGE, first);
            while index != NO_PAGE {
                self.confirm(index, Listing::Bucket(bucket))?;
                let page = self.reader.memory.latch(self.reader.key(index))?;
                if page.view().u32(PREVIOUS) != previous {
                    return Err(self.fault(index, "its link back in the free list is wrong"));
                }
                if data_page::room(page.view()) < floor_of(bucket) {
                    return Err(self.fault(index, "it lacks the room of its list"));
                }
                (previous, index) = (index, page.view().u32(NEXT));
            }
        }
        Ok(())
    }

    fn check_reuse_list(&mut self, roots: &HeapRoots) -> Result<()> {
        let before = self.pages;
        let mut index = roots.reuse.first_trunk;
        while index != NO_PAGE {
            let trunk = self.claim(index, Kind::ReuseTrunk)?;
            reuse::listed(trunk.view()).try_for_each(|id| self.own(id.index()))?;
            index = reuse::next_trunk(trunk.view());
        }
        let (found, counted) = (self.pages - before, roots.reuse.free_pages);
        if found != u64::from(counted) {
            return Err(self.fault(0, format_args!("it counts {counted} free pages of {found}")));
        }
        Ok(())
    }

    /// Checks the lists once the trees have claimed their share. Gives the number of pages.
    pub fn finish(&mut self) -> Result<u64> {
        let roots = self.heap.roots();
        for check in [Self::check_free_lists, Self::check_reuse_list] {
            let outcome = check(self, &roots);
            self.tolerate(outcome)?;
        }
        if self.is_partial {
            return Ok(self.pages);
        }
        for (index, tally) in BTreeMap::from_iter(self.open.drain()) {
            self.report(match tally.unconfirmed {
                Listing::None => self.fault(index, "nothing links to a row in it"),
                _ => self.fault(index, "the free list that it names lacks it"),
            })?;
        }
        if let Some((allocated, _)) = self.heap.stored_pages() {
            let mut without_owner = 0;
            for index in 0..allocated {
                if self.owned.get(&(index / 64)).is_none_or(|word| word >> (index % 64) & 1 == 0) {
                    without_owner += 1;
                    self.report(self.fault(index, "it has no owner"))?;
                }
            }
            if self.pages + without_owner != u64::from(allocated) {
                return Err(self.fault(0, "a page beyond the partition's end has an owner"));
            }
        }
        Ok(self.pages)
    }
}
