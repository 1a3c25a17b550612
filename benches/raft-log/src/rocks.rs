//! A log on the system's RocksDB, through its C API. A key is the group and the index, big-endian.

use std::ffi::{CStr, CString, c_char, c_void};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{ptr, slice};

use crate::Result;
use crate::logs::{Entry, Log, index_of};

type Object = *mut c_void;
type Fault = *mut *mut c_char;

#[link(name = "rocksdb")]
unsafe extern "C" {
    safe fn rocksdb_options_create() -> Object;
    safe fn rocksdb_readoptions_create() -> Object;
    safe fn rocksdb_writeoptions_create() -> Object;
    safe fn rocksdb_flushoptions_create() -> Object;
    safe fn rocksdb_writebatch_create() -> Object;
    fn rocksdb_options_destroy(options: Object);
    fn rocksdb_readoptions_destroy(options: Object);
    fn rocksdb_writeoptions_destroy(options: Object);
    fn rocksdb_flushoptions_destroy(options: Object);
    fn rocksdb_writebatch_destroy(batch: Object);
    fn rocksdb_get_options_from_string(
        base: Object,
        text: *const c_char,
        out: Object,
        fault: Fault,
    );
    fn rocksdb_writeoptions_set_sync(options: Object, syncs: u8);
    fn rocksdb_open(options: Object, path: *const c_char, fault: Fault) -> Object;
    fn rocksdb_close(db: Object);
    fn rocksdb_flush(db: Object, options: Object, fault: Fault);
    fn rocksdb_writebatch_clear(batch: Object);
    fn rocksdb_writebatch_put(
        batch: Object,
        key: *const u8,
        key_len: usize,
        value: *const u8,
        len: usize,
    );
    fn rocksdb_write(db: Object, options: Object, batch: Object, fault: Fault);
    fn rocksdb_get_pinned(
        db: Object,
        options: Object,
        key: *const u8,
        len: usize,
        fault: Fault,
    ) -> Object;
    fn rocksdb_pinnableslice_value(pinned: Object, len: &mut usize) -> *const u8;
    fn rocksdb_pinnableslice_destroy(pinned: Object);
    fn rocksdb_create_iterator(db: Object, options: Object) -> Object;
    fn rocksdb_iter_seek(iterator: Object, key: *const u8, len: usize);
    fn rocksdb_iter_valid(iterator: Object) -> u8;
    fn rocksdb_iter_value(iterator: Object, len: &mut usize) -> *const u8;
    fn rocksdb_iter_next(iterator: Object);
    fn rocksdb_iter_destroy(iterator: Object);
    fn rocksdb_free(memory: Object);
}

/// No `recycle_log_file_num`: version 7 sets it to 0 in the default recovery mode.
const SETTINGS: &CStr = c"create_if_missing=true;compression=kNoCompression;\
    max_write_buffer_number=4;max_background_jobs=4;\
    block_based_table_factory={block_cache=1G;filter_policy=bloomfilter:10:false}";

/// An object that is not null, and the function that ends it.
struct Owned(Object, unsafe extern "C" fn(Object));

impl Drop for Owned {
    fn drop(&mut self) {
        // SAFETY: the function is the one for this kind of object, and this is its only owner.
        unsafe { self.1(self.0) }
    }
}

pub struct Batch(Owned);

impl Default for Batch {
    fn default() -> Self {
        Self(Owned(rocksdb_writebatch_create(), rocksdb_writebatch_destroy))
    }
}

pub struct RocksDb {
    db: Owned,
    reading: Owned,
    writing: Owned,
}

// SAFETY: a database is for any number of threads, and the options are only read.
unsafe impl Sync for RocksDb {}

fn checked<T>(call: impl FnOnce(Fault) -> T) -> Result<T> {
    let mut fault: *mut c_char = ptr::null_mut();
    let answer = call(&mut fault);
    if fault.is_null() {
        return Ok(answer);
    }
    let fault = Owned(fault.cast(), rocksdb_free);
    // SAFETY: a fault is a C string.
    Err(unsafe { CStr::from_ptr(fault.0.cast()) }.to_string_lossy().into())
}

fn key(group: u64, index: u64) -> [u8; 16] {
    (u128::from(group) << 64 | u128::from(index)).to_be_bytes()
}

impl Log for RocksDb {
    type Batch = Batch;

    fn open(directory: &Path, syncs: bool) -> Result<Self> {
        let path = CString::new(directory.as_os_str().as_bytes())?;
        let [base, options] =
            [(); 2].map(|()| Owned(rocksdb_options_create(), rocksdb_options_destroy));
        let reading = Owned(rocksdb_readoptions_create(), rocksdb_readoptions_destroy);
        let writing = Owned(rocksdb_writeoptions_create(), rocksdb_writeoptions_destroy);
        // SAFETY: each object is alive and of the kind that the call takes, and the texts end in NUL.
        let db = unsafe {
            rocksdb_writeoptions_set_sync(writing.0, syncs.into());
            checked(|it| {
                rocksdb_get_options_from_string(base.0, SETTINGS.as_ptr(), options.0, it)
            })?;
            checked(|fault| rocksdb_open(options.0, path.as_ptr(), fault))?
        };
        Ok(Self { db: Owned(db, rocksdb_close), reading, writing })
    }

    fn append(&self, Batch(batch): &mut Batch, group: u64, entries: &[Entry]) -> Result<()> {
        // SAFETY: the objects are alive, and the batch copies each key and value.
        unsafe {
            rocksdb_writebatch_clear(batch.0);
            for Entry { value, .. } in entries {
                let key = key(group, index_of(value));
                rocksdb_writebatch_put(
                    batch.0,
                    key.as_ptr(),
                    key.len(),
                    value.as_ptr(),
                    value.len(),
                );
            }
            checked(|fault| rocksdb_write(self.db.0, self.writing.0, batch.0, fault))
        }
    }

    fn get(&self, group: u64, index: u64, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let (db, key, mut len) = (self.db.0, key(group, index), 0);
        // SAFETY: the objects are alive, and the value lasts until its pin is dropped.
        unsafe {
            let found =
                checked(|it| rocksdb_get_pinned(db, self.reading.0, key.as_ptr(), key.len(), it))?;
            if !found.is_null() {
                let pinned = Owned(found, rocksdb_pinnableslice_destroy);
                let value = rocksdb_pinnableslice_value(pinned.0, &mut len);
                visit(slice::from_raw_parts(value, len));
            }
        }
        Ok(())
    }

    /// An error ends the range early, which the caller's check reports.
    fn read(&self, group: u64, range: Range<u64>, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let (key, mut len) = (key(group, range.start), 0);
        // SAFETY: the objects are alive, and a valid iterator's value lasts until it moves.
        unsafe {
            let iterator = rocksdb_create_iterator(self.db.0, self.reading.0);
            let iterator = Owned(iterator, rocksdb_iter_destroy);
            rocksdb_iter_seek(iterator.0, key.as_ptr(), key.len());
            for _ in range.take_while(|_| rocksdb_iter_valid(iterator.0) != 0) {
                let value = rocksdb_iter_value(iterator.0, &mut len);
                visit(slice::from_raw_parts(value, len));
                rocksdb_iter_next(iterator.0);
            }
        }
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        let options = Owned(rocksdb_flushoptions_create(), rocksdb_flushoptions_destroy);
        // SAFETY: the objects are alive.
        checked(|fault| unsafe { rocksdb_flush(self.db.0, options.0, fault) })
    }
}
