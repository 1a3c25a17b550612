//! A frame, which is the unit that segments hold, and its checksum.
//!
//! ```text
//! 0      1                4          8         8 + n
//! | kind | payload len: n | checksum | payload | up to a multiple of 8, unchecked |
//! ```
//!
//! The alignment keeps a head within one sector, so that it is never part old and part new.

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

pub const HEAD_LEN: usize = 8;
pub const ALIGNMENT: usize = 8;

/// The payload of a [`Kind::Mark`] is an LSN.
pub const MARK_LEN: usize = 8;

/// The bytes that a frame takes in its segment.
#[inline]
pub const fn size(payload_len: usize) -> usize {
    HEAD_LEN + payload_len.next_multiple_of(ALIGNMENT)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A record in one piece.
    Whole = 1,
    /// The fragments of a record that spans segments.
    First = 2,
    Middle = 3,
    Last = 4,
    /// The WAL was synced through the LSN in the payload.
    Mark = 5,
    /// The WAL was closed here, so that nothing but an `End` follows.
    Closed = 6,
    /// The WAL goes on in the next segment.
    End = 7,
}

impl Kind {
    pub fn of_fragment(is_first: bool, is_last: bool) -> Self {
        match (is_first, is_last) {
            (true, true) => Self::Whole,
            (true, false) => Self::First,
            (false, false) => Self::Middle,
            (false, true) => Self::Last,
        }
    }

    #[inline]
    fn decode(byte: u8) -> Option<Self> {
        use Kind::*;
        [Whole, First, Middle, Last, Mark, Closed, End].into_iter().find(|&kind| kind as u8 == byte)
    }
}

/// The costly half of a checksum. It depends on the payload alone, so it needs no lock.
#[derive(Clone, Copy, Debug)]
pub struct Digest {
    hash: u64,
    len: usize,
}

impl Digest {
    /// The digest of the parts as one run of bytes, however they are split.
    #[inline]
    pub fn of(parts: &[&[u8]]) -> Self {
        match parts {
            [only] => Self { hash: xxh3_64(only), len: only.len() },
            _ => Self::of_pieces(|take| parts.iter().for_each(|part| take(part))),
        }
    }

    /// The digest of the pieces that `show` passes to its argument.
    pub fn of_pieces(show: impl FnOnce(&mut dyn FnMut(&[u8]))) -> Self {
        let (mut hasher, mut len) = (Xxh3Default::new(), 0);
        show(&mut |piece| {
            hasher.update(piece);
            len += piece.len();
        });
        Self { hash: hasher.digest(), len }
    }

    #[inline]
    pub fn payload_len(self) -> usize {
        self.len
    }
}

/// What precedes a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head(pub [u8; HEAD_LEN]);

impl Head {
    /// The one head that is valid for this payload, at this offset, in a segment with this salt.
    #[inline]
    pub fn new(kind: Kind, digest: Digest, salt: u64, offset: usize) -> Self {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let tag = (digest.len as u64) << 8 | kind as u64;
        let position = ((offset as u64) << 32 | tag).wrapping_mul(ODD);
        let sum = (digest.hash ^ salt).wrapping_add(position);
        let checksum = (sum ^ sum >> 32).wrapping_mul(ODD) >> 32;
        Self((checksum << 32 | tag).to_le_bytes())
    }

    /// The kind and the payload's length, both unchecked so far.
    #[inline]
    pub fn claim(self) -> Option<(Kind, usize)> {
        let [kind, low, middle, high, ..] = self.0;
        Some((Kind::decode(kind)?, u32::from_le_bytes([low, middle, high, 0]) as usize))
    }
}
