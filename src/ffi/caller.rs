//! What the library keeps for each thread that calls it: the handles in use, and the last error.
//!
//! A thread announces a handle with a plain store into its own record. Whoever closes the handle
//! pays for both sides: it runs the heavy barrier, and then reads every record.

use std::borrow::Cow;
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use crate::error::{self, Error, ErrorKind, Result};
use crate::sync::Mutex;
use crate::sync::primitives::{AtomicU64, sleep, thread_local};
use crate::sys::barrier;
use crate::sys::fork::{PerProcess, Process};
use crate::sys::thread::{ExitHook, ThreadState};

/// How many handles one thread's calls can use at once, counting calls made from callbacks.
const MAX_PINS: usize = 32;

/// Records are never freed. A thread that ends leaves its record to the next one that starts.
#[repr(C, align(64))]
struct Record {
    process: Process,
    /// The calls that the thread is inside. No other thread uses `calls` or `pin_count`.
    calls: AtomicUsize,
    pin_count: AtomicUsize,
    /// A stack of the handles in use, and zeros above it.
    pins: [AtomicU64; MAX_PINS],
    /// Ends with a NUL, unless it is empty.
    last_error: Mutex<Cow<'static, str>>,
}

#[derive(Default)]
struct Registry {
    all: Vec<&'static Record>,
    spare: Vec<&'static Record>,
}

static REGISTRY: PerProcess<Mutex<Registry>> = PerProcess::new();
static AT_EXIT: ExitHook<Record> = ExitHook::new();

thread_local! {
    /// It has no destructor, so it can be used from the destructors of the host's thread-locals.
    static CURRENT: Cell<Option<&'static Record>> = const { Cell::new(None) };
}

thread_local! {
    /// The host's log function is running. `CURRENT` is empty meanwhile, so that only a call which
    /// finds no record has to look here.
    static IS_IN_LOG: Cell<bool> = const { Cell::new(false) };
}

/// The current thread, for the length of one call.
pub struct Caller {
    record: &'static Record,
    /// Keeps the caller, and the pins that borrow it, on its thread.
    _unshared: PhantomData<*const ()>,
}

impl Caller {
    /// [`refusal`] tells why it fails.
    #[inline(always)]
    pub fn enter() -> Option<Self> {
        let record = current().or_else(register)?;
        record.calls.store(record.calls.load(Relaxed) + 1, Relaxed);
        Some(Self { record, _unshared: PhantomData })
    }

    /// Tells whether a call further out on this thread uses `handle`.
    pub fn has_pinned(&self, handle: u64) -> bool {
        self.record.has_pinned(handle)
    }

    /// Announces that `handle` is in use. A check of the handle after this either sees that it was
    /// withdrawn, or makes whoever withdraws it see the pin. Pins are dropped in reverse order.
    #[inline(always)]
    pub fn pin(&self, handle: u64) -> Result<Pin<'_>> {
        let index = self.record.pin_count.load(Relaxed);
        let Some(slot) = self.record.pins.get(index) else { return Err(nested_too_deeply()) };
        self.record.pin_count.store(index + 1, Relaxed);
        // Release: a closer that reads this must also see the end of the slot's previous use.
        slot.store(handle, Release);
        barrier::light();
        Ok(Pin { caller: self, slot, index })
    }

    #[cold]
    pub fn set_last_error(&self, error: &Error) {
        *self.record.last_error.lock() = c_string(error.message());
    }
}

/// The text with its NULs escaped, and one at its end.
pub fn c_string(text: &str) -> Cow<'static, str> {
    struct Escaped<'a>(&'a str);

    impl Display for Escaped<'_> {
        fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            for (at, piece) in self.0.split('\0').enumerate() {
                write!(formatter, "{}{piece}", if at == 0 { "" } else { "\\0" })?;
            }
            formatter.write_str("\0")
        }
    }
    error::try_to_string(Escaped(text))
        .map_or("no memory is left for a message\0".into(), Cow::Owned)
}

impl Drop for Caller {
    #[inline(always)]
    fn drop(&mut self) {
        self.record.calls.store(self.record.calls.load(Relaxed) - 1, Relaxed);
    }
}

/// A handle that cannot be closed until this is dropped.
pub struct Pin<'a> {
    caller: &'a Caller,
    slot: &'a AtomicU64,
    index: usize,
}

impl Drop for Pin<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.slot.store(0, Release);
        self.caller.record.pin_count.store(self.index, Relaxed);
    }
}

impl Record {
    fn has_pinned(&self, handle: u64) -> bool {
        // A pin further up a stack is always nested in one below, so the first zero is its end.
        let pins = self.pins.iter().map(|pin| pin.load(Acquire));
        pins.take_while(|&pin| pin != 0).any(|pin| pin == handle)
    }
}

/// Returns once no call uses `handle`, which must already be withdrawn.
pub fn wait_until_unpinned(handle: u64) {
    barrier::heavy();
    // Records keep their positions in the registry, and the registry is not locked during a wait.
    let mut next = 0;
    let mut next_user = || {
        let registry = REGISTRY.get().lock();
        next += registry.all[next..].iter().position(|record| record.has_pinned(handle))? + 1;
        Some(registry.all[next - 1])
    };
    while let Some(user) = next_user() {
        wait_while(|| user.has_pinned(handle));
    }
}

/// Waits for another thread's call by polling, so that the call need not wake anyone when it ends.
#[cold]
pub fn wait_while(is_busy: impl Fn() -> bool) {
    const LONGEST_PAUSE: Duration = Duration::from_millis(1);
    let mut pause = Duration::from_micros(10);
    while is_busy() {
        sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

pub fn is_inside_call() -> bool {
    current().is_some_and(|record| record.calls.load(Relaxed) > 0)
}

/// Runs the host's log function, and refuses the calls that it makes: they could wait for a lock
/// that this thread holds, or for the thread itself. `log` must not unwind.
pub fn in_log(log: impl FnOnce()) {
    let record = CURRENT.with(Cell::take);
    IS_IN_LOG.with(|is_in_log| is_in_log.set(true));
    log();
    IS_IN_LOG.with(|is_in_log| is_in_log.set(false));
    CURRENT.with(|current| current.set(record));
}

pub fn is_in_log() -> bool {
    IS_IN_LOG.with(Cell::get)
}

/// Why this thread cannot enter.
#[cold]
pub fn refusal() -> (ErrorKind, &'static CStr) {
    match is_in_log() {
        true => (ErrorKind::InvalidArgument, c"pagemem cannot be called from its log function"),
        false => {
            (ErrorKind::OutOfMemory, c"the system has no room for the state of another thread")
        }
    }
}

/// A C string that lasts until this thread's next failure, or its end.
pub fn last_error() -> *const c_char {
    let Some(caller) = Caller::enter() else { return refusal().1.as_ptr() };
    let message = caller.record.last_error.lock();
    if message.is_empty() { c"".as_ptr() } else { message.as_ptr().cast() }
}

/// The record that a forking thread takes into the child is not in the child's registry.
#[inline(always)]
fn current() -> Option<&'static Record> {
    CURRENT.with(Cell::get).filter(|record| record.process.is_current())
}

#[cold]
fn register() -> Option<&'static Record> {
    if is_in_log() {
        return None;
    }
    barrier::prepare();
    let mut registry = REGISTRY.get().lock();
    let record = registry.spare.pop().or_else(|| registry.add_record().ok())?;
    if !AT_EXIT.set(record) {
        registry.spare.push(record);
        return None;
    }
    CURRENT.with(|current| current.set(Some(record)));
    Some(record)
}

impl ThreadState for Record {
    /// A call from a later destructor registers the thread again.
    fn clean_up(&'static self) {
        if self.process.is_current() {
            CURRENT.with(Cell::take);
            *self.last_error.lock() = Cow::default();
            REGISTRY.get().lock().spare.push(self);
        }
    }
}

impl Registry {
    fn add_record(&mut self) -> Result<&'static Record> {
        error::reserve(&mut self.all, 1)?;
        // Room for every record, so that a thread's end never allocates.
        error::reserve(&mut self.spare, self.all.len() + 1)?;
        let record = Box::leak(error::boxed(Record {
            process: Process::current(),
            calls: AtomicUsize::new(0),
            pin_count: AtomicUsize::new(0),
            pins: Default::default(),
            last_error: Mutex::default(),
        })?);
        self.all.push(record);
        Ok(record)
    }
}

#[cold]
fn nested_too_deeply() -> Error {
    Error::invalid_argument(format_args!("nested calls use more than {MAX_PINS} handles at once"))
}
