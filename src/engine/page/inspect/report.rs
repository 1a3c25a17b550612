//! Reports: trees of named values, which the command prints as text or as JSON.

use std::fmt::Display;
use std::time::SystemTime;

/// One value of a report.
#[derive(Clone, Debug)]
pub enum Fact {
    /// No value: `null` in JSON, and left out of text.
    Absent,
    /// Yes or no.
    Flag(bool),
    /// A count or an id.
    Number(u64),
    /// A number of bytes.
    Size(u64),
    /// A wall-clock time.
    Time(SystemTime),
    /// A name or a message.
    Text(String),
    /// A user's key or value.
    Bytes(Vec<u8>),
    /// Bytes whose offsets matter.
    Dump(Vec<u8>),
    /// Values without names.
    List(Vec<Fact>),
    /// Named values.
    Group(Facts),
}

/// Named values, in the order in which they are shown.
#[derive(Clone, Debug, Default)]
pub struct Facts(pub Vec<(&'static str, Fact)>);

/// A report that may tell of damage.
pub struct Verdict {
    /// The report.
    pub facts: Facts,
    /// No damage was found.
    pub is_good: bool,
}

/// A callback that gets the amount of work that is done, and the total.
pub type Progress<'a> = dyn Fn(u64, u64) + 'a;

/// Makes [`Facts`], which must be in scope, of `"name": value` pairs. The names are the keys of the
/// command's JSON, on which users' scripts rely.
#[doc(hidden)]
#[macro_export]
macro_rules! facts {
    ($($name:literal: $value:expr),* $(,)?) => {
        Facts(vec![$(($name, $value.into())),*])
    };
}
pub use facts;

impl Facts {
    /// Appends `more`.
    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    /// Whether any of the values is not absent.
    pub fn has_any_value(&self) -> bool {
        self.0.iter().any(|(_, fact)| !matches!(fact, Fact::Absent))
    }
}

impl Fact {
    /// The text that a value displays as.
    pub fn text(text: impl Display) -> Self {
        Self::Text(text.to_string())
    }

    /// A list of `items`.
    pub fn list<T: Into<Self>>(items: impl IntoIterator<Item = T>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

macro_rules! convert {
    ($($from:ty => $make:expr,)*) => {
        $(impl From<$from> for Fact {
            fn from(value: $from) -> Self {
                $make(value)
            }
        })*
    };
}

convert! {
    bool => Fact::Flag,
    u8 => |number| Fact::Number(u64::from(number)),
    u16 => |number| Fact::Number(u64::from(number)),
    u32 => |number| Fact::Number(u64::from(number)),
    u64 => Fact::Number,
    usize => |number| Fact::Number(number as u64),
    &str => Fact::text,
    String => Fact::Text,
    &[u8] => |bytes| Fact::Bytes(Vec::from(bytes)),
    Facts => Fact::Group,
}

impl<T: Into<Fact>> From<Option<T>> for Fact {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Absent, Into::into)
    }
}
