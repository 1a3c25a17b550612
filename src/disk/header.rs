//! The header that every file begins with. Its frame is the same in every format version.
//!
//! ```text
//! 0       8         12            16     16 + n
//! | magic | version | body len: n | body | CRC-32 of all before |
//! ```

use std::path::Path;

use super::codec::{Reader, Writer};
use crate::error::{Error, ErrorKind, Result};

/// One kind of file, in the version that this library writes.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// What messages call such a file, as in "not a pagemem log segment".
    pub name: &'static str,
    pub magic: [u8; 8],
    pub version: u32,
}

impl Format {
    /// The bytes that a header takes besides its body.
    pub const OVERHEAD: usize = 20;

    /// A header whose body is what `body` writes.
    pub fn encode(&self, body: impl FnOnce(&mut Writer)) -> Vec<u8> {
        self.encode_into(Vec::new(), body)
    }

    /// Like [`Self::encode`], in an empty buffer, which the caller may have made large enough.
    pub fn encode_into(&self, mut header: Vec<u8>, body: impl FnOnce(&mut Writer)) -> Vec<u8> {
        body(Writer::new(&mut header).bytes(&self.magic).u32(self.version).u32(0));
        let body_len = (header.len() - 16) as u32;
        header[12..16].copy_from_slice(&body_len.to_le_bytes());
        let crc = crc32fast::hash(&header);
        Writer::new(&mut header).u32(crc);
        header
    }

    /// Checks the header that `bytes` begin with, and parses its body with `body`, which must take
    /// all of it. Errors name `path`. An intact header of a newer version is `InvalidArgument`, and
    /// any other fault is `Corrupted`.
    pub fn decode<'a, T>(
        &self,
        path: &Path,
        bytes: &'a [u8],
        body: impl FnOnce(&mut Reader<'a>) -> Result<T>,
    ) -> Result<T> {
        let Self { name, magic, version: known } = *self;
        let damaged = |cause: Error| cause.context(format_args!("{path:?} has a damaged header"));
        let mut header = Reader::new(bytes);
        if header.array().map_err(damaged)? != magic {
            let cause = format_args!("{path:?} is damaged, or is not a pagemem {name}");
            return Err(Error::corrupted(cause));
        }
        let version = header.u32().map_err(damaged)?;
        let checked = checked_body(bytes, header);
        if version > known {
            let (kind, doubt) = match checked {
                Ok(_) => (ErrorKind::InvalidArgument, ""),
                Err(_) => (ErrorKind::Corrupted, "is damaged, or "),
            };
            let cause = format_args!(
                "{path:?} {doubt}is a {name} of the newer format version {version}; \
                 this pagemem reads up to version {known}"
            );
            return Err(Error::new(kind, cause));
        }
        let mut fields = checked.map_err(damaged)?;
        let parsed = body(&mut fields).map_err(damaged)?;
        fields.finish().map_err(damaged)?;
        Ok(parsed)
    }
}

/// Checks a header's CRC, and gives its body. `rest` stands at the body's length.
fn checked_body<'a>(header: &[u8], mut rest: Reader<'a>) -> Result<Reader<'a>> {
    let len = rest.u32()? as usize;
    let body = rest.bytes(len)?;
    if rest.u32()? != crc32fast::hash(&header[..16 + len]) {
        return Err(Error::corrupted("its checksum is wrong"));
    }
    Ok(Reader::new(body))
}
