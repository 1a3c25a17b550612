//! Stamping and checksumming a page before it is written, and checking its header after it is read.

use super::page::{CACHE, CRC, Fields, ID, LAYOUT, LAYOUT_VERSION, Owner, PageId, SPACE, STAMP};
use crate::page_store::{PageKey, PageStore, Space, SpaceId, Stamp};

fn checksum(page: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&page[..CRC]);
    hasher.update(&page[ID..]);
    hasher.finalize().to_le_bytes()
}

/// Sets the stamp and the CRC of a page that is about to be written.
pub fn seal(page: &mut [u8], stamp: &Stamp) {
    page.set(STAMP, stamp);
    let crc = checksum(page);
    page.set(CRC, &crc);
}

/// Checks that bytes from the disk are the page `key` of `space`, as it was sealed.
pub fn check_sealed(
    store: &PageStore,
    key: PageKey,
    space: &Space,
    page: &[u8],
) -> Result<(), String> {
    let owner = Owner { space: key.space(), cache: space.cache(), partition: space.partition() };
    let label = Label::read(page);
    label.check(owner, key.index())?;
    store.lineage().check(&label.stamp)
}

/// A page's header as it was read from the disk. Its fields may hold anything until it is checked.
pub struct Label {
    pub layout: u16,
    pub has_right_checksum: bool,
    pub id: PageId,
    pub owner: Owner,
    pub stamp: Stamp,
}

fn field<const LEN: usize>(page: &[u8], at: usize) -> [u8; LEN] {
    std::array::from_fn(|offset| page[at + offset])
}

impl Label {
    pub fn read(page: &[u8]) -> Self {
        let id = PageId(u64::from_le_bytes(field(page, ID)));
        let [cache, space] = [CACHE, SPACE].map(|at| u32::from_le_bytes(field(page, at)));
        Self {
            layout: u16::from_le_bytes(field(page, LAYOUT)),
            has_right_checksum: field(page, CRC) == checksum(page),
            id,
            owner: Owner { space: SpaceId(space), cache, partition: id.partition() },
            stamp: field(page, STAMP),
        }
    }

    /// Fails unless the page is intact, and is page `index` of `owner`.
    pub fn check(&self, owner: Owner, index: u32) -> Result<(), String> {
        let layout = self.layout;
        if !self.has_right_checksum {
            Err("the page's checksum does not match".into())
        } else if layout != LAYOUT_VERSION {
            Err(format!("the page has layout {layout}, and this release reads {LAYOUT_VERSION}"))
        } else if (self.owner, self.id.index()) != (owner, index) {
            Err("another page lies in its place".into())
        } else {
            Ok(())
        }
    }
}

#[cfg(feature = "cli")]
impl Label {
    /// The key, the cache and the partition of an intact page.
    pub fn identify(page: &[u8]) -> Option<(PageKey, u32, u16)> {
        let Self { id, owner, has_right_checksum, .. } = Self::read(page);
        let key = PageKey::new(owner.space, id.index());
        has_right_checksum.then_some((key, owner.cache, owner.partition))
    }

    /// The checkpoint that wrote the page, and the id of the incarnation that ran it.
    pub fn written_by(&self) -> (u64, u32) {
        let [checkpoint @ .., _, _, _, _] = self.stamp;
        let [_, _, _, _, _, _, _, _, incarnation @ ..] = self.stamp;
        (u64::from_le_bytes(checkpoint), u32::from_le_bytes(incarnation))
    }
}
