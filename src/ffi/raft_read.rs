//! The calls that read a Raft log.

use std::ffi::c_void;
use std::ptr;

use super::boundary;
use super::pointers::{self, Buffer, Out, pagemem_bytes};
use super::raft_log::{RAFT_LOGS, pagemem_raft_log};
use super::status::{PAGEMEM_BUFFER_TOO_SMALL, PAGEMEM_NOT_FOUND, PAGEMEM_OK, pagemem_status};
use crate::api::{RaftBounds, RaftEntry, RaftLog};
use crate::error::Result;
use crate::raft_log::Key;

/// The lowest and the highest index that has an entry in a Raft group. A group without entries has
/// `first` 1 and `last` 0. `floor` is the index of the last reset or of the highest prefix truncation
/// since that reset, and otherwise 0.
#[repr(C)]
pub struct pagemem_raft_bounds {
    pub first: u64,
    pub last: u64,
    pub floor: u64,
    pub reserved: [u64; 3],
}

/// An entry of a Raft group.
#[repr(C)]
pub struct pagemem_raft_entry {
    pub index: u64,
    pub is_configuration: bool,
    pub payload: pagemem_bytes,
    pub reserved: [u64; 2],
}

impl pagemem_raft_entry {
    fn new(index: u64, is_configuration: bool, data: *const u8, len: usize) -> Self {
        Self { index, is_configuration, payload: pagemem_bytes { data, len }, reserved: [0; _] }
    }
}

/// Gives a Raft group's bounds, all as they were at one moment.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_bounds(
    log: *mut pagemem_raft_log,
    group: u64,
    out: *mut pagemem_raft_bounds,
) -> pagemem_status {
    boundary::run(|caller| {
        let RaftBounds { first, last, floor } =
            RAFT_LOGS.with(caller, log, |it| it.bounds(group))?;
        let (first, last) = (first.unwrap_or(1), last.unwrap_or(0));
        let bounds = pagemem_raft_bounds { first, last, floor, reserved: [0; _] };
        // SAFETY: the header's rule for pointers.
        unsafe { Out::new("out", out) }.map(|out| out.set(bounds))
    })
}

/// Copies a Raft entry's payload to the front of `buffer`, and sets `*len` to its length. If that is
/// above `capacity`, the answer is `PAGEMEM_BUFFER_TOO_SMALL`, and the disk is not read. An index
/// without an entry gives `PAGEMEM_NOT_FOUND`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_get(
    log: *mut pagemem_raft_log,
    group: u64,
    index: u64,
    buffer: *mut c_void,
    capacity: usize,
    len: *mut usize,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { copy_out(log, (group, Key::Entry(index)), buffer, capacity, len) }
}

/// Copies a value of a Raft group's metadata, as `pagemem_raft_log_get` does an entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_get_metadata(
    log: *mut pagemem_raft_log,
    group: u64,
    key: u64,
    buffer: *mut c_void,
    capacity: usize,
    len: *mut usize,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { copy_out(log, (group, Key::Metadata(key)), buffer, capacity, len) }
}

/// Reads a Raft group's entries from index `first` through `last`, in order, as they were at one
/// moment. It stops after `max_count` entries, or before an entry that does not fit. Their payloads are
/// packed into `buffer`, `entries` describes them, and `*count` is their number, which may be 0.
///
/// If not even the first fits, the answer is `PAGEMEM_BUFFER_TOO_SMALL`, `*count` is 0, and
/// `entries[0].payload.len` is the length needed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_read(
    log: *mut pagemem_raft_log,
    group: u64,
    first: u64,
    last: u64,
    buffer: *mut c_void,
    capacity: usize,
    entries: *mut pagemem_raft_entry,
    max_count: usize,
    count: *mut usize,
) -> pagemem_status {
    let read = |log: &RaftLog| {
        let buffer = pointers::array::<u8>("buffer", buffer.cast(), capacity)?;
        let entries = pointers::array("entries", entries, max_count)?;
        // SAFETY: the header's rule for pointers.
        let count = unsafe { Out::new("count", count) }?;

        let (mut admitted, mut room, mut needed) = (0, capacity, None);
        let admit = |len| {
            let fits = admitted < max_count && len <= room;
            if fits {
                (admitted, room) = (admitted + 1, room - len);
            } else if admitted == 0 && max_count > 0 {
                needed = Some(len);
            }
            fits
        };
        let (mut taken, mut filled) = (0, 0);
        log.read_with(
            (group, first..=last),
            admit,
            |RaftEntry { index, is_configuration, payload }| {
                let len = payload.len();
                assert!(taken < max_count && len <= capacity - filled, "it was not admitted");
                // SAFETY: the header's rule for pointers, and the entry fits in both arrays. The
                // payload is the library's own copy.
                unsafe {
                    let data = buffer.as_ptr().add(filled);
                    data.copy_from_nonoverlapping(payload.as_ptr(), len);
                    let entry = pagemem_raft_entry::new(index, is_configuration, data, len);
                    entries.add(taken).write_unaligned(entry);
                }
                (taken, filled) = (taken + 1, filled + len);
                Ok(())
            },
        )?;
        count.set(taken);

        let Some(len) = needed else { return Ok(PAGEMEM_OK) };
        // SAFETY: the header's rule for pointers, and `max_count` is not zero.
        unsafe { entries.write_unaligned(pagemem_raft_entry::new(0, false, ptr::null(), len)) };
        Ok(PAGEMEM_BUFFER_TOO_SMALL)
    };
    boundary::answer(|caller| RAFT_LOGS.with(caller, log, read))
}

/// Lists the indexes of a Raft group's configuration entries, in order, and sets `*count` to their
/// number. If that is above `max_count`, the answer is `PAGEMEM_BUFFER_TOO_SMALL`, and none is written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_list_configurations(
    log: *mut pagemem_raft_log,
    group: u64,
    indexes: *mut u64,
    max_count: usize,
    count: *mut usize,
) -> pagemem_status {
    boundary::answer(|caller| {
        let found = RAFT_LOGS.with(caller, log, |log| log.configurations(group))?;
        // SAFETY: the header's rule for pointers.
        unsafe { list_out(&found, ("indexes", indexes), max_count, count) }
    })
}

/// Lists the Raft groups that have an entry, metadata or a floor above 0, in order. It answers as
/// `pagemem_raft_log_list_configurations` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_raft_log_list_groups(
    log: *mut pagemem_raft_log,
    groups: *mut u64,
    max_count: usize,
    count: *mut usize,
) -> pagemem_status {
    boundary::answer(|caller| {
        let found = RAFT_LOGS.with(caller, log, RaftLog::groups)?;
        // SAFETY: the header's rule for pointers.
        unsafe { list_out(&found, ("groups", groups), max_count, count) }
    })
}

/// The pointers follow the header's rule.
#[inline]
unsafe fn copy_out(
    log: *mut pagemem_raft_log,
    key: (u64, Key),
    buffer: *mut c_void,
    capacity: usize,
    len: *mut usize,
) -> pagemem_status {
    boundary::answer(|caller| {
        RAFT_LOGS.with(caller, log, |log| {
            // SAFETY: the caller vouches for both, and the length is set after the buffer's use.
            let (buffer, len) =
                unsafe { (Buffer::new(buffer, capacity)?.into_slice(), Out::new("len", len)?) };
            let Some(found) = log.copy_into(key, buffer)? else { return Ok(PAGEMEM_NOT_FOUND) };
            len.set(found);
            Ok(if found <= capacity { PAGEMEM_OK } else { PAGEMEM_BUFFER_TOO_SMALL })
        })
    })
}

/// The pointers follow the header's rule.
unsafe fn list_out(
    numbers: &[u64],
    (name, array): (&str, *mut u64),
    max_count: usize,
    count: *mut usize,
) -> Result<pagemem_status> {
    let array = pointers::array(name, array, max_count)?.cast::<u8>();
    // SAFETY: the caller vouches for `count`.
    unsafe { Out::new("count", count) }?.set(numbers.len());
    if numbers.len() > max_count {
        return Ok(PAGEMEM_BUFFER_TOO_SMALL);
    }
    // SAFETY: the caller vouches for `max_count` numbers. As bytes they need no alignment.
    unsafe {
        array.as_ptr().copy_from_nonoverlapping(numbers.as_ptr().cast(), size_of_val(numbers))
    };
    Ok(PAGEMEM_OK)
}
