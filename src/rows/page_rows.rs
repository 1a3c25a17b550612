//! The rows that begin in a page of an in-memory region, as eviction sees them. Eviction starts from
//! the page, and has no link to its rows.

use super::row::{Link, Reader, Shape};
use super::{NO_PAGE, data_page};
use crate::error::{ErrorKind, Result, with_capacity};
use crate::memory::{Kind, Memory, Owner, retry};

/// A row that was in a page a moment ago.
#[derive(Clone, Copy)]
pub struct PageRow {
    pub link: Link,
    /// The first overflow page of a long row.
    pub overflow_page: Option<u32>,
}

/// The owner and the rows of the page in `frame`, if that is a data page and nobody is changing it.
pub fn rows_in_frame(memory: &Memory, frame: u32) -> Result<Option<(Owner, Vec<PageRow>)>> {
    let page = memory.try_read_frame(frame).filter(|page| Kind::Data.matches(page.view()));
    let Some(latch) = page.and_then(|page| page.try_latch()) else { return Ok(None) };
    let view = latch.view();
    let page_row = |item| {
        let next = Shape::read(view, data_page::row_offset(view, item)?).next;
        Some(PageRow {
            link: Link::bare(frame, item),
            overflow_page: (next != NO_PAGE).then_some(next),
        })
    };
    // From the last row back, since removing that leaves no indirect item behind.
    let items = data_page::items(view);
    let mut rows = with_capacity(items.len())?;
    rows.extend(items.rev().filter_map(page_row));
    Ok(Some((Owner::of(view), rows)))
}

impl PageRow {
    /// Appends the key of the row that has this page and item number now. Tells whether there is one.
    pub fn append_key(self, reader: Reader<'_>, out: &mut Vec<u8>) -> Result<bool> {
        let start = out.len();
        let read = retry(|_| {
            out.truncate(start);
            // Overflow pages are freed after their row's head, so checking the head's page validates
            // them.
            let page = reader.memory.read(reader.key(self.link.index()))?;
            reader.row(&page, self.link)?.append(false, out)
        });
        match read.inspect_err(|_| out.truncate(start)) {
            Err(error) if error.kind() == ErrorKind::OutOfMemory => Err(error),
            read => Ok(read.is_ok()),
        }
    }
}
