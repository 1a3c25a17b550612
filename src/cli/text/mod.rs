//! The text that LMDB's `mdb_dump` and RocksDB's `ldb dump --hex` write. `dump` writes the first of
//! these, with header fields of its own.
//!
//! ```text
//! VERSION=3              0x616461 ==> 0x31383135
//! format=bytevalue       Keys in range: 1
//! type=btree
//! HEADER=END
//!  616461
//!  31383135
//! DATA=END
//! ```

mod fields;
mod header;
mod lines;
mod lmdb_record;
mod reader;
mod writer;

pub use self::fields::CacheDefinition;
pub use self::header::{Database, Source};
pub use self::lines::Lines;
pub use self::lmdb_record::is_database_record;
pub use self::reader::Reader;
pub use self::writer::Writer;

/// The longest value that any region takes.
pub const MAX_VALUE_LEN: u64 = 1 << 30;

/// How LMDB's tools write a key or a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Hex,
    /// Printable ASCII stands for itself, and a backslash begins two digits or another backslash.
    Print,
    /// `Print` as any version of `mdb_dump` writes it: only bytes that are not printable are in digits.
    PrintByLmdb,
    /// `Print` as `mdb_dump` wrote it up to LMDB 0.9.24, where a backslash may also stand for itself.
    PrintBare,
}

fn is_printable(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte)
}

impl Format {
    pub fn name(self) -> &'static str {
        if self == Self::Hex { "bytevalue" } else { "print" }
    }

    /// Appends `bytes` to `text`. A backslash is written in digits, because `mdb_load` misreads two
    /// of them after another escape.
    fn encode(self, bytes: &[u8], text: &mut Vec<u8>) {
        if self == Self::Hex {
            return push_hex(bytes, text);
        }
        for &byte in bytes {
            if is_printable(byte) && byte != b'\\' {
                text.push(byte);
            } else {
                text.push(b'\\');
                push_hex(&[byte], text);
            }
        }
    }

    /// Sets `bytes` to what `text` stands for.
    fn decode(self, mut text: &[u8], bytes: &mut Vec<u8>) -> Result<(), String> {
        if self == Self::Hex {
            return from_hex(text.trim_ascii_end(), bytes);
        }
        bytes.clear();
        while let Some(at) = text.iter().position(|&byte| byte == b'\\') {
            bytes.extend_from_slice(&text[..at]);
            let (byte, rest) = self.read_escape(&text[at + 1..]).ok_or(
                "a backslash is followed by neither another nor the digits of an escaped byte. mdb_dump -p \
                 writes that up to LMDB 0.9.24: dump without -p, or else load with --bare-backslashes",
            )?;
            bytes.push(byte);
            text = rest;
        }
        bytes.extend_from_slice(text);
        Ok(())
    }

    /// The byte that a backslash before `text` stands for, and what follows that.
    fn read_escape(self, text: &[u8]) -> Option<(u8, &[u8])> {
        let mut byte = [0];
        let digits =
            text.split_at_checked(2).filter(|it| hex::decode_to_slice(it.0, &mut byte).is_ok());
        let is_as_dumped =
            |digits: &[u8]| !is_printable(byte[0]) && !digits.iter().any(u8::is_ascii_uppercase);
        match digits {
            Some((digits, rest)) if self == Self::Print || is_as_dumped(digits) => {
                Some((byte[0], rest))
            }
            _ if self == Self::PrintBare => Some((b'\\', text)),
            _ => Some((b'\\', text.strip_prefix(b"\\")?)),
        }
    }
}

fn push_hex(bytes: &[u8], text: &mut Vec<u8>) {
    let start = text.len();
    text.resize(start + 2 * bytes.len(), 0);
    hex::encode_to_slice(bytes, &mut text[start..]).expect("there are two digits for each byte");
}

/// Sets `bytes` to what the digits say, in either case.
pub fn from_hex(digits: &[u8], bytes: &mut Vec<u8>) -> Result<(), String> {
    bytes.resize(digits.len() / 2, 0);
    hex::decode_to_slice(digits, bytes).map_err(|_| {
        match digits.iter().find(|byte| !byte.is_ascii_hexdigit()) {
            Some(byte) => format!("'{}' is no hex digit", byte.escape_ascii()),
            None => "there is an odd number of hex digits".to_owned(),
        }
    })
}
