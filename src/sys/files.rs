//! The system calls on files and directories that the standard library lacks.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_int};
use std::fs::{File, OpenOptions};
use std::io;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use memmap2::{Advice, MmapOptions, MmapRaw};

use super::cpu;
use super::fork::Process;
use crate::sync::{Mutex, MutexGuard};

/// Makes a call that returns -1 on failure, again for as long as signals interrupt it.
fn call(mut system_call: impl FnMut() -> c_int) -> io::Result<c_int> {
    loop {
        let result = system_call();
        if result != -1 {
            return Ok(result);
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
}

/// An open directory. Names are relative to it, so the host may change its working directory.
pub struct Directory(File);

impl Directory {
    pub fn open(path: &Path) -> io::Result<Self> {
        OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path).map(Self)
    }

    fn open_at(&self, name: &str, flags: c_int) -> io::Result<File> {
        let (directory, name) = (self.0.as_raw_fd(), CString::new(name)?);
        let flags = flags | libc::O_CLOEXEC | libc::O_NOCTTY;
        // SAFETY: `name` is a C string that outlives the call.
        let fd = call(|| unsafe { libc::openat(directory, name.as_ptr(), flags, 0o666) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(unsafe { File::from_raw_fd(fd) })
    }

    /// Another descriptor for the directory, with a position and locks of its own.
    fn reopen(&self) -> io::Result<File> {
        self.open_at(".", libc::O_RDONLY | libc::O_DIRECTORY)
    }

    pub fn open_file(&self, name: &str, is_read_only: bool) -> io::Result<File> {
        self.open_at(name, if is_read_only { libc::O_RDONLY } else { libc::O_RDWR })
    }

    /// Fails if the name is taken.
    pub fn create_file(&self, name: &str) -> io::Result<File> {
        self.open_at(name, libc::O_RDWR | libc::O_CREAT | libc::O_EXCL)
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (fd, from, to) = (self.0.as_raw_fd(), CString::new(from)?, CString::new(to)?);
        // SAFETY: both names are C strings that outlive the call.
        call(|| unsafe { libc::renameat(fd, from.as_ptr(), fd, to.as_ptr()) }).map(drop)
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        let name = CString::new(name)?;
        // SAFETY: `name` is a C string that outlives the call.
        call(|| unsafe { libc::unlinkat(self.0.as_raw_fd(), name.as_ptr(), 0) }).map(drop)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    /// The free bytes of the volume, without those that are reserved for root. A volume that
    /// reports no size, as ramfs and some FUSE file systems do, gives `None`.
    pub fn available(&self) -> Option<u64> {
        let volume = rustix::fs::fstatvfs(&self.0).ok()?;
        (volume.f_blocks > 0).then(|| volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    /// Fails if this process may not make files here.
    pub fn check_writable(&self) -> io::Result<()> {
        let (fd, rights) = (self.0.as_raw_fd(), libc::W_OK | libc::X_OK);
        // SAFETY: the name is a static C string.
        call(|| unsafe { libc::faccessat(fd, c".".as_ptr(), rights, libc::AT_EACCESS) }).map(drop)
    }

    /// The names without `.` and `..`. Bytes that are not UTF-8 are replaced.
    pub fn list(&self) -> io::Result<Vec<String>> {
        let directory = self.reopen()?;
        // SAFETY: the descriptor is open. If the call succeeds, the stream alone owns it.
        let stream = unsafe { libc::fdopendir(directory.as_raw_fd()) };
        if stream.is_null() {
            return Err(io::Error::last_os_error());
        }
        let _owned_by_stream = directory.into_raw_fd();
        let mut names = Vec::new();
        let end = loop {
            // SAFETY: `errno` is this thread's own, and the stream is open.
            let entry = unsafe {
                *libc::__errno_location() = 0;
                libc::readdir(stream)
            };
            if entry.is_null() {
                break io::Error::last_os_error();
            }
            // SAFETY: an entry holds a C string, and is valid until the next `readdir`.
            let name = unsafe { CStr::from_ptr((&raw const (*entry).d_name).cast()) };
            if name != c"." && name != c".." {
                names.push(name.to_string_lossy().into_owned());
            }
        };
        // SAFETY: the stream is open, and is not used again.
        unsafe { libc::closedir(stream) };
        if end.raw_os_error() == Some(0) { Ok(names) } else { Err(end) }
    }

    /// Takes the directory's lock, or fails with `WouldBlock`.
    pub fn lock(&self, is_shared: bool) -> io::Result<DirectoryLock> {
        close_locks_in_children()?;
        let owner = Process::current();
        let mut locks = LOCKS.lock();
        let directory = self.reopen()?;
        let kind = if is_shared { libc::LOCK_SH } else { libc::LOCK_EX };
        // SAFETY: `flock` takes no pointers.
        call(|| unsafe { libc::flock(directory.as_raw_fd(), kind | libc::LOCK_NB) })?;
        let fd = directory.as_raw_fd();
        locks.push(directory);
        Ok(DirectoryLock { fd, owner })
    }
}

/// The descriptors that hold directory locks. A fork waits for this mutex, so that a child never
/// inherits a descriptor that is missing from the list.
static LOCKS: Mutex<Vec<File>> = Mutex::new(Vec::new());

/// An `flock` belongs to every copy of its descriptor. Unless a child closed its copies, it would
/// keep the directory locked after its parent was killed.
pub(super) fn close_locks_in_children() -> io::Result<()> {
    type Held = Option<ManuallyDrop<MutexGuard<'static, Vec<File>>>>;
    thread_local!(static HELD: Cell<Held> = const { Cell::new(None) });
    // Not a `Once`, which a fork could catch half done. The handlers bear being run twice.
    static WATCHING: AtomicBool = AtomicBool::new(false);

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

    if !WATCHING.load(Ordering::Acquire) {
        // SAFETY: the child's handler only closes descriptors and releases a futex that its own
        // thread holds, both of which are allowed after a fork.
        match unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) } {
            0 => WATCHING.store(true, Ordering::Release),
            code => return Err(io::Error::from_raw_os_error(code)),
        }
    }
    Ok(())
}

/// A directory's lock, which dropping releases. In a forked child it is an empty shell.
pub struct DirectoryLock {
    fd: RawFd,
    owner: Process,
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        if self.owner.is_current() {
            // Closing is not enough: a child may have yet to close its copy, or to `exec`.
            // SAFETY: `flock` takes no pointers, and `LOCKS` keeps the descriptor open.
            unsafe { libc::flock(self.fd, libc::LOCK_UN) };
            LOCKS.lock().retain(|lock| lock.as_raw_fd() != self.fd);
        }
    }
}

/// Fails if a file may not reach `len`, where a write would raise `SIGXFSZ` and end the host.
pub fn check_size_limit(len: u64) -> io::Result<()> {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: `limit` is valid for writing.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
    if len <= limit.rlim_cur {
        return Ok(());
    }
    let cause = format!("this process may not make files over {} bytes", limit.rlim_cur);
    Err(io::Error::new(io::ErrorKind::FileTooLarge, cause + " (RLIMIT_FSIZE)"))
}

/// Reserves the blocks of the first `len` bytes, or fails with `Unsupported`.
pub fn allocate(file: &File, len: u64) -> io::Result<()> {
    let len = libc::off_t::try_from(len).map_err(|_| io::ErrorKind::FileTooLarge)?;
    // SAFETY: `fallocate` takes no pointers.
    call(|| unsafe { libc::fallocate(file.as_raw_fd(), 0, 0, len) }).map(drop)
}

pub fn start_writeback(file: &File, offset: u64, len: u64) {
    // Without a flag that waits, the call leaves write errors for the next sync to report.
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: `sync_file_range` takes no pointers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as i64, len as i64, flags) };
}

/// Whether the file system is known to overwrite an allocated block where it is, with no need for
/// another. Those that copy on write, and those on a network, are not.
fn overwrites_in_place(file: &File) -> bool {
    let mut facts = MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: `facts` is valid for writing.
    if call(|| unsafe { libc::fstatfs(file.as_raw_fd(), facts.as_mut_ptr()) }).is_err() {
        return false;
    }
    // SAFETY: the call succeeded, so it filled `facts`.
    match unsafe { facts.assume_init() }.f_type {
        libc::EXT4_SUPER_MAGIC | libc::XFS_SUPER_MAGIC | libc::TMPFS_MAGIC => true,
        libc::OVERLAYFS_SUPER_MAGIC => is_on_ext4_or_xfs(file),
        _ => false,
    }
}

/// An overlay hides the file system under it, but passes on the flags of an allocated file. Only
/// ext4 sets `FS_EXTENT_FL`, and only XFS sets `FS_XFLAG_PREALLOC`.
fn is_on_ext4_or_xfs(file: &File) -> bool {
    const FS_EXTENT_FL: u32 = 0x8_0000;
    const FS_XFLAG_PREALLOC: u32 = 2;
    const FS_IOC_FSGETXATTR: libc::Ioctl = libc::_IOR::<[u32; 7]>(b'X' as u32, 31);
    let has_flag = |request, flag| {
        let mut answer = [0u32; 7];
        // SAFETY: both requests write at most the 28 bytes of `answer`, flags first.
        let status = unsafe { libc::ioctl(file.as_raw_fd(), request, answer.as_mut_ptr()) };
        status == 0 && answer[0] & flag != 0
    };
    has_flag(libc::FS_IOC_GETFLAGS, FS_EXTENT_FL) || has_flag(FS_IOC_FSGETXATTR, FS_XFLAG_PREALLOC)
}

/// A shared, writable mapping of the start of a file. A forked child does not inherit it.
pub struct FileMapping {
    map: ManuallyDrop<MmapRaw>,
    owner: Process,
}

impl FileMapping {
    /// Maps `len` allocated bytes and takes their page faults. Gives `None` where a write to the
    /// mapping could raise `SIGBUS`, or where there is no memory for it: plain writes still work.
    pub fn new(file: &File, len: usize) -> Option<Self> {
        if !overwrites_in_place(file) {
            return None;
        }
        let map = MmapOptions::new().len(len).map_raw(file).ok()?;
        map.advise(Advice::DontFork).ok()?;
        // Large folios make populating several times faster. Not every kernel has them.
        let _ = map.advise(Advice::HugePage);
        match map.advise(Advice::PopulateWrite) {
            Ok(()) => {}
            // A kernel before 5.14, where the writes take the faults themselves. They must meet no
            // hole, which a tool that copied the file may have left.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                allocate(file, len as u64).ok()?;
            }
            Err(_) => return None,
        }
        Some(Self { map: ManuallyDrop::new(map), owner: Process::current() })
    }

    /// Panics unless the bytes fit.
    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let len = self.map.len();
        assert!(offset <= len && bytes.len() <= len - offset, "a write past the end of a mapping");
        // SAFETY: the range is inside the mapping, whose file the log never shortens. No reference
        // into it is ever formed, so `bytes` lies elsewhere. A forked child lacks the mapping, and
        // `api` keeps it from every object that has one.
        unsafe {
            self.map.as_mut_ptr().add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        // Writes go forward, and the writer's lock is not released before they have arrived.
        let end = self.map.as_ptr().wrapping_add(offset + bytes.len());
        (2..5).for_each(|line| cpu::prefetch_to_write(end.wrapping_add(line * cpu::CACHE_LINE)));
    }
}

impl Drop for FileMapping {
    fn drop(&mut self) {
        // In a child the addresses are free, or belong to something else by now.
        if self.owner.is_current() {
            // SAFETY: the mapping is not used again.
            unsafe { ManuallyDrop::drop(&mut self.map) };
        }
    }
}
