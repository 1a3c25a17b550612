//! Making a store in a new directory, and finding the last checkpoint in an old one.
//!
//! Nothing is changed until every check has passed.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::delta::Delta;
use super::files::Files;
use super::main_file::{Header, MainFile};
use super::manifest::{Manifest, SpaceRecord, is_page_size};
use super::names::{
    BACKUP_MANIFEST, FIRST_MANIFEST, MANIFEST, NEXT_MANIFEST, PageFileName, foreign_file,
};
use super::space::Identity;
use super::{InPlace, Interval, Lineage, PageStore, Space, SpaceId, State};
use crate::disk::{Disk, RESERVE, is_incidental, is_wal_file};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::{self, Mutex, RwLock};

pub const DEFAULT_PAGE_SIZE: usize = 4096;

impl PageStore {
    /// Opens the store at its last committed checkpoint, and discards what later ones wrote. It
    /// needs no room on the disk, and reads only headers and the indexes of unmerged deltas.
    ///
    /// `page_size` is by default the stored one, or 4 KiB. In a new directory `prepare_new` makes the
    /// first WAL file and gives the LSN to replay from. If a crash interrupts that, the directory is
    /// still new, and its WAL files are removed before the next call.
    pub fn open(
        disk: Arc<dyn Disk>,
        page_size: Option<usize>,
        prepare_new: &mut dyn FnMut() -> Result<u64>,
    ) -> Result<Self> {
        if let Some(size) = page_size.filter(|size| !is_page_size(*size)) {
            let cause = format_args!("page_size={size} is not a power of two from 1024 to 16384");
            return Err(Error::invalid_argument(cause));
        }
        let mut names = disk.list()?;
        names.sort_unstable();
        let Some(manifest) = Manifest::load(&*disk)? else {
            check_is_new(&*disk, &names)?;
            if disk.is_read_only() {
                let path = disk.path("");
                let cause = format_args!("{path:?} holds no region, and read_only creates none");
                return Err(Error::invalid_argument(cause));
            }
            let files =
                Files::new(disk, sync::rng().u64(..), page_size.unwrap_or(DEFAULT_PAGE_SIZE));
            let manifest = create(&files, &names, prepare_new)?;
            return Ok(Self::new(files, manifest, BTreeMap::new(), Vec::new()));
        };
        if let Some(asked) = page_size.filter(|asked| *asked != manifest.page_size) {
            return Err(Error::invalid_argument(format_args!(
                "{:?} was created with page_size={}, and cannot be opened with page_size={asked}",
                disk.path(""),
                manifest.page_size
            )));
        }
        Self::recover(Files::new(disk, manifest.region, manifest.page_size), manifest, &names)
    }

    fn recover(files: Files, manifest: Manifest, names: &[String]) -> Result<Self> {
        let mut recovery = Recovery { files: &files, manifest: &manifest, overlong: Vec::new() };
        let leftovers = recovery.find_leftovers(names)?;
        let spaces = manifest.spaces.iter().map(|record| recovery.load_space(record));
        let spaces = spaces.map(|space| space.map(|it| (it.id(), it))).collect::<Result<_>>()?;
        let deltas = manifest
            .deltas
            .iter()
            .map(|record| Delta::load(&files, &manifest, *record).map(Arc::new));
        let deltas = deltas.collect::<Result<_>>()?;
        if !files.disk.is_read_only() {
            recovery.discard(&leftovers)?;
        }
        Ok(Self::new(files, manifest, spaces, deltas))
    }

    fn new(
        files: Files,
        manifest: Manifest,
        spaces: BTreeMap<SpaceId, Arc<Space>>,
        committed: Vec<Arc<Delta>>,
    ) -> Self {
        let current = Interval {
            delta: Arc::new(Delta::new(manifest.checkpoint + 1)),
            spaces_before: manifest.spaces[..].into(),
        };
        Self {
            files,
            fingerprint_entries: AtomicUsize::new(0),
            indexed_pages: AtomicUsize::new(committed.iter().map(|delta| delta.pages()).sum()),
            state: RwLock::new(State {
                spaces,
                dropped: BTreeMap::new(),
                next_space: manifest.next_space,
                committed,
                running: Vec::new(),
                current,
                backups: Vec::new(),
                kept: BTreeMap::new(),
                shortened: BTreeMap::new(),
                is_closed: false,
            }),
            pages_written: AtomicU64::new(0),
            direct_files: Mutex::default(),
            in_place: Mutex::new(manifest.repair_from.map(|_| InPlace::new(manifest.checkpoint))),
            repaired: OnceLock::new(),
            lineage: Lineage::new(&manifest.incarnations, manifest.checkpoint),
            reserved_bytes: Mutex::new(0),
            reserve_users: AtomicUsize::new(0),
            last_checkpoint: AtomicU64::new(manifest.checkpoint),
            replay_from: AtomicU64::new(manifest.replay_from),
            manifest: Mutex::new(manifest),
        }
    }
}

/// Refuses a directory without a manifest, unless it is empty or its creation was interrupted.
pub fn check_is_new(disk: &dyn Disk, names: &[String]) -> Result<()> {
    if names.iter().any(|name| name == BACKUP_MANIFEST) {
        let path = disk.path("");
        return Err(Error::corrupted(format_args!(
            "{path:?} is a backup that was interrupted, and holds no region; take the backup again"
        )));
    }
    let lost_manifest = |name| {
        let path = disk.path(MANIFEST);
        Err(Error::corrupted(format_args!("{path:?} is missing, though {name:?} is there")))
    };
    let holds_pages = |name: &&String| {
        PageFileName::parse(name).is_some() || *name == NEXT_MANIFEST || *name == RESERVE
    };
    if let Some(name) = names.iter().find(holds_pages) {
        return lost_manifest(name);
    }
    let is_foreign =
        |name: &&String| !is_wal_file(name) && *name != FIRST_MANIFEST && !is_incidental(name);
    if let Some(name) = names.iter().find(is_foreign) {
        return Err(foreign_file(disk, name));
    }
    match names.iter().find(|name| is_wal_file(name)) {
        Some(name) if !names.iter().any(|name| name == FIRST_MANIFEST) => lost_manifest(name),
        _ => Ok(()),
    }
}

fn create(
    files: &Files,
    names: &[String],
    prepare_new: &mut dyn FnMut() -> Result<u64>,
) -> Result<Manifest> {
    // The draft's name is durable before any WAL file exists. That tells an interrupted creation from
    // a region that has lost its manifest, whose WAL holds acknowledged writes.
    let disk = &files.disk;
    let draft = disk.open(FIRST_MANIFEST)?.map_or_else(|| disk.create(FIRST_MANIFEST), Ok)?;
    disk.sync()?;
    draft.truncate(0)?;
    names.iter().filter(|name| is_wal_file(name)).try_for_each(|name| disk.remove(name))?;
    let manifest = Manifest {
        region: files.region,
        page_size: files.page_size,
        checkpoint: 0,
        replay_from: prepare_new()?,
        next_space: SpaceId(1),
        deltas: Vec::new(),
        spaces: Vec::new(),
        incarnations: Vec::new(),
        notes: Arc::default(),
        repair_from: None,
    };
    manifest.install_from(files, FIRST_MANIFEST, &*draft)?;
    Ok(manifest)
}

/// The comparison of a manifest with the files beside it.
struct Recovery<'a> {
    files: &'a Files,
    manifest: &'a Manifest,
    /// Main files that hold pages of an unfinished checkpoint, with their proper length.
    overlong: Vec<(Arc<Space>, u64)>,
}

impl Recovery<'_> {
    /// The store's files that the manifest does not list. One that no crash can explain shows that
    /// the manifest is the wrong one, and that removing them would destroy data.
    fn find_leftovers<'n>(&self, names: &'n [String]) -> Result<Vec<&'n String>> {
        let mut leftovers = Vec::new();
        for name in names {
            let is_leftover = match PageFileName::parse(name) {
                None => name == NEXT_MANIFEST || name == FIRST_MANIFEST,
                Some(PageFileName::Delta(checkpoint)) => self.is_leftover_delta(checkpoint)?,
                Some(PageFileName::Main(identity)) => self.is_leftover_main(identity)?,
            };
            leftovers.extend(is_leftover.then_some(name));
        }
        Ok(leftovers)
    }

    fn is_leftover_delta(&self, checkpoint: u64) -> Result<bool> {
        if checkpoint > self.manifest.checkpoint + 2 {
            return Err(self.wrong_manifest(PageFileName::Delta(checkpoint), "is newer"));
        }
        Ok(self.manifest.deltas.iter().all(|delta| delta.checkpoint != checkpoint))
    }

    fn is_leftover_main(&self, identity: Identity) -> Result<bool> {
        let record = self.manifest.space(identity.id);
        if record.is_some_and(|record| record.identity == identity && record.revision > 0) {
            return Ok(false);
        }
        match self.read_header(identity)? {
            Ok(header) if header.region != self.files.region => {
                Err(self.wrong_manifest(PageFileName::Main(identity), "is of another region"))
            }
            _ => Ok(true),
        }
    }

    /// The inner error is damage to this file alone. The outer one keeps the region from opening.
    fn read_header(&self, identity: Identity) -> Result<Result<Header>> {
        let is_newer = |header: &Header| {
            header.region == self.files.region
                && header.merge_begun > Some(self.manifest.checkpoint)
        };
        match Header::read(self.files, identity) {
            Ok(header) if is_newer(&header) => {
                Err(self.wrong_manifest(PageFileName::Main(identity), "is newer"))
            }
            Err(error) if error.kind() != ErrorKind::Corrupted => Err(error),
            header => Ok(header),
        }
    }

    fn wrong_manifest(&self, witness: impl Display, fact: &str) -> Error {
        Error::corrupted(format_args!(
            "{:?} does not fit the files beside it: \"{witness}\" {fact}; \
             was the directory copied while it was in use?",
            self.files.disk.path(MANIFEST)
        ))
    }

    fn load_space(&mut self, record: &SpaceRecord) -> Result<Arc<Space>> {
        let SpaceRecord { identity, pages, revision } = *record;
        if revision == 0 {
            return Ok(Arc::new(Space::new(identity, pages, MainFile::absent(identity))));
        }
        let file_len = self.read_header(identity)?.and_then(|header| {
            header.check(self.files, identity, revision).map(|()| header.file_len)
        });
        let main = MainFile::listed(identity, file_len.clone().err());
        let space = Arc::new(Space::new(identity, pages, main));
        let proper_len = self.files.offset(pages);
        if file_len.is_ok_and(|len| len > proper_len) {
            self.overlong.push((space.clone(), proper_len));
        }
        Ok(space)
    }

    fn discard(self, leftovers: &[&String]) -> Result<()> {
        // A process may have been killed between its rename and its sync. Until that rename is
        // durable, a power cut could bring back a manifest that needs the leftovers.
        self.files.disk.sync()?;
        leftovers.iter().try_for_each(|name| self.files.disk.remove(name))?;
        for (space, len) in self.overlong {
            self.files.open(&space.main.file)?.truncate(len)?;
        }
        Ok(())
    }
}
