//! A partition's meta page.
//!
//! ```text
//! 40      44     48            52           56        64         72        104       392
//! | flags | root | first trunk | free pages | entries | reserved | filling | buckets | expiry index |
//! ```

use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result};
use crate::memory::{self, Fields, HEADER_LEN, Kind, Owner, PageId};
use crate::page_store::{PageKey, PageStore, Space, SpaceId};
use crate::rows::{HeapRoots, NO_PAGE, ReuseRoot};

/// The index of a persistent partition's meta page.
pub const META_PAGE: u32 = 0;

/// What a meta page says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Meta {
    pub root: u32,
    pub entries: u64,
    pub heap: HeapRoots,
    /// The root of the expiry index.
    pub expiry_index: Option<u32>,
}

impl Default for Meta {
    fn default() -> Self {
        Self { root: NO_PAGE, entries: 0, heap: HeapRoots::default(), expiry_index: None }
    }
}

impl Meta {
    pub fn encode(&self, page: &mut [u8], owner: Owner) {
        memory::format(page, Kind::Meta, owner, PageId::new(0, owner.partition, META_PAGE));
        let reuse = self.heap.reuse;
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes);
        writer.u32(0).u32(self.root).u32(reuse.first_trunk).u32(reuse.free_pages);
        writer.u64(self.entries).u64(0);
        for &index in self.heap.filling.iter().chain(&self.heap.buckets.0) {
            writer.u32(index);
        }
        writer.u32(self.expiry_index.unwrap_or(NO_PAGE));
        page.set(HEADER_LEN, &bytes);
    }

    pub fn decode(page: &[u8], pages: u32) -> Result<Self> {
        let kind = Reader::new(page).u16()?;
        let mut reader = Reader::new(&page[HEADER_LEN..]);
        if (kind, reader.u32()?) != (Kind::Meta as u16, 0) {
            return Err(Error::corrupted("it is no meta page that this release knows"));
        }
        let root = reader.u32()?;
        let reuse = ReuseRoot { first_trunk: reader.u32()?, free_pages: reader.u32()? };
        let (entries, _reserved) = (reader.u64()?, reader.u64()?);
        let mut heap = HeapRoots { reuse, ..HeapRoots::default() };
        for index in heap.filling.iter_mut().chain(&mut heap.buckets.0) {
            *index = reader.u32()?;
        }
        let expiry_index = reader.u32()?;
        let lists =
            heap.filling.iter().chain(&heap.buckets.0).chain([&reuse.first_trunk, &expiry_index]);
        let is_page = |index: &u32| (1..pages).contains(index);
        if !is_page(&root)
            || reuse.free_pages >= pages
            || !lists.into_iter().all(|index| *index == NO_PAGE || is_page(index) && *index != root)
        {
            return Err(Error::corrupted("it names a page that the partition lacks"));
        }
        Ok(Self {
            root,
            entries,
            heap,
            expiry_index: (expiry_index != NO_PAGE).then_some(expiry_index),
        })
    }

    /// Checks the stored meta page of a partition in use. Its links are as old as the last checkpoint,
    /// and may lead past the end that a compaction has set since.
    pub fn check_stored(store: &PageStore, id: SpaceId) -> Result<()> {
        Self::read(store, id, |_| NO_PAGE).map(drop)
    }

    pub fn load(store: &PageStore, id: SpaceId) -> Result<Self> {
        Self::read(store, id, Space::pages)
    }

    fn read(store: &PageStore, id: SpaceId, pages: fn(&Space) -> u32) -> Result<Self> {
        let key = PageKey::new(id, META_PAGE);
        let mut meta = Self::default();
        store.read(key, &mut vec![0; store.page_size()], &mut |space, page| {
            memory::check_sealed(store, key, space, page)?;
            meta = Self::decode(page, pages(space)).map_err(|error| error.to_string())?;
            Ok(())
        })?;
        Ok(meta)
    }
}
