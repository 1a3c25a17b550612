//! Fields as bytes that sort as their values do. No field's bytes begin with another's.
//!
//! ```text
//! nullable       | 0 |  or  | 1 | value |
//! bool, integer  | big-endian, with an integer's sign bit flipped |
//! double         | big-endian, with the sign bit flipped, or all bits if it is negative |
//! string, bytes  | each 0 as 0 255 | 0 0 |
//! ```
//!
//! A descending column has all these bits flipped.

use crate::error::{Error, Result, reserve};
use crate::schema::{Column, ColumnType, Field, RawField};

const SIGN: u64 = 1 << 63;
const THE_NAN: u64 = 0x7FF8 << 48;

/// One column of an index.
#[derive(Debug)]
pub struct Part {
    pub column: Column,
    /// Where a row has its field.
    pub position: usize,
    pub is_descending: bool,
}

#[cold]
fn malformed() -> Error {
    Error::corrupted("an index has a malformed key")
}

/// Flips the bits that make a double sort as a number. `is_negative` is of the double.
fn flip(bits: u64, is_negative: bool) -> u64 {
    if is_negative { !bits } else { bits ^ SIGN }
}

impl Part {
    #[inline]
    fn mask(&self) -> u8 {
        if self.is_descending { u8::MAX } else { 0 }
    }

    /// Appends a field that fits the column. Tells whether [`Self::decode`] would give it back as it
    /// is, which it does not for a negative zero and for all NaNs but one.
    #[inline]
    pub fn encode(&self, field: RawField<'_>, key: &mut Vec<u8>) -> Result<bool> {
        // A mark for null, each byte escaped, and an end.
        reserve(key, 1 + 2 * field.bytes.len() + 2)?;
        let (start, mut is_exact) = (key.len(), true);
        if self.column.is_nullable {
            key.push(field.kind.is_some().into());
        }
        let number = || field.bytes.iter().rev().fold(0, |it, &byte| it << 8 | u64::from(byte));
        match field.kind {
            None => {}
            Some(ColumnType::Bool) => key.extend_from_slice(field.bytes),
            Some(ColumnType::Int32) => key.extend((number() as u32 ^ 1 << 31).to_be_bytes()),
            Some(ColumnType::Int64) => key.extend((number() ^ SIGN).to_be_bytes()),
            Some(ColumnType::Double) => {
                let bits = match number() {
                    SIGN => 0,
                    bits if f64::from_bits(bits).is_nan() => THE_NAN,
                    bits => bits,
                };
                is_exact = bits == number();
                key.extend(flip(bits, bits & SIGN != 0).to_be_bytes());
            }
            Some(ColumnType::String | ColumnType::Bytes) => {
                for piece in field.bytes.split_inclusive(|&byte| byte == 0) {
                    key.extend_from_slice(piece);
                    key.extend(piece.ends_with(&[0]).then_some(u8::MAX));
                }
                key.extend([0, 0]);
            }
        }
        if self.is_descending {
            key[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
        Ok(is_exact)
    }

    /// Takes the field from the front of `key`, and gives the bytes of its value, or none for null.
    #[inline(always)]
    pub fn take<'k>(&self, key: &mut &'k [u8]) -> Result<Option<&'k [u8]>> {
        let zero = self.mask();
        if self.column.is_nullable && *key.split_off_first().ok_or_else(malformed)? == zero {
            return Ok(None);
        }
        let (len, end_len) = match self.column.kind.width() {
            Some(width) => (width, 0),
            None => (key.windows(2).position(|pair| pair == [zero; 2]).ok_or_else(malformed)?, 2),
        };
        Ok(Some(&key.split_off(..len + end_len).ok_or_else(malformed)?[..len]))
    }

    /// Appends what [`Self::take`] gave to a row, as a field.
    #[inline(always)]
    pub fn decode(&self, value: Option<&[u8]>, row: &mut Vec<u8>) -> Result<()> {
        let (kind, mask) = (self.column.kind, self.mask());
        let Some(value) = value else { return RawField::default().try_append_to(row) };
        let flipped = u64::from_ne_bytes([mask; 8]);
        let word = || value.try_into().map_or(0, u64::from_be_bytes) ^ flipped;
        match kind {
            ColumnType::Bool => Field::Bool(value[0] != mask).try_append_to(row),
            ColumnType::Int32 => {
                let bits = value.try_into().map_or(0, u32::from_be_bytes) ^ flipped as u32;
                Field::Int32((bits ^ 1 << 31) as i32).try_append_to(row)
            }
            ColumnType::Int64 => Field::Int64((word() ^ SIGN) as i64).try_append_to(row),
            ColumnType::Double => {
                Field::Double(f64::from_bits(flip(word(), word() & SIGN == 0))).try_append_to(row)
            }
            _ if mask == 0 && !value.contains(&0) => {
                RawField { kind: Some(kind), bytes: value }.try_append_to(row)
            }
            _ => RawField { kind: Some(kind), bytes: &unescape(value, mask)? }.try_append_to(row),
        }
    }
}

fn unescape(value: &[u8], mask: u8) -> Result<Vec<u8>> {
    let mut pieces = value.split_inclusive(|&byte| byte == mask);
    let mut bytes = Vec::new();
    let first = pieces.next().unwrap_or_default();
    reserve(&mut bytes, value.len())?;
    bytes.extend(first.iter().chain(pieces.flat_map(|piece| &piece[1..])).map(|byte| byte ^ mask));
    Ok(bytes)
}
