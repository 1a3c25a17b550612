//! How much of each segment is live, and which prefix of the log is worth collecting.

use std::collections::VecDeque;

use super::entries::Location;
use super::op::Op;
use crate::error::Result;
use crate::wal::Lsn;

/// Freeing a byte of the disk is worth moving a share of a byte. Shares are in twelfths.
const WHOLE: u64 = 12;
/// What is live in a busy group dies soon, so as a rule only leftovers are moved.
const USUAL_SHARE: u64 = 1;
/// When the log is over three times its live bytes, and [`SLACK_IN_SEGMENTS`] more.
const BLOATED_SHARE: u64 = 4;
const FULL_DISK_SHARE: u64 = 9;
const SLACK_IN_SEGMENTS: u64 = 4;

#[derive(Default)]
struct SegmentUse {
    /// It is 0 for the last segment.
    size: u64,
    /// The bytes of the items that begin in it.
    live: u64,
    /// The end of the last record that ends in it. The log can be cut there.
    exit: Option<Lsn>,
}

pub struct Usage {
    /// The index of the segment in front, where the log starts.
    first: u64,
    /// Up to the one where the last record ends.
    segments: VecDeque<SegmentUse>,
}

impl Usage {
    pub fn new(start: Lsn) -> Self {
        Self { first: start.index(), segments: [SegmentUse::default()].into() }
    }

    /// Notes that a record ends at `end`. `size_of` is asked about each segment that it has left.
    #[inline]
    pub fn advance(&mut self, end: Lsn, size_of: impl Fn(u64) -> Result<usize>) -> Result<()> {
        for index in self.first + self.segments.len() as u64 - 1..end.index() {
            self.segment(index).size = size_of(index)? as u64;
            self.segments.push_back(SegmentUse::default());
        }
        self.segment(end.index()).exit = Some(end);
        Ok(())
    }

    /// Counts an op as live, and gives its location.
    #[inline]
    pub fn add(&mut self, op: &Op) -> Location {
        let location = Location::of(op);
        self.segment(op.at.index()).live += location.stored_len();
        location
    }

    #[inline]
    pub fn remove(&mut self, location: Location) {
        self.segment(location.at().index()).live -= location.stored_len();
    }

    pub fn live_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.live).sum()
    }

    /// From the segment where the log starts to the end of the last record.
    pub fn log_bytes(&self) -> u64 {
        let last = self.segments.back().and_then(|last| last.exit).map_or(0, Lsn::offset);
        self.segments.iter().map(|segment| segment.size).sum::<u64>() + last as u64
    }

    /// Whether an item begins in the segment with this index, or in an earlier one.
    pub fn has_items_through(&self, index: u64) -> bool {
        (self.first..=index).zip(&self.segments).any(|(_, segment)| segment.live > 0)
    }

    /// Forgets the segments before the one with this index.
    pub fn release(&mut self, index: u64) {
        self.segments.drain(..(index - self.first) as usize);
        self.first = index;
    }

    /// The LSNs at which to cut the log, one after the other. Each step moves about a segment's worth
    /// of items at most, so that a collection needs little room.
    pub fn plan(&self, segment_size: u64, is_disk_full: bool) -> Vec<Lsn> {
        let allowance =
            self.live_bytes() * WHOLE / BLOATED_SHARE + SLACK_IN_SEGMENTS * segment_size;
        let share = match (is_disk_full, self.log_bytes() > allowance) {
            (true, _) => FULL_DISK_SHARE,
            (false, true) => BLOATED_SHARE,
            (false, false) => USUAL_SHARE,
        };
        let (mut cuts, mut candidate, mut moved) = (Vec::new(), None, 0);
        for (position, segment) in self.segments.iter().enumerate().take(self.best_len(share)) {
            let is_step_over = moved == 0 || moved + segment.live > segment_size;
            if let Some(cut) = candidate.take_if(|_| is_step_over && segment.live > 0) {
                cuts.push(cut);
                moved = 0;
            }
            moved += segment.live;
            candidate = segment.exit.filter(|_| position > 0).or(candidate);
        }
        cuts.extend(candidate);
        cuts
    }

    /// How many segments the most profitable cut involves. A cut frees the segments before its own,
    /// and moves the items in those and in its own.
    fn best_len(&self, share: u64) -> usize {
        let (mut freed, mut moved, mut best) = (0, 0, (0, 0));
        for (segment, len) in self.segments.iter().zip(1..) {
            moved += segment.live;
            let profit = (freed * share).saturating_sub(moved * WHOLE);
            if segment.exit.is_some() && profit > best.0 {
                best = (profit, len);
            }
            freed += segment.size;
        }
        best.1
    }

    #[inline]
    fn segment(&mut self, index: u64) -> &mut SegmentUse {
        &mut self.segments[(index - self.first) as usize]
    }
}
