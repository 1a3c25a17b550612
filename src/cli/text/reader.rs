//! The databases of a dump, and their entries, one at a time.

use std::mem;

use pagemem::for_command::{MAX_KEY_LEN, WallExpiry};

use super::header::{Database, HEADER_LIMIT, Source};
use super::lines::{Lines, at_line};
use super::{Format, MAX_VALUE_LEN, from_hex};
use crate::failure::{Failure, Outcome};

/// The longest lines. An escape takes three characters for a byte.
const KEY_LIMIT: u64 = 3 * MAX_KEY_LEN as u64 + 64;
const VALUE_LIMIT: u64 = 3 * MAX_VALUE_LEN + 64;

const DATA_END: &[u8] = b"DATA=END";
const LDB_END: &str = "Keys in range:";

pub struct Reader<'a> {
    lines: Lines<'a>,
    has_bare_backslashes: bool,
    has_begun: bool,
    /// The first line whose meaning depends on the version of LMDB.
    pub ambiguous_line: Option<u64>,
}

impl<'a> Reader<'a> {
    pub fn new(lines: Lines<'a>, has_bare_backslashes: bool) -> Self {
        Self { lines, has_bare_backslashes, has_begun: false, ambiguous_line: None }
    }

    /// Reads the next header. The entries of the database before must have been read or skipped.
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
        let line = self.lines.line();
        let starts_with = |starts: &[&str]| starts.iter().any(|it| line.starts_with(it.as_bytes()));
        if starts_with(&["VERSION=", "format="]) {
            Database::read_header(&mut self.lines, self.has_bare_backslashes).map(Some)
        } else if !is_first {
            Err(self.lines.unexpected("the end of the input, or another database"))
        } else if starts_with(&["0x", "0X", LDB_END]) {
            Ok(Some(Database::new(Source::RocksDb, self.lines.number)))
        } else if line.contains(&0) {
            Err(self.lines.refuse(
                "it has NUL bytes, and a dump is text. Unpack a compressed dump first, and convert \
                 UTF-16 that has no byte-order mark with `iconv -f UTF-16LE -t UTF-8`, or UTF-16BE",
            ))
        } else {
            Err(self
                .lines
                .unexpected("the first line of mdb_dump (VERSION=3) or of ldb dump --hex (0x...)"))
        }
    }

    /// Passes over the entries that follow the header of `database`, whatever they hold.
    pub fn skip_entries(&mut self, database: &Database) -> Outcome {
        while self.lines.advance(VALUE_LIMIT)? {
            if self.lines.line().trim_ascii_end() == DATA_END {
                return Ok(());
            }
        }
        match database.source {
            Source::RocksDb => Ok(()),
            _ => Err(self.lines.truncated("DATA=END")),
        }
    }

    /// Gives `take` the entries of `database`, from all its sections. No entry is made of a line that
    /// is cut off.
    pub fn read_entries(
        &mut self,
        database: &Database,
        mut take: impl FnMut(&[u8], &[u8], Option<WallExpiry>) -> Outcome,
    ) -> Outcome {
        let mut last_key: Option<Vec<u8>> = None;
        let mut take_if_unique = |key: &[u8], value: &[u8], expiry| {
            // LMDB and RocksDB sort the keys, so equal ones are neighbours.
            if last_key.as_deref() == Some(key) {
                return Err(Failure::misuse(
                    "a duplicate key: the entry before has it too, and a cache keeps one value for a key",
                ));
            }
            key.clone_into(last_key.get_or_insert_default());
            take(key, value, expiry)
        };
        self.read_section(database, &mut take_if_unique)?;
        let mut goes_on = database.expiries.is_some();
        while goes_on {
            let section = match self.next_database()? {
                Some(section) if section.continues(database) => section,
                Some(other) => {
                    return Err(other.refuse("another dump begins, and the one before is cut off"));
                }
                None => return Err(self.lines.truncated("its last section")),
            };
            self.read_section(&section, &mut take_if_unique)?;
            goes_on = section.expiries.is_some();
        }
        Ok(())
    }

    /// Reads the entries that follow one header.
    fn read_section(
        &mut self,
        header: &Database,
        take: &mut impl FnMut(&[u8], &[u8], Option<WallExpiry>) -> Outcome,
    ) -> Outcome {
        let (mut key, mut value) = (Vec::new(), Vec::new());
        for count in 0.. {
            let first_line = match header.source {
                Source::RocksDb => self.read_ldb_entry(count, &mut key, &mut value)?,
                _ => self.read_lmdb_entry(header.format, &mut key, &mut value)?,
            };
            let expiry = match &header.expiries {
                None => None,
                Some(all) if first_line.is_some() == (count < all.len()) => {
                    all.get(count).copied().flatten()
                }
                Some(all) => {
                    return Err(self.lines.refuse(format_args!(
                        "the section's header has {} expiries, but not as many entries follow. To \
                         edit a dump's entries, make it with --plain",
                        all.len()
                    )));
                }
            };
            let Some(first_line) = first_line else { break };
            take(&key, &value, expiry).map_err(|failure| at_line(first_line, failure))?;
        }
        Ok(())
    }

    /// Reads a key and a value. Gives the number of the key's line, or `None` at `DATA=END`.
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
            return Err(self.lines.truncated("DATA=END"));
        }
        let text = line.strip_prefix(b" ").ok_or_else(|| self.lines.unexpected(expected))?;
        format.decode(text, bytes).map_err(|cause| self.lines.refuse(cause))?;
        if format == Format::PrintByLmdb && bytes.len() < text.len() {
            self.ambiguous_line.get_or_insert(self.lines.number);
        }
        Ok(())
    }

    /// Reads the line of `ldb dump` that follows `count` entries. Gives its number, or `None` at the
    /// end. The first entry's line is the current one already.
    fn read_ldb_entry(
        &mut self,
        count: usize,
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
    ) -> Outcome<Option<u64>> {
        if count > 0 {
            self.lines.advance(VALUE_LIMIT)?;
        }
        let line = self.lines.line().trim_ascii_end();
        match line.strip_prefix(LDB_END.as_bytes()).map(<[u8]>::trim_ascii) {
            Some(claim) if claim == count.to_string().as_bytes() => return Ok(None),
            _ if !self.lines.has_line_break => {
                return Err(self.lines.truncated("the count of its keys"));
            }
            Some(_) => return Err(self.lines.unexpected(&format!("\"{LDB_END} {count}\""))),
            None => {}
        }
        let words: Vec<_> = line.splitn(3, |&byte| byte == b' ').collect();
        let [[b'0', b'x' | b'X', key_digits @ ..], b"==>", [b'0', b'x' | b'X', digits @ ..]] =
            words[..]
        else {
            return Err(self.lines.unexpected("0xKEY ==> 0xVALUE, as ldb dump --hex writes it"));
        };
        let decoded = from_hex(key_digits, key).and_then(|()| from_hex(digits, value));
        decoded.map(|()| Some(self.lines.number)).map_err(|cause| self.lines.refuse(cause))
    }
}
