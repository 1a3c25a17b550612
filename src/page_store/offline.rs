//! Reads the page files of a region that may be too damaged to open. Nothing is written.
//!
//! If the manifest or a delta's index is damaged, its contents are rebuilt from the files' names and
//! the pages' headers.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use super::delta::Delta;
use super::files::{Files, PageFile};
use super::main_file::Header;
use super::manifest::{self, Manifest, is_page_size};
use super::names::{MANIFEST, PageFileName};
use super::open::{DEFAULT_PAGE_SIZE, check_is_new};
use super::space::Identity;
use super::{Lineage, PageKey, SpaceId};
use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result};

/// How many pages of a file are tried with each page size, when no manifest tells it.
const PROBED_PAGES: u32 = 8;

/// Gives the key, the cache and the partition that an intact page says it has.
pub type Identify = fn(&[u8]) -> Option<(PageKey, u32, u16)>;

/// One partition's space, as far as the files still hold it.
pub struct OfflinePartition {
    pub id: SpaceId,
    pub cache: u32,
    pub partition: u16,
    /// How many pages the manifest counts. Without a manifest, the last page in any file sets the
    /// count.
    pub pages: u32,
    /// What is wrong with its main file as a whole.
    pub fault: Option<Error>,
    /// The main file belongs to this region, but its header does not match the manifest.
    pub is_stale: bool,
    /// The main file with its length, or why it is of no use.
    main: Result<(Arc<PageFile>, u64)>,
    /// How many pages the main file has room for, and which later ones the deltas have.
    in_main: u32,
    past_main: BTreeSet<u32>,
}

/// What the manifest says of the region and of its last checkpoint.
#[derive(Clone, Copy)]
pub struct ManifestSummary {
    pub format_version: u32,
    pub region_id: u64,
    pub checkpoint: u64,
    /// The LSN at which the replay of the WAL begins.
    pub replay_from: u64,
    /// In a start marker, the LSN of the first record that the repair of pages needs.
    pub repair_from: Option<u64>,
}

pub struct OfflineStore {
    /// What is wrong with the manifest and with the deltas' indexes, in the order in which it was met.
    pub faults: Vec<Error>,
    /// The manifest or some pages of a delta are lost, so older copies of pages may be read.
    pub may_be_out_of_date: bool,
    files: Files,
    manifest: Option<Manifest>,
    lineage: Option<Lineage>,
    /// Oldest first.
    deltas: Vec<Delta>,
    /// By cache and partition.
    parts: BTreeMap<(u32, u16), OfflinePartition>,
}

impl OfflineStore {
    /// Whether the directory holds a region, in whatever state.
    pub fn exist(disk: &dyn Disk) -> Result<bool> {
        let names = disk.list()?;
        let is_damaged = |refusal: Error| refusal.kind() == ErrorKind::Corrupted;
        Ok(names.iter().any(|it| it == MANIFEST)
            || check_is_new(disk, &names).is_err_and(is_damaged))
    }

    pub fn open(disk: Arc<dyn Disk>, identify: Identify) -> Result<Self> {
        let mut names = disk.list()?;
        names.sort_unstable();
        let loaded = Manifest::load(&*disk).and_then(|found| {
            found.map_or_else(|| check_is_new(&*disk, &names).map(|()| None), |it| Ok(Some(it)))
        });
        let (manifest, faults) = match loaded {
            Err(newer) if newer.kind() == ErrorKind::InvalidArgument => return Err(newer),
            Err(fault) => (None, vec![fault]),
            Ok(manifest) => (manifest, Vec::new()),
        };
        let found: Vec<_> = names.iter().filter_map(|name| PageFileName::parse(name)).collect();
        let files = match &manifest {
            Some(manifest) => Files::new(disk, manifest.region, manifest.page_size),
            None => guess_page_size(disk, &found, identify),
        };
        let lineage = manifest.as_ref().map(|it| Lineage::new(&it.incarnations, it.checkpoint));
        let mut offline = Self {
            may_be_out_of_date: !faults.is_empty(),
            faults,
            files,
            manifest: None,
            lineage,
            deltas: Vec::new(),
            parts: BTreeMap::new(),
        };
        match &manifest {
            Some(manifest) => offline.load_listed_files(manifest, identify),
            None => offline.load_unlisted_files(&found, identify),
        }
        Ok(Self { manifest, ..offline })
    }

    /// Takes the deltas and the spaces that the manifest lists.
    fn load_listed_files(&mut self, manifest: &Manifest, identify: Identify) {
        for &record in &manifest.deltas {
            let delta = Delta::load(&self.files, manifest, record).unwrap_or_else(|fault| {
                self.faults.push(fault);
                self.scan_delta(record.checkpoint, identify, &mut Vec::new())
            });
            if delta.pages() != record.pages as usize {
                self.may_be_out_of_date = true;
            }
            self.deltas.push(delta);
        }
        for record in &manifest.spaces {
            let mut part =
                OfflinePartition { pages: record.pages, ..self.find_part(record.identity) };
            if record.revision > 0 {
                self.check_header(&mut part, record.identity, record.revision);
            }
            self.parts.insert((part.cache, part.partition), part);
        }
    }

    fn check_header(&self, part: &mut OfflinePartition, identity: Identity, revision: u64) {
        let header = Header::read(&self.files, identity);
        let checked =
            header.as_ref().map(|it| (it.region, it.check(&self.files, identity, revision)));
        part.fault = match checked {
            Ok((_, Ok(()))) => None,
            Ok((region, Err(fault))) => {
                part.is_stale = region == self.files.region;
                if !part.is_stale {
                    part.main = Err(fault.clone());
                }
                Some(fault)
            }
            Err(fault) => Some(fault.clone()),
        };
    }

    /// Without a manifest: takes every delta that may be committed, and each partition's newest space.
    fn load_unlisted_files(&mut self, found: &[PageFileName], identify: Identify) {
        let mut spaces = Vec::new();
        for &name in found {
            match name {
                PageFileName::Main(identity) => spaces.push(identity),
                PageFileName::Delta(checkpoint) if Delta::is_unsealed(&self.files, checkpoint) => {}
                PageFileName::Delta(checkpoint) => {
                    self.deltas.push(self.scan_delta(checkpoint, identify, &mut spaces));
                }
            }
        }
        self.deltas.sort_unstable_by_key(|delta| delta.checkpoint);
        spaces.sort_unstable_by_key(|space| space.id);
        for identity in spaces {
            self.parts.insert((identity.cache, identity.partition), self.find_part(identity));
        }
    }

    /// Makes a delta's index from its pages, and adds the pages' spaces to `spaces`.
    fn scan_delta(&self, checkpoint: u64, identify: Identify, spaces: &mut Vec<Identity>) -> Delta {
        let delta = Delta::new(checkpoint);
        let mut page = vec![0; self.page_size()];
        for slot in 0..self.len_of(&delta.file).map_or(0, |len| self.slots_in(len)) {
            let read = self.files.read(&delta.file, slot, &mut page);
            let Some((key, cache, partition)) = read.ok().and_then(|()| identify(&page)) else {
                continue;
            };
            if !delta.has_pages_of(key.space()) {
                spaces.push(Identity { id: key.space(), cache, partition });
            }
            delta.index.write().insert(key, slot);
        }
        delta
    }

    fn find_part(&self, identity: Identity) -> OfflinePartition {
        let Identity { id, cache, partition } = identity;
        let file = PageFile::new(PageFileName::Main(identity));
        let main = self.len_of(&file).map(|len| (file, len));
        let in_main = main.as_ref().map_or(0, |(_, len)| self.slots_in(*len));
        let in_deltas = self.deltas.iter().flat_map(|delta| delta.index.read().pages_of(id));
        let past_main = BTreeSet::from_iter(in_deltas.map(|it| it.0).filter(|&it| it >= in_main));
        let pages = past_main.last().map_or(in_main, |last| last.saturating_add(1));
        OfflinePartition {
            id,
            cache,
            partition,
            pages,
            fault: None,
            is_stale: false,
            main,
            in_main,
            past_main,
        }
    }

    fn len_of(&self, file: &Arc<PageFile>) -> Result<u64> {
        self.files.open(file)?.len()
    }

    fn slots_in(&self, file_len: u64) -> u32 {
        u32::try_from((file_len / self.page_size() as u64).saturating_sub(1)).unwrap_or(u32::MAX)
    }

    pub fn page_size(&self) -> usize {
        self.files.page_size
    }

    /// By cache and partition.
    pub fn parts(&self) -> impl Iterator<Item = &OfflinePartition> {
        self.parts.values()
    }

    pub fn parts_of(&self, cache: u32) -> impl Iterator<Item = &OfflinePartition> {
        self.parts.range((cache, 0)..=(cache, u16::MAX)).map(|(_, part)| part)
    }

    pub fn part(&self, cache: u32, partition: u16) -> Option<&OfflinePartition> {
        self.parts.get(&(cache, partition))
    }

    /// `None` if the manifest is missing or damaged.
    pub fn manifest(&self) -> Option<ManifestSummary> {
        self.manifest.as_ref().map(|manifest| ManifestSummary {
            format_version: manifest::FORMAT.version,
            region_id: manifest.region,
            checkpoint: manifest.checkpoint,
            replay_from: manifest.replay_from,
            repair_from: manifest.repair_from,
        })
    }

    /// When the manifest's file was last written, even if it is damaged.
    pub fn manifest_written_at(&self) -> Option<SystemTime> {
        self.files.disk.path(MANIFEST).metadata().and_then(|it| it.modified()).ok()
    }

    pub fn notes(&self) -> &[u8] {
        self.manifest.as_ref().map_or(&[], |it| &it.notes)
    }

    pub fn lineage(&self) -> Option<&Lineage> {
        self.lineage.as_ref()
    }

    fn locate<'a>(
        &'a self,
        part: &'a OfflinePartition,
        index: u32,
    ) -> Result<(&'a Arc<PageFile>, u32)> {
        let key = PageKey::new(part.id, index);
        if let Some(in_delta) =
            self.deltas.iter().rev().find_map(|it| Some((&it.file, it.slot(key)?)))
        {
            return Ok(in_delta);
        }
        let (file, len) = part.main.as_ref().map_err(Error::clone)?;
        if index >= self.slots_in(*len) {
            let path = self.files.path(file);
            return Err(Error::corrupted(format_args!("{path:?} is cut off at byte {len}")));
        }
        Ok((file, index))
    }

    /// The file and the offset of a page's newest copy. All pages that a file lacks give the same
    /// error.
    pub fn location(&self, part: &OfflinePartition, index: u32) -> Result<(PathBuf, u64)> {
        self.locate(part, index).map(|(file, at)| (self.files.path(file), self.files.offset(at)))
    }

    /// Reads a page's newest copy, and checks nothing.
    pub fn read(&self, part: &OfflinePartition, index: u32, page: &mut [u8]) -> Result<()> {
        let (file, slot) = self.locate(part, index)?;
        self.files.read(file, slot, page)
    }

    /// The bytes in the main files, and in the deltas.
    pub fn sizes(&self) -> (u64, u64) {
        let mains = self.parts().filter_map(|part| Some(part.main.as_ref().ok()?.1));
        (mains.sum(), self.deltas.iter().filter_map(|it| self.len_of(&it.file).ok()).sum())
    }

    /// The name of each delta's file, with its number of pages. The oldest comes first.
    pub fn deltas(&self) -> impl Iterator<Item = (String, usize)> {
        self.deltas.iter().map(|it| (PageFileName::Delta(it.checkpoint).to_string(), it.pages()))
    }
}

impl OfflinePartition {
    /// The pages that some file has. However high a count is, these are bounded by the files' sizes.
    pub fn present_pages(&self) -> impl Iterator<Item = u32> + Clone {
        (0..self.in_main).chain(self.past_main.iter().copied()).take_while(|&it| it < self.pages)
    }

    /// The pages that are counted, but that no file has.
    pub fn missing_pages(&self) -> impl Iterator<Item = u32> {
        (self.in_main..self.pages).filter(|index| !self.past_main.contains(index))
    }

    pub fn file_name(&self) -> String {
        let Self { id, cache, partition, .. } = *self;
        PageFileName::Main(Identity { id, cache, partition }).to_string()
    }
}

/// Finds the page size at which some page's checksum matches.
fn guess_page_size(disk: Arc<dyn Disk>, found: &[PageFileName], identify: Identify) -> Files {
    let fits = |files: &Files| {
        let mut page = vec![0; files.page_size];
        found.iter().map(|&name| PageFile::new(name)).any(|file| {
            (0..PROBED_PAGES)
                .any(|slot| files.read(&file, slot, &mut page).is_ok() && identify(&page).is_some())
        })
    };
    let sizes = (0..u16::BITS).map(|bits| 1 << bits).filter(|&size| is_page_size(size));
    let guess = sizes.map(|size| Files::new(disk.clone(), 0, size)).find(fits);
    guess.unwrap_or_else(|| Files::new(disk, 0, DEFAULT_PAGE_SIZE))
}
