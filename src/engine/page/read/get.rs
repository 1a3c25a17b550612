//! Reading one entry. A get takes no lock, unless its entry has just expired. It writes to no shared
//! memory, but for a stale stamp for eviction.

use super::buffers::copy_value;
use crate::engine::page::state::{Cache, Region, Slot, with_layout};
use crate::error::{Error, Result};
use crate::page_store::PageKey;
use crate::rows::Expiry;
use crate::storage::Ttl;
use crate::tree::{Layout, Origin};

/// The caller holds the key's lock, and has let an expired entry go.
pub fn current_expiry(region: &Region, cache: &Cache, key: &[u8]) -> Result<Option<Expiry>> {
    Ok(read_stored(region, cache, key, &mut [])?.map(|found| found.origin.expiry))
}

pub fn ttl_left(region: &Region, cache: &Cache, key: &[u8]) -> Result<Option<Ttl>> {
    let left = |expiry: Expiry| match expiry.is_timed() {
        true => Ttl::from_ms(expiry.deadline_ms.saturating_sub(region.clock.now_ms())),
        false => Ttl::NEVER,
    };
    let found = cache.read_owning(cache.partition_of(key), || peek(region, cache, key, &mut []))?;
    Ok(found.map(|found| left(found.origin.expiry)))
}

/// Is told the key, the deadline and the time when a get has found an entry with a deadline. Renewing
/// that is a write, and so not done here.
pub trait Renew: Fn(&Region, &Cache, &[u8], Expiry, u64) + Copy {}

impl<F: Fn(&Region, &Cache, &[u8], Expiry, u64) + Copy> Renew for F {}

/// An entry, whose value was copied if it fitted.
#[derive(Clone, Copy)]
pub struct Found {
    pub len: usize,
    pub origin: Origin,
}

/// Runs `read` on a partition's root, and again if a clear took that away meanwhile. Gives
/// `None` for a partition without pages.
#[inline(always)]
pub fn with_root<T>(
    _region: &Region,
    cache: &Cache,
    slot: &Slot,
    mut read: impl FnMut(PageKey) -> Result<Option<T>>,
) -> Result<Option<T>> {
    loop {
        // A drop bars the cache before it takes the roots.
        let root = slot.root();
        cache.check_usable()?;
        let Some(root) = root else { return Ok(None) };
        match read(root) {
            Err(error) => explain(cache, slot, root, &error)?,
            answer => return answer,
        }
    }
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
        region,
        cache,
        slot,
        #[inline(always)]
        |root| region.tree::<L>(root).get(probe, buffer, origin),
    )
}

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
            use_entry(region, cache, key, buffer, Found { len, origin: *origin }, renew)
        }
        _ => Ok(len),
    }
}

#[inline(never)]
fn use_entry(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
    mut found: Found,
    renew: impl Renew,
) -> Result<Option<usize>> {
    if found.origin.expiry.is_timed() {
        let now_ms = region.clock.now_ms();
        if found.origin.expiry.deadline_ms <= now_ms {
            let Some(renewed) = look_again(region, cache, key, buffer)? else { return Ok(None) };
            found = renewed;
        }
        renew(region, cache, key, found.origin.expiry, now_ms);
    }
    if let Some(accesses) = region.memory.accesses() {
        found.origin.pages.into_iter().for_each(|frame| accesses.note_use(frame));
    }
    Ok(Some(found.len))
}

/// Finds an entry whether it has expired or not.
#[inline(never)]
pub fn read_stored(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<Found>> {
    let mut origin = Origin::default();
    let partition_index = cache.partition_of(key);
    let len = with_layout!(cache, L => look_up::<L>(region, cache, partition_index, key, buffer, &mut origin))?;
    Ok(len.map(|len| Found { len, origin }))
}

/// A read by the holder of the key's lock.
pub fn read_locked(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<Found>> {
    Ok(read_stored(region, cache, key, buffer)?
        .filter(|found| !region.is_over(found.origin.expiry)))
}

/// An entry that seems to have expired may be getting a longer life, from a writer that saw it
/// in time. Waiting for that writer means that what one reader has seen expire stays expired.
#[cold]
fn look_again(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<Found>> {
    let _key = region.key_locks.lock(region.key_locks.number_of(cache.hash(key)));
    read_locked(region, cache, key, buffer)
}

/// A read that is no use of the entry.
pub fn peek(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    buffer: &mut [u8],
) -> Result<Option<Found>> {
    match read_stored(region, cache, key, buffer)? {
        Some(found) if region.is_over(found.origin.expiry) => {
            look_again(region, cache, key, buffer)
        }
        found => Ok(found),
    }
}

/// A copy of the key's value, whether it has expired or not.
pub fn copy_stored(region: &Region, cache: &Cache, key: &[u8]) -> Result<Option<Vec<u8>>> {
    copy_value(|buffer| Ok(read_stored(region, cache, key, buffer)?.map(|found| found.len)))
}

/// The same, with its life.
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

/// Succeeds if a read failed only because its partition was cleared.
#[cold]
fn explain(cache: &Cache, slot: &Slot, root: PageKey, error: &Error) -> Result<()> {
    let is_cleared = slot.root() != Some(root);
    cache.check_usable()?;
    if is_cleared { Ok(()) } else { Err(cache.add_context(error)) }
}
