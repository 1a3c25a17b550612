//! Reading one entry, by optimistic lock coupling. A get takes no lock, unless its entry has just
//! expired. It writes to no shared memory, except to refresh a page's stale time of use for eviction.

use super::buffers::copy_value;
use crate::engine::page::state::{Cache, PartitionSlot, Region, with_layout};
use crate::error::{Error, Result};
use crate::page_store::PageKey;
use crate::rows::Expiry;
use crate::storage::Ttl;
use crate::tree::{Layout, Origin};

/// A user's get, which is a use of the entry.
#[inline(always)]
pub fn get(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
    renew: impl Renew,
) -> Result<Option<usize>> {
    with_layout!(cache, L => get_in::<L>(region, cache, key, buffer, renew))
}

/// [`get`], for a known node layout.
#[inline(never)]
pub fn get_in<L: Layout>(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
    renew: impl Renew,
) -> Result<Option<usize>> {
    let mut origin = Origin::default();
    let partition_index = cache.partition_of(key);
    cache.read_owning(
        partition_index,
        #[inline(always)]
        || {
            let len = look_up::<L>(region, cache, partition_index, key, buffer, &mut origin)?;
            finish_read(region, cache, key, buffer, len, &origin, renew)
        },
    )
}

#[inline(always)]
fn look_up<L: Layout>(
    region: &Region,
    cache: &Cache,
    partition_index: usize,
    key: &[u8],
    buffer: &mut [u8],
    origin: &mut Origin,
) -> Result<Option<usize>> {
    let (slot, probe) = (&cache.slots()[partition_index], cache.probe(key));
    with_root(
        cache,
        slot,
        #[inline(always)]
        |root| region.tree::<L>(root).get(probe, buffer, origin),
    )
}

/// Runs `read` on a partition's root, and again if a clear took that away meanwhile. Gives
/// `None` for a partition without pages.
#[inline(always)]
pub fn with_root<T>(
    cache: &Cache,
    slot: &PartitionSlot,
    mut read: impl FnMut(PageKey) -> Result<Option<T>>,
) -> Result<Option<T>> {
    loop {
        // A drop fences the cache before it takes the roots.
        let root = slot.root();
        cache.check_usable()?;
        let Some(root) = root else { return Ok(None) };
        match read(root) {
            Err(error) => check_was_cleared(cache, slot, root, &error)?,
            answer => return answer,
        }
    }
}

/// Succeeds if a read failed only because its partition was cleared.
#[cold]
fn check_was_cleared(
    cache: &Cache,
    slot: &PartitionSlot,
    root: PageKey,
    error: &Error,
) -> Result<()> {
    let is_cleared = slot.root() != Some(root);
    cache.check_usable()?;
    if is_cleared { Ok(()) } else { Err(cache.add_context(error)) }
}

/// Finishes a user's get. Only an entry with a deadline, or in a region that evicts, needs more work.
#[inline(always)]
pub fn finish_read(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
    len: Option<usize>,
    origin: &Origin,
    renew: impl Renew,
) -> Result<Option<usize>> {
    match len {
        Some(len) if origin.expiry.is_timed() || region.memory.accesses().is_some() => {
            use_entry(region, cache, key, buffer, EntryInfo { len, origin: *origin }, renew)
        }
        _ => Ok(len),
    }
}

/// Hides an entry that has expired. Otherwise it renews the entry, and notes its use for eviction.
#[inline(never)]
fn use_entry(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
    mut found: EntryInfo,
    renew: impl Renew,
) -> Result<Option<usize>> {
    if found.origin.expiry.is_timed() {
        let now_ms = region.clock.now_ms();
        if found.origin.expiry.deadline_ms <= now_ms {
            let Some(renewed) = reread_under_key_lock(region, cache, key, buffer)? else {
                return Ok(None);
            };
            found = renewed;
        }
        renew(region, cache, key, found.origin.expiry, now_ms);
    }
    if let Some(accesses) = region.memory.accesses() {
        found.origin.pages.into_iter().for_each(|frame| accesses.note_use(frame));
    }
    Ok(Some(found.len))
}

/// An entry that seems to have expired may be getting a later deadline, from a writer that saw it
/// in time. Waiting for that writer means that what one reader has seen expire stays expired.
#[cold]
fn reread_under_key_lock(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<EntryInfo>> {
    let _key = region.key_locks.lock(region.key_locks.number_of(cache.hash(key)));
    read_locked(region, cache, key, buffer)
}

/// A callback that gets the key, its expiry and the time, when a get has found an entry with a
/// deadline. Renewing the entry is a write, and so is not done here.
pub trait Renew: Fn(&Region, &Cache, &[u8], Expiry, u64) + Copy {}

impl<F: Fn(&Region, &Cache, &[u8], Expiry, u64) + Copy> Renew for F {}

/// What a read has found of an entry. The value was copied if it fitted.
#[derive(Clone, Copy)]
pub struct EntryInfo {
    pub len: usize,
    pub origin: Origin,
}

/// An entry's expiry, or `None` for an absent key. The caller holds the key's lock, and has removed the
/// entry if it had expired.
pub fn current_expiry(region: &Region, cache: &Cache, key: &[u8]) -> Result<Option<Expiry>> {
    Ok(read_stored(region, cache, key, &mut [])?.map(|found| found.origin.expiry))
}

/// How long an entry has left, or `None` for an absent key.
pub fn ttl_left(region: &Region, cache: &Cache, key: &[u8]) -> Result<Option<Ttl>> {
    let left = |expiry: Expiry| match expiry.is_timed() {
        true => Ttl::from_ms(expiry.deadline_ms.saturating_sub(region.clock.now_ms())),
        false => Ttl::NEVER,
    };
    let found = cache.read_owning(cache.partition_of(key), || peek(region, cache, key, &mut []))?;
    Ok(found.map(|found| left(found.origin.expiry)))
}

/// Finds an entry whether it has expired or not.
#[inline(never)]
pub fn read_stored(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<EntryInfo>> {
    let mut origin = Origin::default();
    let partition_index = cache.partition_of(key);
    let len = with_layout!(cache, L => {
        look_up::<L>(region, cache, partition_index, key, buffer, &mut origin)
    })?;
    Ok(len.map(|len| EntryInfo { len, origin }))
}

/// Finds an entry that has not expired. The caller holds the key's lock, or the exclusive checkpoint
/// lock.
pub fn read_locked(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<EntryInfo>> {
    Ok(read_stored(region, cache, key, buffer)?
        .filter(|found| !region.has_expired(found.origin.expiry)))
}

/// A read that is no use of the entry.
pub fn peek(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<EntryInfo>> {
    match read_stored(region, cache, key, buffer)? {
        Some(found) if region.has_expired(found.origin.expiry) => {
            reread_under_key_lock(region, cache, key, buffer)
        }
        found => Ok(found),
    }
}

/// A copy of the key's value, whether it has expired or not.
pub fn copy_stored(region: &Region, cache: &Cache, key: &[u8]) -> Result<Option<Vec<u8>>> {
    copy_value(|buffer| Ok(read_stored(region, cache, key, buffer)?.map(|found| found.len)))
}

/// A copy of the key's value with its expiry, whether it has expired or not.
pub fn copy_with_expiry(
    region: &Region,
    cache: &Cache,
    key: &[u8],
) -> Result<Option<(Vec<u8>, Expiry)>> {
    let mut expiry = Expiry::NONE;
    let value = copy_value(|buffer| {
        let found = read_stored(region, cache, key, buffer)?;
        expiry = found.map_or(expiry, |found| found.origin.expiry);
        Ok(found.map(|found| found.len))
    })?;
    Ok(value.map(|value| (value, expiry)))
}
