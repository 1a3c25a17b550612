//! The header that comes before a database's entries.

use pagemem::Options;
use pagemem::for_command::{MAX_NAME_LEN, WallExpiry};

use super::Format;
use super::fields::{self, CacheDefinition};
use super::lines::{Lines, at_line};
use crate::failure::{Failure, Outcome};

/// The longest line of a header.
pub const HEADER_LIMIT: u64 = MAX_NAME_LEN as u64 + 64;

/// The program that wrote a dump.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// `mdb_dump`, which always writes the field `db_pagesize`.
    Lmdb,
    /// `ldb dump`, which writes no header.
    RocksDb,
    /// `pagemem dump`, or anything else that writes the format of `mdb_dump`.
    Other,
}

/// What a header says.
pub struct Database {
    pub name: Option<String>,
    pub source: Source,
    /// The flag by which LMDB sorted its keys, if not by their bytes.
    pub order_flag: Option<&'static str>,
    pub definition: CacheDefinition,
    pub(super) format: Format,
    /// An item for each entry up to `DATA=END`. If there is such a list, another section follows.
    pub(super) expiries: Option<Vec<Option<WallExpiry>>>,
    /// Of a cache's sections, only the first has the field `mapsize`.
    has_map_size: bool,
    first_line: u64,
    /// The line that allows a key several values.
    duplicates_line: Option<u64>,
}

impl Database {
    pub(super) fn new(source: Source, first_line: u64) -> Self {
        Self {
            name: None,
            source,
            order_flag: None,
            definition: CacheDefinition::default(),
            format: Format::Hex,
            expiries: None,
            has_map_size: false,
            first_line,
            duplicates_line: None,
        }
    }

    /// Reads a header, whose first line is the current one.
    pub(super) fn read_header(lines: &mut Lines<'_>, has_bare_backslashes: bool) -> Outcome<Self> {
        let mut database = Self::new(Source::Other, lines.number);
        while lines.line().trim_ascii_end() != b"HEADER=END" {
            if !lines.has_line_break {
                return Err(lines.truncated("HEADER=END"));
            }
            database.read_field(lines)?;
            if !lines.advance(HEADER_LIMIT)? {
                return Err(lines.truncated("HEADER=END"));
            }
        }
        if database.format == Format::Print {
            if lines.line() != b"HEADER=END" {
                return Err(lines.refuse(
                    "spaces were added to the ends of lines, and with format=print they would be taken for data",
                ));
            } else if has_bare_backslashes {
                database.format = Format::PrintBare;
            } else if database.source == Source::Lmdb {
                database.format = Format::PrintByLmdb;
            }
        }
        let checked = database.definition.apply(Options::new());
        checked.map_err(|cause| database.refuse(&cause.to_string())).map(|_| database)
    }

    /// Takes in the current line. Fields that only LMDB needs are ignored.
    fn read_field(&mut self, lines: &Lines<'_>) -> Outcome {
        let line = str::from_utf8(lines.line()).map_err(|_| lines.refuse("it is not UTF-8"))?;
        let field = line.split_once('=').filter(|_| !line.starts_with([' ', '\t']));
        let Some((name, value)) = field.filter(|&(name, _)| name != "DATA") else {
            return Err(lines.unexpected("NAME=VALUE or HEADER=END"));
        };
        if let Some(name) = name.strip_prefix(fields::PREFIX) {
            let outcome = match name {
                fields::EXPIRY => fields::read_expiries(value).map(|it| self.expiries = Some(it)),
                _ => self.definition.read_field(name, value),
            };
            return outcome.map_err(|cause| lines.refuse(cause));
        }
        match (name, value.trim_end()) {
            ("VERSION", "2" | "3") | ("type", "btree" | "hash") => {}
            ("VERSION", _) => return Err(lines.unexpected("VERSION=3")),
            ("type", _) => return Err(lines.unexpected("type=btree")),
            ("format", "bytevalue") => self.format = Format::Hex,
            ("format", "print") => self.format = Format::Print,
            ("format", _) => return Err(lines.unexpected("format=bytevalue or format=print")),
            ("database", _) => self.name = Some(value.to_owned()),
            ("duplicates" | "dupsort", "1") => {
                self.duplicates_line.get_or_insert(lines.number);
            }
            ("db_pagesize", _) => self.source = Source::Lmdb,
            ("mapsize", _) => self.has_map_size = true,
            ("integerkey", "1") => self.order_flag = Some("integerkey"),
            ("reversekey", "1") => self.order_flag = Some("reversekey"),
            _ => {}
        }
        Ok(())
    }

    /// Whether this is the header of a later section of `first`.
    pub(super) fn continues(&self, first: &Self) -> bool {
        self.name == first.name && !self.has_map_size
    }

    pub fn refuse(&self, cause: &str) -> Failure {
        at_line(self.first_line, Failure::misuse(cause))
    }

    pub fn check_keys_are_unique(&self) -> Outcome {
        let cause =
            "the database has duplicate keys (dupsort), and a cache keeps one value for a key";
        match self.duplicates_line {
            Some(line) => Err(at_line(line, Failure::misuse(cause))),
            None => Ok(()),
        }
    }
}
