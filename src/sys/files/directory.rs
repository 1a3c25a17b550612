//! An open directory, and the calls on the names in it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self, Access, AtFlags, CWD, Dir, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use super::{ANY_ENTRY, effective_user, open_at};

/// Names are relative to the open directory, so the host may change its working directory.
pub struct Directory(File);

/// What tells a file from another that has taken its name.
#[derive(Clone, Copy)]
pub struct FileId {
    inode: u64,
    /// A new file often gets the inode number of one that has just been removed.
    birth_time: Option<(i64, u32)>,
}

impl FileId {
    pub fn differs_from(self, other: Self) -> bool {
        let birth_times = self.birth_time.zip(other.birth_time);
        self.inode != other.inode || birth_times.is_some_and(|(own, other)| own != other)
    }
}

impl Directory {
    pub fn open(path: &Path) -> io::Result<Self> {
        open_at(CWD, path, OFlags::RDONLY | OFlags::DIRECTORY, Mode::empty()).map(Self)
    }

    fn open_with(&self, name: &str, flags: OFlags) -> io::Result<File> {
        open_at(&self.0, name.as_ref(), flags, Mode::empty())
    }

    /// Another descriptor for the directory, with a position and locks of its own.
    pub fn reopen(&self) -> io::Result<File> {
        self.open_with(".", OFlags::RDONLY | OFlags::DIRECTORY)
    }

    /// It does not wait for a FIFO. Root follows no symbolic link that another user could have made,
    /// since that may lead to any file.
    pub fn open_file(&self, name: &str, is_read_only: bool) -> io::Result<File> {
        let mut flags = OFlags::NONBLOCK | if is_read_only { OFlags::RDONLY } else { OFlags::RDWR };
        if effective_user() == 0 {
            let directory = self.metadata()?;
            flags.set(OFlags::NOFOLLOW, directory.uid() != 0 || directory.mode() & 0o022 != 0);
        }
        self.open_with(name, flags)
    }

    /// Opens whatever has the name, to read or change its owner and mode.
    pub fn open_entry(&self, name: &str) -> io::Result<File> {
        self.open_with(name, ANY_ENTRY)
    }

    /// Fails if the name is taken. The umask applies to `mode`.
    pub fn create_file(&self, name: &str, mode: u32) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        open_at(&self.0, name.as_ref(), flags, Mode::from_raw_mode(mode))
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(retry_on_intr(|| fs::renameat(&self.0, from, &self.0, to))?)
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        Ok(retry_on_intr(|| fs::unlinkat(&self.0, name, AtFlags::empty()))?)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.0.metadata()
    }

    /// Identifies the file that a name leads to. It needs no descriptor.
    pub fn file_id(&self, name: &str) -> io::Result<FileId> {
        match fs::statx(&self.0, name, AtFlags::empty(), StatxFlags::INO | StatxFlags::BTIME) {
            Ok(facts) => {
                let has_birth_time = facts.stx_mask & StatxFlags::BTIME.bits() != 0;
                let birth_time = (facts.stx_btime.tv_sec, facts.stx_btime.tv_nsec);
                Ok(FileId {
                    inode: facts.stx_ino,
                    birth_time: has_birth_time.then_some(birth_time),
                })
            }
            // An old kernel or an old sandbox lacks `statx`.
            Err(Errno::NOSYS | Errno::PERM) => {
                let inode = fs::statat(&self.0, name, AtFlags::empty())?.st_ino;
                Ok(FileId { inode, birth_time: None })
            }
            Err(cause) => Err(cause.into()),
        }
    }

    /// Whether a file is known to keep its [`FileId`] here. FUSE, SMB and FAT may give a file another
    /// inode number whenever the kernel has forgotten it.
    pub fn has_stable_file_ids(&self) -> bool {
        const ZFS_SUPER_MAGIC: fs::FsWord = 0x2fc1_2fc1;
        fs::fstatfs(&self.0).is_ok_and(|volume| {
            matches!(
                volume.f_type,
                libc::BTRFS_SUPER_MAGIC
                    | libc::EXT4_SUPER_MAGIC
                    | libc::F2FS_SUPER_MAGIC
                    | libc::NFS_SUPER_MAGIC
                    | libc::OVERLAYFS_SUPER_MAGIC
                    | libc::TMPFS_MAGIC
                    | libc::XFS_SUPER_MAGIC
                    | ZFS_SUPER_MAGIC
            )
        })
    }

    /// The free bytes of the volume. Those that are reserved for root count only for root, and only once
    /// all others are gone, since root in a user namespace cannot use them. A volume that reports no
    /// size, as ramfs and some FUSE file systems do, gives `None`.
    pub fn available(&self) -> Option<u64> {
        /// The most that ext4 keeps even from root.
        const KEPT_FROM_ROOT: u64 = 16 << 20;
        let volume = fs::fstatvfs(&self.0).ok().filter(|volume| volume.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(volume.f_frsize);
        Some(match volume.f_bavail {
            0 if effective_user() == 0 => bytes(volume.f_bfree).saturating_sub(KEPT_FROM_ROOT),
            blocks => bytes(blocks),
        })
    }

    /// Fails if the directory's mode or its mount is known to forbid new files. Any other error, such
    /// as `EPERM` from a sandbox that does not know `faccessat2`, says nothing about the directory.
    pub fn check_writable(&self) -> io::Result<()> {
        match fs::accessat(&self.0, c".", Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS) {
            Err(cause @ (Errno::ACCESS | Errno::ROFS)) => Err(cause.into()),
            _ => Ok(()),
        }
    }

    /// The names without `.` and `..`. Bytes that are not UTF-8 are replaced.
    pub fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in Dir::new(self.reopen()?)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                names.push(name);
            }
        }
        Ok(names)
    }
}
