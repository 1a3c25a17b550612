//! Writing one cache in the format of `mdb_dump`.
//!
//! `mdb_load` stops at any unknown line among the entries, and so deadlines go in headers. A cache
//! with deadlines is written as many short *sections*, each with a header and `DATA=END`. A section
//! that has `pagemem_expiry` is never the last, so that a dump that ends after it is known to be
//! truncated.

use std::mem;

use pagemem::for_command::WallExpiry;

use super::Format;
use super::fields::expiry_field;
use crate::failure::Outcome;
use crate::output::Output;

/// An expiry takes up to 29 characters, and `mdb_load` reads header lines of up to 4 KiB.
const SECTION_ENTRIES: usize = 128;
/// A section is held in memory until its header is known, so long values end it early.
const SECTION_BYTES: usize = 1 << 20;

pub struct Writer {
    output: Output,
    format: Format,
    /// The lines that begin each section's header.
    common_fields: String,
    /// The lines that only the first header has. They are gone once it is written.
    first_fields: String,
    /// The entries that have not been written yet.
    lines: Vec<u8>,
    /// The expiries of the unwritten entries, in a dump with deadlines.
    expiries: Option<Vec<Option<WallExpiry>>>,
}

impl Writer {
    /// `first_fields` are whole lines for the first header.
    pub fn new(
        output: Output,
        format: Format,
        database: Option<&str>,
        first_fields: String,
        has_deadlines: bool,
    ) -> Outcome<Self> {
        let database = database.map_or(String::new(), |name| format!("database={name}\n"));
        let common_fields = format!("VERSION=3\nformat={}\n{database}type=btree\n", format.name());
        let expiries = has_deadlines.then(Vec::new);
        let mut writer =
            Self { output, format, common_fields, first_fields, lines: Vec::new(), expiries };
        if !has_deadlines {
            writer.write_header("")?;
        }
        Ok(writer)
    }

    /// `expiry` is ignored unless the writer was made for deadlines.
    pub fn write_entry(&mut self, key: &[u8], value: &[u8], expiry: Option<WallExpiry>) -> Outcome {
        for bytes in [key, value] {
            self.lines.push(b' ');
            self.format.encode(bytes, &mut self.lines);
            self.lines.push(b'\n');
        }
        let Some(expiries) = &mut self.expiries else { return self.write_lines() };
        expiries.push(expiry);
        if expiries.len() == SECTION_ENTRIES || self.lines.len() >= SECTION_BYTES {
            self.write_section()?;
        }
        Ok(())
    }

    /// Marks the dump as complete.
    pub fn finish(mut self) -> Outcome {
        if self.expiries.is_some() {
            self.write_section()?;
            self.write_header("")?;
        }
        self.output.write("DATA=END\n")?;
        self.output.finish()
    }

    /// Writes the entries that are held, if there are any, under a header with their expiries.
    fn write_section(&mut self) -> Outcome {
        let Some(expiries) = self.expiries.as_mut().filter(|it| !it.is_empty()) else {
            return Ok(());
        };
        let field = expiry_field(&mem::take(expiries));
        self.write_header(&field)?;
        self.write_lines()?;
        self.output.write("DATA=END\n")
    }

    fn write_header(&mut self, own_fields: &str) -> Outcome {
        let first_fields = mem::take(&mut self.first_fields);
        self.output.write(format!("{}{first_fields}{own_fields}HEADER=END\n", self.common_fields))
    }

    fn write_lines(&mut self) -> Outcome {
        self.output.write(&self.lines)?;
        self.lines.clear();
        Ok(())
    }
}
