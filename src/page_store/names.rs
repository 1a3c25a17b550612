//! The names in a region's directory.

use std::fmt::{self, Display};

use super::space::{Identity, SpaceId};
use crate::disk::Disk;
use crate::error::Error;

pub const MANIFEST: &str = "manifest";
/// The manifest that is being written.
pub const NEXT_MANIFEST: &str = "manifest.tmp";
/// The first manifest before its rename. It marks a directory whose creation is unfinished.
pub const FIRST_MANIFEST: &str = "manifest.new";
/// A backup's manifest before its rename. It marks a backup that is unfinished.
pub const BACKUP_MANIFEST: &str = "manifest.backup";

/// A file that holds pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageFileName {
    /// `delta-<checkpoint>`
    Delta(u64),
    /// `part-<cache>-<partition>-<space>`
    Main(Identity),
}

impl PageFileName {
    /// Accepts only the spelling that the store itself writes.
    pub fn parse(name: &str) -> Option<Self> {
        let parsed = match name.split('-').collect::<Vec<_>>()[..] {
            ["delta", checkpoint] => Self::Delta(checkpoint.parse().ok()?),
            ["part", cache, partition, id] => Self::Main(Identity {
                id: SpaceId(id.parse().ok()?),
                cache: cache.parse().ok()?,
                partition: partition.parse().ok()?,
            }),
            _ => return None,
        };
        (parsed.to_string() == name).then_some(parsed)
    }
}

impl Display for PageFileName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Delta(checkpoint) => write!(formatter, "delta-{checkpoint}"),
            Self::Main(Identity { id, cache, partition }) => {
                write!(formatter, "part-{cache}-{partition}-{}", id.0)
            }
        }
    }
}

/// The refusal to make a region beside a file that is none of ours.
pub fn foreign_file(disk: &dyn Disk, name: &str) -> Error {
    Error::invalid_argument(format_args!(
        "{:?} holds other files, such as {name:?}; a new region needs an empty directory",
        disk.path("")
    ))
}
