//! Background threads that stay out of the host's way, and noticing the end of the host's own.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::thread::{Builder, JoinHandle};

use crate::error::{Error, ErrorKind, Result};
#[cfg(all(test, loom))]
pub use crate::sync::model::identity;

/// The signals that a thread's own instructions raise. If one is blocked, the kernel kills the process
/// without asking the host's handler, on which a JVM, Go and crash reporters rely.
const SYNCHRONOUS_SIGNALS: [libc::c_int; 6] =
    [libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSEGV, libc::SIGSYS, libc::SIGTRAP];

/// Starts a thread that blocks all other signals, so that the host's signals go to the host's threads.
/// `name` starts with "pagemem-".
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let mut blocked = MaybeUninit::uninit();
    let mut before = MaybeUninit::uninit();
    // SAFETY: `sigfillset` initialises `blocked`, and `pthread_sigmask` initialises `before`.
    unsafe {
        libc::sigfillset(blocked.as_mut_ptr());
        for signal in SYNCHRONOUS_SIGNALS {
            libc::sigdelset(blocked.as_mut_ptr(), signal);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, blocked.as_ptr(), before.as_mut_ptr());
    }
    let spawned = Builder::new().name(name.to_owned()).spawn(work);
    // SAFETY: `before` was initialised above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    spawned.map_err(|cause| {
        Error::new(ErrorKind::OutOfMemory, format_args!("cannot start thread {name}: {cause}"))
    })
}

/// A number below 2^60 that no other living thread has.
#[cfg(not(all(test, loom)))]
#[inline(always)]
pub fn identity() -> u64 {
    // SAFETY: the call has no precondition. It gives the address of the thread's own record.
    unsafe { libc::pthread_self() as u64 }
}

/// What a thread leaves behind.
pub trait Remains: Sync + 'static {
    /// Runs on the thread as it ends.
    fn clean_up(&'static self);
}

/// Cleans up after threads. Unlike a thread-local with a destructor, it can be set from the host's
/// own destructors: the C library then runs it once more.
pub struct ExitHook<T> {
    /// A forked child goes on with its parent's key, as a process has few of them.
    key: AtomicU64,
    remains: PhantomData<fn(&T)>,
}

impl<T: Remains> ExitHook<T> {
    const NO_KEY: u64 = u64::MAX;

    pub const fn new() -> Self {
        Self { key: AtomicU64::new(Self::NO_KEY), remains: PhantomData }
    }

    /// Names what the current thread will leave. Tells whether the system had room to note it.
    pub fn set(&self, remains: &'static T) -> bool {
        // SAFETY: the key exists, and its destructor expects a `&'static T`.
        let set = |key| unsafe { libc::pthread_setspecific(key, ptr::from_ref(remains).cast()) };
        self.key().map(set) == Some(0)
    }

    fn key(&self) -> Option<libc::pthread_key_t> {
        if self.key.load(Acquire) == Self::NO_KEY {
            let mut key = 0;
            // SAFETY: `key` is a valid place, and the library is never unloaded.
            let is_made = unsafe { libc::pthread_key_create(&mut key, Some(Self::run)) } == 0;
            if is_made
                && self.key.compare_exchange(Self::NO_KEY, key.into(), AcqRel, Acquire).is_err()
            {
                // SAFETY: another thread's key won, so nobody knows this one.
                unsafe { libc::pthread_key_delete(key) };
            }
        }
        self.key.load(Acquire).try_into().ok()
    }

    /// `remains` is a value of the key.
    unsafe extern "C" fn run(remains: *mut c_void) {
        // SAFETY: only `set` gives the key a value.
        unsafe { &*remains.cast::<T>() }.clean_up();
    }
}

/// Has `exit` call `handler`, and tells whether there was room for it.
#[cfg(feature = "rocksdb")]
pub fn at_exit(handler: extern "C" fn()) -> bool {
    // SAFETY: the handler is a safe function, and the library is never unloaded.
    unsafe { libc::atexit(handler) == 0 }
}
