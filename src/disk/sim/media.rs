//! What a simulated disk holds: the bytes that are durable, and the changes that are not yet.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use fastrand::Rng;

use crate::sync::Mutex;

const SECTOR: usize = 512;

/// The chance that an unsynced change comes to harm. Drawing it anew for each file makes the
/// extremes likely too, where everything or nearly nothing survives.
fn draw_risk(rng: &mut Rng) -> f32 {
    [0.0, 0.05, 0.5, 1.0][rng.usize(..4)]
}

#[derive(Clone)]
enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

/// One file, whatever its names.
#[derive(Clone, Default)]
pub struct Content {
    /// What reads see.
    current: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    /// Every read of the byte at this offset fails, until it is written.
    pub bad_byte: Option<u64>,
}

pub type Inode = Arc<Mutex<Content>>;

impl Content {
    pub fn synced(bytes: Vec<u8>) -> Self {
        Self { current: bytes.clone(), durable: bytes, ..Self::default() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.current
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        if end > self.current.len() {
            self.resize(end);
        }
        self.bad_byte.take_if(|bad| (offset..end).contains(&(*bad as usize)));
        self.current[offset..end].copy_from_slice(bytes);
        self.unsynced.push(Change::Write { offset, bytes: bytes.to_vec() });
    }

    pub fn resize(&mut self, len: usize) {
        self.current.resize(len, 0);
        self.unsynced.push(Change::Resize(len));
    }

    pub fn sync(&mut self) {
        for change in mem::take(&mut self.unsynced) {
            match change {
                Change::Resize(len) => self.durable.resize(len, 0),
                Change::Write { offset, bytes } => {
                    self.durable[offset..][..bytes.len()].copy_from_slice(&bytes);
                }
            }
        }
    }

    /// Forgets the unsynced writes, as Linux does. Reads may still see them, from the page cache.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.unsynced.retain(|change| matches!(change, Change::Resize(_)));
        self.sync();
        if rng.bool() {
            self.current.clone_from(&self.durable);
        }
    }

    fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let (resize_risk, write_risk, garbles) = (draw_risk(rng), draw_risk(rng), rng.bool());
        let mut file = self.durable.clone();
        for change in &self.unsynced {
            match change {
                Change::Resize(_) if rng.f32() < resize_risk => {}
                Change::Resize(len) => file.resize(*len, 0),
                Change::Write { offset, bytes } => {
                    let (mut start, end) = (*offset, file.len().min(offset + bytes.len()));
                    while start < end {
                        let stop = end.min((start / SECTOR + 1) * SECTOR);
                        if rng.f32() >= write_risk {
                            file[start..stop]
                                .copy_from_slice(&bytes[start - offset..stop - offset]);
                        } else if garbles && rng.bool() {
                            rng.fill(&mut file[start..stop]);
                        }
                        start = stop;
                    }
                }
            }
        }
        Self::synced(file)
    }
}

type Names = BTreeMap<String, Inode>;

/// A create, a remove, or both at once, which is a rename.
#[derive(Clone)]
struct Renaming {
    from: Option<String>,
    to: Option<(String, Inode)>,
}

impl Renaming {
    fn apply(&self, names: &mut Names) {
        if let Some(from) = &self.from {
            names.remove(from);
        }
        names.extend(self.to.clone());
    }
}

/// The directory.
#[derive(Clone, Default)]
pub struct Media {
    current: Names,
    durable: Names,
    unsynced: Vec<Renaming>,
}

impl Media {
    pub fn names(&self) -> Vec<String> {
        self.current.keys().cloned().collect()
    }

    pub fn find(&self, name: &str) -> Option<Inode> {
        self.current.get(name).cloned()
    }

    pub fn used_bytes(&self) -> u64 {
        self.current.values().map(|inode| inode.lock().current.len() as u64).sum()
    }

    /// Takes the name `from` away and gives the name `to`, in one atomic step.
    pub fn relink(&mut self, from: Option<&str>, to: Option<(&str, Inode)>) {
        let to = to.map(|(name, inode)| (name.to_owned(), inode));
        let renaming = Renaming { from: from.map(str::to_owned), to };
        renaming.apply(&mut self.current);
        self.unsynced.push(renaming);
    }

    pub fn sync(&mut self) {
        self.durable.clone_from(&self.current);
        self.unsynced.clear();
    }

    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let risk = draw_risk(rng);
        let mut names = self.durable.clone();
        for renaming in self.unsynced.iter().filter(|_| rng.f32() >= risk) {
            renaming.apply(&mut names);
        }
        for inode in names.values_mut() {
            let survivor = inode.lock().after_power_cut(rng);
            *inode = Arc::new(Mutex::new(survivor));
        }
        Self { current: names.clone(), durable: names, unsynced: Vec::new() }
    }

    /// A copy that shares no file with this one, and in which the same changes are unsynced.
    pub fn duplicate(&self) -> Self {
        let mut copy = self.clone();
        let mut copies = BTreeMap::new();
        let renamed =
            copy.unsynced.iter_mut().filter_map(|change| Some(&mut change.to.as_mut()?.1));
        for inode in copy.current.values_mut().chain(copy.durable.values_mut()).chain(renamed) {
            let twin = copies.entry(Arc::as_ptr(inode));
            *inode = twin.or_insert_with(|| Arc::new(Mutex::new(inode.lock().clone()))).clone();
        }
        copy
    }
}
