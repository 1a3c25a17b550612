//! Checking a cache's count and indexes against its entries.

use std::ops::Bound::Included;

use super::{ENTRIES, Maps, Walk};
use crate::error::{Error, Result, quoted};
use crate::indexing::Index;
use crate::storage::{Scan, ScanRange, Version};

/// Checks a cache. The caller keeps writers out meanwhile.
pub fn verify(cache: &impl Maps) -> Result<()> {
    find_fault(cache).map_err(|it| it.context(format_args!("in cache {}", quoted(cache.name()))))
}

fn find_fault(cache: &impl Maps) -> Result<()> {
    let table = cache.table()?;
    let indexes = table.as_ref().map_or(&[][..], |table| &table.indexes);
    let in_index = |index: &Index, it: Error| it.context(format_args!("in index {:?}", index.name));
    let mut rows = Walk::new(cache, ENTRIES, ScanRange::ALL);
    let mut entries = 0;
    while let Some((key, row)) = rows.next()? {
        entries += 1;
        if let Some(table) = &table {
            table.schema.check(row).map_err(Error::corrupted)?;
        }
        for index in indexes {
            verify_index_entry(cache, index, key, row).map_err(|fault| in_index(index, fault))?;
        }
    }
    let counted = cache.count()?;
    if counted != entries {
        return Err(Error::corrupted(format_args!("it counts {counted} entries of {entries}")));
    }
    for index in indexes {
        let mut walk = Walk::new(cache, &index.name, ScanRange::ALL);
        let mut found = 0;
        while walk.next()?.is_some() {
            found += 1;
        }
        if found != entries {
            let fault = format_args!("it has {found} entries for {entries} rows");
            return Err(in_index(index, Error::corrupted(fault)));
        }
    }
    Ok(())
}

fn verify_index_entry(cache: &impl Maps, index: &Index, key: &[u8], row: &[u8]) -> Result<()> {
    let fault = |what: &str| {
        let key = quoted(&String::from_utf8_lossy(key));
        Err(Error::corrupted(format_args!("the row of key {key} {what}")))
    };
    let entry = index.entry_of(key, Version { row, is_timed: false }).map_err(Error::corrupted)?;
    let open = |range: ScanRange<'_>| Ok(Walk::new(cache, &index.name, range));
    let only = Included(&entry.key[..]);
    let mut walk = open(ScanRange { lower: only, upper: only, reverse: false })?;
    if walk.next()?.is_none_or(|(_, value)| value != entry.value) {
        return fault("lacks its index entry");
    }
    let is_alone = |other: &[u8]| if other == entry.key { Ok(()) } else { fault("is not unique") };
    if let Some(claim) = entry.claim() {
        Index::visit_equals(claim, open, is_alone)?;
    }
    Ok(())
}
