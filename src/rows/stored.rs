//! Reading rows and lists from copies of pages, without page memory or a tree.

use rustc_hash::FxHashSet;

pub use super::free_list::Listing;
use super::row::{Link, NEXT_OVERFLOW, OVERFLOW_BYTES, Shape};
use super::{Expiry, NO_PAGE, Timing, data_page, reuse};
use crate::error::{Error, Result, reserve};
use crate::memory::{Kind, PageCopy, View};

/// The pages of one partition, any of which may be damaged.
pub trait Pages {
    /// Reads a page. Fails unless it is intact, and has a valid structure for its kind.
    fn get(&self, index: u32) -> Result<PageCopy>;

    /// The error that says why page `index` is damaged.
    fn fault(&self, index: u32, reason: &str) -> Error;

    fn get_as(&self, index: u32, kind: Kind) -> Result<PageCopy> {
        let page = self.get(index)?;
        match kind.matches(page.view()) {
            true => Ok(page),
            false => Err(self.fault(index, &format!("it should be of type {kind:?}"))),
        }
    }
}

pub struct StoredRow {
    /// The key, and then the value.
    bytes: Vec<u8>,
    key_len: usize,
    pub expiry: Expiry,
}

impl StoredRow {
    /// The links to the rows of a valid data page.
    pub fn links(index: u32, page: View<'_>) -> impl Iterator<Item = Link> + use<> {
        data_page::items(page).map(move |item| Link::bare(index, item))
    }

    /// Reads the row at `link`, which leads to the valid data page `head`.
    pub fn read(pages: &dyn Pages, head: View<'_>, link: Link) -> Result<Self> {
        let absent = || pages.fault(link.index(), "a link leads to no row in it");
        let (shape, mut row) = Self::head(head, link.item()).ok_or_else(absent)?;
        let len = shape.key_len + shape.value_len;
        let (mut last, mut next) = (link.index(), shape.next);
        let mut passed = FxHashSet::default();
        while row.bytes.len() < len && next != NO_PAGE && passed.insert(next) {
            let overflow_page = pages.get_as(next, Kind::Overflow)?;
            let part = (len - row.bytes.len()).min(head.size() - OVERFLOW_BYTES);
            reserve(&mut row.bytes, part)?;
            overflow_page.view().append(OVERFLOW_BYTES, part, &mut row.bytes);
            (last, next) = (next, overflow_page.view().u32(NEXT_OVERFLOW));
        }
        match (row.bytes.len(), next) == (len, NO_PAGE) {
            true => Ok(row),
            false => Err(pages.fault(last, "a row's overflow pages don't add up to its length")),
        }
    }

    /// As much of a row as its data page has.
    fn head(page: View<'_>, item: u8) -> Option<(Shape, Self)> {
        let at = data_page::row_offset(page, item)?;
        let shape = Shape::read(page, at);
        let mut bytes = Vec::new();
        let timing_at = at + shape.timing_at();
        let expiry =
            if shape.is_timed { Timing::read(page, timing_at).expiry } else { Expiry::NONE };
        page.append(timing_at + shape.timing_len(), shape.head_len, &mut bytes);
        Some((shape, Self { bytes, key_len: shape.key_len, expiry }))
    }

    /// The key of a row whose overflow pages cannot be read, if its data page has all of it.
    pub fn key_in_head(head: View<'_>, link: Link) -> Option<Vec<u8>> {
        let (shape, row) = Self::head(head, link.item())?;
        (shape.key_len <= shape.head_len).then(|| row.key().to_vec())
    }

    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.key_len.min(self.bytes.len())]
    }

    pub fn value(&self) -> &[u8] {
        &self.bytes[self.key().len()..]
    }
}

/// Adds to `free` the pages of the reuse list whose first trunk is `first`, up to the first fault.
pub fn find_free_pages(pages: &dyn Pages, first: u32, free: &mut FxHashSet<u32>) -> Result<()> {
    let mut index = first;
    let mut trunks = FxHashSet::default();
    while index != NO_PAGE {
        if !trunks.insert(index) {
            return Err(pages.fault(index, "the reuse list leads to it twice"));
        }
        let trunk = pages.get_as(index, Kind::ReuseTrunk)?;
        free.extend(reuse::listed(trunk.view()).map(|id| id.index()));
        index = reuse::next_trunk(trunk.view());
    }
    Ok(())
}

/// The contents of a data page, an overflow page or a trunk of the reuse list. Pages are named by
/// their indexes, and [`NO_PAGE`] stands for none.
pub enum DecodedPage {
    Data {
        used_bytes: usize,
        list: Listing,
        previous_in_list: u32,
        next_in_list: u32,
        /// `None` stands for an item that leads to no row.
        rows: Vec<Option<DecodedRow>>,
    },
    Overflow {
        next: u32,
    },
    Trunk {
        next: u32,
        free_pages: Vec<u32>,
    },
}

/// A row as its data page holds it.
pub struct DecodedRow {
    pub item: u8,
    /// The key and the value, without their bytes in overflow pages.
    pub head: StoredRow,
    /// The length of the key and the value together, if the row has overflow pages.
    pub whole_len: Option<usize>,
    pub first_overflow_page: u32,
}

/// Decodes a page of one of this module's kinds, whose structure has been validated.
pub fn decode_page(kind: Kind, page: View<'_>) -> DecodedPage {
    debug_assert!(matches!(kind, Kind::Data | Kind::ReuseTrunk | Kind::Overflow));
    match kind {
        Kind::Data => DecodedPage::Data {
            used_bytes: data_page::used(page),
            list: Listing::of(page),
            previous_in_list: page.u32(data_page::PREVIOUS),
            next_in_list: page.u32(data_page::NEXT),
            rows: data_page::items(page).map(|item| decode_row(page, item)).collect(),
        },
        Kind::ReuseTrunk => DecodedPage::Trunk {
            next: reuse::next_trunk(page),
            free_pages: reuse::listed(page).map(|id| id.index()).collect(),
        },
        _ => DecodedPage::Overflow { next: page.u32(NEXT_OVERFLOW) },
    }
}

fn decode_row(page: View<'_>, item: u8) -> Option<DecodedRow> {
    let (shape, head) = StoredRow::head(page, item)?;
    let whole_len = shape.is_long().then_some(shape.key_len + shape.value_len);
    Some(DecodedRow { item, head, whole_len, first_overflow_page: shape.next })
}
