//! The point that every operation of a simulated disk passes, where faults strike.

use std::collections::BTreeSet;
use std::io;

use fastrand::Rng;

use super::media::Media;
use super::{Fault, SyncSite};
use crate::sync::{Condvar, Mutex, MutexGuard};
use crate::sys::thread;

/// What an operation does, which decides the faults that it can suffer.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Read,
    /// Opening a file, or listing the directory.
    Open,
    Create,
    /// A write, allocation or rename.
    Write,
    /// A truncation or removal.
    Release,
    MappedWrite,
    Sync,
}

impl Operation {
    fn needs_descriptor(self) -> bool {
        matches!(self, Self::Open | Self::Create)
    }
}

impl Fault {
    fn can_strike(self, operation: Operation) -> bool {
        match self {
            Self::PowerCut | Self::Kill => true,
            Self::Io | Self::Stall => operation != Operation::MappedWrite,
            Self::NoSpace => matches!(operation, Operation::Write | Operation::Create),
            Self::NoDescriptors(_) => operation.needs_descriptor(),
            Self::NoMemory => !matches!(operation, Operation::MappedWrite | Operation::Sync),
            Self::FailedSync => operation == Operation::Sync,
            Self::StallWrites => {
                matches!(operation, Operation::Write | Operation::Create | Operation::Sync)
            }
        }
    }
}

/// The settings that a restart keeps.
#[derive(Clone, Copy)]
pub struct Settings {
    pub capacity: u64,
    pub skipped_sync: Option<SyncSite>,
    pub can_map: bool,
    pub is_read_only: bool,
}

pub struct State {
    pub media: Media,
    pub rng: Rng,
    pub settings: Settings,
    pub operations: u64,
    pub mapped_writes: u64,
    pub bytes_read: u64,
    /// Faults yet to strike, each with the first operation that it may.
    pub planned: Vec<(u64, Fault)>,
    /// The operation that a planned fault struck last.
    pub last_strike: Option<u64>,
    /// The `PowerCut` or `Kill` that ended this disk.
    pub ended_by: Option<Fault>,
    pub stall: Option<Fault>,
    pub stalled_threads: usize,
    pub panicking_thread: Option<&'static str>,
    pub sync_sites: BTreeSet<SyncSite>,
    pub open_files: usize,
    pub max_open_files: usize,
    /// How many more operations that need a descriptor are refused.
    descriptor_refusals: u32,
    pub most_open_files: usize,
    pub most_bytes_closed_unsynced: usize,
}

impl State {
    /// Refuses to let the files grow past the capacity.
    pub fn check_room(&self, growth: usize) -> io::Result<()> {
        let capacity = self.settings.capacity;
        if growth > 0 && capacity != u64::MAX && self.media.used_bytes() + growth as u64 > capacity
        {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        Ok(())
    }

    fn take_descriptor(&mut self) -> io::Result<()> {
        if self.descriptor_refusals == 0 && self.open_files < self.max_open_files {
            return Ok(());
        }
        self.descriptor_refusals = self.descriptor_refusals.saturating_sub(1);
        Err(io::Error::from_raw_os_error(libc::EMFILE))
    }

    /// Ends every lack of descriptors.
    pub fn free_descriptors(&mut self) {
        (self.descriptor_refusals, self.max_open_files) = (0, usize::MAX);
    }

    /// How much of `len` bytes one system call moves: now and then a part, or it is interrupted.
    pub fn transfer_len(&mut self, len: usize) -> io::Result<usize> {
        match self.rng.u8(..16) {
            0 => Err(io::Error::from_raw_os_error(libc::EINTR)),
            1 if len > 1 => Ok(self.rng.usize(1..len)),
            _ => Ok(len),
        }
    }
}

pub struct Machine {
    pub state: Mutex<State>,
    pub changed: Condvar,
}

impl Machine {
    pub fn new(media: Media, rng: Rng, settings: Settings) -> Self {
        let state = State {
            media,
            rng,
            settings,
            operations: 0,
            mapped_writes: 0,
            bytes_read: 0,
            planned: Vec::new(),
            last_strike: None,
            ended_by: None,
            stall: None,
            stalled_threads: 0,
            panicking_thread: None,
            sync_sites: BTreeSet::new(),
            open_files: 0,
            max_open_files: usize::MAX,
            descriptor_refusals: 0,
            most_open_files: 0,
            most_bytes_closed_unsynced: 0,
        };
        Self { state: Mutex::new(state), changed: Condvar::default() }
    }

    /// Counts an operation, and fails if the disk has ended. Otherwise the inner result is the
    /// fault that strikes this very operation, which may then take effect in part.
    pub fn begin(
        &self,
        operation: Operation,
    ) -> io::Result<(MutexGuard<'_, State>, io::Result<()>)> {
        let ended = || io::Error::other("the simulated machine is down");
        let mut state = self.state.lock();
        if state.ended_by.is_some() {
            return Err(ended());
        }
        if state
            .panicking_thread
            .take_if(|name| thread::name().or(std::thread::current().name()) == Some(name))
            .is_some()
        {
            panic!("a planted bug");
        }
        let number = state.operations;
        state.operations += 1;
        let is_due = |&(at, fault): &(u64, Fault)| at <= number && fault.can_strike(operation);
        let due = state.planned.iter().position(is_due);
        let fault = due.map(|due| state.planned.remove(due).1);
        if fault.is_some() {
            state.last_strike = Some(number);
        }
        if let Some(Fault::NoDescriptors(count)) = fault {
            state.descriptor_refusals = count;
        }
        let outcome = match fault {
            None | Some(Fault::NoDescriptors(_)) if operation.needs_descriptor() => {
                state.take_descriptor()
            }
            None | Some(Fault::NoDescriptors(_)) => Ok(()),
            Some(Fault::NoMemory) => Err(io::Error::from_raw_os_error(libc::ENOMEM)),
            Some(Fault::PowerCut | Fault::Kill) => {
                state.ended_by = fault;
                self.changed.notify_all();
                return Ok((state, Err(ended())));
            }
            Some(Fault::Io | Fault::FailedSync) => Err(io::Error::from_raw_os_error(libc::EIO)),
            Some(Fault::NoSpace) => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
            Some(Fault::Stall | Fault::StallWrites) => {
                state.stall = fault;
                Ok(())
            }
        };
        let all_wait = state.stall == Some(Fault::StallWrites);
        if fault == Some(Fault::Stall) || all_wait && Fault::StallWrites.can_strike(operation) {
            state.stalled_threads += 1;
            self.changed.notify_all();
            while state.stall.is_some() && state.ended_by.is_none() {
                state = self.changed.wait(state);
            }
            state.stalled_threads -= 1;
        }
        if state.ended_by.is_some() { Err(ended()) } else { Ok((state, outcome)) }
    }

    /// Begins an operation that a fault prevents altogether.
    pub fn begin_atomic(&self, operation: Operation) -> io::Result<MutexGuard<'_, State>> {
        let (state, outcome) = self.begin(operation)?;
        outcome.map(|()| state)
    }
}
