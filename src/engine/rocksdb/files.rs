//! RocksDB's own files, which it opens by path and not through the [`Disk`].

use std::collections::BTreeSet;

use rocksdb::DB;

use super::database::translate;
use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result};

/// How often a file must be missed. A listing can miss one that RocksDB is replacing just then.
const LOOKS: usize = 3;

/// Fails with `Io` if somebody else has removed a file that the next open needs.
pub fn check(disk: &dyn Disk, db: &DB) -> Result<()> {
    disk.check_files()?;
    let mut missing = find_missing(disk, db)?;
    for _ in 1..LOOKS {
        if !missing.is_empty() {
            missing = &missing & &find_missing(disk, db)?;
        }
    }
    match missing.first().map(|name| disk.path(name)) {
        Some(path) => {
            Err(Error::new(ErrorKind::Io, format_args!("{path:?} was removed while it was in use")))
        }
        None => Ok(()),
    }
}

fn find_missing(disk: &dyn Disk, db: &DB) -> Result<BTreeSet<String>> {
    let tables = db.live_files().map_err(|cause| translate("list RocksDB's tables", &cause))?;
    let mut missing = BTreeSet::from(["CURRENT", "MANIFEST-*", "*.log"].map(String::from));
    missing.extend(tables.iter().map(|table| table.name.trim_start_matches('/').to_owned()));
    for name in disk.list()? {
        missing.remove(match name.as_str() {
            name if name.starts_with("MANIFEST-") => "MANIFEST-*",
            name if name.ends_with(".log") => "*.log",
            name => name,
        });
    }
    Ok(missing)
}

/// Gives the files of a closed database the owner and the group that the directory calls for.
pub fn adopt_all(disk: &dyn Disk) -> Result<()> {
    let is_rocksdbs = |name: &&String| {
        let prefixes = ["CURRENT", "IDENTITY", "LOCK", "LOG", "MANIFEST-", "OPTIONS-"];
        let numbered = name.strip_suffix(".sst").or(name.strip_suffix(".log"));
        prefixes.iter().any(|prefix| name.starts_with(prefix))
            || numbered.is_some_and(|number| number.parse::<u64>().is_ok())
    };
    disk.list()?.iter().filter(is_rocksdbs).try_for_each(|name| disk.adopt(name))
}
