//! Reading rows and lists from copies of pages, with no memory and no tree around them.

use rustc_hash::FxHashSet;

use super::free_list::Listing;
use super::row::{Link, NEXT_OVERFLOW, OVERFLOW_BYTES, Shape};
use super::{Expiry, NO_PAGE, Timing, data_page, reuse};
use crate::error::{Error, Result, reserve};
use crate::findings::{Fact, Facts, facts};
use crate::memory::{Kind, PageCopy, View};

/// The pages of one partition, any of which may be damaged.
pub trait Pages {
    /// A page that is intact, and has a sound structure for its kind.
    fn get(&self, index: u32) -> Result<PageCopy>;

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
    /// The links to the rows of a sound data page.
    pub fn links(index: u32, page: View<'_>) -> impl Iterator<Item = Link> + use<> {
        data_page::items(page).map(move |item| Link::bare(index, item))
    }

    /// Reads the row at `link`, which leads to the sound data page `head`.
    pub fn read(pages: &dyn Pages, head: View<'_>, link: Link) -> Result<Self> {
        let absent = || pages.fault(link.index(), "a link leads to no row in it");
        let (shape, mut row) = Self::head(head, link.item()).ok_or_else(absent)?;
        let (len, mut last, mut next) = (shape.key_len + shape.value_len, link.index(), shape.next);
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
            false => Err(pages.fault(last, "a row's fragments don't add up to its length")),
        }
    }

    /// As much of a row as its data page has.
    fn head(page: View<'_>, item: u8) -> Option<(Shape, Self)> {
        let at = data_page::row_offset(page, item)?;
        let (shape, mut bytes) = (Shape::read(page, at), Vec::new());
        let timing_at = at + shape.timing_at();
        let expiry =
            if shape.is_timed { Timing::read(page, timing_at).expiry } else { Expiry::NONE };
        page.append(timing_at + shape.timing_len(), shape.head_len, &mut bytes);
        Some((shape, Self { bytes, key_len: shape.key_len, expiry }))
    }

    /// The key of a row whose fragments cannot be read, if its data page has all of it.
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

/// Adds the pages that the trunks from `first` on list, as far as those can be read.
pub fn find_free_pages(pages: &dyn Pages, first: u32, free: &mut FxHashSet<u32>) -> Result<()> {
    let (mut index, mut trunks) = (first, FxHashSet::default());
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

/// A page's index where one may be absent.
pub fn describe_index(index: u32) -> Fact {
    (index != NO_PAGE).then_some(index).into()
}

/// The body of a sound data page, fragment or trunk.
pub fn describe(kind: Kind, page: View<'_>) -> Facts {
    match kind {
        Kind::Data => facts! {
            used_bytes: data_page::used(page),
            list: match Listing::of(page) {
                Listing::None => "none".to_owned(),
                Listing::Bucket(bucket) => format!("bucket {bucket}"),
                Listing::Stripe(stripe) => format!("being filled by stripe {stripe}"),
            },
            previous_in_list: describe_index(page.u32(data_page::PREVIOUS)),
            next_in_list: describe_index(page.u32(data_page::NEXT)),
            rows: Fact::list(data_page::items(page).map(|it| describe_row(page, it))),
        },
        Kind::ReuseTrunk => facts! {
            next_trunk: describe_index(reuse::next_trunk(page)),
            free_pages: Fact::list(reuse::listed(page).map(|id| id.index())),
        },
        _ => facts! { next_overflow_page: describe_index(page.u32(NEXT_OVERFLOW)) },
    }
}

fn describe_row(page: View<'_>, item: u8) -> Option<Facts> {
    StoredRow::head(page, item).map(|(shape, row)| {
        facts! {
            item: item,
            key: row.key(),
            value: row.value(),
            whole_len: shape.is_long().then_some(shape.key_len + shape.value_len),
            first_overflow_page: describe_index(shape.next),
            deadline_ms: row.expiry.is_timed().then_some(row.expiry.deadline_ms),
        }
    })
}
