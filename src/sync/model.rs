//! The primitives as `loom` has them, and stand-ins for the kernel's part.
//!
//! A stand-in orders no more than the real thing promises, so that it hides no missing ordering.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::sync::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release};
use std::sync::{self, LockResult, PoisonError};
use std::time::Duration;

pub use loom::sync::atomic::{AtomicU64, fence};
pub use loom::thread::JoinHandle;

struct Kernel {
    threads: Cell<usize>,
    /// A word for each thread, on which its compiler fences meet the interrupts of `membarrier`.
    interrupts: [AtomicU64; loom::MAX_THREADS],
    /// Whether a futex's sleeper can reach its time limit.
    has_timers: Cell<bool>,
    futex_queue: loom::sync::Mutex<()>,
    futex_woken: loom::sync::Condvar,
}

std::thread_local! {
    /// All threads of a model are one thread of the system. They reach this without synchronising.
    static KERNEL: Cell<Option<Rc<Kernel>>> = const { Cell::new(None) };
}

fn kernel() -> Rc<Kernel> {
    let kernel = KERNEL.take().expect("only a model can run in this build");
    KERNEL.set(Some(kernel.clone()));
    kernel
}

pub fn check(model: impl Fn() + Send + Sync + 'static) {
    check_within(3, model);
}

/// Runs `model` with each value that its loads may see, under the schedules that interrupt a thread
/// at most `preemptions` times. `LOOM_MAX_PREEMPTIONS` overrides that.
pub fn check_within(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    // Models run one at a time, as they share the library's statics.
    static ONE_AT_A_TIME: sync::Mutex<()> = sync::Mutex::new(());
    let _only_one = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let mut checker = loom::model::Builder::new();
    checker.preemption_bound.get_or_insert(preemptions);
    checker.check(move || {
        KERNEL.set(Some(Rc::new(Kernel {
            threads: Cell::new(0),
            interrupts: Default::default(),
            has_timers: Cell::new(false),
            futex_queue: Default::default(),
            futex_woken: Default::default(),
        })));
        model();
    });
}

/// Runs `work` on a new thread, with a clone of `shared`.
pub fn spawn<S: Clone + 'static, T: 'static>(
    shared: &S,
    work: impl FnOnce(S) -> T + 'static,
) -> JoinHandle<T> {
    let shared = shared.clone();
    loom::thread::spawn(move || work(shared))
}

/// Stands in for `sys::thread`, where background threads take part in a model.
pub mod thread {
    pub struct JoinHandle(super::JoinHandle<()>);

    impl JoinHandle {
        pub fn join(self) {
            _ = self.0.join();
        }
    }

    pub fn spawn(_: &str, work: impl FnOnce() + 'static) -> crate::Result<JoinHandle> {
        Ok(JoinHandle(loom::thread::spawn(work)))
    }
}

/// Threads are numbered from 0, as they first ask.
pub fn identity() -> u64 {
    loom::thread_local!(static MINE: usize = kernel().threads.replace(kernel().threads.get() + 1));
    MINE.with(|&mine| mine as u64)
}

pub fn sleep(_: Duration) {
    loom::thread::yield_now();
}

/// Is ordered with each `membarrier`, and with no other thread's compiler fence.
pub fn compiler_fence(_: Ordering) {
    kernel().interrupts[identity() as usize].swap(0, AcqRel);
}

pub fn membarrier(command: libc::c_int) -> bool {
    if command == libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED {
        kernel().interrupts.iter().for_each(|word| _ = word.swap(0, AcqRel));
    }
    true
}

/// All words share one queue. A sleep has no limit, so a lost wake-up is a deadlock.
pub mod futex {
    use super::*;

    /// Makes every sleep reach its limit instead.
    pub fn start_timers() {
        kernel().has_timers.set(true);
    }

    pub fn wait(word: &AtomicU64, seen: u64, limit: Duration) {
        let kernel = kernel();
        if kernel.has_timers.get() {
            return sleep(limit);
        }
        let queue = kernel.futex_queue.lock().unwrap();
        if word.load(Relaxed) as u32 == seen as u32 {
            drop(kernel.futex_woken.wait(queue));
        }
    }

    pub fn wake_all(_: &AtomicU64) {
        let kernel = kernel();
        let _queue = kernel.futex_queue.lock().unwrap();
        kernel.futex_woken.notify_all();
    }
}

/// The stand-in for `std::thread_local`, whose `const` block loom's does not take.
macro_rules! constant_thread_local {
    ($(#[$doc:meta])* static $name:ident: $type:ty = const $value:block;) => {
        loom::thread_local!($(#[$doc])* static $name: $type = $value);
    };
}
pub(crate) use constant_thread_local as thread_local;

pub struct AtomicBool(loom::sync::atomic::AtomicBool);

impl AtomicBool {
    pub fn new(value: bool) -> Self {
        Self(value.into())
    }

    /// loom would let another thread's earlier `swap` outlast a plain store, as no processor does.
    pub fn store(&self, value: bool, ordering: Ordering) {
        self.0.swap(value, ordering);
    }
}

impl Deref for AtomicBool {
    type Target = loom::sync::atomic::AtomicBool;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// Made when it is first used, as loom has no `const` constructors. That first use must come
/// before any other thread's. It starts as null.
pub struct AtomicPtr<T>(sync::OnceLock<loom::sync::atomic::AtomicPtr<T>>);

impl<T> AtomicPtr<T> {
    pub const fn new(value: *mut T) -> Self {
        assert!(value.is_null());
        Self(sync::OnceLock::new())
    }
}

impl<T> Deref for AtomicPtr<T> {
    type Target = loom::sync::atomic::AtomicPtr<T>;

    fn deref(&self) -> &Self::Target {
        self.0.get_or_init(Default::default)
    }
}

pub struct OnceLock<T> {
    is_set: AtomicBool,
    value: sync::OnceLock<T>,
    setting: loom::sync::Mutex<()>,
}

impl<T> OnceLock<T> {
    pub fn new() -> Self {
        Self {
            is_set: AtomicBool::new(false),
            value: sync::OnceLock::new(),
            setting: Default::default(),
        }
    }

    pub fn get(&self) -> Option<&T> {
        self.is_set.load(Acquire).then(|| self.value.get())?
    }

    pub fn set(&self, value: T) -> Result<(), T> {
        let _setting = self.setting.lock().unwrap();
        self.value.set(value).map(|()| self.is_set.store(true, Release))
    }
}

/// loom's lock decides which thread holds the mutex, and is made when it is first used.
#[derive(Debug, Default)]
pub struct Mutex<T> {
    loom_lock: sync::OnceLock<loom::sync::Mutex<()>>,
    value: sync::Mutex<T>,
}

pub struct MutexGuard<'a, T> {
    value: sync::MutexGuard<'a, T>,
    loom_lock: loom::sync::MutexGuard<'a, ()>,
    mutex: &'a Mutex<T>,
}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self { loom_lock: sync::OnceLock::new(), value: sync::Mutex::new(value) }
    }

    pub fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        Ok(self.guard(self.loom_lock.get_or_init(Default::default).lock().unwrap()))
    }

    /// Serves assertions only. It bypasses loom's lock, so that an assertion adds no schedules.
    pub fn try_lock(&self) -> sync::TryLockResult<sync::MutexGuard<'_, T>> {
        self.value.try_lock()
    }

    fn guard<'a>(&'a self, loom_lock: loom::sync::MutexGuard<'a, ()>) -> MutexGuard<'a, T> {
        MutexGuard { value: self.value.lock().unwrap(), loom_lock, mutex: self }
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

#[derive(Debug, Default)]
pub struct Condvar(loom::sync::Condvar);

impl Condvar {
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        let MutexGuard { value, loom_lock, mutex } = guard;
        drop(value);
        Ok(mutex.guard(self.0.wait(loom_lock).unwrap()))
    }

    /// It may end at any moment. loom's own never reaches its limit.
    pub fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        _: Duration,
    ) -> LockResult<(MutexGuard<'a, T>, ())> {
        let mutex = guard.mutex;
        drop(guard);
        Ok((mutex.lock().unwrap_or_else(PoisonError::into_inner), ()))
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}
