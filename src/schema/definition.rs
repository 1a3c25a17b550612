//! What an index covers, and its text: `city, age desc` or `unique (email)`.

use std::fmt::{self, Display};
use std::str::FromStr;

use super::column::check_name;
use crate::error::{Error, Result, quoted};

/// The columns that an index is sorted by, and whether two entries may be equal in them.
///
/// ```
/// use pagemem::IndexDefinition;
///
/// let by_place = IndexDefinition::new().ascending("city").descending("age");
/// assert_eq!(by_place, "city, age desc".parse()?);
/// assert_eq!(IndexDefinition::new().ascending("email").unique().to_string(), "unique (email)");
/// # Ok::<(), pagemem::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct IndexDefinition {
    columns: Vec<IndexColumn>,
    is_unique: bool,
}

/// One column of an [`IndexDefinition`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexColumn {
    /// The column's name in the schema.
    pub name: String,
    /// Whether the highest value comes first, and null last.
    pub is_descending: bool,
}

impl IndexDefinition {
    /// The most columns that an index can have.
    pub const MAX_COLUMNS: usize = 16;

    /// A definition without columns so far.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a column, with null first and the highest value last.
    pub fn ascending(mut self, column: impl Into<String>) -> Self {
        self.columns.push(IndexColumn { name: column.into(), is_descending: false });
        self
    }

    /// Adds a column, with the highest value first and null last.
    pub fn descending(mut self, column: impl Into<String>) -> Self {
        self.columns.push(IndexColumn { name: column.into(), is_descending: true });
        self
    }

    /// Refuses two entries that are equal in all the columns. As in SQL, null is equal to nothing.
    pub fn unique(self) -> Self {
        Self { is_unique: true, ..self }
    }

    /// The indexed columns, the most significant first.
    pub fn columns(&self) -> &[IndexColumn] {
        &self.columns
    }

    /// Whether [`unique`](Self::unique) was asked for.
    pub fn is_unique(&self) -> bool {
        self.is_unique
    }
}

/// What is in the parentheses of `unique (...)`.
fn within_unique(text: &str) -> Option<&str> {
    let (word, columns) = text.trim().strip_suffix(')')?.split_once('(')?;
    word.trim().eq_ignore_ascii_case("unique").then_some(columns)
}

impl FromStr for IndexDefinition {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unique = within_unique(text);
        let mut columns = Vec::new();
        for column in unique.unwrap_or(text).split(',').take(Self::MAX_COLUMNS + 1) {
            let (name, is_descending) =
                match Vec::from_iter(column.split_ascii_whitespace().take(3))[..] {
                    [name] => (name, false),
                    [name, word] if word.eq_ignore_ascii_case("asc") => (name, false),
                    [name, word] if word.eq_ignore_ascii_case("desc") => (name, true),
                    _ => {
                        return Err(Error::invalid_argument(format_args!(
                            "{} defines no index, as \"city, age desc\" or \"unique (email)\" does",
                            quoted(text)
                        )));
                    }
                };
            check_name(name)?;
            columns.push(IndexColumn { name: name.to_owned(), is_descending });
        }
        Ok(Self { columns, is_unique: unique.is_some() })
    }
}

impl Display for IndexDefinition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.is_unique { ("unique (", ")") } else { ("", "") };
        formatter.write_str(open)?;
        for (at, IndexColumn { name, is_descending }) in self.columns.iter().enumerate() {
            let separator = if at == 0 { "" } else { ", " };
            write!(formatter, "{separator}{name}{}", if *is_descending { " desc" } else { "" })?;
        }
        formatter.write_str(close)
    }
}
