//! Rows: fields laid end to end. Each says its type, so building and reading need no schema.
//!
//! ```text
//! null           | 0 |
//! bool           | 1 | 0 or 1 |
//! int32          | 2 | value 4 |
//! int64, double  | 3, 4 | value 8 |
//! string, bytes  | 5, 6 | length 4 | value |
//! ```
//!
//! Numbers are little-endian. The fields after a row's last one are null.

use super::ColumnType;
use crate::error::{Error, Result, reserve};

/// One value of a row.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is a value of the ColumnType of its name")]
pub enum Field<'a> {
    Null,
    Bool(bool),
    Int32(i32),
    Int64(i64),
    Double(f64),
    String(&'a str),
    Bytes(&'a [u8]),
}

macro_rules! field_from {
    ($($variant:ident: $type:ty),*) => {$(
        impl<'a> From<$type> for Field<'a> {
            #[inline]
            fn from(value: $type) -> Self {
                Self::$variant(value)
            }
        }
    )*};
}

field_from!(Bool: bool, Int32: i32, Int64: i64, Double: f64, String: &'a str, Bytes: &'a [u8]);

impl<'a, T: Into<Self>> From<Option<T>> for Field<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl Field<'_> {
    #[inline(always)]
    pub(crate) fn append_to(self, row: &mut Vec<u8>) {
        self.encode(
            #[inline(always)]
            |field| field.append_to(row),
        );
    }

    #[inline(always)]
    pub(crate) fn try_append_to(self, row: &mut Vec<u8>) -> Result<()> {
        self.encode(
            #[inline(always)]
            |field| field.try_append_to(row),
        )
    }

    /// Shows `take` the field as it is stored.
    #[inline(always)]
    pub(crate) fn encode<T>(self, take: impl FnOnce(RawField<'_>) -> T) -> T {
        let raw = |kind, bytes: &[u8]| take(RawField { kind, bytes });
        match self {
            Self::Null => raw(None, &[]),
            Self::Bool(value) => raw(Some(ColumnType::Bool), &[value.into()]),
            Self::Int32(value) => raw(Some(ColumnType::Int32), &value.to_le_bytes()),
            Self::Int64(value) => raw(Some(ColumnType::Int64), &value.to_le_bytes()),
            Self::Double(value) => raw(Some(ColumnType::Double), &value.to_le_bytes()),
            Self::String(value) => raw(Some(ColumnType::String), value.as_bytes()),
            Self::Bytes(value) => raw(Some(ColumnType::Bytes), value),
        }
    }
}

/// A field as it is stored, without its tag and its length. Null has no type.
#[derive(Clone, Copy, Debug, Default)]
pub struct RawField<'a> {
    pub kind: Option<ColumnType>,
    pub bytes: &'a [u8],
}

impl<'a> RawField<'a> {
    #[inline]
    pub fn decode(self) -> Result<Field<'a>> {
        let Self { kind, bytes } = self;
        let field = match kind {
            None => Some(Field::Null),
            Some(ColumnType::Bool) => matches!(bytes, [0 | 1]).then(|| Field::Bool(bytes[0] == 1)),
            Some(ColumnType::Int32) => {
                bytes.try_into().ok().map(i32::from_le_bytes).map(Field::Int32)
            }
            Some(ColumnType::Int64) => {
                bytes.try_into().ok().map(i64::from_le_bytes).map(Field::Int64)
            }
            Some(ColumnType::Double) => {
                bytes.try_into().ok().map(f64::from_le_bytes).map(Field::Double)
            }
            Some(ColumnType::String) => str::from_utf8(bytes).ok().map(Field::String),
            Some(ColumnType::Bytes) => Some(Field::Bytes(bytes)),
        };
        field.ok_or_else(|| match kind {
            Some(ColumnType::String) => malformed("a string is not UTF-8"),
            _ => malformed("a bool is neither 0 nor 1"),
        })
    }

    #[inline(always)]
    pub fn try_append_to(self, row: &mut Vec<u8>) -> Result<()> {
        reserve(row, 1 + size_of::<u32>() + self.bytes.len()).map(|()| self.append_to(row))
    }

    /// Appends the field to a row. A field of 4 GiB gets a wrong length, but no cache takes such a
    /// row.
    #[inline(always)]
    pub fn append_to(self, row: &mut Vec<u8>) {
        row.push(self.kind.map_or(0, |kind| kind as u8));
        if self.kind.is_some_and(|kind| kind.width().is_none()) {
            row.extend_from_slice(&(self.bytes.len() as u32).to_le_bytes());
        }
        row.extend_from_slice(self.bytes);
    }
}

#[cold]
fn malformed(reason: &str) -> Error {
    Error::invalid_argument(format_args!("the bytes are no row: {reason}"))
}

/// Takes fields from the front of a row.
#[derive(Clone, Copy, Debug)]
pub struct RawFields<'a>(&'a [u8]);

impl<'a> RawFields<'a> {
    #[inline]
    pub fn new(row: &'a [u8]) -> Self {
        Self(row)
    }

    #[inline]
    pub fn is_at_end(self) -> bool {
        self.0.is_empty()
    }

    /// Takes the next field. Past the end of the row it gives null.
    #[inline]
    pub fn take(&mut self) -> Result<RawField<'a>> {
        let Some((&tag, rest)) = self.0.split_first() else { return Ok(RawField::default()) };
        let Some(number) = usize::from(tag).checked_sub(1) else {
            self.0 = rest;
            return Ok(RawField::default());
        };
        let kind =
            *ColumnType::ALL.get(number).ok_or_else(|| malformed("a field has no known type"))?;
        let split = match kind.width() {
            Some(width) => rest.split_at_checked(width),
            None => rest
                .split_first_chunk()
                .and_then(|(len, rest)| rest.split_at_checked(u32::from_le_bytes(*len) as usize)),
        };
        let (bytes, rest) = split.ok_or_else(|| malformed("a field is cut off"))?;
        self.0 = rest;
        Ok(RawField { kind: Some(kind), bytes })
    }

    /// The field that lies `position` ahead.
    #[inline]
    pub fn at(mut self, position: usize) -> Result<RawField<'a>> {
        for _ in 0..position.min(self.0.len()) {
            self.take()?;
        }
        self.take()
    }
}

/// Builds a row: a value for a cache with a [`Schema`](crate::Schema), or a bound for an index.
///
/// ```
/// use pagemem::{Field, Row, RowBuilder};
///
/// let bytes = RowBuilder::new().field("Ada").field(36).field(Field::Null).build();
/// let row = Row::new(&bytes);
/// assert_eq!((row.field(0)?, row.field(1)?), (Field::String("Ada"), Field::Int32(36)));
/// assert_eq!((row.field(2)?, row.field(3)?), (Field::Null, Field::Null));
/// # Ok::<(), pagemem::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RowBuilder(Vec<u8>);

impl RowBuilder {
    /// A row without fields so far.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the next field.
    pub fn field<'a>(mut self, value: impl Into<Field<'a>>) -> Self {
        value.into().append_to(&mut self.0);
        self
    }

    /// The row's bytes.
    pub fn build(self) -> Vec<u8> {
        self.0
    }
}

/// Reads a row. As an iterator it gives the fields that the row has, and ends after an error.
#[derive(Clone, Debug)]
pub struct Row<'a>(RawFields<'a>);

impl<'a> Row<'a> {
    /// Wraps a row's bytes, which are checked as the fields are read.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(RawFields::new(bytes))
    }

    /// The field at a position, from zero. Those after the last are null.
    pub fn field(&self, position: usize) -> Result<Field<'a>> {
        self.0.at(position)?.decode()
    }
}

impl<'a> Iterator for Row<'a> {
    type Item = Result<Field<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let field = (!self.0.is_at_end()).then(|| self.0.take()?.decode())?;
        Some(field.inspect_err(|_| self.0 = RawFields::new(&[])))
    }
}
