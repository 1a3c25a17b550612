//! Looking up many keys at once, with their cache misses overlapped.

use super::get::{Renew, finish_read, get_in};
use crate::engine::page::state::{Cache, Region};
use crate::error::Result;
use crate::storage::Lookup;
use crate::tree::{Descent, Layout, Origin};

/// How many look-ups overlap their cache misses.
pub const GROUP: usize = 16;

/// A user's get of many keys. The values go to `buffer`, one after the other.
pub fn get_many<L: Layout>(
    region: &Region,
    cache: &Cache,
    keys: &[&[u8]],
    buffer: &mut [u8],
    answers: &mut [Lookup],
    renew: impl Renew,
) -> Result<()> {
    cache.check_usable()?;
    let (mut offset, mut descents) = (0, [None; GROUP]);
    for (keys, answers) in keys.chunks(GROUP).zip(answers.chunks_mut(GROUP)) {
        let fills = cache.fills.watch();
        descend::<L>(region, cache, keys, &mut descents);
        for ((key, answer), descent) in keys.iter().zip(answers).zip(&descents) {
            let (rest, mut origin) = (&mut buffer[offset..], Origin::default());
            let quick = descent.as_ref().and_then(
                #[inline(always)]
                |descent| descent.finish(rest, &mut origin),
            );
            let quick = quick.map(
                #[inline(always)]
                |len| finish_read(region, cache, key, rest, len, &origin, renew),
            );
            let len = match quick.filter(|_| fills.saw_none()) {
                Some(len) => len?,
                None => get_in::<L>(region, cache, key, rest, renew)?,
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

/// Goes down to the entries of up to a group of keys, with their cache misses overlapped.
#[inline(always)]
pub fn descend<'a, 'k, L: Layout>(
    region: &'a Region,
    cache: &Cache,
    keys: &[&'k [u8]],
    descents: &mut [Option<Descent<'a, 'k, L>>; GROUP],
) {
    for (descent, key) in descents.iter_mut().zip(keys) {
        *descent = match cache.slots()[cache.partition_of(key)].root() {
            Some(root) => Descent::begin(region.tree::<L>(root), cache.probe(key)),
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
