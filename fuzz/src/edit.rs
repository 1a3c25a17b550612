//! Changes to bytes, of the kinds that turn one plausible field into another.

use arbitrary::{Arbitrary, Unstructured};

/// Up to eight items, which bounds the time that an input takes.
#[derive(Debug)]
pub struct Few<T>(pub Vec<T>);

impl<T> Default for Few<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'a, T: Arbitrary<'a>> Arbitrary<'a> for Few<T> {
    fn arbitrary(input: &mut Unstructured<'a>) -> arbitrary::Result<Self> {
        let count = input.int_in_range(0..=8)?;
        (0..count).map(|_| input.arbitrary()).collect::<Result<_, _>>().map(Self)
    }
}

/// One of `items`, for any `number`.
pub fn pick<T>(items: &[T], number: impl Into<usize>) -> &T {
    &items[number.into() % items.len()]
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Edit {
    offset: Offset,
    change: Change,
}

/// Most fields lie near the start, and are aligned.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Offset {
    Early(u8),
    Word(u8),
    Any(u16),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Change {
    Flip(u8),
    Set(Width, u64),
    /// Sets a number that may well be a count or a page index.
    Small(Width, i8),
    Add(Width, i8),
    CopyFrom(Width, Offset),
    SwapWith(Width, Offset),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Width {
    U8 = 1,
    U16 = 2,
    U32 = 4,
    U64 = 8,
}

impl Offset {
    fn within(self, len: usize) -> usize {
        let offset = match self {
            Self::Early(offset) => usize::from(offset % 64),
            Self::Word(number) => 4 * usize::from(number),
            Self::Any(offset) => offset.into(),
        };
        offset % len
    }

    /// A field is cut off where the bytes end.
    fn read(self, bytes: &[u8]) -> u64 {
        let field = bytes[self.within(bytes.len())..].iter().take(8);
        field.rfold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    fn write(self, bytes: &mut [u8], width: Width, value: u64) {
        let at = self.within(bytes.len());
        let field = bytes[at..].iter_mut().take(width as usize);
        field.zip(value.to_le_bytes()).for_each(|(byte, new)| *byte = new);
    }
}

impl Edit {
    pub fn apply(self, bytes: &mut [u8]) {
        if bytes.is_empty() {
            return;
        }
        let old = self.offset.read(bytes);
        let (width, new) = match self.change {
            Change::Flip(bit) => (Width::U8, old ^ 1 << (bit % 8)),
            Change::Set(width, value) => (width, value),
            Change::Small(width, value) => (width, value as u64),
            Change::Add(width, amount) => (width, old.wrapping_add_signed(amount.into())),
            Change::CopyFrom(width, other) => (width, other.read(bytes)),
            Change::SwapWith(width, other) => {
                let new = other.read(bytes);
                other.write(bytes, width, old);
                (width, new)
            }
        };
        self.offset.write(bytes, width, new);
    }
}
