//! What an examination of a region's files has found, for the command to show.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt::Display;
use std::time::SystemTime;

/// One value of a report.
#[derive(Clone, Debug)]
pub enum Fact {
    Absent,
    Flag(bool),
    Number(u64),
    /// A number of bytes.
    Size(u64),
    Time(SystemTime),
    Text(String),
    /// A user's key or value.
    Bytes(Vec<u8>),
    /// Bytes whose offsets matter.
    Dump(Vec<u8>),
    List(Vec<Fact>),
    Group(Facts),
}

/// Named values, in the order in which they are shown.
#[derive(Clone, Debug, Default)]
pub struct Facts(pub Vec<(&'static str, Fact)>);

/// A report that may tell of damage.
pub struct Verdict {
    pub facts: Facts,
    pub is_good: bool,
}

/// Is told how much work is done, and how much there is.
pub type Progress<'a> = dyn Fn(u64, u64) + 'a;

/// Makes [`Facts`] of `name: value` pairs.
#[doc(hidden)]
#[macro_export]
macro_rules! facts {
    ($($name:ident: $value:expr),* $(,)?) => {
        $crate::findings::Facts(vec![$((stringify!($name), $value.into())),*])
    };
}
pub use facts;

impl Facts {
    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    pub fn say_anything(&self) -> bool {
        self.0.iter().any(|(_, fact)| !matches!(fact, Fact::Absent))
    }
}

impl Fact {
    pub fn text(text: impl Display) -> Self {
        Self::Text(text.to_string())
    }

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

/// The faults that work on damaged files has met and gone past. Each is kept once.
#[derive(Default)]
pub struct Faults {
    /// How many others came before each.
    places: RefCell<HashMap<String, usize>>,
    is_in_doubt: Cell<bool>,
}

impl Faults {
    pub fn note(&self, fault: impl Display) {
        let (fault, place) = (fault.to_string(), self.count());
        self.places.borrow_mut().entry(fault).or_insert(place);
    }

    /// Notes a fault after which what is readable may be out of date.
    pub fn note_doubt(&self, fault: impl Display) {
        self.note(fault);
        self.doubt();
    }

    pub fn doubt(&self) {
        self.is_in_doubt.set(true);
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt.get()
    }

    pub fn count(&self) -> usize {
        self.places.borrow().len()
    }

    pub fn list(&self) -> Fact {
        let places = self.places.borrow();
        let mut faults = Vec::from_iter(places.iter());
        faults.sort_unstable_by_key(|(_, place)| **place);
        Fact::list(faults.into_iter().map(|(fault, _)| fault.as_str()))
    }
}
