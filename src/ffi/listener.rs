//! The calls on a listener.

use std::ffi::c_void;
use std::ptr;
use std::sync::{Arc, OnceLock};

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::handles::{Handle, Kind, Table};
use super::pointers::{self, Out, pagemem_bytes};
use super::status::pagemem_status;
use crate::api::{Cause, Event, Listener};

/// A thread that calls a function for each entry of a cache that is evicted or expires. For any number
/// of threads at once.
pub struct pagemem_listener;

impl Handle for pagemem_listener {
    const KIND: Kind = Kind::Listener;
    /// The handle comes first, so that the function can use it from its first call on.
    type Object = OnceLock<Listener>;
}

static LISTENERS: Table<pagemem_listener> = Table::new();

/// Why an entry has left its cache: one of the `PAGEMEM_CAUSE_` constants.
pub type pagemem_cause = u32;

/// The entry was evicted to make room for others.
pub const PAGEMEM_CAUSE_EVICTED: pagemem_cause = 1;
/// The entry's TTL ran out.
pub const PAGEMEM_CAUSE_EXPIRED: pagemem_cause = 2;

/// The callback of `pagemem_listener_open`, for an entry that was evicted or has expired. The bytes
/// last until the callback returns. It runs under no lock, and may make any call of the library, but
/// must return: no `longjmp`, no exception.
pub type pagemem_hear = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        cause: pagemem_cause,
        key: pagemem_bytes,
        value: pagemem_bytes,
    ),
>;

/// A callback that runs when the library is done with the `context` of a listener or a log function. It
/// must return: no `longjmp`, no exception.
pub type pagemem_release = Option<unsafe extern "C" fn(context: *mut c_void)>;

/// The caller's context, which is released when this is dropped.
pub(super) struct Context {
    pub pointer: *mut c_void,
    pub release: pagemem_release,
}

// SAFETY: the header says that the functions get the context on other threads.
unsafe impl Send for Context {}
// SAFETY: sharing it only lets threads copy the pointer.
unsafe impl Sync for Context {}

impl Drop for Context {
    fn drop(&mut self) {
        if let Some(release) = self.release {
            // SAFETY: the caller vouches for the function, and this is its only call.
            unsafe { release(self.pointer) }
        }
    }
}

/// Starts a listener, which calls `hear` for each entry of the cache that is evicted or expires from
/// now on, one at a time, on a thread of the listener's own. `*out` is set before the first call.
///
/// The events wait in a queue of `queue_size` bytes, where each takes its key, its value and 128 more.
/// A `queue_size` of zero means 1 MiB, or one event of any size. Expiry waits for room in the queue,
/// unless the region needs the room of the expired entries. Writers never wait, and an event that does
/// not fit is counted as lost, and logged.
///
/// Unless `release` is null, it is called exactly once: on the listener's thread when that ends, or by
/// this call if it fails. `*out` is not written after `release` has run, and so may lie in the context.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_listener_open(
    cache: *mut pagemem_cache,
    queue_size: usize,
    hear: pagemem_hear,
    release: pagemem_release,
    context: *mut c_void,
    out: *mut *mut pagemem_listener,
) -> pagemem_status {
    let context = Arc::new(Context { pointer: context, release });
    // This extra share keeps a failure from releasing the context before `*out` is null.
    let mut unless_started = Some(context.clone());
    let status = boundary::run(|caller| {
        // SAFETY: the header's rule for pointers.
        let out = unsafe { Out::new("out", out) }?;
        let cache = CACHES.with(caller, cache, |cache| Ok(cache.clone()))?;
        let hear = hear.ok_or_else(|| pointers::null("hear"))?;
        let tell = move |Event { cause, key, value }: Event<'_>| {
            // SAFETY: the caller vouches for the function.
            unsafe { hear(context.pointer, number_of(cause), key.into(), value.into()) }
        };
        let handle = LISTENERS.insert(OnceLock::new())?;
        out.set(handle);
        // The listener cannot be closed before this returns, so its thread has the last share.
        let start = |cell: &OnceLock<_>| {
            _ = cell.set(cache.listen(queue_size, tell)?);
            unless_started = None;
            Ok(())
        };
        LISTENERS.with(caller, handle, start).inspect_err(|_| _ = LISTENERS.remove(caller, handle))
    });
    if unless_started.is_some() {
        // SAFETY: the header's rule for pointers, and the context has not been released.
        if let Ok(out) = unsafe { Out::new("out", out) } {
            out.set(ptr::null_mut());
        }
    }
    status
}

/// Gives the number of events that did not fit a listener's queue.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_listener_lost(
    listener: *mut pagemem_listener,
    out: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        LISTENERS.with(caller, listener, |listener| {
            // SAFETY: the header's rule for pointers.
            let out = unsafe { Out::new("out", out) }?;
            listener.get().map_or(Ok(0), Listener::lost).map(|lost| out.set(lost))
        })
    })
}

/// Waits until the listener has delivered the events in its queue and its thread has ended, and frees
/// the handle. Called from the callback of any listener, it does not wait, and discards the queue.
/// Closing the region does not wait for listeners, and each still needs this call.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_listener_close(listener: *mut pagemem_listener) -> pagemem_status {
    boundary::run(|caller| LISTENERS.remove(caller, listener).map(drop))
}

fn number_of(cause: Cause) -> pagemem_cause {
    match cause {
        Cause::Evicted => PAGEMEM_CAUSE_EVICTED,
        Cause::Expired => PAGEMEM_CAUSE_EXPIRED,
    }
}
