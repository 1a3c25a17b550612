//! Messages of recent failures, by the number that each has left in `errno`.
//!
//! A task that moves between threads cannot use its thread's last error. But runtimes with such tasks
//! capture `errno` together with a call's result, since the C library has the same problem.

use std::collections::VecDeque;
use std::ffi::{c_char, c_int};

use super::boundary;
use super::pointers::{Buffer, Out};
use super::status::{PAGEMEM_NOT_FOUND, PAGEMEM_OK, pagemem_status};
use crate::error::{self, Error};
use crate::sync::Mutex;
use crate::sys::fork::PerProcess;

/// Ids are above every error number of the system. The lowest id stands for no message.
const NO_MESSAGE: c_int = 1 << 16;
/// The oldest messages are dropped when all together take more than this.
const MAX_BYTES: usize = 1 << 20;
/// About what a message takes beside its text.
const OVERHEAD_BYTES: usize = 64;

static RECENT: PerProcess<Mutex<Recent>> = PerProcess::new();

#[derive(Default)]
struct Recent {
    /// Sorted by id.
    errors: VecDeque<(c_int, Error)>,
    bytes: usize,
    last_id: c_int,
}

impl Recent {
    fn remove(&mut self, index: usize) {
        if let Some((_, error)) = self.errors.remove(index) {
            self.bytes -= weight(&error);
        }
    }
}

fn weight(error: &Error) -> usize {
    OVERHEAD_BYTES + error.message().len()
}

/// Keeps an error's message, and gives its id.
pub fn keep(error: Error) -> c_int {
    let mut recent = RECENT.get().lock();
    if recent.last_id == c_int::MAX {
        *recent = Recent::default();
    }
    while recent.bytes + weight(&error) > MAX_BYTES && !recent.errors.is_empty() {
        recent.remove(0);
    }
    if error::grow(|| recent.errors.try_reserve(1)).is_err() {
        return NO_MESSAGE;
    }
    let id = recent.last_id.max(NO_MESSAGE) + 1;
    (recent.last_id, recent.bytes) = (id, recent.bytes + weight(&error));
    recent.errors.push_back((id, error));
    id
}

/// Gives the message of one failure, on any thread. It is for runtimes whose tasks move between
/// threads, such as Go, where `pagemem_last_error` may be another task's.
///
/// A call that fails sets `errno` to the `id` of its message. Capture that with the status, as Go does
/// in `status, errno := C.pagemem_cache_put(...)`. After any other status `errno` means nothing.
///
/// This call copies the message to `buffer`, without a NUL, sets `*message_len`, and forgets the
/// message. After `PAGEMEM_BUFFER_TOO_SMALL` the message is still there. The answer is
/// `PAGEMEM_NOT_FOUND` if the message has been taken, if there was no memory to keep it, or if 1 MiB of
/// later messages, which are several thousand, have not been taken.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_take_error(
    id: c_int,
    buffer: *mut c_char,
    capacity: usize,
    message_len: *mut usize,
) -> pagemem_status {
    boundary::answer(|_| {
        let buffer = Buffer::new(buffer.cast(), capacity)?;
        // SAFETY: the header's rule for pointers.
        let message_len = unsafe { Out::new("message_len", message_len) }?;
        let mut recent = RECENT.get().lock();
        let Ok(index) = recent.errors.binary_search_by_key(&id, |&(id, _)| id) else {
            return Ok(PAGEMEM_NOT_FOUND);
        };
        let message = recent.errors[index].1.message().as_bytes();
        // SAFETY: the header's rule for pointers, and no other argument is memory.
        let status = unsafe { buffer.answer_with(message, message_len) };
        if status == PAGEMEM_OK {
            recent.remove(index);
        }
        Ok(status)
    })
}
