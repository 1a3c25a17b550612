//! Background threads that stay out of the host's way, and noticing the end of the host's own.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::io;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::panic::{self, AssertUnwindSafe};
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use crate::error::{self, Error, ErrorKind, Result};
#[cfg(all(test, loom))]
pub use crate::sync::model::identity;

/// The signals that a thread's own instructions raise. If one is blocked, the kernel kills the process
/// without asking the host's handler, on which a JVM, Go and crash reporters rely.
const SYNCHRONOUS_SIGNALS: [libc::c_int; 6] =
    [libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSEGV, libc::SIGSYS, libc::SIGTRAP];

/// As much as std gives a thread.
const STACK_BYTES: usize = 2 << 20;

thread_local!(static NAME: Cell<Option<&'static str>> = const { Cell::new(None) });

/// A thread of the library. Dropping the handle lets it run on.
pub struct JoinHandle(libc::pthread_t);

impl JoinHandle {
    /// Waits for the thread's end, also if that is a panic.
    pub fn join(self) {
        // SAFETY: the thread is neither joined nor detached, and this handle is not used again.
        unsafe { libc::pthread_join(ManuallyDrop::new(self).0, ptr::null_mut()) };
    }
}

impl Drop for JoinHandle {
    fn drop(&mut self) {
        // SAFETY: the thread is neither joined nor detached.
        unsafe { libc::pthread_detach(self.0) };
    }
}

/// Starts a thread that blocks all other signals, so that the host's signals go to the host's threads.
/// `name` starts with "pagemem-".
///
/// It is a plain pthread, because starting a thread of std aborts the process if `malloc` fails. So
/// does a thread's first call of `std::thread::current` or `park`, and its first use of a
/// thread-local with a destructor.
pub fn spawn<F: FnOnce() + Send + 'static>(name: &'static str, work: F) -> Result<JoinHandle> {
    debug_assert!(name.starts_with("pagemem-"));
    let start = Box::into_raw(error::boxed((name, work))?);
    let (mut blocked, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: `sigfillset` initialises `blocked`, `pthread_sigmask` initialises `before`, and
    // `pthread_attr_init`, which cannot fail on Linux, initialises `attributes`. `run` takes `start`.
    let code = unsafe {
        libc::sigfillset(blocked.as_mut_ptr());
        for signal in SYNCHRONOUS_SIGNALS {
            libc::sigdelset(blocked.as_mut_ptr(), signal);
        }
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setstacksize(
            attributes.as_mut_ptr(),
            STACK_BYTES + min_stack(attributes.as_ptr()),
        );
        libc::pthread_sigmask(libc::SIG_SETMASK, blocked.as_ptr(), before.as_mut_ptr());
        let code =
            libc::pthread_create(thread.as_mut_ptr(), attributes.as_ptr(), run::<F>, start.cast());
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut());
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        code
    };
    if code == 0 {
        // SAFETY: `pthread_create` has set it.
        return Ok(JoinHandle(unsafe { thread.assume_init() }));
    }
    // SAFETY: no thread has taken the box.
    drop(unsafe { Box::from_raw(start) });
    let cause = io::Error::from_raw_os_error(code);
    Err(Error::new(ErrorKind::OutOfMemory, format_args!("cannot start thread {name}: {cause}")))
}

/// What glibc takes out of each thread's stack, above all for the host's thread-locals.
///
/// # Safety
/// `attributes` are initialised.
unsafe fn min_stack(attributes: *const libc::pthread_attr_t) -> usize {
    type MinStack = unsafe extern "C" fn(*const libc::pthread_attr_t) -> usize;
    // SAFETY: the name ends with a NUL, and glibc's function of that name has this type.
    unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"__pthread_get_minstack".as_ptr());
        std::mem::transmute::<*mut c_void, Option<MinStack>>(symbol).map_or(0, |it| it(attributes))
    }
}

/// `start` is the box that [`spawn`] has made.
extern "C" fn run<F: FnOnce()>(start: *mut c_void) -> *mut c_void {
    // SAFETY: only `spawn` names this function, and gives the box up to it.
    let (name, work) = *unsafe { Box::from_raw(start.cast::<(&'static str, F)>()) };
    NAME.set(Some(name));
    // The kernel keeps 15 bytes of a name.
    let mut short_name = [0u8; 16];
    short_name.iter_mut().zip(name.bytes().take(15)).for_each(|(slot, byte)| *slot = byte);
    // SAFETY: the name ends with a NUL.
    unsafe { libc::pthread_setname_np(libc::pthread_self(), short_name.as_ptr().cast()) };
    _ = panic::catch_unwind(AssertUnwindSafe(work));
    ptr::null_mut()
}

/// The current thread's name, if [`spawn`] has started it.
pub fn name() -> Option<&'static str> {
    NAME.get()
}

pub fn set_errno(value: c_int) {
    // SAFETY: the call gives the address of the current thread's `errno`.
    unsafe { *libc::__errno_location() = value };
}

/// A number below 2^60 that no other living thread has.
#[cfg(not(all(test, loom)))]
#[inline(always)]
pub fn identity() -> u64 {
    // SAFETY: the call has no precondition. It gives the address of the thread's own record.
    unsafe { libc::pthread_self() as u64 }
}

/// State that must be cleaned up when its thread ends.
pub trait ThreadState: Sync + 'static {
    /// Runs on the thread as it ends.
    fn clean_up(&'static self);
}

/// Cleans up after threads. Unlike a thread-local with a destructor, it can be set from the host's
/// own destructors: the C library then runs it once more.
pub struct ExitHook<T> {
    /// A forked child goes on with its parent's key, as a process has few of them.
    key: AtomicU64,
    state: PhantomData<fn(&T)>,
}

impl<T: ThreadState> ExitHook<T> {
    const NO_KEY: u64 = u64::MAX;

    pub const fn new() -> Self {
        Self { key: AtomicU64::new(Self::NO_KEY), state: PhantomData }
    }

    /// Sets the state to clean up when the current thread ends. Tells whether the system had room to
    /// note it.
    pub fn set(&self, state: &'static T) -> bool {
        // SAFETY: the key exists, and its destructor expects a `&'static T`.
        let set = |key| unsafe { libc::pthread_setspecific(key, ptr::from_ref(state).cast()) };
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

    /// `state` is a value of the key.
    unsafe extern "C" fn run(state: *mut c_void) {
        // SAFETY: only `set` gives the key a value.
        unsafe { &*state.cast::<T>() }.clean_up();
    }
}

/// Has `exit` call `handler`, and tells whether there was room for it.
#[cfg(feature = "rocksdb")]
pub fn at_exit(handler: extern "C" fn()) -> bool {
    // SAFETY: the handler is a safe function, and the library is never unloaded.
    unsafe { libc::atexit(handler) == 0 }
}
