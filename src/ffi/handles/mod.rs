//! The tables that turn handles into objects.
//!
//! ```text
//!  63   60 59                22 21         0
//! | kind  |     generation     |    slot    |
//! ```
//!
//! A handle is only ever compared with the one in its slot, so any value is safe to pass.
//!
//! 1. A slot's object is put in and taken out only while the slot has no handle, and no call uses it.
//! 2. A call claims the slot before it checks the handle, and a close withdraws the handle before it
//!    waits for claims. So the call fails, or the close waits for it.
//! 3. The claim on an object that threads share is a pin, which writes no shared memory. The claim
//!    on one that calls change is the slot's checkout word, which one call holds at a time.
//! 4. No handle is given out twice, and a forked child never uses a slot of its parent.

use std::cell::UnsafeCell;
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::caller::{self, Caller};
use crate::error::{self, Error, ErrorKind, Result};
use crate::sync::primitives::{AtomicBool, AtomicPtr, AtomicU64};
use crate::sync::{IS_MODEL, Mutex};
use crate::sys::fork::{PerProcess, Process};

const SLOT_BITS: u32 = if IS_MODEL { 1 } else { 22 };
const KIND_SHIFT: u32 = 60;
/// How many handles of one kind can be open.
const MAX_HANDLES: usize = 1 << SLOT_BITS;
const CHUNK_LEN: usize = if IS_MODEL { 2 } else { 256 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Options = 1,
    Region,
    Cache,
    Cursor,
    Batch,
    Lock,
    Transaction,
    Listener,
    RaftLog,
    Supply,
    Demand,
}

impl Kind {
    const ALL: &[Self] = &[
        Self::Options,
        Self::Region,
        Self::Cache,
        Self::Cursor,
        Self::Batch,
        Self::Lock,
        Self::Transaction,
        Self::Listener,
        Self::RaftLog,
        Self::Supply,
        Self::Demand,
    ];

    #[inline(always)]
    fn matches(self, handle: u64) -> bool {
        handle >> KIND_SHIFT == self as u64
    }

    /// Tells whether any number of calls may use such an object at once.
    const fn is_shared(self) -> bool {
        matches!(self, Self::Region | Self::Cache | Self::Listener | Self::RaftLog)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Options => "pagemem_options",
            Self::Region => "pagemem_region",
            Self::Cache => "pagemem_cache",
            Self::Cursor => "pagemem_cursor",
            Self::Batch => "pagemem_batch",
            Self::Lock => "pagemem_lock",
            Self::Transaction => "pagemem_transaction",
            Self::Listener => "pagemem_listener",
            Self::RaftLog => "pagemem_raft_log",
            Self::Supply => "pagemem_supply",
            Self::Demand => "pagemem_demand",
        }
    }
}

/// The opaque type that C knows a handle by.
pub trait Handle {
    const KIND: Kind;
    type Object: Send + 'static;
}

#[repr(C, align(64))]
struct Slot<T> {
    /// Zero while the slot is free or being closed.
    handle: AtomicU64,
    process: Process,
    checked_out: AtomicBool,
    object: UnsafeCell<Option<T>>,
}

type Chunk<T> = [Slot<T>; CHUNK_LEN];

/// The open handles of one kind. Slots never move, and are never freed.
pub struct Table<H: Handle> {
    chunks: [AtomicPtr<Chunk<H::Object>>; MAX_HANDLES / CHUNK_LEN],
    /// How many chunks this process and its ancestors have made. It changes under `free`'s lock.
    chunk_count: AtomicUsize,
    /// The next handle of each free slot.
    free: PerProcess<Mutex<Vec<u64>>>,
}

impl<H: Handle> Table<H> {
    pub const fn new() -> Self {
        Self {
            chunks: [const { AtomicPtr::new(ptr::null_mut()) }; MAX_HANDLES / CHUNK_LEN],
            chunk_count: AtomicUsize::new(0),
            free: PerProcess::new(),
        }
    }

    pub fn insert(&'static self, object: H::Object) -> Result<*mut H> {
        let handle = self.take_free_handle()?;
        let slot = self.slot(handle)?;
        // SAFETY: the slot has no handle, its last close has finished, and only this call took it
        // from the free list.
        unsafe { *slot.object.get() = Some(object) };
        slot.handle.store(handle, Release);
        Ok(ptr::without_provenance_mut(handle as usize))
    }

    /// Runs `work` on an object that any number of threads may use.
    #[inline(always)]
    pub fn with<T>(
        &self,
        caller: &Caller,
        handle: *const H,
        work: impl FnOnce(&H::Object) -> Result<T>,
    ) -> Result<T>
    where
        H::Object: Sync,
    {
        const { assert!(H::KIND.is_shared()) };
        let handle = handle.addr() as u64;
        let slot = self.slot(handle)?;
        let _pin = caller.pin(handle)?;
        if slot.handle.load(Acquire) != handle {
            return Err(invalid(H::KIND, handle));
        }
        // SAFETY: the slot has the pinned handle, so it holds an object until the pin is dropped
        // (invariants 1 and 2). Nobody forms a mutable reference to an object of this kind.
        work(unsafe { (*slot.object.get()).as_ref().unwrap_unchecked() })
    }

    /// Runs `work` on an object that is for one call at a time. A second call waits for the first to
    /// end.
    #[inline(always)]
    pub fn with_mut<T>(
        &self,
        handle: *const H,
        work: impl FnOnce(&mut H::Object) -> Result<T>,
    ) -> Result<T> {
        const { assert!(!H::KIND.is_shared()) };
        let handle = handle.addr() as u64;
        let slot = self.slot(handle)?;
        let is_open = || slot.handle.load(Acquire) == handle;
        // A stale handle must not wait for a call on the slot's next object.
        let checkout = Checkout::take(&slot.checked_out, is_open);
        if checkout.is_none() || !is_open() {
            return Err(invalid(H::KIND, handle));
        }
        // SAFETY: the slot had the handle after it was checked out, so it holds an object, for this
        // call alone, until the checkout is dropped (invariants 1 to 3).
        work(unsafe { (*slot.object.get()).as_mut().unwrap_unchecked() })
    }

    /// Gives a check that fails once a close of `handle` has begun.
    pub fn watch(&'static self, handle: *mut H) -> impl Fn() -> Result<()> + use<H> {
        let handle = handle.addr() as u64;
        move || match self.slot(handle)?.handle.load(Relaxed) == handle {
            true => Ok(()),
            false => Err(invalid(H::KIND, handle)),
        }
    }

    /// Ends a handle, waits for the calls that are using it, and gives its object.
    pub fn remove(&'static self, caller: &Caller, handle: *mut H) -> Result<H::Object> {
        let handle = handle.addr() as u64;
        let slot = self.slot(handle)?;
        if caller.has_pinned(handle) {
            return Err(Error::invalid_argument(format_args!(
                "a {} cannot be closed from inside a call that uses it",
                H::KIND.name()
            )));
        }
        if slot.handle.compare_exchange(handle, 0, Acquire, Relaxed).is_err() {
            return Err(invalid(H::KIND, handle));
        }
        if H::KIND.is_shared() {
            caller::wait_until_unpinned(handle);
        } else {
            drop(Checkout::take(&slot.checked_out, || true));
        }
        // SAFETY: this call withdrew the handle, and the last call that used it has ended.
        let object = unsafe { (*slot.object.get()).take().unwrap_unchecked() };

        // A slot whose generations are used up is retired.
        let next = handle + (1 << SLOT_BITS);
        if H::KIND.matches(next) {
            self.free.get().lock().push(next);
        }
        Ok(object)
    }

    /// The slot that `handle` would be in, if it is of this kind and of this process.
    #[inline(always)]
    fn slot(&self, handle: u64) -> Result<&Slot<H::Object>> {
        let index = handle as usize % MAX_HANDLES;
        // SAFETY: a published chunk is initialised, and is never moved or freed.
        let chunk = unsafe { self.chunks[index / CHUNK_LEN].load(Acquire).as_ref() };
        let chunk = chunk.filter(|_| H::KIND.matches(handle));
        let slot = &chunk.ok_or_else(|| invalid(H::KIND, handle))?[index % CHUNK_LEN];
        slot.process.check_current()?;
        Ok(slot)
    }

    fn take_free_handle(&'static self) -> Result<u64> {
        let mut free = self.free.get().lock();
        loop {
            match free.pop() {
                Some(handle) => return Ok(handle),
                None => self.add_chunk(&mut free)?,
            }
        }
    }

    #[cold]
    fn add_chunk(&self, free: &mut Vec<u64>) -> Result<()> {
        let number = self.chunk_count.load(Relaxed);
        let Some(pointer) = self.chunks.get(number) else {
            return Err(Error::invalid_argument(format_args!(
                "{MAX_HANDLES} handles of type {} are open, which is the limit",
                H::KIND.name()
            )));
        };
        let indexes = number * CHUNK_LEN..(number + 1) * CHUNK_LEN;
        // Room for every slot, so that a close never allocates.
        error::reserve(free, indexes.end)?;
        let mut slots = Vec::new();
        error::reserve(&mut slots, CHUNK_LEN)?;
        slots.resize_with(CHUNK_LEN, || Slot::<H::Object> {
            handle: AtomicU64::new(0),
            process: Process::current(),
            checked_out: AtomicBool::new(false),
            object: UnsafeCell::new(None),
        });
        self.chunk_count.store(number + 1, Relaxed);
        pointer.store(slots.leak().as_mut_ptr().cast(), Release);
        free.extend(indexes.rev().map(|index| (H::KIND as u64) << KIND_SHIFT | index as u64));
        Ok(())
    }
}

/// A lock that costs one atomic exchange. Its waiters poll, so giving it back is a plain store.
struct Checkout<'a>(&'a AtomicBool);

impl<'a> Checkout<'a> {
    /// Waits for the word for as long as it is `wanted`.
    #[inline(always)]
    fn take(word: &'a AtomicBool, wanted: impl Fn() -> bool) -> Option<Self> {
        while word.swap(true, Acquire) {
            caller::wait_while(|| word.load(Relaxed) && wanted());
            if !wanted() {
                return None;
            }
        }
        Some(Self(word))
    }
}

impl Drop for Checkout<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.store(false, Release);
    }
}

#[cold]
fn invalid(expected: Kind, handle: u64) -> Error {
    let (problem, name) = match Kind::ALL.iter().find(|kind| kind.matches(handle)) {
        Some(&kind) if kind == expected => ("is closed", ""),
        Some(kind) => ("is a ", kind.name()),
        None if handle == 0 => ("is null", ""),
        None => ("did not come from pagemem", ""),
    };
    Error::new(ErrorKind::Closed, format_args!("the {} handle {problem}{name}", expected.name()))
}

#[cfg(all(test, loom))]
mod models;
#[cfg(all(test, not(loom)))]
mod tests;
