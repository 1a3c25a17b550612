//! What an option's declaration says, and how a value is read and checked by it.

use std::fmt::{self, Display};
use std::path::PathBuf;

use super::units::Unit;
use crate::error::{Error, Result, quoted};
use crate::schema::Schema;

/// One option.
pub struct Declaration {
    pub name: &'static str,
    pub scope: Scope,
    pub syntax: Syntax,
    /// The default and the meaning, in Markdown, for the reference page.
    #[cfg_attr(not(test), expect(dead_code, reason = "a test writes the page"))]
    pub manual: (&'static str, &'static str),
}

/// What an option is given to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Region,
    Cache,
    RaftLog,
}

/// The values that an option takes.
pub enum Syntax {
    Path,
    /// From the first number to the second.
    Range(Unit, u64, u64),
    /// The powers of two from the first number to the second.
    PowerOfTwo(Unit, u64, u64),
    /// One of these.
    Word(&'static [&'static str]),
    /// A duration above zero, or `none` for no expiry.
    Ttl,
    Schema,
}

#[derive(Clone, Debug)]
pub enum Value {
    Path(PathBuf),
    Number(u64),
    Word(&'static str),
    Schema(Schema),
}

impl Declaration {
    pub fn parse(&self, text: &str) -> Result<Value> {
        let bare = unquoted(text);
        let value = match self.syntax {
            Syntax::Schema => {
                Some(Value::Schema(bare.parse().map_err(|it: Error| it.context(self.name))?))
            }
            // White space and quotes may be part of a file's name.
            Syntax::Path => Some(Value::Path(text.into())),
            Syntax::Range(unit, ..) | Syntax::PowerOfTwo(unit, ..) => {
                unit.parse(bare).map(Value::Number)
            }
            Syntax::Word(offered) => find_word(offered, bare).map(Value::Word),
            Syntax::Ttl if bare.eq_ignore_ascii_case("none") => Some(Value::Number(u64::MAX)),
            Syntax::Ttl => Unit::Milliseconds.parse(bare).map(Value::Number),
        };
        value.filter(|value| self.allows(value)).ok_or_else(|| self.refuse(text))
    }

    /// Checks a value that did not come from [`parse`](Self::parse).
    pub fn check(&self, value: &Value) -> Result<()> {
        if self.allows(value) {
            return Ok(());
        }
        Err(self.refuse(&match value {
            Value::Path(path) => path.to_string_lossy().into_owned(),
            Value::Number(number) => self.syntax.unit().show(*number),
            Value::Word(word) => (*word).to_owned(),
            Value::Schema(schema) => schema.to_string(),
        }))
    }

    fn allows(&self, value: &Value) -> bool {
        match (&self.syntax, value) {
            (Syntax::Path, Value::Path(path)) => {
                let bytes = path.as_os_str().as_encoded_bytes();
                !bytes.is_empty() && !bytes.contains(&0)
            }
            (Syntax::Range(_, min, max), Value::Number(number)) => (min..=max).contains(&number),
            (Syntax::PowerOfTwo(_, min, max), Value::Number(number)) => {
                (min..=max).contains(&number) && number.is_power_of_two()
            }
            (Syntax::Word(offered), Value::Word(word)) => offered.contains(word),
            (Syntax::Ttl, Value::Number(ms)) => *ms > 0,
            (Syntax::Schema, Value::Schema(_)) => true,
            _ => false,
        }
    }

    fn refuse(&self, text: &str) -> Error {
        let Self { name, syntax, .. } = self;
        let advice = match *syntax {
            Syntax::Range(unit, min, _) | Syntax::PowerOfTwo(unit, min, _) => {
                unit.advice(unquoted(text), min)
            }
            Syntax::Ttl => Unit::Milliseconds.advice(unquoted(text), 1),
            Syntax::Path | Syntax::Word(_) | Syntax::Schema => None,
        };
        let advice = advice.map_or(String::new(), |advice| format!(". {advice}"));
        let text = quoted(text);
        Error::invalid_argument(format_args!("{name} cannot be {text}; it takes {syntax}{advice}"))
    }
}

/// Reads a count that is no option, such as a flag of the command, as an option's would be read.
#[cfg(feature = "cli")]
pub fn parse_count(text: &str) -> Result<u64> {
    let text = unquoted(text);
    Unit::Count.parse(text).ok_or_else(|| {
        let advice = Unit::Count.advice(text, 0).unwrap_or("Write it in digits, as in 1000");
        Error::invalid_argument(format_args!("it takes a whole number. {advice}"))
    })
}

/// Removes what a file or an environment variable leaves around a value: a byte-order mark, white
/// space, and one pair of quotes.
fn unquoted(text: &str) -> &str {
    let text = text.trim_start_matches('\u{feff}').trim();
    let within = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or_else(|| within('\'')).map_or(text, str::trim)
}

/// Finds the word that `text` spells, in any case, and with `_` for `-` as in an enum's constant.
fn find_word(offered: &[&'static str], text: &str) -> Option<&'static str> {
    let text = text.to_ascii_lowercase().replace('_', "-");
    let word = match text.as_str() {
        "yes" | "on" | "1" => "true",
        "no" | "off" | "0" => "false",
        word => word,
    };
    offered.iter().copied().find(|&candidate| candidate == word)
}

impl Syntax {
    fn unit(&self) -> Unit {
        match self {
            Self::Range(unit, ..) | Self::PowerOfTwo(unit, ..) => *unit,
            Self::Ttl => Unit::Milliseconds,
            _ => Unit::Count,
        }
    }
}

impl Display for Syntax {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Path => formatter.write_str("the path of a directory"),
            Self::Range(unit, min, max) => {
                write!(formatter, "{} from {} to {}", unit.noun(), unit.show(min), unit.show(max))
            }
            Self::PowerOfTwo(unit, min, max) => {
                write!(formatter, "a power of two from {} to {}", unit.show(min), unit.show(max))
            }
            Self::Word(offered) => formatter.write_str(&offered.join(" or ")),
            Self::Schema => formatter.write_str("columns, such as name string, age int32 null"),
            Self::Ttl => formatter.write_str("a duration from 1ms, or none"),
        }
    }
}

impl Display for Scope {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Region => "region",
            Self::Cache => "cache",
            Self::RaftLog => "Raft log",
        })
    }
}
