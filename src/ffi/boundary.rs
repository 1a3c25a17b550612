//! What surrounds every call: its errors and panics become a status and a message.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{panic, ptr, thread};

use super::caller::{self, Caller};
use super::error_ids;
use super::pointers::Out;
use super::status::{self, PAGEMEM_OK, pagemem_status};
use crate::allocator;
use crate::api::panics;
use crate::error::{Error, ErrorKind, Result};
use crate::sys;

/// Runs a call whose only answer is success.
#[inline(always)]
pub fn run(work: impl FnOnce(&Caller) -> Result<()>) -> pagemem_status {
    answer(|caller| work(caller).map(|()| PAGEMEM_OK))
}

/// Runs a call that has several answers.
#[inline(always)]
pub fn answer(work: impl FnOnce(&Caller) -> Result<pagemem_status>) -> pagemem_status {
    let Some(caller) = Caller::enter() else { return refuse() };
    panics::catch(|| work(&caller)).unwrap_or_else(|error| report(&caller, error))
}

/// Runs a call that makes a handle, and sets `*out` to that, or to null after any failure. `out` is
/// null or may be written.
#[inline(always)]
pub unsafe fn open<H>(
    out: *mut *mut H,
    make: impl FnOnce(&Caller) -> Result<*mut H>,
) -> pagemem_status {
    // SAFETY: the caller vouches for `out`, which is set when `make` is done with the arguments.
    let out = unsafe { Out::new("out", out) };
    let mut handle = ptr::null_mut();
    let status = run(|caller| {
        out.as_ref().map_err(Error::clone)?;
        if allocator::is_reserve_low() {
            return Err(Error::new(ErrorKind::OutOfMemory, "no memory is left for another handle"));
        }
        make(caller).map(|made| handle = made)
    });
    if let Ok(out) = out {
        out.set(handle);
    }
    status
}

#[cold]
#[inline(never)]
fn report(caller: &Caller, error: Error) -> pagemem_status {
    caller.set_last_error(&error);
    let status = status::of_failure(error.kind());
    sys::thread::set_errno(error_ids::keep(error));
    status
}

#[cold]
#[inline(never)]
fn refuse() -> pagemem_status {
    let (kind, message) = caller::refusal();
    let error = Error::new(kind, message.to_str().unwrap_or_default());
    sys::thread::set_errno(error_ids::keep(error));
    status::of_failure(kind)
}

/// Keeps panics in calls and in background threads off the host's standard error, as they reach it
/// as statuses. Any other panic goes to the hook that was there before.
pub fn silence_panics() {
    // Not a `Once`, which a fork could catch half done.
    static SILENCED: AtomicBool = AtomicBool::new(false);
    if thread::panicking() || SILENCED.swap(true, Relaxed) {
        return;
    }
    let previous = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let in_background = || sys::thread::name().is_some();
        if caller::is_inside_call() || in_background() {
            log::error!("{panic}");
        } else {
            previous(panic);
        }
    }));
}
