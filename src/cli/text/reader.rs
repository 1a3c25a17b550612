//! The databases of a dump, and their entries, one at a time.

use std::mem;

use pagemem::for_command::{MAX_KEY_LEN, MAX_NAME_LEN, quoted};

use super::lines::{Lines, at_line};
use super::{Format, MAX_VALUE_LEN, from_hex};
use crate::failure::{Failure, Outcome};

/// The longest lines. An escape takes three characters for a byte.
const HEADER_LIMIT: u64 = MAX_NAME_LEN as u64 + 64;
const KEY_LIMIT: u64 = 3 * MAX_KEY_LEN as u64 + 64;
const VALUE_LIMIT: u64 = 3 * MAX_VALUE_LEN + 64;

const DATA_END: &[u8] = b"DATA=END";
const LDB_END: &str = "Keys in range:";

/// What a header says.
#[derive(Default)]
pub struct Database {
    pub name: Option<String>,
    /// The flag by which LMDB sorted its keys, if not by their bytes.
    pub order_flag: Option<&'static str>,
    first_line: u64,
    /// The line that allows a key several values.
    duplicates_line: Option<u64>,
}

impl Database {
    pub fn refuse(&self, cause: &str) -> Failure {
        at_line(self.first_line, Failure::misuse(cause))
    }

    /// LMDB's unnamed database has an entry for each named one. Its value is a record of 48 bytes:
    /// the tree's depth at 6, and from 8 on four counts of 8 bytes.
    pub fn may_stand_for_another(&self, value: &[u8]) -> bool {
        let is_record = value.len() == 48 && [7, 15, 23, 31, 39].iter().all(|&at| value[at] == 0);
        self.name.is_none() && is_record
    }

    pub fn check_keys_are_unique(&self) -> Outcome {
        let cause =
            "the database has duplicate keys (dupsort), and a cache keeps one value for a key";
        self.duplicates_line.map_or(Ok(()), |line| Err(at_line(line, Failure::misuse(cause))))
    }
}

pub struct Reader<'a> {
    lines: Lines<'a>,
    /// What `format=print` means.
    print: Format,
    /// That of the current database. RocksDB's has none.
    format: Option<Format>,
    has_begun: bool,
    /// A header had a field that `mdb_dump` writes, and `dump` does not.
    pub is_from_lmdb: bool,
    /// The first line whose meaning depends on the version of LMDB.
    pub ambiguous_line: Option<u64>,
}

impl<'a> Reader<'a> {
    pub fn new(lines: Lines<'a>, has_bare_backslashes: bool) -> Self {
        let print = if has_bare_backslashes { Format::PrintBare } else { Format::Print };
        Self {
            lines,
            print,
            format: None,
            has_begun: false,
            is_from_lmdb: false,
            ambiguous_line: None,
        }
    }

    /// The entries of the one before must have been read.
    pub fn next_database(&mut self) -> Outcome<Option<Database>> {
        let is_first = !mem::replace(&mut self.has_begun, true);
        loop {
            let limit = if self.lines.peek()? == Some(b'0') { VALUE_LIMIT } else { HEADER_LIMIT };
            if !self.lines.advance(limit)? {
                return if is_first {
                    Err(Failure::misuse("the input is empty"))
                } else {
                    Ok(None)
                };
            }
            if !self.lines.line().trim_ascii().is_empty() {
                break;
            }
        }
        let (line, database) =
            (self.lines.line(), Database { first_line: self.lines.number, ..Database::default() });
        if line.starts_with(b"VERSION=") || line.starts_with(b"format=") {
            self.read_header(database).map(Some)
        } else if is_first
            && (line.starts_with(b"0x")
                || line.starts_with(b"0X")
                || line.starts_with(LDB_END.as_bytes()))
        {
            Ok(Some(database))
        } else if is_first {
            Err(self
                .unexpected("the first line of mdb_dump (VERSION=3) or of ldb dump --hex (0x...)"))
        } else {
            Err(self.unexpected("the end of the input, or another database"))
        }
    }

    fn unexpected(&self, expected: &str) -> Failure {
        let found = match self.lines.line() {
            [] => "a blank line".to_owned(),
            line => quoted(&String::from_utf8_lossy(&line[..line.len().min(1024)])),
        };
        self.lines.refuse(format_args!("expected {expected}, but found {found}"))
    }

    fn truncated(&self, lack: &str) -> Failure {
        if self.lines.line().contains(&b'\r') {
            return self.lines.refuse("its lines end in CR alone; save it with LF or CRLF");
        }
        self.lines.refuse(format_args!("the input is cut off: it ends without {lack}"))
    }

    /// The current line is its first. Fields that only LMDB needs are passed over.
    fn read_header(&mut self, mut database: Database) -> Outcome<Database> {
        self.format = Some(Format::Hex);
        loop {
            let line = str::from_utf8(self.lines.line())
                .map_err(|_| self.lines.refuse("it is not UTF-8"))?;
            let field = line.split_once('=').filter(|_| !line.starts_with(' '));
            match field.map(|(name, value)| (name, value.trim_end())) {
                Some(("HEADER", "END"))
                    if self.format != Some(Format::Hex) && line.ends_with(' ') =>
                {
                    return Err(self.lines.refuse(
                        "spaces were added to the ends of lines, and with format=print they would be taken for data",
                    ));
                }
                Some(("HEADER", "END")) => return Ok(database),
                _ if !self.lines.has_line_break => return Err(self.truncated("HEADER=END")),
                Some(("VERSION", "2" | "3") | ("type", "btree" | "hash")) => {}
                Some(("VERSION", _)) => return Err(self.unexpected("VERSION=3")),
                Some(("type", _)) => return Err(self.unexpected("type=btree")),
                Some(("format", "bytevalue")) => self.format = Some(Format::Hex),
                Some(("format", "print")) => self.format = Some(self.print),
                Some(("format", _)) => {
                    return Err(self.unexpected("format=bytevalue or format=print"));
                }
                Some(("database", _)) => database.name = field.map(|(_, name)| name.to_owned()),
                Some(("duplicates" | "dupsort", "1")) => {
                    database.duplicates_line.get_or_insert(self.lines.number);
                }
                Some(("db_pagesize", _)) => self.is_from_lmdb = true,
                Some(("integerkey", "1")) => database.order_flag = Some("integerkey"),
                Some(("reversekey", "1")) => database.order_flag = Some("reversekey"),
                Some(("DATA", _)) | None => return Err(self.unexpected("NAME=VALUE or HEADER=END")),
                Some(_) => {}
            }
            if !self.lines.advance(HEADER_LIMIT)? {
                return Err(self.truncated("HEADER=END"));
            }
        }
    }

    /// Passes over the current database, whatever it holds.
    pub fn skip_entries(&mut self) -> Outcome {
        while self.lines.advance(VALUE_LIMIT)? {
            if self.lines.line().trim_ascii_end() == DATA_END {
                return Ok(());
            }
        }
        self.format.map_or(Ok(()), |_| Err(self.truncated("DATA=END")))
    }

    /// Gives `take` the entries of the current database. None is made of a line that is cut off.
    pub fn read_entries(&mut self, mut take: impl FnMut(&[u8], &[u8]) -> Outcome) -> Outcome {
        let (mut key, mut value, mut last_key) = (Vec::new(), Vec::new(), Vec::new());
        for count in 0.. {
            let first_line = match self.format {
                Some(format) => self.read_lmdb_entry(format, &mut key, &mut value)?,
                None => self.read_ldb_entry(count, &mut key, &mut value)?,
            };
            let Some(first_line) = first_line else { break };
            // Both tools sort the keys, so equal ones are neighbours.
            let taken = match count > 0 && key == last_key {
                true => Err(Failure::misuse(
                    "a duplicate key: the entry before has it too, and a cache keeps one value for a key",
                )),
                false => take(&key, &value),
            };
            taken.map_err(|failure| at_line(first_line, failure))?;
            mem::swap(&mut key, &mut last_key);
        }
        Ok(())
    }

    /// Gives the number of its first line, or none at the database's end.
    fn read_lmdb_entry(
        &mut self,
        format: Format,
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
    ) -> Outcome<Option<u64>> {
        self.lines.advance(KEY_LIMIT)?;
        if self.lines.line().trim_ascii_end() == DATA_END {
            return Ok(None);
        }
        self.read_field(format, key, "a space and a key, or DATA=END")?;
        self.lines.advance(VALUE_LIMIT)?;
        self.read_field(format, value, "a space and the value of the key above")?;
        Ok(Some(self.lines.number - 1))
    }

    fn read_field(&mut self, format: Format, bytes: &mut Vec<u8>, expected: &str) -> Outcome {
        let line = self.lines.line();
        if !self.lines.has_line_break && line != DATA_END {
            return Err(self.truncated("DATA=END"));
        }
        let text = line.strip_prefix(b" ").ok_or_else(|| self.unexpected(expected))?;
        format.read(text, bytes).map_err(|cause| self.lines.refuse(cause))?;
        if format == Format::Print && self.is_from_lmdb && bytes.len() < text.len() {
            self.ambiguous_line.get_or_insert(self.lines.number);
        }
        Ok(())
    }

    /// The same for RocksDB, after `count` entries. The first one's line is the current one already.
    fn read_ldb_entry(
        &mut self,
        count: u64,
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
    ) -> Outcome<Option<u64>> {
        if count > 0 {
            self.lines.advance(VALUE_LIMIT)?;
        }
        let line = self.lines.line().trim_ascii_end();
        match line.strip_prefix(LDB_END.as_bytes()).map(<[u8]>::trim_ascii) {
            Some(claim) if claim == count.to_string().as_bytes() => return Ok(None),
            _ if !self.lines.has_line_break => return Err(self.truncated("the count of its keys")),
            Some(_) => return Err(self.unexpected(&format!("\"{LDB_END} {count}\""))),
            None => {}
        }
        let words: Vec<_> = line.splitn(3, |&byte| byte == b' ').collect();
        let [[b'0', b'x' | b'X', key_digits @ ..], b"==>", [b'0', b'x' | b'X', digits @ ..]] =
            words[..]
        else {
            return Err(self.unexpected("0xKEY ==> 0xVALUE, as ldb dump --hex writes it"));
        };
        let decoded = from_hex(key_digits, key).and_then(|()| from_hex(digits, value));
        decoded.map(|()| Some(self.lines.number)).map_err(|cause| self.lines.refuse(cause))
    }
}
