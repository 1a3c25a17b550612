//! What the bytes of a page say of themselves, before anything vouches for them.

use super::page::{LAYOUT_VERSION, Owner, PageId, checksum};
use crate::disk::codec::Reader;
use crate::error::Result;
use crate::findings::{Facts, facts};
use crate::store::{PageKey, SpaceId, Stamp};

/// A page's header.
pub struct Label {
    layout: u16,
    has_right_checksum: bool,
    pub id: PageId,
    pub owner: Owner,
    pub stamp: Stamp,
}

impl Label {
    pub fn read(page: &[u8]) -> Result<Self> {
        let mut header = Reader::new(page);
        let (_kind, layout, crc) = (header.u16()?, header.u16()?, header.array()?);
        let (id, cache, space) = (PageId(header.u64()?), header.u32()?, SpaceId(header.u32()?));
        let (owner, stamp) = (Owner { space, cache, partition: id.partition() }, header.array()?);
        Ok(Self { layout, has_right_checksum: crc == checksum(page), id, owner, stamp })
    }

    /// The key, the cache and the partition of an intact page.
    pub fn identify(page: &[u8]) -> Option<(PageKey, u32, u16)> {
        let Self { id, owner, .. } = Self::read(page).ok().filter(|it| it.has_right_checksum)?;
        Some((PageKey::new(owner.space, id.index()), owner.cache, owner.partition))
    }

    /// Refuses any page but the intact one of this place.
    pub fn check(&self, owner: Owner, index: u32) -> Result<(), &'static str> {
        if !self.has_right_checksum {
            Err("its checksum does not match")
        } else if self.layout != LAYOUT_VERSION {
            Err("it has a layout that this release does not read")
        } else if (self.owner, self.id.index()) != (owner, index) {
            Err("another page lies in its place")
        } else {
            Ok(())
        }
    }

    pub fn describe(&self) -> Facts {
        let [checkpoint @ .., _, _, _, _] = self.stamp;
        let [_, _, _, _, _, _, _, _, opening @ ..] = self.stamp;
        facts! {
            layout: self.layout,
            checksum_matches: self.has_right_checksum,
            cache_id: self.owner.cache,
            partition: self.owner.partition,
            space: self.owner.space.0,
            index: self.id.index(),
            tag: self.id.tag(),
            checkpoint: u64::from_le_bytes(checkpoint),
            opening: format!("{:08x}", u32::from_le_bytes(opening)),
        }
    }
}
