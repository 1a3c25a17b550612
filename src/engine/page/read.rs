//! Reading entries. A get takes no lock, and writes to no memory that others write, unless its
//! entry has just expired, is due for a renewal, or has a stale stamp for eviction.

use super::cache::{Cache, Slot, with_layout};
use super::region::Region;
use crate::error::{Error, Result, copy_of, reserve};
use crate::rows::{Life, Reader};
use crate::storage::Lookup;
use crate::store::PageKey;
use crate::tree::{Descent, Layout, Origin, Tree};

/// How many look-ups overlap their cache misses.
pub const GROUP: usize = 16;
/// A copy of a value up to this long takes one look-up.
const FIRST_GUESS_LEN: usize = 1024;

/// An entry, whose value was copied if it fitted.
#[derive(Clone, Copy)]
pub struct Found {
    pub len: usize,
    pub origin: Origin,
}

impl Region {
    #[inline(always)]
    pub fn tree<L: Layout>(&self, root: PageKey) -> Tree<'_, L> {
        Tree::new(Reader { memory: &self.memory, space: root.space() }, root.index())
    }

    /// Runs `read` on a partition's root, and again if a clear took that away meanwhile. Gives
    /// `None` for a partition without pages.
    #[inline(always)]
    pub fn with_root<T>(
        &self,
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
        &self,
        cache: &Cache,
        place: usize,
        key: &[u8],
        buffer: &mut [u8],
        origin: &mut Origin,
    ) -> Result<Option<usize>> {
        let (slot, probe) = (&cache.slots()[place], cache.probe(key));
        self.with_root(
            cache,
            slot,
            #[inline(always)]
            |root| self.tree::<L>(root).get(probe, buffer, origin),
        )
    }

    /// A user's get, which is a use of the entry.
    #[inline(always)]
    pub fn read(&self, cache: &Cache, key: &[u8], buffer: &mut [u8]) -> Result<Option<usize>> {
        with_layout!(cache, L => self.read_in::<L>(cache, key, buffer))
    }

    #[inline(never)]
    fn read_in<L: Layout>(
        &self,
        cache: &Cache,
        key: &[u8],
        buffer: &mut [u8],
    ) -> Result<Option<usize>> {
        let mut origin = Origin::default();
        let place = cache.place_of(key);
        cache.read_owning(
            place,
            #[inline(always)]
            || {
                let len = self.look_up::<L>(cache, place, key, buffer, &mut origin)?;
                self.finish_read(cache, key, buffer, len, &origin)
            },
        )
    }

    #[inline(always)]
    fn finish_read(
        &self,
        cache: &Cache,
        key: &[u8],
        buffer: &mut [u8],
        len: Option<usize>,
        origin: &Origin,
    ) -> Result<Option<usize>> {
        match len {
            Some(len) if origin.life.is_timed() || self.memory.accesses().is_some() => {
                self.use_entry(cache, key, buffer, Found { len, origin: *origin })
            }
            _ => Ok(len),
        }
    }

    #[inline(never)]
    fn use_entry(
        &self,
        cache: &Cache,
        key: &[u8],
        buffer: &mut [u8],
        mut found: Found,
    ) -> Result<Option<usize>> {
        if found.origin.life.is_timed() {
            let now_ms = self.clock.now_ms();
            if found.origin.life.deadline_ms <= now_ms {
                let Some(renewed) = self.look_again(cache, key, buffer)? else { return Ok(None) };
                found = renewed;
            }
            self.renew(cache, key, found.origin.life, now_ms);
        }
        if let Some(accesses) = self.memory.accesses() {
            found.origin.pages.into_iter().for_each(|frame| accesses.note_use(frame));
        }
        Ok(Some(found.len))
    }

    #[inline]
    pub fn is_over(&self, life: Life) -> bool {
        life.is_timed() && life.deadline_ms <= self.clock.now_ms()
    }

    /// Finds an entry whether it has expired or not.
    #[inline(never)]
    pub fn read_stored(
        &self,
        cache: &Cache,
        key: &[u8],
        buffer: &mut [u8],
    ) -> Result<Option<Found>> {
        let mut origin = Origin::default();
        let place = cache.place_of(key);
        let len =
            with_layout!(cache, L => self.look_up::<L>(cache, place, key, buffer, &mut origin))?;
        Ok(len.map(|len| Found { len, origin }))
    }

    /// A read by the holder of the key's lock.
    pub fn read_locked(
        &self,
        cache: &Cache,
        key: &[u8],
        buffer: &mut [u8],
    ) -> Result<Option<Found>> {
        Ok(self.read_stored(cache, key, buffer)?.filter(|found| !self.is_over(found.origin.life)))
    }

    /// An entry that seems to have expired may be getting a longer life, from a writer that saw it
    /// in time. Waiting for that writer means that what one reader has seen expire stays expired.
    #[cold]
    fn look_again(&self, cache: &Cache, key: &[u8], buffer: &mut [u8]) -> Result<Option<Found>> {
        let _key = self.key_locks.lock(self.key_locks.number_of(cache.hash(key)));
        self.read_locked(cache, key, buffer)
    }

    /// A read that is no use of the entry.
    pub fn peek(&self, cache: &Cache, key: &[u8], buffer: &mut [u8]) -> Result<Option<Found>> {
        match self.read_stored(cache, key, buffer)? {
            Some(found) if self.is_over(found.origin.life) => self.look_again(cache, key, buffer),
            found => Ok(found),
        }
    }

    /// A copy of the key's value, whether it has expired or not.
    pub fn copy_stored(&self, cache: &Cache, key: &[u8]) -> Result<Option<Vec<u8>>> {
        copy_value(|buffer| Ok(self.read_stored(cache, key, buffer)?.map(|found| found.len)))
    }

    /// The same, with its life.
    pub fn copy_with_life(&self, cache: &Cache, key: &[u8]) -> Result<Option<(Vec<u8>, Life)>> {
        let mut life = Life::ENDLESS;
        let value = copy_value(|buffer| {
            let found = self.read_stored(cache, key, buffer)?;
            life = found.map_or(life, |found| found.origin.life);
            Ok(found.map(|found| found.len))
        })?;
        Ok(value.map(|value| (value, life)))
    }

    /// Goes down to the entries of up to a group of keys, with their cache misses overlapped.
    #[inline(always)]
    pub fn descend<'a, 'k, L: Layout>(
        &'a self,
        cache: &Cache,
        keys: &[&'k [u8]],
        descents: &mut [Option<Descent<'a, 'k, L>>; GROUP],
    ) {
        for (descent, key) in descents.iter_mut().zip(keys) {
            *descent = match cache.slots()[cache.place_of(key)].root() {
                Some(root) => Descent::begin(self.tree::<L>(root), cache.probe(key)),
                None => None,
            };
        }
        let descents = &mut descents[..keys.len()];
        while descents.iter_mut().flatten().fold(
            false,
            #[inline(always)]
            |goes_on, it| it.step() | goes_on,
        ) {
            descents.iter_mut().flatten().for_each(Descent::arrive);
        }
    }

    pub fn read_many<L: Layout>(
        &self,
        cache: &Cache,
        keys: &[&[u8]],
        buffer: &mut [u8],
        answers: &mut [Lookup],
    ) -> Result<()> {
        cache.check_usable()?;
        let (mut offset, mut descents) = (0, [None; GROUP]);
        for (keys, answers) in keys.chunks(GROUP).zip(answers.chunks_mut(GROUP)) {
            let fills = cache.fills.watch();
            self.descend::<L>(cache, keys, &mut descents);
            for ((key, answer), descent) in keys.iter().zip(answers).zip(&descents) {
                let (rest, mut origin) = (&mut buffer[offset..], Origin::default());
                let quick = descent.as_ref().and_then(
                    #[inline(always)]
                    |descent| descent.finish(rest, &mut origin),
                );
                let quick = quick.map(
                    #[inline(always)]
                    |len| self.finish_read(cache, key, rest, len, &origin),
                );
                let len = match quick.filter(|_| fills.saw_none()) {
                    Some(len) => len?,
                    None => self.read_in::<L>(cache, key, rest)?,
                };
                *answer = match len {
                    None => Lookup::Absent,
                    Some(len) if len > rest.len() => Lookup::TooLong { len },
                    Some(len) => {
                        offset += len;
                        Lookup::Found { offset: offset - len, len }
                    }
                };
            }
        }
        Ok(())
    }
}

/// A copy of the value that `read` puts into a buffer, if that is long enough.
pub fn copy_value(
    mut read: impl FnMut(&mut [u8]) -> Result<Option<usize>>,
) -> Result<Option<Vec<u8>>> {
    let mut guess = [0; FIRST_GUESS_LEN];
    let Some(len) = read(&mut guess)? else { return Ok(None) };
    if let Some(value) = guess.get(..len) {
        return copy_of(value).map(Some);
    }
    let mut value = Vec::new();
    grow(&mut value, len)?;
    let Some(len) = read_growing(&mut value, read)? else { return Ok(None) };
    value.truncate(len);
    Ok(Some(value))
}

/// Has `read` put a value at the front of `buffer`, which grows until it fits. Gives its length.
pub fn read_growing(
    buffer: &mut Vec<u8>,
    mut read: impl FnMut(&mut [u8]) -> Result<Option<usize>>,
) -> Result<Option<usize>> {
    // A writer may lengthen the value between two look-ups, but only up to the limit.
    loop {
        match read(buffer)? {
            Some(len) if len > buffer.len() => grow(buffer, len)?,
            answer => return Ok(answer),
        }
    }
}

fn grow(buffer: &mut Vec<u8>, len: usize) -> Result<()> {
    let room = len.max(buffer.len() * 2);
    buffer.clear();
    reserve(buffer, room).map(|()| buffer.resize(room, 0))
}

/// Succeeds if a read failed only because its partition was cleared.
#[cold]
fn explain(cache: &Cache, slot: &Slot, root: PageKey, error: &Error) -> Result<()> {
    let is_cleared = slot.root() != Some(root);
    cache.check_usable()?;
    if is_cleared { Ok(()) } else { Err(cache.blame(error)) }
}
