//! Locks on files and directories that a forked child neither keeps nor releases.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, RawFd};

use once_cell::race::OnceBool;
use rustix::fs::{FlockOperation, flock};
use rustix::io::retry_on_intr;

use crate::sync::{Mutex, MutexGuard};
use crate::sys::fork::Process;

/// The descriptors that hold locks. A fork waits for this mutex, so that a child never inherits a
/// descriptor that is missing from the list.
static LOCKS: Mutex<Vec<File>> = Mutex::new(Vec::new());

/// An `flock`, which dropping releases. In a forked child it is an empty shell.
pub struct FileLock {
    fd: RawFd,
    owner: Process,
}

impl FileLock {
    /// Locks the file that `open` gives, or fails with `WouldBlock`. On NFS an exclusive lock needs a
    /// file that is open for writing.
    pub fn take(is_shared: bool, open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        close_locks_in_children()?;
        let owner = Process::current();
        let operation = match is_shared {
            true => FlockOperation::NonBlockingLockShared,
            false => FlockOperation::NonBlockingLockExclusive,
        };
        let mut locks = LOCKS.lock();
        let file = open()?;
        retry_on_intr(|| flock(&file, operation))?;
        let fd = file.as_raw_fd();
        locks.push(file);
        Ok(Self { fd, owner })
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        if !self.owner.is_current() {
            return;
        }
        let mut locks = LOCKS.lock();
        if let Some(index) = locks.iter().position(|file| file.as_raw_fd() == self.fd) {
            // Closing is not enough: a child may have yet to close its copy, or to `exec`.
            let _ = flock(locks.swap_remove(index), FlockOperation::Unlock);
        }
    }
}

/// An `flock` belongs to every copy of its descriptor. Unless a child closed its copies, it would
/// keep the directory locked after its parent was killed.
pub fn close_locks_in_children() -> io::Result<()> {
    type Held = Option<ManuallyDrop<MutexGuard<'static, Vec<File>>>>;
    thread_local!(static HELD: Cell<Held> = const { Cell::new(None) });
    // Threads that race may each register the handlers, which bear being run twice.
    static WATCHING: OnceBool = OnceBool::new();

    extern "C" fn before_fork() {
        HELD.set(HELD.take().or_else(|| Some(ManuallyDrop::new(LOCKS.lock()))));
    }
    extern "C" fn in_parent() {
        drop(HELD.take().map(ManuallyDrop::into_inner));
    }
    extern "C" fn in_child() {
        if let Some(locks) = HELD.take() {
            ManuallyDrop::into_inner(locks).clear();
        }
    }

    // SAFETY: the child's handler only closes descriptors and releases a futex that its own thread
    // holds, both of which are allowed after a fork.
    let register = || match unsafe {
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child))
    } {
        0 => Ok(true),
        code => Err(io::Error::from_raw_os_error(code)),
    };
    WATCHING.get_or_try_init(register).map(drop)
}
