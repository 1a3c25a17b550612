//! The manifest: the state of the region at its last checkpoint. Replacing it commits.
//!
//! ```text
//! body:        | region 8 | page size 4 | checkpoint 8 | replay from 8 | next space 4 |
//!              | delta count 4 | deltas | space count 4 | spaces |
//!              | incarnation count 4 | incarnations | notes length 4 | notes |
//!              | in a start marker only: repair from 8 |
//! delta:       | checkpoint 8 | pages 4 | seal 8 |
//! space:       | id 4 | cache 4 | partition 2 | pages 4 | revision 8 |
//! incarnation: | first checkpoint 8 | id 4 |
//! ```

use std::sync::Arc;

use super::files::Files;
use super::lineage::{Incarnation, MAX_INCARNATIONS};
use super::names::{MANIFEST, NEXT_MANIFEST};
use super::space::{Identity, SpaceId};
use crate::disk::codec::Reader;
use crate::disk::header::Format;
use crate::disk::{Disk, File};
use crate::error::{Error, Result, reserve};

pub const FORMAT: Format = Format { name: "manifest", magic: *b"PGMEMMAN", version: 1 };

/// The most partitions in a region, which bounds the manifest.
pub const MAX_SPACES: usize = 1 << 22;
const MAX_BYTES: u64 = 256 << 20;
/// No region counts this far, so adding to a stored count never overflows.
const MAX_COUNT: u64 = 1 << 62;

#[derive(Clone, Debug)]
pub struct Manifest {
    pub region: u64,
    pub page_size: usize,
    pub checkpoint: u64,
    pub replay_from: u64,
    pub next_space: SpaceId,
    /// The committed deltas that are not merged, oldest first.
    pub deltas: Vec<DeltaRecord>,
    /// Sorted by id.
    pub spaces: Vec<SpaceRecord>,
    /// Oldest first.
    pub incarnations: Vec<Incarnation>,
    /// What the layers above keep with the checkpoint.
    pub notes: Arc<[u8]>,
    /// In a start marker: where the WAL's records of this checkpoint begin.
    pub repair_from: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeltaRecord {
    pub checkpoint: u64,
    pub pages: u32,
    /// Drawn at the commit, to tell this delta from an abandoned attempt at the same checkpoint.
    pub seal: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct SpaceRecord {
    pub identity: Identity,
    pub pages: u32,
    /// How many manifests have relied on new writes to the main file. At 0 there is no such file.
    pub revision: u64,
}

/// Finds a space among records that are sorted by id.
pub fn find_space(spaces: &[SpaceRecord], id: SpaceId) -> Option<usize> {
    spaces.binary_search_by_key(&id, |space| space.identity.id).ok()
}

pub fn is_page_size(size: usize) -> bool {
    size.is_power_of_two() && (1024..=16384).contains(&size)
}

impl Manifest {
    pub fn space(&self, id: SpaceId) -> Option<&SpaceRecord> {
        find_space(&self.spaces, id).map(|position| &self.spaces[position])
    }

    /// Gives `None` if there is no manifest.
    pub fn load(disk: &dyn Disk) -> Result<Option<Self>> {
        let Some(file) = disk.open(MANIFEST)? else { return Ok(None) };
        let len = file.len()?.min(MAX_BYTES) as usize;
        let mut bytes = Vec::new();
        reserve(&mut bytes, len)?;
        bytes.resize(len, 0);
        let read = file.read_at(0, &mut bytes)?;
        FORMAT.decode(&disk.path(MANIFEST), &bytes[..read], Self::parse).map(Some)
    }

    fn parse(body: &mut Reader) -> Result<Self> {
        let manifest = Self {
            region: body.u64()?,
            page_size: body.u32()? as usize,
            checkpoint: body.u64()?,
            replay_from: body.u64()?,
            next_space: SpaceId(body.u32()?),
            deltas: parse_list(body, |body| {
                Ok(DeltaRecord { checkpoint: body.u64()?, pages: body.u32()?, seal: body.u64()? })
            })?,
            spaces: parse_list(body, |body| {
                let id = SpaceId(body.u32()?);
                let identity = Identity { id, cache: body.u32()?, partition: body.u16()? };
                Ok(SpaceRecord { identity, pages: body.u32()?, revision: body.u64()? })
            })?,
            incarnations: parse_list(body, |body| {
                Ok(Incarnation { first_checkpoint: body.u64()?, id: body.u32()? })
            })?,
            notes: body.u32().and_then(|len| body.bytes(len as usize))?.into(),
            repair_from: if body.rest().is_empty() { None } else { Some(body.u64()?) },
        };
        if manifest.is_consistent() {
            Ok(manifest)
        } else {
            Err(Error::corrupted("a field is out of range or out of order"))
        }
    }

    fn is_consistent(&self) -> bool {
        is_page_size(self.page_size)
            && self.checkpoint < MAX_COUNT
            && self.next_space.is_valid()
            && self.repair_from.is_none_or(|from| from < self.replay_from && self.deltas.is_empty())
            && self.deltas.is_sorted_by(|a, b| a.checkpoint < b.checkpoint)
            && self.deltas.iter().all(|delta| delta.checkpoint <= self.checkpoint)
            && self.spaces.is_sorted_by(|a, b| a.identity.id < b.identity.id)
            && self.spaces.iter().all(|it| it.identity.id.is_valid() && it.revision < MAX_COUNT)
            && self.incarnations.is_sorted_by(|a, b| a.first_checkpoint < b.first_checkpoint)
            && self
                .incarnations
                .iter()
                .all(|incarnation| incarnation.first_checkpoint <= self.checkpoint)
    }

    /// The most bytes that a manifest with these spaces, deltas and notes takes.
    pub fn max_len(&self) -> u64 {
        let lists = 12 * MAX_INCARNATIONS + 22 * (self.spaces.len() + self.deltas.len());
        (128 + lists + self.notes.len()) as u64
    }

    pub fn encode(&self) -> Vec<u8> {
        FORMAT.encode(|body| {
            body.u64(self.region).u32(self.page_size as u32);
            body.u64(self.checkpoint).u64(self.replay_from).u32(self.next_space.0);
            body.u32(self.deltas.len() as u32);
            for delta in &self.deltas {
                body.u64(delta.checkpoint).u32(delta.pages).u64(delta.seal);
            }
            body.u32(self.spaces.len() as u32);
            for SpaceRecord { identity, pages, revision } in &self.spaces {
                body.u32(identity.id.0).u32(identity.cache).u16(identity.partition);
                body.u32(*pages).u64(*revision);
            }
            body.u32(self.incarnations.len() as u32);
            for incarnation in &self.incarnations {
                body.u64(incarnation.first_checkpoint).u32(incarnation.id);
            }
            body.u32(self.notes.len() as u32).bytes(&self.notes);
            if let Some(from) = self.repair_from {
                body.u64(from);
            }
        })
    }

    /// Makes this the region's manifest, durably. The files that it lists must be synced.
    pub fn install(&self, files: &Files) -> Result<()> {
        let draft = files.with_descriptor(|| files.disk.create(NEXT_MANIFEST))?;
        self.install_from(files, NEXT_MANIFEST, &*draft)
    }

    /// Installs by way of `draft`, an empty file called `name`.
    pub fn install_from(&self, files: &Files, name: &str, draft: &dyn File) -> Result<()> {
        if self.max_len() > MAX_BYTES {
            let limit =
                format_args!("the region's partitions need a manifest over {MAX_BYTES} bytes");
            return Err(Error::invalid_argument(limit));
        }
        draft.write_at(0, &self.encode())?;
        files.fatal(draft.sync())?;
        // The names of new deltas and main files must be durable before a manifest lists them.
        files.fatal(files.disk.sync())?;
        files.fatal(files.disk.check_files())?;
        match files.disk.rename(name, MANIFEST) {
            Err(error) if error.is_shortage() => return Err(error),
            renamed => files.fatal(renamed)?,
        }
        files.fatal(files.disk.sync())
    }
}

fn parse_list<T>(body: &mut Reader, item: impl Fn(&mut Reader) -> Result<T>) -> Result<Vec<T>> {
    let mut list = Vec::new();
    for _ in 0..body.u32()? {
        reserve(&mut list, 1)?;
        list.push(item(body)?);
    }
    Ok(list)
}
