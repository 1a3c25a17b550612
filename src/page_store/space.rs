//! Spaces, which are the store's partitions, and the keys of their pages.

use std::fmt::{self, Display};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use super::main_file::MainFile;
use crate::error::{Error, ErrorKind, Result};

/// One generation of one partition, from 1 to [`SpaceId::MAX`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpaceId(pub u32);

impl SpaceId {
    pub const MAX: u32 = (1 << 31) - 1;

    pub(super) fn is_valid(self) -> bool {
        (1..=Self::MAX).contains(&self.0)
    }

    /// The next id, or the first after the last.
    pub(super) fn successor(self) -> Self {
        Self(self.0 % Self::MAX + 1)
    }
}

/// A page of the store: its space in the high half, and its index in the low.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageKey(pub u64);

impl PageKey {
    #[inline]
    pub const fn new(space: SpaceId, index: u32) -> Self {
        Self((space.0 as u64) << 32 | index as u64)
    }

    #[inline]
    pub const fn space(self) -> SpaceId {
        SpaceId((self.0 >> 32) as u32)
    }

    #[inline]
    pub const fn index(self) -> u32 {
        self.0 as u32
    }
}

/// The fields that identify a space, which never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    pub id: SpaceId,
    pub cache: u32,
    pub partition: u16,
}

/// The pages of one generation of one partition.
pub struct Space {
    pub(super) identity: Identity,
    pages: AtomicU32,
    pub(super) main: MainFile,
    /// A recovery needs its file until its drop is committed, whatever the WAL says.
    pub(super) is_needed_until_commit: AtomicBool,
}

impl Space {
    pub(super) fn new(identity: Identity, pages: u32, main: MainFile) -> Self {
        Self {
            identity,
            pages: AtomicU32::new(pages),
            main,
            is_needed_until_commit: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn id(&self) -> SpaceId {
        self.identity.id
    }

    #[inline]
    pub fn cache(&self) -> u32 {
        self.identity.cache
    }

    #[inline]
    pub fn partition(&self) -> u16 {
        self.identity.partition
    }

    /// How many page indexes are allocated.
    #[inline]
    pub fn pages(&self) -> u32 {
        self.pages.load(Ordering::Acquire)
    }

    pub(super) fn set_pages(&self, pages: u32) {
        self.pages.store(pages, Ordering::Release);
    }

    /// Fails if the main file was found damaged. No merge can then write to it.
    pub fn check_file(&self) -> Result<()> {
        self.main.check_undamaged().map_err(|damage| damage.context(self))
    }

    /// The index that [`Self::allocate`] will give next.
    pub fn next_index(&self) -> Result<u32> {
        Some(self.pages()).filter(|&pages| pages < u32::MAX).ok_or_else(|| self.full())
    }

    /// The next page index. The allocation becomes durable with the next checkpoint.
    pub fn allocate(&self) -> Result<u32> {
        let next = |pages: u32| pages.checked_add(1);
        self.pages.fetch_update(Ordering::AcqRel, Ordering::Acquire, next).map_err(|_| self.full())
    }

    fn full(&self) -> Error {
        let cause = format_args!("{self} has {} pages, the most that a partition can", u32::MAX);
        Error::new(ErrorKind::RegionFull, cause)
    }
}

impl Display for Space {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "partition {} of cache {}", self.partition(), self.cache())
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.identity.fmt(formatter)
    }
}
