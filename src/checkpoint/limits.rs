//! How much WAL, and how many changed pages, may gather before writers wait for a checkpoint.
//!
//! A checkpoint frees the WAL only after it has written the changed pages, so both must fit on the
//! volume at once. They share the *room*: the volume's free space, and what the WAL and the deltas
//! take now. The WAL gets a quarter of the room, and the pages get half. The last quarter covers
//! the segments that are prepared ahead, and the writes that are under way when a limit is reached.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::Checkpointer;
use crate::sync::Mutex;

const MIB: u64 = 1 << 20;

/// A checkpoint starts at half of the limit, and may write all pages twice. With this multiple of
/// the data's size, checkpoints write no more than the WAL does.
const WAL_BYTES_PER_DATA_BYTE: u64 = 4;
/// Below this, the syncs of checkpoints would slow the writers of a small data set.
const MIN_WAL_BYTES_FOR_DATA: u64 = 32 * MIB;
/// The limits on a volume that is nearly full.
const MIN_WAL_BYTES: u64 = MIB;
const MIN_PENDING_PAGES: usize = 32;

const SEGMENTS_PER_LIMIT: u64 = 16;
const MAX_SEGMENT_BYTES: u64 = 8 * MIB;
/// With the segments in use, an idle region then keeps less than 128 MiB of WAL.
const MAX_SPARE_BYTES: u64 = 96 * MIB;

/// The WAL's limit, and the sizes that follow from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WalLimit {
    pub bytes: u64,
    pub segment_bytes: u64,
    /// Whether the volume's room is what sets it.
    is_set_by_room: bool,
}

impl WalLimit {
    pub fn fixed(bytes: u64) -> Self {
        let segment_bytes = (bytes / SEGMENTS_PER_LIMIT).min(MAX_SEGMENT_BYTES);
        Self { bytes, segment_bytes, is_set_by_room: false }
    }

    /// The most bytes of released segments that are kept for recycling.
    pub fn spare_bytes(self) -> u64 {
        (self.bytes / 2).min(MAX_SPARE_BYTES)
    }

    /// The limit that follows this one, for so much data and room. Spare segments are lost when the
    /// segment size changes, so it changes only by powers of two, and shrinks later than it grows.
    fn adapted(self, max_bytes: u64, data_bytes: u64, room: u64) -> Self {
        let for_data = data_bytes.saturating_mul(WAL_BYTES_PER_DATA_BYTE);
        let for_data = for_data.max(MIN_WAL_BYTES_FOR_DATA).min(max_bytes);
        let bytes = for_data.min((room / 4).max(MIN_WAL_BYTES));
        let ideal = 1 << Self::fixed(bytes).segment_bytes.ilog2();
        let is_kept = (ideal..=2 * bytes / SEGMENTS_PER_LIMIT).contains(&self.segment_bytes);
        let segment_bytes = if is_kept { self.segment_bytes } else { ideal };
        Self { bytes, segment_bytes, is_set_by_room: bytes < for_data }
    }
}

/// The limits in force. Writers read them without a lock.
pub struct Limits {
    /// With `wal_size` left to its default: the most that the WAL's limit grows to.
    adapts_up_to: Option<u64>,
    /// The WAL's limit. Its lock is held throughout a revision.
    wal: Mutex<WalLimit>,
    wal_bytes: AtomicU64,
    is_wal_set_by_room: AtomicBool,
    pending_pages: AtomicUsize,
    /// The size of the live WAL at the last revision.
    revised_at: AtomicU64,
}

impl Limits {
    pub fn new(wal_size: u64, adapts: bool) -> Self {
        Self {
            adapts_up_to: adapts.then_some(wal_size),
            wal: Mutex::new(WalLimit::fixed(wal_size)),
            wal_bytes: AtomicU64::new(wal_size),
            is_wal_set_by_room: AtomicBool::new(false),
            pending_pages: AtomicUsize::new(usize::MAX),
            revised_at: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn wal_bytes(&self) -> u64 {
        self.wal_bytes.load(Relaxed)
    }

    /// The limit on the pages that are dirty or in a delta.
    #[inline]
    pub fn pending_pages(&self) -> usize {
        self.pending_pages.load(Relaxed)
    }

    pub fn segment_bytes(&self) -> u64 {
        self.wal.lock().segment_bytes
    }

    pub fn is_wal_set_by_room(&self) -> bool {
        self.is_wal_set_by_room.load(Relaxed)
    }
}

impl Checkpointer {
    /// Revises the limits once for each segment that the WAL has filled.
    #[inline]
    pub(super) fn follow_wal(&self) {
        let live_bytes = self.wal.get().map_or(0, |wal| wal.live_bytes());
        if self.limits.revised_at.load(Relaxed) != live_bytes
            && self.limits.revised_at.swap(live_bytes, Relaxed) != live_bytes
        {
            self.revise_limits();
        }
    }

    /// Fits the limits to the data's size and the volume's room. An explicit `wal_size` turns that
    /// off, except during a replay, which may find the volume full of WAL.
    #[cold]
    pub fn revise_limits(&self) {
        let limits = &self.limits;
        let wal = self.wal.get();
        if self.store.is_read_only() || limits.adapts_up_to.is_none() && wal.is_some() {
            return limits.pending_pages.store(usize::MAX, Relaxed);
        }
        let mut limit = limits.wal.lock();
        let page_size = self.store.page_size() as u64;
        let in_use =
            wal.map_or(0, |wal| wal.disk_bytes()) + self.store.indexed_pages() as u64 * page_size;
        let room = self.store.available().map_or(u64::MAX, |free| free.saturating_add(in_use));
        let pending_pages = ((room / 2 / page_size) as usize).max(MIN_PENDING_PAGES);
        limits.pending_pages.store(pending_pages, Relaxed);
        if let Some((wal, max_bytes)) = wal.zip(limits.adapts_up_to) {
            *limit = limit.adapted(max_bytes, self.store.allocated_pages() * page_size, room);
            limits.wal_bytes.store(limit.bytes, Relaxed);
            limits.is_wal_set_by_room.store(limit.is_set_by_room, Relaxed);
            wal.resize(limit.segment_bytes as usize, limit.spare_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    #[test]
    fn the_wal_limit_is_the_least_that_the_maximum_the_data_and_the_room_allow() {
        let cases = [
            // Data, room, limit, segment, and whether the room sets the limit.
            (200 << 10, u64::MAX, 32 * MIB, 2 * MIB, false),
            (20 * MIB, 100 * GIB, 80 * MIB, 4 * MIB, false),
            (10 * GIB, 100 * GIB, GIB, 8 * MIB, false),
            (32 * MIB, 224 * MIB, 56 * MIB, 2 * MIB, true),
            (32 * MIB, 0, MIB, 64 << 10, true),
        ];
        for (data, room, bytes, segment_bytes, is_set_by_room) in cases {
            let limit = WalLimit::fixed(MIB).adapted(GIB, data, room);
            assert_eq!(limit, WalLimit { bytes, segment_bytes, is_set_by_room });
        }
    }

    #[test]
    fn the_segment_size_stays_while_the_room_wavers_and_shrinks_once_it_has_halved() {
        let segment_after = |room| WalLimit::fixed(64 * MIB).adapted(GIB, GIB, room).segment_bytes;
        assert_eq!([257, 255, 128, 127].map(|room| segment_after(room * MIB) / MIB), [4, 4, 4, 1]);
    }
}
