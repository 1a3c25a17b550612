//! The file-system trait. Every file of a region is reached through it.
//!
//! Nothing is durable until it is synced: a file's bytes and length by [`File::sync`], and the
//! directory's names (create, rename, remove) by [`Disk::sync`]. Every error names its path.

mod access;
pub mod codec;
pub mod header;
mod inventory;
mod lock;
mod names;
mod real;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod sim;
#[cfg(test)]
mod tests;
mod transfer;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use names::{ARCHIVE_PREFIX, RESERVE, is_incidental, is_wal_file};
pub use real::RealDisk;

use self::access::Access;
use crate::error::{Error, ErrorKind, Result};

/// One flat directory, which this region alone may change.
pub trait Disk: Send + Sync {
    /// The path of a file, for messages. The empty name gives the directory.
    fn path(&self, name: &str) -> PathBuf;

    /// Whether nothing in it may be changed. Others may be reading it too.
    fn is_read_only(&self) -> bool {
        false
    }

    /// How many more bytes this process may write on the volume, or `None` if that is unknown.
    fn available(&self) -> Option<u64> {
        None
    }

    /// Who can read and write the files, which is the most that a copy of them may allow.
    fn access_in_effect(&self) -> Access {
        Access::PRIVATE
    }

    /// The names in the directory, in no order.
    fn list(&self) -> Result<Vec<String>>;

    /// Opens a file, or gives `None` if it is missing.
    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>>;

    /// Makes an empty file, in place of any that has the name.
    fn create(&self, name: &str) -> Result<Arc<dyn File>>;

    /// Gives a file that was made by other means the owner and the group that [`Self::create`] gives.
    #[cfg(any(feature = "cli", feature = "rocksdb"))]
    fn adopt(&self, _name: &str) -> Result<()> {
        Ok(())
    }

    /// Renames atomically, in place of any file that has the new name. Open files stay usable.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    /// Removes a file if it exists. Open files stay usable.
    fn remove(&self, name: &str) -> Result<()>;

    /// Makes the names durable. A failure is always of kind `Io`.
    #[cfg_attr(test, track_caller)]
    fn sync(&self) -> Result<()>;

    /// Fails with `Io` if somebody else has removed or replaced a file that was created or opened
    /// here. From then on no name can be changed, and no file can be synced.
    fn check_files(&self) -> Result<()> {
        Ok(())
    }

    /// Lets another region have the directory, and makes later calls fail. Dropping the disk
    /// unlocks it too.
    fn unlock(&self);
}

/// An open file, for any number of threads at once.
pub trait File: Send + Sync {
    fn len(&self) -> Result<u64>;

    /// Fills `buffer`, and returns how much was read: less only where the file ends.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize>;

    /// Writes all of `bytes`. After a failure any part of them may have been written.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()>;

    /// Grows the file to at least `len` with zeros, and reserves its blocks.
    fn allocate(&self, len: u64) -> Result<()>;

    fn truncate(&self, len: u64) -> Result<()>;

    /// Starts writing a range out, so that a later sync has less to wait for. It promises nothing.
    fn start_writeback(&self, offset: u64, len: u64);

    /// Makes bytes and length durable, mapped writes too. A failure is always of kind `Io`, and
    /// may have dropped the unsynced bytes for good: a later success does not cover them. It also
    /// fails if somebody else has removed or replaced the file.
    #[cfg_attr(test, track_caller)]
    fn sync(&self) -> Result<()>;

    /// Maps the first `len` bytes, which must be allocated, and takes their page faults now.
    /// Gives `None` where a full or failing disk could make a mapped write kill the process.
    fn map(&self, len: usize) -> Result<Option<Box<dyn Mapping>>>;
}

/// A file's bytes in memory. What is written survives the process at once.
pub trait Mapping: Send {
    /// Copies `parts`, one after the other, to `offset`. They must fit. After `false` any part of
    /// them may be missing, and the caller writes them all to the file.
    #[must_use]
    fn write(&mut self, offset: usize, parts: &[&[u8]]) -> bool;
}

/// Stands in for a file that its owner has closed.
pub struct ClosedFile;

impl File for ClosedFile {
    fn len(&self) -> Result<u64> {
        Err(Error::region_closed())
    }

    fn read_at(&self, _: u64, _: &mut [u8]) -> Result<usize> {
        Err(Error::region_closed())
    }

    fn write_at(&self, _: u64, _: &[u8]) -> Result<()> {
        Err(Error::region_closed())
    }

    fn allocate(&self, _: u64) -> Result<()> {
        Err(Error::region_closed())
    }

    fn truncate(&self, _: u64) -> Result<()> {
        Err(Error::region_closed())
    }

    fn start_writeback(&self, _: u64, _: u64) {}

    fn sync(&self) -> Result<()> {
        Err(Error::region_closed())
    }

    fn map(&self, _: usize) -> Result<Option<Box<dyn Mapping>>> {
        Err(Error::region_closed())
    }
}

fn failure(verb: &str, path: &Path, cause: &io::Error) -> Error {
    Error::io(format_args!("cannot {verb} {path:?}"), cause)
}

/// Never `DiskFull`, whatever the cause: that would promise that trying again is safe.
fn sync_failure(path: &Path, cause: &io::Error) -> Error {
    Error::new(ErrorKind::Io, failure("sync", path, cause))
}
