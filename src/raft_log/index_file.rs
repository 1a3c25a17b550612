//! Index files, which spare an open from reading the log, and their builder.
//!
//! A segment's file lists the ops of the records that end in it, without their payloads.
//!
//! ```text
//! body: | the segment's salt 8 | from 8 | to 8 | rows |
//! row:  | kind 1 | LSN 8 | group 8 | number 8 | payload len 4 |
//! ```

use std::mem;
use std::path::Path;

use super::directory::index_name;
use super::op::{self, MAX_BATCH_LEN, Op};
use crate::disk::Disk;
use crate::disk::codec::Reader;
use crate::disk::header::Format;
use crate::error::{Error, Result, reserve};
use crate::shortage::retry_on_shortage;
use crate::wal::{Lookup, Lsn, Placement};

const FORMAT: Format = Format { name: "Raft index file", magic: *b"PGMEMRIX", version: 1 };

const ROW_LEN: usize = 29;
/// More than the rows for a whole segment and a whole batch.
const MAX_LEN: u64 = 2 * MAX_BATCH_LEN as u64;

/// The ops of the records between two LSNs.
pub struct IndexFile {
    pub from: Lsn,
    pub to: Lsn,
    pub ops: Vec<Op>,
}

impl IndexFile {
    /// Fails unless the file is there, is intact, and belongs to its segment.
    pub fn load(disk: &dyn Disk, lookup: &Lookup, segment: u64) -> Result<Self> {
        let name = index_name(segment);
        let header = lookup.header(segment)?;
        let mut bytes = Vec::new();
        if let Some(file) = disk.open(&name)? {
            let len = file.len()?.min(MAX_LEN) as usize;
            reserve(&mut bytes, len)?;
            bytes.resize(len, 0);
            let read = file.read_at(0, &mut bytes)?;
            bytes.truncate(read);
        }
        Self::decode(&disk.path(&name), &bytes, segment, header.salt)
    }

    fn decode(path: &Path, bytes: &[u8], segment: u64, salt: u64) -> Result<Self> {
        FORMAT.decode(path, bytes, |body| {
            let (its_salt, from, to) = (body.u64()?, Lsn(body.u64()?), Lsn(body.u64()?));
            if its_salt != salt || to.index() != segment || from >= to {
                return Err(Error::corrupted("it describes another segment"));
            }
            Self::decode_rows(body, from, to).map(|ops| Self { from, to, ops })
        })
    }

    fn decode_rows(rows: &mut Reader, from: Lsn, to: Lsn) -> Result<Vec<Op>> {
        let mut ops = Vec::new();
        let mut earliest = from;
        reserve(&mut ops, rows.rest().len() / ROW_LEN)?;
        while !rows.rest().is_empty() {
            let op = Op::decode_fields(rows.u8()?, Lsn(rows.u64()?), rows)?;
            if !(earliest..to).contains(&op.at) {
                return Err(Error::corrupted("an op is out of place"));
            }
            earliest = Lsn(op.at.0 + 1);
            ops.push(op);
        }
        Ok(ops)
    }

    /// The log must be synced through `to`. The file is not synced, and a failure is only logged: the
    /// next open makes up for both.
    pub fn store(&self, disk: &dyn Disk, lookup: &Lookup) {
        let name = index_name(self.to.index());
        let stored = lookup.header(self.to.index()).and_then(|header| {
            let bytes = self.encode(header.salt);
            disk.create(&name)?.write_at(0, &bytes)
        });
        if let Err(error) = stored {
            log::warn!("an index file is left to the next open: {error}");
        }
    }

    pub fn encode(&self, salt: u64) -> Vec<u8> {
        FORMAT.encode(|body| {
            body.u64(salt).u64(self.from.0).u64(self.to.0);
            self.ops.iter().for_each(|op| op.encode_fields(body.u8(op.kind as u8).u64(op.at.0)));
        })
    }
}

/// The ops that no index file holds yet.
pub struct IndexFileBuilder {
    /// The file for the segment where the last record ends.
    draft: IndexFile,
    /// The files for earlier segments, in order.
    pub finished: Vec<IndexFile>,
}

impl IndexFileBuilder {
    pub fn new(position: Lsn) -> Self {
        let draft = IndexFile { from: position, to: position, ops: Vec::new() };
        Self { draft, finished: Vec::new() }
    }

    /// The end of the last record.
    pub fn position(&self) -> Lsn {
        self.draft.to
    }

    /// Adds the next record, which ends at `end`, and gives its ops. `size_of` is asked only about
    /// segments that the record has left behind.
    #[inline]
    pub fn add(
        &mut self,
        record: &[u8],
        end: Lsn,
        size_of: impl Fn(u64) -> Result<usize>,
    ) -> Result<&[Op]> {
        let position = self.position();
        let overlap = || Error::corrupted("it overlaps the record before it");
        let passed = position.index()..end.index();
        let size_of = |index| if passed.contains(&index) { size_of(index) } else { Err(overlap()) };
        let placement = Placement::of(end, record.len(), size_of)?;
        if placement.locate(0) < position {
            return Err(overlap());
        }
        if !passed.is_empty() {
            self.continue_at(position);
        }
        let (known, ops) = (self.draft.ops.len(), &mut self.draft.ops);
        for op in op::decode(record, |offset| placement.locate(offset)) {
            retry_on_shortage(|| reserve(ops, 1))?;
            ops.push(op?);
        }
        self.draft.to = end;
        Ok(&self.draft.ops[known..])
    }

    /// Finishes the draft, and begins one for the records after `position`.
    pub fn continue_at(&mut self, position: Lsn) {
        let draft = mem::replace(&mut self.draft, Self::new(position).draft);
        if !draft.ops.is_empty() {
            self.finished.push(draft);
        }
    }
}
