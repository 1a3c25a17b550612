//! An open file of a simulated disk, and its mapping.

use std::io;
use std::panic::Location;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::machine::{Machine, Operation, State};
use super::media::Inode;
use crate::disk::transfer::{read_fully, write_fully};
use crate::disk::{File, Mapping, failure, sync_failure};
use crate::error::{Error, Result};

pub struct SimFile {
    machine: Arc<Machine>,
    inode: Inode,
    path: PathBuf,
    unsynced_bytes: AtomicUsize,
}

impl SimFile {
    pub fn open(machine: &Arc<Machine>, state: &mut State, inode: Inode, path: PathBuf) -> Self {
        state.open_files += 1;
        state.most_open_files = state.most_open_files.max(state.open_files);
        Self { machine: machine.clone(), inode, path, unsynced_bytes: AtomicUsize::new(0) }
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.machine.begin_atomic(Operation::Read)?;
        let content = self.inode.lock();
        if content.bad_byte.is_some_and(|bad| (offset..offset + buffer.len() as u64).contains(&bad))
        {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        read_fully(offset, buffer, |rest, offset| {
            let source = content.bytes().get(offset as usize..).unwrap_or_default();
            let len = state.transfer_len(rest.len().min(source.len()))?;
            rest[..len].copy_from_slice(&source[..len]);
            state.bytes_read += len as u64;
            Ok(len)
        })
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut state, outcome) = self.machine.begin(Operation::Write)?;
        let reached = if outcome.is_ok() { bytes.len() } else { state.rng.usize(..=bytes.len()) };
        write_fully(offset, &bytes[..reached], |rest, offset| {
            let (offset, len) = (offset as usize, state.transfer_len(rest.len())?);
            let growth = (offset + len).saturating_sub(self.inode.lock().bytes().len());
            state.check_room(growth)?;
            self.inode.lock().write(offset, &rest[..len]);
            self.unsynced_bytes.fetch_add(len, Relaxed);
            Ok(len)
        })?;
        outcome
    }

    fn resize(&self, operation: Operation, new_len: impl Fn(usize) -> usize) -> io::Result<()> {
        let state = self.machine.begin_atomic(operation)?;
        let len = self.inode.lock().bytes().len();
        state.check_room(new_len(len).saturating_sub(len))?;
        self.inode.lock().resize(new_len(len));
        Ok(())
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        let (mut state, unsynced) = (self.machine.state.lock(), *self.unsynced_bytes.get_mut());
        state.open_files -= 1;
        state.most_bytes_closed_unsynced = state.most_bytes_closed_unsynced.max(unsynced);
    }
}

impl File for SimFile {
    fn len(&self) -> Result<u64> {
        let state = self.machine.begin_atomic(Operation::Read);
        let _state = state.map_err(|cause| failure("measure", &self.path, &cause))?;
        Ok(self.inode.lock().bytes().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read(offset, buffer).map_err(|cause| failure("read", &self.path, &cause))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write(offset, bytes).map_err(|cause| failure("write", &self.path, &cause))
    }

    fn allocate(&self, len: u64) -> Result<()> {
        self.resize(Operation::Write, |old_len| old_len.max(len as usize))
            .map_err(|cause| failure("allocate", &self.path, &cause))
    }

    fn truncate(&self, len: u64) -> Result<()> {
        self.resize(Operation::Release, |_| len as usize)
            .map_err(|cause| failure("truncate", &self.path, &cause))
    }

    fn start_writeback(&self, _offset: u64, _len: u64) {}

    fn sync(&self) -> Result<()> {
        let site = Location::caller();
        let failed = |cause| sync_failure(&self.path, &cause);
        let (mut state, outcome) = self.machine.begin(Operation::Sync).map_err(failed)?;
        state.sync_sites.insert(site);
        self.unsynced_bytes.store(0, Relaxed);
        match outcome {
            Ok(()) if state.settings.skipped_sync != Some(site) => self.inode.lock().sync(),
            Err(_) if state.ended_by.is_none() => self.inode.lock().fail_sync(&mut state.rng),
            _ => {}
        }
        outcome.map_err(failed)
    }

    fn map(&self, len: usize) -> Result<Option<Box<dyn Mapping>>> {
        if self.len()? < len as u64 {
            let path = &self.path;
            return Err(Error::corrupted(format_args!("{path:?} is shorter than {len} bytes")));
        }
        let mapping = SimMapping { machine: self.machine.clone(), inode: self.inode.clone(), len };
        Ok(self.machine.state.lock().settings.can_map.then(|| Box::new(mapping) as _))
    }
}

struct SimMapping {
    machine: Arc<Machine>,
    inode: Inode,
    len: usize,
}

impl Mapping for SimMapping {
    fn write(&mut self, offset: usize, parts: &[&[u8]]) -> bool {
        let bytes = parts.concat();
        assert!(offset + bytes.len() <= self.len, "a write past the end of a mapping");
        let Ok((mut state, outcome)) = self.machine.begin(Operation::MappedWrite) else {
            return true;
        };
        state.mapped_writes += 1;
        let mut content = self.inode.lock();
        assert!(offset + bytes.len() <= content.bytes().len(), "SIGBUS: the file was truncated");
        let reached = if outcome.is_ok() { bytes.len() } else { state.rng.usize(..=bytes.len()) };
        content.write(offset, &bytes[..reached]);
        true
    }
}
