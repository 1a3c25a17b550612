//! Numbered lines from a stream, however an editor or a shell has saved it.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use crate::failure::{Failure, Outcome};

const BUFFER_BYTES: usize = 64 << 10;

/// It reads UTF-8 and UTF-16, with or without a byte-order mark, and with LF or CRLF.
pub struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
    /// That of the current line, from 1.
    pub number: u64,
    /// The current line has its line break.
    pub has_line_break: bool,
}

impl<'a> Lines<'a> {
    pub fn new(mut input: impl BufRead + 'a) -> io::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(3).read_to_end(&mut start)?;
        // Both formats begin with ASCII, which gives away UTF-16 without a mark.
        let (mark_len, unit): (usize, Option<Unit>) = match start[..] {
            [0xEF, 0xBB, 0xBF] => (3, None),
            [0xFF, 0xFE, ..] => (2, Some(u16::from_le_bytes)),
            [0xFE, 0xFF, ..] => (2, Some(u16::from_be_bytes)),
            [1..=0x7F, 0, ..] => (0, Some(u16::from_le_bytes)),
            [0, 1..=0x7F, ..] => (0, Some(u16::from_be_bytes)),
            _ => (0, None),
        };
        let input = Cursor::new(start.split_off(mark_len)).chain(input);
        let input: Box<dyn BufRead> = match unit {
            Some(unit) => Box::new(BufReader::with_capacity(BUFFER_BYTES, Utf16 { input, unit })),
            None => Box::new(input),
        };
        Ok(Self { input, line: Vec::new(), number: 0, has_line_break: true })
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

    /// Without its line break.
    pub fn line(&self) -> &[u8] {
        &self.line
    }

    pub fn refuse(&self, cause: impl Display) -> Failure {
        at_line(self.number, Failure::misuse(cause))
    }
}

pub fn at_line(number: u64, failure: Failure) -> Failure {
    failure.map_message(|cause| format!("line {number}: {cause}"))
}

type Unit = fn([u8; 2]) -> u16;

/// Gives UTF-8, at most a line at a time, so that a fault is met on its own line.
struct Utf16<R> {
    input: R,
    unit: Unit,
}

impl<R: BufRead> Utf16<R> {
    /// Half a unit at the end is dropped, which leaves its line cut off.
    fn next_unit(&mut self) -> io::Result<Option<u16>> {
        let mut bytes = [0; 2];
        match self.input.read_exact(&mut bytes) {
            Err(end) if end.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            read => read.map(|()| Some((self.unit)(bytes))),
        }
    }

    fn next_char(&mut self) -> io::Result<Option<char>> {
        let Some(first) = self.next_unit()? else { return Ok(None) };
        let second = if char::from_u32(first.into()).is_none() { self.next_unit()? } else { None };
        let decoded = char::decode_utf16([first].into_iter().chain(second)).next().transpose();
        decoded.map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "it is not valid UTF-16"))
    }
}

impl<R: BufRead> Read for Utf16<R> {
    /// `buffer` has room for a character at least.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut len = 0;
        while len + size_of::<char>() <= buffer.len()
            && !buffer[..len].ends_with(b"\n")
            && let Some(character) = self.next_char()?
        {
            len += character.encode_utf8(&mut buffer[len..]).len();
        }
        Ok(len)
    }
}
