//! Opening a Raft log, and the calls that change it.

use std::ffi::c_char;
use std::slice;

use super::boundary;
use super::handles::{Handle, Kind, Table};
use super::options::{self, pagemem_options};
use super::pointers::{self, Out, pagemem_bytes};
use super::status::pagemem_status;
use crate::api::{RaftBatch, RaftLog};
use crate::error::{Error, Result};
use crate::raft_log;

/// The entries and metadata of any number of Raft groups, in a directory of its own. A group is a
/// number, and needs no creating. For any number of threads at once, whose writes share syncs.
pub struct pagemem_raft_log;

impl Handle for pagemem_raft_log {
    const KIND: Kind = Kind::RaftLog;
    type Object = RaftLog;
}

pub static RAFT_LOGS: Table<pagemem_raft_log> = Table::new();

/// What a `pagemem_raft_op` does: one of the `PAGEMEM_RAFT_` constants.
pub type pagemem_raft_kind = u32;

/// Removes a Raft group's entries at and above `index`, and makes the payload its entry at `index`.
pub const PAGEMEM_RAFT_APPEND: pagemem_raft_kind = 1;
/// Like `PAGEMEM_RAFT_APPEND`, for an entry that `pagemem_raft_log_list_configurations` will list.
pub const PAGEMEM_RAFT_APPEND_CONFIGURATION: pagemem_raft_kind = 2;
/// Sets a Raft group's entry at `index`, and leaves the entries above it.
pub const PAGEMEM_RAFT_PUT: pagemem_raft_kind = 3;
/// Like `PAGEMEM_RAFT_PUT`, for an entry that `pagemem_raft_log_list_configurations` will list.
pub const PAGEMEM_RAFT_PUT_CONFIGURATION: pagemem_raft_kind = 4;
/// Sets a Raft group's metadata under the key `index`. The keys are the caller's to choose.
pub const PAGEMEM_RAFT_SET_METADATA: pagemem_raft_kind = 5;
/// Removes a Raft group's metadata under the key `index`, if it is there.
pub const PAGEMEM_RAFT_REMOVE_METADATA: pagemem_raft_kind = 6;
/// Removes a Raft group's entries at and above `index`.
pub const PAGEMEM_RAFT_TRUNCATE_SUFFIX: pagemem_raft_kind = 7;
/// Removes a Raft group's entries below `index`, and raises its floor to `index`, which may lie past
/// the last entry.
pub const PAGEMEM_RAFT_TRUNCATE_PREFIX: pagemem_raft_kind = 8;
/// Removes all of a Raft group's entries, and sets its floor to `index`, higher or lower. The metadata
/// stays.
pub const PAGEMEM_RAFT_RESET: pagemem_raft_kind = 9;
/// Removes a Raft group's entries, metadata and floor. `index` may be set to any number.
pub const PAGEMEM_RAFT_DROP_GROUP: pagemem_raft_kind = 10;

/// One change to one Raft group. It is valid in every state of the group: indexes may start anywhere,
/// and may leave gaps. The payload is empty unless the op sets an entry or metadata.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct pagemem_raft_op {
    pub kind: pagemem_raft_kind,
    pub group: u64,
    pub index: u64,
    pub payload: pagemem_bytes,
}

/// Opens the Raft log in the directory `path`, which is created if it is missing. The other options
/// are `wal_mode`, which is `fsync` unless it is set to `log-only`, `wal_sync_interval` and
/// `segment_size`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_open(
    options: *const pagemem_options,
    out: *mut *mut pagemem_raft_log,
) -> pagemem_status {
    let open = |_: &_| {
        boundary::silence_panics();
        RAFT_LOGS.insert(RaftLog::open(&options::copy_of(options)?)?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Applies `count` ops to a Raft log in order: all of them or none, whatever error or crash comes
/// between. Other threads see them all at once, perhaps before they are synced. The ops of one call
/// hold up to 256 MiB, where each op counts 25 bytes and its payload.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_write(
    log: *mut pagemem_raft_log,
    ops: *const pagemem_raft_op,
    count: usize,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    let write = |log: &RaftLog| log.write(&unsafe { batch_of(ops, count) }?);
    boundary::run(|caller| RAFT_LOGS.with(caller, log, write))
}

/// Makes all of a Raft log's writes that returned before this call safe from a power cut.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_raft_log_sync(log: *mut pagemem_raft_log) -> pagemem_status {
    boundary::run(|caller| RAFT_LOGS.with(caller, log, RaftLog::sync))
}

/// Gives back the disk space that a Raft log's truncations have freed. A background thread also does
/// so, soon after each truncation.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_raft_log_collect(log: *mut pagemem_raft_log) -> pagemem_status {
    boundary::run(|caller| RAFT_LOGS.with(caller, log, RaftLog::collect))
}

/// Reads one of a Raft log's metrics:
///
/// - `live_bytes`: the entries, metadata and floors that the log holds, as they are stored.
/// - `log_bytes`: the log that has not been collected.
/// - `index_bytes`: the memory of the index.
/// - `bytes_moved`: what collections have moved forward since the log was opened.
/// - `bytes_scanned`: the records that were read at open, because no index file covered them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_metric(
    log: *mut pagemem_raft_log,
    name: *const c_char,
    out: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        RAFT_LOGS.with(caller, log, |log| {
            // SAFETY: the header's rule for pointers.
            let (name, out) = unsafe { (pointers::text("name", name)?, Out::new("out", out)?) };
            log.metric(name.parse()?).map(|figure| out.set(figure))
        })
    })
}

/// Closes a Raft log: waits for calls under way, syncs, and gives up the memory and the directory. The
/// log is closed even if this reports a failure.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_raft_log_close(log: *mut pagemem_raft_log) -> pagemem_status {
    boundary::run(|caller| RAFT_LOGS.remove(caller, log)?.close())
}

/// `ops` is valid for `count` ops, along with the payloads that they point at.
unsafe fn batch_of(ops: *const pagemem_raft_op, count: usize) -> Result<RaftBatch> {
    let ops = pointers::array("ops", ops, count)?;
    // SAFETY: the caller vouches for `count` ops.
    let ops = (0..count).map(|position| unsafe { ops.add(position).read_unaligned() });
    let mut batch = RaftBatch::new();
    batch.reserve(count, ops.clone().fold(0, |len, op| op.payload.len.saturating_add(len)))?;
    for pagemem_raft_op { kind, group, index, payload: pagemem_bytes { data, len } } in ops {
        let start = pointers::array("ops[i].payload.data", data, len)?;
        // SAFETY: the caller vouches for `len` bytes at a pointer that is not null.
        let payload = unsafe { slice::from_raw_parts(start.as_ptr(), len) };
        batch.push(kind_of(kind, len)?, group, index, payload)?;
    }
    Ok(batch)
}

fn kind_of(number: pagemem_raft_kind, payload_len: usize) -> Result<raft_log::Kind> {
    use raft_log::Kind::*;
    let refuse = |fault| Error::invalid_argument(format_args!("an op of kind {number} {fault}"));
    let kind = match number {
        PAGEMEM_RAFT_APPEND => Append,
        PAGEMEM_RAFT_APPEND_CONFIGURATION => AppendConfiguration,
        PAGEMEM_RAFT_PUT => Put,
        PAGEMEM_RAFT_PUT_CONFIGURATION => PutConfiguration,
        PAGEMEM_RAFT_SET_METADATA => SetMetadata,
        PAGEMEM_RAFT_REMOVE_METADATA => RemoveMetadata,
        PAGEMEM_RAFT_TRUNCATE_SUFFIX => TruncateSuffix,
        PAGEMEM_RAFT_TRUNCATE_PREFIX => TruncatePrefix,
        PAGEMEM_RAFT_RESET => Reset,
        PAGEMEM_RAFT_DROP_GROUP => DropGroup,
        _ => return Err(refuse("is unknown")),
    };
    if kind.has_payload() || payload_len == 0 { Ok(kind) } else { Err(refuse("takes no payload")) }
}
