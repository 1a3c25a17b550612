//! Statuses, messages and the version.

use std::ffi::c_char;

use super::caller;
use crate::error::ErrorKind;

/// What a call answers. Statuses from `PAGEMEM_INVALID_ARGUMENT` up are failures. A failure leaves a
/// message for `pagemem_last_error`, and that message's id in `errno`. Later versions may add statuses.
pub type pagemem_status = i32;

/// The call did what was asked.
pub const PAGEMEM_OK: pagemem_status = 0;
/// There is no such key, or no such cache.
pub const PAGEMEM_NOT_FOUND: pagemem_status = 1;
/// A cursor has passed its last entry, or a stream its last byte.
pub const PAGEMEM_END: pagemem_status = 2;
/// The value does not fit in the buffer. Its length was written.
pub const PAGEMEM_BUFFER_TOO_SMALL: pagemem_status = 3;
/// A null pointer, a bad option, or input past a limit. Nothing was changed.
pub const PAGEMEM_INVALID_ARGUMENT: pagemem_status = 4;
/// The handle is null, closed, of another type or inherited through `fork`; or its region is closed,
/// or its cache dropped.
pub const PAGEMEM_INVALID_HANDLE: pagemem_status = 5;
/// An in-memory region has reached `max_size`, and nothing may be evicted. Reading and removing still
/// work.
pub const PAGEMEM_REGION_FULL: pagemem_status = 6;
/// Another region or Raft log has the directory open, in this process or in another.
pub const PAGEMEM_DIRECTORY_IN_USE: pagemem_status = 7;
/// The disk has no room. The write changed nothing.
pub const PAGEMEM_DISK_FULL: pagemem_status = 8;
/// The disk failed. Only reopening the region shows whether a write took effect.
pub const PAGEMEM_IO_ERROR: pagemem_status = 9;
/// Stored data is damaged. The message says where.
pub const PAGEMEM_CORRUPTED: pagemem_status = 10;
/// The system refused memory, a thread or a file descriptor. The call can be tried again, and has
/// changed nothing, with the few exceptions in docs/allocation.md.
pub const PAGEMEM_OUT_OF_MEMORY: pagemem_status = 11;
/// A bug in pagemem. The affected region refuses writes until it is reopened.
pub const PAGEMEM_INTERNAL_ERROR: pagemem_status = 12;
/// A key stayed locked for longer than the call could wait.
pub const PAGEMEM_LOCK_TIMEOUT: pagemem_status = 13;
/// Transactions were waiting for each other's keys. The caller's transaction has lost its locks and
/// writes: roll it back, and run it again.
pub const PAGEMEM_DEADLOCK: pagemem_status = 14;
/// Two entries would be equal in a unique index. The write changed nothing.
pub const PAGEMEM_UNIQUE_VIOLATION: pagemem_status = 15;
/// A stream of a partition cannot go on. Ask the receiving copy for its position, and open another
/// stream.
pub const PAGEMEM_START_AGAIN: pagemem_status = 16;
/// The partition is being filled from a stream. The call changed nothing.
pub const PAGEMEM_BEING_FILLED: pagemem_status = 17;

pub fn of_failure(kind: ErrorKind) -> pagemem_status {
    match kind {
        ErrorKind::InvalidArgument => PAGEMEM_INVALID_ARGUMENT,
        ErrorKind::Closed => PAGEMEM_INVALID_HANDLE,
        ErrorKind::RegionFull => PAGEMEM_REGION_FULL,
        ErrorKind::DirectoryInUse => PAGEMEM_DIRECTORY_IN_USE,
        ErrorKind::DiskFull => PAGEMEM_DISK_FULL,
        ErrorKind::Io => PAGEMEM_IO_ERROR,
        ErrorKind::Corrupted => PAGEMEM_CORRUPTED,
        ErrorKind::OutOfMemory => PAGEMEM_OUT_OF_MEMORY,
        ErrorKind::Internal => PAGEMEM_INTERNAL_ERROR,
        ErrorKind::LockTimeout => PAGEMEM_LOCK_TIMEOUT,
        ErrorKind::Deadlock => PAGEMEM_DEADLOCK,
        ErrorKind::UniqueViolation => PAGEMEM_UNIQUE_VIOLATION,
        ErrorKind::StartAgain => PAGEMEM_START_AGAIN,
        ErrorKind::BeingFilled => PAGEMEM_BEING_FILLED,
    }
}

#[inline(always)]
pub fn of_search(found: bool) -> pagemem_status {
    if found { PAGEMEM_OK } else { PAGEMEM_NOT_FOUND }
}

/// The version of the library that is loaded, as static text: "major.minor.patch".
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// The name of a status's constant, as static text. Any other number gives "unknown status".
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_status_name(status: pagemem_status) -> *const c_char {
    let name = match status {
        PAGEMEM_OK => c"PAGEMEM_OK",
        PAGEMEM_NOT_FOUND => c"PAGEMEM_NOT_FOUND",
        PAGEMEM_END => c"PAGEMEM_END",
        PAGEMEM_BUFFER_TOO_SMALL => c"PAGEMEM_BUFFER_TOO_SMALL",
        PAGEMEM_INVALID_ARGUMENT => c"PAGEMEM_INVALID_ARGUMENT",
        PAGEMEM_INVALID_HANDLE => c"PAGEMEM_INVALID_HANDLE",
        PAGEMEM_REGION_FULL => c"PAGEMEM_REGION_FULL",
        PAGEMEM_DIRECTORY_IN_USE => c"PAGEMEM_DIRECTORY_IN_USE",
        PAGEMEM_DISK_FULL => c"PAGEMEM_DISK_FULL",
        PAGEMEM_IO_ERROR => c"PAGEMEM_IO_ERROR",
        PAGEMEM_CORRUPTED => c"PAGEMEM_CORRUPTED",
        PAGEMEM_OUT_OF_MEMORY => c"PAGEMEM_OUT_OF_MEMORY",
        PAGEMEM_INTERNAL_ERROR => c"PAGEMEM_INTERNAL_ERROR",
        PAGEMEM_LOCK_TIMEOUT => c"PAGEMEM_LOCK_TIMEOUT",
        PAGEMEM_DEADLOCK => c"PAGEMEM_DEADLOCK",
        PAGEMEM_UNIQUE_VIOLATION => c"PAGEMEM_UNIQUE_VIOLATION",
        PAGEMEM_START_AGAIN => c"PAGEMEM_START_AGAIN",
        PAGEMEM_BEING_FILLED => c"PAGEMEM_BEING_FILLED",
        _ => c"unknown status",
    };
    name.as_ptr()
}

/// The message of this thread's latest failure, which names the option, file, page or limit involved.
/// The message is empty before the first failure, never null, and lasts until the thread's next call.
/// `PAGEMEM_NOT_FOUND`, `PAGEMEM_END` and `PAGEMEM_BUFFER_TOO_SMALL` leave it as it was. Where tasks
/// move between threads, use `pagemem_take_error`.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_last_error() -> *const c_char {
    caller::last_error()
}
