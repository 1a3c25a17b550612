//! The least forgiving disk: a power cut loses every write that no sync has covered.
//!
//! The simulated disk won't do for a model. Its locks would order the threads, and multiply the
//! schedules.

use std::collections::BTreeMap;
use std::mem;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use crate::disk::{Disk, File, Mapping};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::model::AtomicU64;

#[derive(Clone, Copy)]
pub enum Crash {
    Kill,
    PowerCut,
}

#[derive(Default)]
struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    fails_next_sync: bool,
}

#[derive(Clone)]
struct StrictFile {
    /// A change to it lets other threads run, and orders nothing.
    steps: Arc<AtomicU64>,
    content: Arc<Mutex<Content>>,
}

/// Its names and lengths are durable at once.
#[derive(Default)]
pub struct StrictDisk {
    steps: Arc<AtomicU64>,
    files: Mutex<BTreeMap<String, StrictFile>>,
}

impl StrictDisk {
    /// The next sync of the newest segment fails, and drops its unsynced writes for good.
    pub fn fail_next_sync(&self) {
        let files = self.files.lock().unwrap();
        files.values().next_back().unwrap().content.lock().unwrap().fails_next_sync = true;
    }

    /// What a crash at this moment would leave.
    pub fn after(&self, crash: Crash) -> Self {
        // loom tries the moments between writes only for what it sees to depend on them.
        self.steps.load(Relaxed);
        let left = Self::default();
        for (name, file) in self.files.lock().unwrap().iter() {
            let content = file.content.lock().unwrap();
            let bytes = match crash {
                Crash::Kill => &content.cached,
                Crash::PowerCut => &content.durable,
            };
            left.add(name, Content { cached: bytes.clone(), ..Content::default() });
        }
        left
    }

    fn add(&self, name: &str, content: Content) -> StrictFile {
        let file = StrictFile { steps: self.steps.clone(), content: Arc::new(content.into()) };
        self.files.lock().unwrap().insert(name.to_owned(), file.clone());
        file
    }
}

impl Disk for StrictDisk {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn list(&self) -> Result<Vec<String>> {
        Ok(self.files.lock().unwrap().keys().cloned().collect())
    }

    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        Ok(self.files.lock().unwrap().get(name).map(|file| Arc::new(file.clone()) as _))
    }

    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        Ok(Arc::new(self.add(name, Content::default())))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let mut files = self.files.lock().unwrap();
        let file = files.remove(from).unwrap();
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.files.lock().unwrap().remove(name);
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn unlock(&self) {}
}

impl File for StrictFile {
    fn len(&self) -> Result<u64> {
        Ok(self.content.lock().unwrap().cached.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let content = self.content.lock().unwrap();
        let source = &content.cached[offset as usize..];
        let len = source.len().min(buffer.len());
        buffer[..len].copy_from_slice(&source[..len]);
        Ok(len)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.steps.fetch_add(1, Relaxed);
        let mut content = self.content.lock().unwrap();
        content.cached[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        content.unsynced.push((offset as usize, bytes.to_vec()));
        Ok(())
    }

    fn allocate(&self, len: u64) -> Result<()> {
        let content = &mut *self.content.lock().unwrap();
        for bytes in [&mut content.cached, &mut content.durable] {
            bytes.append(&mut vec![0; (len as usize).saturating_sub(bytes.len())]);
        }
        Ok(())
    }

    fn truncate(&self, _: u64) -> Result<()> {
        unreachable!("the log truncates no file")
    }

    fn start_writeback(&self, _: u64, _: u64) {}

    /// Covers what was written before it began. As on Linux, only one sync hears of a loss.
    fn sync(&self) -> Result<()> {
        self.steps.fetch_add(1, Relaxed);
        let mut content = self.content.lock().unwrap();
        let writes = mem::take(&mut content.unsynced);
        let fails = mem::take(&mut content.fails_next_sync);
        for (offset, bytes) in writes.iter().filter(|_| !fails) {
            content.durable[*offset..][..bytes.len()].copy_from_slice(bytes);
        }
        drop(content);
        self.steps.fetch_add(1, Relaxed);
        if fails { Err(Error::new(ErrorKind::Io, "the sync failed")) } else { Ok(()) }
    }

    fn map(&self, _: usize) -> Result<Option<Box<dyn Mapping>>> {
        Ok(Some(Box::new(self.clone())))
    }
}

impl Mapping for StrictFile {
    fn write(&mut self, offset: usize, parts: &[&[u8]]) -> bool {
        self.write_at(offset as u64, &parts.concat()).unwrap();
        true
    }
}
