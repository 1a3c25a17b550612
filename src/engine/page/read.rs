//! Reading entries. It takes no lock, and writes to no shared memory.

use super::cache::{Cache, Slot, with_layout};
use super::region::Region;
use crate::error::{Error, Result, reserve};
use crate::rows::Reader;
use crate::storage::Lookup;
use crate::store::PageKey;
use crate::tree::{Descent, Layout, Tree};

/// How many look-ups overlap their cache misses.
const GROUP: usize = 16;
/// A copy of a value up to this long takes one look-up.
const FIRST_GUESS_LEN: usize = 1024;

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
        let (slot, probe) = (&cache.slots()[cache.place_of(key)], cache.probe(key));
        self.with_root(
            cache,
            slot,
            #[inline(always)]
            |root| self.tree::<L>(root).get(probe, buffer),
        )
    }

    /// A copy of the key's value.
    pub fn read_to_vec(&self, cache: &Cache, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut guess = [0; FIRST_GUESS_LEN];
        let mut answer = self.read(cache, key, &mut guess)?;
        if let Some(value) = answer.and_then(|len| guess.get(..len)) {
            return Ok(Some(value.to_vec()));
        }
        // A writer may lengthen the value between two look-ups, but only up to the limit.
        let mut value = Vec::new();
        while let Some(len) = answer {
            if len <= value.len() {
                value.truncate(len);
                return Ok(Some(value));
            }
            let room = len.max(value.len() * 2);
            value.clear();
            reserve(&mut value, room)?;
            value.resize(room, 0);
            answer = self.read(cache, key, &mut value)?;
        }
        Ok(None)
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
            for ((key, answer), descent) in keys.iter().zip(answers).zip(descents) {
                let rest = &mut buffer[offset..];
                let quick = descent.as_ref().and_then(
                    #[inline(always)]
                    |descent| descent.finish(rest),
                );
                *answer = match quick.map_or_else(|| self.read_in::<L>(cache, key, rest), Ok)? {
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

/// Succeeds if a read failed only because its partition was cleared.
#[cold]
fn explain(cache: &Cache, slot: &Slot, root: PageKey, error: &Error) -> Result<()> {
    let is_cleared = slot.root() != Some(root);
    cache.check_usable()?;
    if is_cleared { Ok(()) } else { Err(cache.blame(error)) }
}
