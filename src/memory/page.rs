//! Page ids, and the header that every page begins with.
//!
//! ```text
//! 0      2        4     8         16      20      24      36         40
//! | type | layout | CRC | page id | cache | space | stamp | reserved |
//! ```

use std::fmt::{self, Display};

use super::frames::View;
use crate::page_store::SpaceId;

const KIND: usize = 0;
pub(super) const LAYOUT: usize = 2;
pub(super) const CRC: usize = 4;
pub(super) const ID: usize = 8;
pub(super) const CACHE: usize = 16;
pub(super) const SPACE: usize = 20;
pub(super) const STAMP: usize = 24;
/// Where a page's own layout begins.
pub const HEADER_LEN: usize = 40;

pub(super) const LAYOUT_VERSION: u16 = 1;

/// What a page holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Meta = 1,
    Data = 2,
    Overflow = 3,
    ReuseTrunk = 4,
    HashNode = 5,
    KeyNode = 6,
}

impl Kind {
    pub fn of(view: View<'_>) -> Option<Self> {
        [Self::Meta, Self::Data, Self::Overflow, Self::ReuseTrunk, Self::HashNode, Self::KeyNode]
            .into_iter()
            .find(|kind| kind.matches(view))
    }

    #[inline(always)]
    pub fn matches(self, view: View<'_>) -> bool {
        view.u16(KIND) == self as u16
    }
}

/// `| tag 8 | flags 8 | partition 16 | index 32 |`. The tag changes when the page is recycled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageId(pub u64);

impl PageId {
    pub fn new(tag: u8, partition: u16, index: u32) -> Self {
        Self(u64::from(tag) << 56 | u64::from(partition) << 32 | u64::from(index))
    }

    /// The id that a page says it has.
    #[inline(always)]
    pub fn of(view: View<'_>) -> Self {
        Self(view.u64(ID))
    }

    #[inline(always)]
    pub fn index(self) -> u32 {
        self.0 as u32
    }

    pub fn partition(self) -> u16 {
        (self.0 >> 32) as u16
    }

    pub fn tag(self) -> u8 {
        (self.0 >> 56) as u8
    }

    /// The id of the page's next use.
    pub fn recycled(self) -> Self {
        Self(self.0.wrapping_add(1 << 56))
    }
}

/// The partition that a page belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub space: SpaceId,
    pub cache: u32,
    pub partition: u16,
}

impl Owner {
    /// The owner that a page says it has.
    #[inline(always)]
    pub fn of(view: View<'_>) -> Self {
        let partition = PageId::of(view).partition();
        Self { space: SpaceId(view.u32(SPACE)), cache: view.u32(CACHE), partition }
    }
}

impl Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "partition {} of cache {}", self.partition, self.cache)
    }
}

/// Little-endian stores into a page.
pub trait Fields {
    fn set(&mut self, at: usize, bytes: &[u8]);

    /// A 16-bit offset, length or count.
    #[inline(always)]
    fn set_short(&mut self, at: usize, value: usize) {
        debug_assert!(value <= u16::MAX.into());
        self.set(at, &(value as u16).to_le_bytes());
    }

    #[inline(always)]
    fn set_u32(&mut self, at: usize, value: u32) {
        self.set(at, &value.to_le_bytes());
    }

    #[inline(always)]
    fn set_u64(&mut self, at: usize, value: u64) {
        self.set(at, &value.to_le_bytes());
    }
}

impl Fields for [u8] {
    #[inline(always)]
    fn set(&mut self, at: usize, bytes: &[u8]) {
        self[at..at + bytes.len()].copy_from_slice(bytes);
    }
}

/// Makes `page` an empty page of `kind`. No byte of its last use remains to reach the disk, given
/// that the maker of an overflow page sets all bytes after the header.
pub fn format(page: &mut [u8], kind: Kind, owner: Owner, id: PageId) {
    let len = if kind == Kind::Overflow { HEADER_LEN } else { page.len() };
    page[..len].fill(0);
    page.set_short(KIND, kind as usize);
    page.set_short(LAYOUT, LAYOUT_VERSION.into());
    page.set_u64(ID, id.0);
    page.set_u32(CACHE, owner.cache);
    page.set_u32(SPACE, owner.space.0);
}
