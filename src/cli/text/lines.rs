//! Numbered lines from a stream, however an editor or a shell has saved it.

use std::fmt::Display;
use std::io::{BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use pagemem::for_command::quoted;

use crate::failure::{Failure, Outcome};

const BUFFER_BYTES: usize = 64 << 10;

/// Lines that end in LF or CRLF. Input with a byte-order mark may be UTF-16, and other input is
/// taken as it is.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    /// The current line's number, from 1.
    pub number: u64,
    /// False if the input has ended within the current line.
    pub has_line_break: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> Self {
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
        let input = BufReader::with_capacity(BUFFER_BYTES, Box::new(text) as Box<dyn Read>);
        Self { input, line: Vec::new(), number: 0, has_line_break: true }
    }

    /// The first byte of the next line.
    pub fn peek(&mut self) -> Outcome<Option<u8>> {
        let first = self.input.fill_buf().map(|bytes| bytes.first().copied());
        first.map_err(|cause| at_line(self.number + 1, Failure::of_input(cause)))
    }

    /// Goes to the next line, which may have `limit` bytes, and tells whether there is one.
    pub fn advance(&mut self, limit: u64) -> Outcome<bool> {
        self.line.clear();
        let read = self.input.by_ref().take(limit).read_until(b'\n', &mut self.line);
        let len = read.map_err(|cause| at_line(self.number + 1, Failure::of_input(cause)))?;
        self.number += u64::from(len > 0);
        self.has_line_break = self.line.pop_if(|last| *last == b'\n').is_some();
        self.line.pop_if(|last| *last == b'\r');
        if !self.has_line_break && len as u64 == limit {
            return Err(self.refuse(format_args!("it is longer than {limit} bytes")));
        }
        Ok(len > 0)
    }

    /// The current line, without its line break.
    pub fn line(&self) -> &[u8] {
        &self.line
    }

    pub fn refuse(&self, cause: impl Display) -> Failure {
        at_line(self.number, Failure::misuse(cause))
    }

    pub fn unexpected(&self, expected: &str) -> Failure {
        let found = match self.line() {
            [] => "a blank line".to_owned(),
            line => quoted(&String::from_utf8_lossy(&line[..line.len().min(1024)])),
        };
        self.refuse(format_args!("expected {expected}, but found {found}"))
    }

    /// The failure for input that ends before `missing`.
    pub fn truncated(&self, missing: &str) -> Failure {
        if self.line.contains(&b'\r') {
            return self.refuse("its lines end in CR alone; save it with LF or CRLF");
        }
        self.refuse(format_args!("the input is cut off: it ends without {missing}"))
    }
}

pub fn at_line(number: u64, failure: Failure) -> Failure {
    failure.map_message(|cause| format!("line {number}: {cause}"))
}
