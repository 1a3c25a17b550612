//! Writing to a file through memory, where a failing disk cannot answer with `SIGBUS`.
//!
//! The kernel write-protects a page whenever it writes it back, so any store may fault, and a fault
//! that the file system cannot serve kills the process. Two rules leave it nothing to fail at:
//!
//! 1. The file system serves a write fault on a resident, allocated page without I/O, a journal or a
//!    new block. ext4 and tmpfs do. XFS refuses every fault once it has shut down, and needs a new
//!    block after a reflink copy.
//! 2. Stores go only to a window that is locked in memory and has been faulted in for writing. An
//!    evicted page would have to be read back. The two calls that do this report failure as an error.

use std::fs::File;
use std::mem::{self, ManuallyDrop};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io};

use memmap2::{Advice, MmapOptions, MmapRaw};
use rustix::fs::{AtFlags, StatxAttributes, StatxFlags, fstatfs, ioctl_getflags, statx};
use rustix::mm::{mlock, munlock};
use rustix::param::page_size;
use rustix::process::{Resource, getrlimit};

use crate::sys::cpu;
use crate::sys::fork::{PerProcess, Process};

/// The size of a huge page, which a smaller window would split.
const MAX_WINDOW_LEN: usize = 2 << 20;

/// The sum of all mappings' windows.
static LOCKED_BYTES: PerProcess<AtomicUsize> = PerProcess::new();

/// A shared, writable mapping of the start of a file. A forked child does not inherit it.
pub struct FileMapping {
    map: ManuallyDrop<MmapRaw>,
    owner: Process,
    /// The window that takes stores. It is empty before the first, and if locking it has failed.
    locked: Range<usize>,
    /// Where the last window ends, locked or not. Each window is tried once.
    tried_until: usize,
}

impl FileMapping {
    /// Maps `len` allocated bytes and takes their page faults. Fails where a store could raise
    /// `SIGBUS`, or where there is no memory for the mapping: plain writes still work.
    pub fn new(file: &File, len: usize) -> io::Result<Self> {
        check_file_system(file)?;
        if lockable_bytes() < page_size() {
            return Err(io::Error::other("the process may lock no more memory (RLIMIT_MEMLOCK)"));
        }
        let map = MmapOptions::new().len(len).map_raw(file)?;
        map.advise(Advice::DontFork)?;
        if window_len() == MAX_WINDOW_LEN {
            // Large folios make populating several times faster. Not every kernel has them.
            let _ = map.advise(Advice::HugePage);
        }
        // In steps, because a writer that moves its window waits for the step under way.
        for start in (0..len).step_by(MAX_WINDOW_LEN) {
            map.advise_range(Advice::PopulateWrite, start, MAX_WINDOW_LEN.min(len - start))
                .map_err(|cause| {
                    io::Error::other(format!("MADV_POPULATE_WRITE failed: {cause}"))
                })?;
        }
        let map = ManuallyDrop::new(map);
        let owner = Process::current();
        Ok(Self { map, owner, locked: 0..0, tried_until: 0 })
    }

    /// Tells whether it has written the bytes. It has not if they cross the end of a window, or if
    /// their window cannot be locked. Panics unless they fit in the mapping.
    #[inline]
    #[must_use]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let range = offset..offset.saturating_add(bytes.len());
        if !self.is_locked(&range) && !self.move_window(&range) {
            return false;
        }
        // SAFETY: the window is inside the mapping, whose file the WAL never shortens. No reference
        // into it is ever formed, so `bytes` lies elsewhere. A forked child lacks the mapping, and
        // `api` keeps it from every object that has one.
        unsafe {
            self.map.as_mut_ptr().add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        // Writes go forward, and the writer's lock is not released before they have arrived.
        let end = self.map.as_ptr().wrapping_add(range.end);
        (2..5).for_each(|line| cpu::prefetch_to_write(end.wrapping_add(line * cpu::CACHE_LINE)));
        true
    }

    #[inline]
    fn is_locked(&self, range: &Range<usize>) -> bool {
        self.locked.start <= range.start && range.end <= self.locked.end
    }

    /// Moves the window forward to where `range` starts. Tells whether it then covers the range.
    #[cold]
    fn move_window(&mut self, range: &Range<usize>) -> bool {
        assert!(range.end <= self.map.len(), "a write past the end of a mapping");
        if range.start < self.tried_until {
            return false;
        }
        self.unlock_window();
        let len = window_len();
        let start = range.start - range.start % len;
        self.tried_until = self.map.len().min(start + len);
        if self.lock_window(start..self.tried_until).is_err() {
            self.unlock_window();
        }
        self.is_locked(range)
    }

    fn lock_window(&mut self, window: Range<usize>) -> io::Result<()> {
        debug_assert!(self.locked.is_empty() && window.end <= self.map.len());
        let (start, len) = (window.start, window.len());
        self.locked = window;
        LOCKED_BYTES.get().fetch_add(len, Relaxed);
        // SAFETY: the window is inside the mapping.
        unsafe { mlock(self.map.as_mut_ptr().add(start).cast(), len) }?;
        self.map.advise_range(Advice::PopulateWrite, start, len)
    }

    fn unlock_window(&mut self) {
        let window = mem::take(&mut self.locked);
        if !window.is_empty() {
            // SAFETY: the window is inside the mapping.
            let _ =
                unsafe { munlock(self.map.as_mut_ptr().add(window.start).cast(), window.len()) };
            LOCKED_BYTES.get().fetch_sub(window.len(), Relaxed);
        }
    }
}

impl Drop for FileMapping {
    fn drop(&mut self) {
        // In a child the addresses are free, or belong to something else by now.
        if self.owner.is_current() {
            self.unlock_window();
            // SAFETY: the mapping is not used again.
            unsafe { ManuallyDrop::drop(&mut self.map) };
        }
    }
}

/// What our windows leave of the memory that the process may lock.
fn lockable_bytes() -> usize {
    let limit = getrlimit(Resource::Memlock).current.and_then(|limit| limit.try_into().ok());
    limit.unwrap_or(usize::MAX).saturating_sub(LOCKED_BYTES.get().load(Relaxed))
}

/// A power of two near a quarter of what may be locked, so that other WALs and the host get theirs.
fn window_len() -> usize {
    (lockable_bytes() / 4).clamp(page_size(), MAX_WINDOW_LEN).next_power_of_two()
}

/// Fails unless the file system keeps the first rule.
fn check_file_system(file: &File) -> io::Result<()> {
    // An overlay hides the file system under it, but passes on this flag, which only ext4 sets.
    const FS_EXTENT_FL: u32 = 0x8_0000;
    let flags = ioctl_getflags(file).map_or(0, |flags| flags.bits());
    match fstatfs(file)?.f_type {
        libc::TMPFS_MAGIC => Ok(()),
        libc::EXT4_SUPER_MAGIC | libc::OVERLAYFS_SUPER_MAGIC if flags & FS_EXTENT_FL != 0 => {
            match may_journal_faults(file, flags) {
                true => Err(io::Error::other("this ext4 may journal data, or use DAX")),
                false => Ok(()),
            }
        }
        _ => Err(io::Error::other("the file system is neither ext4 nor tmpfs")),
    }
}

/// With data journalling or DAX, ext4 starts a transaction in each write fault, and that fails once
/// the journal has aborted. `flags` are those of `chattr`.
fn may_journal_faults(file: &File, flags: u32) -> bool {
    const FS_JOURNAL_DATA_FL: u32 = 0x4000;
    const FS_DAX_FL: u32 = 0x200_0000;
    match statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        // A file whose data is journalled has no direct I/O.
        Ok(facts) if facts.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
            facts.stx_dio_offset_align == 0 || facts.stx_attributes.contains(StatxAttributes::DAX)
        }
        // Linux before 6.1 does not tell, and an overlay does not name its volume.
        _ => {
            flags & (FS_JOURNAL_DATA_FL | FS_DAX_FL) != 0
                || any_ext4_journals_faults().unwrap_or(true)
        }
    }
}

fn any_ext4_journals_faults() -> io::Result<bool> {
    for volume in fs::read_dir("/proc/fs/ext4")? {
        let options = fs::read_to_string(volume?.path().join("options"))?;
        if options.lines().any(|option| matches!(option, "data=journal" | "dax" | "dax=always")) {
            return Ok(true);
        }
    }
    Ok(false)
}
