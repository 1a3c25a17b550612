//! Data pages with room, in buckets by how much.
//!
//! A bucket is a doubly linked list through the pages themselves, so it costs no page of its own.
//! A page has at least the room of its bucket, and moves up only once its room has doubled. Only
//! the holder of the buckets' lock latches more than one data page.

use super::NO_PAGE;
use super::data_page::{self, LIST, NEXT, PREVIOUS};
use super::row::Reader;
use crate::error::{Error, Result};
use crate::memory::{Edit, Fields, Kind, Owner, View, damaged};

/// Steps of 8 bytes up to 128, and then eight steps to each doubling, up to 16 KiB.
pub const BUCKETS: usize = 72;
/// A page with less room than this is in no list.
const MIN_ROOM: usize = 16;

fn bucket_of(room: usize) -> usize {
    let shift = (room | 64).ilog2() as usize - 3;
    8 * (shift - 3) + (room >> shift)
}

/// The least room of a page in `bucket`.
pub fn floor_of(bucket: usize) -> usize {
    if bucket < 8 { bucket * 8 } else { (8 + bucket % 8) << (bucket / 8 + 2) }
}

/// Which list has a data page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    None,
    Bucket(usize),
    /// The writers of this stripe are filling it.
    Stripe(usize),
}

impl Listing {
    const FIRST_STRIPE: usize = 0x100;

    #[inline]
    pub fn of(view: View<'_>) -> Self {
        match view.short(LIST) {
            0 => Self::None,
            bucket @ ..BUCKETS => Self::Bucket(bucket),
            other => Self::Stripe(other.wrapping_sub(Self::FIRST_STRIPE)),
        }
    }

    pub fn set(self, page: &mut Edit<'_>) {
        let code = match self {
            Self::None => 0,
            Self::Bucket(bucket) => bucket,
            Self::Stripe(stripe) => Self::FIRST_STRIPE + stripe,
        };
        page.set_short(LIST, code);
    }

    /// Whether a page with this listing should move, now that it has `room`.
    pub fn is_outgrown_by(self, room: usize) -> bool {
        match self {
            Self::None => room >= MIN_ROOM,
            Self::Bucket(bucket) => room >= 2 * floor_of(bucket),
            Self::Stripe(_) => false,
        }
    }
}

/// The first page of each bucket. Each method changes nothing if it fails.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Buckets(pub [u32; BUCKETS]);

impl Default for Buckets {
    fn default() -> Self {
        Self([NO_PAGE; BUCKETS])
    }
}

/// Latches page `index` of `bucket`, which is none of the pages that the caller `holds`.
fn member<'a>(
    reader: Reader<'a>,
    index: u32,
    bucket: usize,
    holds: &[u32],
) -> Result<Option<Edit<'a>>> {
    if index == NO_PAGE {
        return Ok(None);
    }
    if !holds.contains(&index) {
        let latch = reader.memory.latch(reader.key(index))?;
        if Kind::Data.matches(latch.view()) && Listing::of(latch.view()) == Listing::Bucket(bucket)
        {
            return reader.memory.edit(latch).map(Some);
        }
    }
    Err(Error::corrupted(format_args!("a free list leads to page {index}, which is not in it")))
}

impl Buckets {
    /// Takes out the fullest page that has room for `len` bytes.
    pub fn take<'a>(&mut self, reader: Reader<'a>, len: usize) -> Result<Option<Edit<'a>>> {
        // The first page of the request's own bucket may have room. Every page of a later bucket
        // must.
        let own = bucket_of(len);
        for bucket in own..BUCKETS {
            let first = self.0[bucket];
            if first == NO_PAGE
                || bucket == own
                    && data_page::room(reader.memory.read(reader.key(first))?.view()) < len
            {
                continue;
            }
            let Some(mut page) = member(reader, first, bucket, &[])? else { continue };
            if data_page::room(page.view()) >= len {
                self.remove(reader, &mut page)?;
                return Ok(Some(page));
            }
            if bucket != own {
                return Err(damaged(
                    first,
                    Owner::of(page.view()),
                    "it lacks the room of its list",
                ));
            }
        }
        Ok(None)
    }

    /// Puts a page that is in no bucket into the bucket for its room, if any.
    pub fn add(&mut self, reader: Reader<'_>, page: &mut Edit<'_>) -> Result<()> {
        let index = page.id().index();
        let room = data_page::room(page.view());
        if room < MIN_ROOM {
            Listing::None.set(page);
            return Ok(());
        }
        let bucket = bucket_of(room);
        if let Some(mut first) = member(reader, self.0[bucket], bucket, &[index])? {
            first.set_u32(PREVIOUS, index);
        }
        page.set_u32(PREVIOUS, NO_PAGE);
        page.set_u32(NEXT, self.0[bucket]);
        Listing::Bucket(bucket).set(page);
        self.0[bucket] = index;
        Ok(())
    }

    /// Takes a page out of its bucket, if it is in one.
    pub fn remove(&mut self, reader: Reader<'_>, page: &mut Edit<'_>) -> Result<()> {
        let Listing::Bucket(bucket) = Listing::of(page.view()) else { return Ok(()) };
        let index = page.id().index();
        let previous = page.view().u32(PREVIOUS);
        let next = page.view().u32(NEXT);
        let before = member(reader, previous, bucket, &[index])?;
        let after = member(reader, next, bucket, &[index, previous])?;
        match before {
            Some(mut before) => before.set_u32(NEXT, next),
            None => self.0[bucket] = next,
        }
        if let Some(mut after) = after {
            after.set_u32(PREVIOUS, previous);
        }
        Listing::None.set(page);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_promises_no_more_room_than_its_pages_have() {
        for room in 0..16 << 10 {
            let bucket = bucket_of(room);
            assert!(bucket < BUCKETS);
            assert!(floor_of(bucket) <= room && room < floor_of(bucket + 1), "{room}");
        }
    }
}
