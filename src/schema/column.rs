//! Named, typed columns, and their text: `name string, age int32 null`.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::sync::Arc;

use super::{RawField, RawFields};
use crate::error::{Error, Quoted, Result, quoted, try_to_string};

const MAX_COLUMNS: usize = 256;
const MAX_NAME_LEN: usize = 64;

/// What a column holds. The number is the tag of such a field in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ColumnType {
    /// False sorts before true.
    Bool = 1,
    /// A signed 32-bit integer.
    Int32 = 2,
    /// A signed 64-bit integer.
    Int64 = 3,
    /// The two zeros are equal. So are all NaNs, which sort above infinity.
    Double = 4,
    /// UTF-8 text, sorted by its bytes.
    String = 5,
    /// Sorted as by `memcmp`, a prefix first.
    Bytes = 6,
}

impl ColumnType {
    /// All types, in the order of their tags.
    pub(crate) const ALL: [Self; 6] =
        [Self::Bool, Self::Int32, Self::Int64, Self::Double, Self::String, Self::Bytes];

    fn name(self) -> &'static str {
        ["bool", "int32", "int64", "double", "string", "bytes"][self as usize - 1]
    }

    /// The length of a value, if the type has a fixed width.
    #[inline]
    pub(crate) fn width(self) -> Option<usize> {
        match self {
            Self::Bool => Some(1),
            Self::Int32 => Some(4),
            Self::Int64 | Self::Double => Some(8),
            Self::String | Self::Bytes => None,
        }
    }
}

impl Display for ColumnType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// One column of a [`Schema`]. As text it is its name, its type, and `null` if it is nullable.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Column {
    /// Up to 64 bytes of letters, digits and `_`, in any script.
    pub name: String,
    /// The type of the column's values.
    pub kind: ColumnType,
    /// Whether a row may have null there.
    pub is_nullable: bool,
}

impl Column {
    /// A column in which every row has a value.
    pub fn new(name: impl Into<String>, kind: ColumnType) -> Self {
        Self { name: name.into(), kind, is_nullable: false }
    }

    /// A column that may be null.
    pub fn nullable(name: impl Into<String>, kind: ColumnType) -> Self {
        Self { is_nullable: true, ..Self::new(name, kind) }
    }

    /// The column's text without its name.
    pub(crate) fn type_text(&self) -> String {
        format!("{}{}", self.kind, self.null_text())
    }

    fn null_text(&self) -> &'static str {
        if self.is_nullable { " null" } else { "" }
    }

    #[inline]
    pub(crate) fn check(&self, field: RawField<'_>) -> Result<()> {
        match field.kind {
            Some(kind) if kind == self.kind => field.decode().map(drop),
            None if self.is_nullable => Ok(()),
            Some(kind) => Err(Error::invalid_argument(format_args!("it has type {kind}"))),
            None => Err(Error::invalid_argument("it is null or missing")),
        }
        .map_err(|cause| cause.context(format_args!("a field does not fit column \"{self}\"")))
    }
}

pub(super) fn check_name(name: &str) -> Result<()> {
    let is_word = name.chars().all(|it| it.is_alphanumeric() || it == '_');
    if is_word && (1..=MAX_NAME_LEN).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::invalid_argument(format_args!(
        "{} cannot name a column: that takes 1 to {MAX_NAME_LEN} bytes of letters, digits and _",
        quoted(name)
    )))
}

impl FromStr for Column {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let kind = |word: &str| {
            ColumnType::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(word))
        };
        let column = match Vec::from_iter(text.split_ascii_whitespace().take(4))[..] {
            [name, word] => kind(word).map(|kind| Self::new(name, kind)),
            [name, word, null] if null.eq_ignore_ascii_case("null") => {
                kind(word).map(|kind| Self::nullable(name, kind))
            }
            _ => None,
        };
        let column = column.ok_or_else(|| {
            Error::invalid_argument(format_args!(
                "{} is no column: that is a name, one of {}, and null if it is nullable",
                quoted(text.trim()),
                ColumnType::ALL.map(ColumnType::name).join(", ")
            ))
        })?;
        check_name(&column.name).map(|()| column)
    }
}

impl Display for Column {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}{}", self.name, self.kind, self.null_text())
    }
}

/// The columns of a cache whose values are [rows](crate::Row).
///
/// ```
/// use pagemem::{Column, ColumnType, Schema};
///
/// let name = Column::new("name", ColumnType::String);
/// let schema = Schema::new([name, Column::nullable("age", ColumnType::Int32)])?;
/// assert_eq!(schema, "name string, age int32 null".parse()?);
/// # Ok::<(), pagemem::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schema(Arc<[Column]>);

impl Schema {
    /// Takes 1 to 256 columns with different names.
    pub fn new(columns: impl IntoIterator<Item = Column>) -> Result<Self> {
        let columns: Arc<[Column]> = columns.into_iter().take(MAX_COLUMNS + 1).collect();
        if !(1..=MAX_COLUMNS).contains(&columns.len()) {
            return Err(Error::invalid_argument(format_args!(
                "a schema has 1 to {MAX_COLUMNS} columns"
            )));
        }
        for (position, Column { name, .. }) in columns.iter().enumerate() {
            check_name(name)?;
            if columns[..position].iter().any(|earlier| earlier.name == *name) {
                return Err(Error::invalid_argument(format_args!(
                    "two columns are named {name:?}"
                )));
            }
        }
        Ok(Self(columns))
    }

    /// The columns, in the order of a row's fields.
    pub fn columns(&self) -> &[Column] {
        &self.0
    }

    /// Where a row has the named column's field.
    pub fn position(&self, name: &str) -> Result<usize> {
        self.0.iter().position(|column| column.name == name).ok_or_else(|| {
            let text = try_to_string(self).unwrap_or_default();
            let (name, schema) = (Quoted(name), Quoted(&text));
            Error::invalid_argument(format_args!(
                "there is no column {name} in the schema {schema}"
            ))
        })
    }

    /// Refuses a value that is no row of this schema.
    pub(crate) fn check(&self, row: &[u8]) -> Result<()> {
        let mut fields = RawFields::new(row);
        self.0.iter().try_for_each(|column| column.check(fields.take()?))?;
        if fields.is_at_end() {
            return Ok(());
        }
        let count = self.0.len();
        Err(Error::invalid_argument(format_args!(
            "a row has more than the schema's {count} fields"
        )))
    }
}

impl FromStr for Schema {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let columns = text.split(',').take(MAX_COLUMNS + 1).map(str::parse);
        Self::new(columns.collect::<Result<Vec<_>>>()?)
    }
}

impl Display for Schema {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, column) in self.0.iter().enumerate() {
            write!(formatter, "{}{column}", if at == 0 { "" } else { ", " })?;
        }
        Ok(())
    }
}
