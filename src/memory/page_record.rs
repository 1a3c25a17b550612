//! The WAL's physical records. The tags below 16 are the engine's.
//!
//! ```text
//! image       | 16 | page key 8 | runs |      over a page of zeros
//! diff        | 17 | page key 8 | runs |      over the page as the record before left it
//! checkpoint  | 18 | number 8 |
//! run         | offset 2 | length 2 | bytes |
//! ```

use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result, reserve, with_capacity};
use crate::page_store::PageKey;

const IMAGE: u8 = 16;
const DIFF: u8 = 17;
const CHECKPOINT: u8 = 18;

/// Pages are compared in words, and long equal stretches are passed over in blocks.
const WORD: usize = 8;
const BLOCK: usize = 64;

#[derive(Clone, Copy, Debug)]
pub enum PageRecord<'a> {
    /// The first record of a page since a checkpoint.
    Image(PageKey, Runs<'a>),
    Diff(PageKey, Runs<'a>),
    /// The records since the previous checkpoint make up the checkpoint with this number.
    Checkpoint(u64),
}

/// The stretches of a page that a record sets.
#[derive(Clone, Copy, Debug)]
pub struct Runs<'a>(&'a [u8]);

impl<'a> PageRecord<'a> {
    /// Gives `None` for a record that is not physical.
    #[inline]
    pub fn decode(record: &'a [u8]) -> Result<Option<Self>> {
        let Some((&tag @ IMAGE..=CHECKPOINT, body)) = record.split_first() else { return Ok(None) };
        let mut body = Reader::new(body);
        let word = body.u64().map_err(malformed)?;
        Ok(Some(match tag {
            IMAGE => Self::Image(PageKey(word), Runs(body.rest())),
            DIFF => Self::Diff(PageKey(word), Runs(body.rest())),
            _ => body.finish().map(|()| Self::Checkpoint(word)).map_err(malformed)?,
        }))
    }
}

impl<'a> Runs<'a> {
    /// The offset and the bytes of each run.
    #[cfg(feature = "cli")]
    pub fn list(self) -> Result<Vec<(usize, &'a [u8])>> {
        let mut runs = Reader::new(self.0);
        let mut list = Vec::new();
        while !runs.rest().is_empty() {
            list.push(next_run(&mut runs).map_err(malformed)?);
        }
        Ok(list)
    }

    pub fn apply(self, page: &mut [u8]) -> Result<()> {
        let mut runs = Reader::new(self.0);
        while !runs.rest().is_empty() {
            apply_run(&mut runs, page).map_err(malformed)?;
        }
        Ok(())
    }
}

fn next_run<'a>(runs: &mut Reader<'a>) -> Result<(usize, &'a [u8])> {
    let (offset, len) = (usize::from(runs.u16()?), usize::from(runs.u16()?));
    Ok((offset, runs.bytes(len)?))
}

fn apply_run(runs: &mut Reader<'_>, page: &mut [u8]) -> Result<()> {
    let (offset, bytes) = next_run(runs)?;
    let target = page.get_mut(offset..offset + bytes.len());
    target.ok_or_else(|| Error::corrupted("it reaches past its page"))?.copy_from_slice(bytes);
    Ok(())
}

fn malformed(cause: Error) -> Error {
    cause.context("a page record of the WAL is malformed")
}

pub fn checkpoint(number: u64) -> Vec<u8> {
    [&[CHECKPOINT], &number.to_le_bytes()[..]].concat()
}

pub fn image(key: PageKey, page: &[u8]) -> Result<Vec<u8>> {
    encode(IMAGE, key, std::iter::repeat(&[0; BLOCK]), page)
}

/// Gives `None` if nothing has changed.
pub fn diff(key: PageKey, before: &[u8], after: &[u8]) -> Result<Option<Vec<u8>>> {
    (before != after).then(|| encode(DIFF, key, before.as_chunks().0.iter(), after)).transpose()
}

fn encode<'a>(
    tag: u8,
    key: PageKey,
    before: impl Iterator<Item = &'a [u8; BLOCK]>,
    after: &[u8],
) -> Result<Vec<u8>> {
    let mut record = with_capacity(4 * BLOCK)?;
    Writer::new(&mut record).u8(tag).u64(key.0);
    let blocks = (0..).step_by(BLOCK).zip(before.zip(after.as_chunks::<BLOCK>().0));
    let mut changed_words = blocks
        .filter(|(_, (old, new))| old != new)
        .flat_map(|(start, (old, new))| {
            let words = old.as_chunks::<WORD>().0.iter().zip(new.as_chunks::<WORD>().0);
            (start..).step_by(WORD).zip(words).filter(|(_, (old, new))| old != new)
        })
        .map(|(offset, _)| offset)
        .peekable();
    while let Some(start) = changed_words.next() {
        let mut end = start + WORD;
        while changed_words.next_if_eq(&end).is_some() {
            end += WORD;
        }
        reserve(&mut record, 2 * size_of::<u16>() + end - start)?;
        Writer::new(&mut record)
            .u16(start as u16)
            .u16((end - start) as u16)
            .bytes(&after[start..end]);
    }
    Ok(record)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const KEY: PageKey = PageKey(7 << 32 | 9);

    fn apply(record: &[u8], page: &mut [u8]) -> Result<()> {
        match PageRecord::decode(record)? {
            Some(PageRecord::Image(_, runs) | PageRecord::Diff(_, runs)) => runs.apply(page),
            _ => Ok(()),
        }
    }

    #[test]
    fn an_image_and_its_diffs_give_the_page_and_a_small_change_takes_few_bytes() {
        let mut rng = Rng::with_seed(0);
        for size in [1024, 16384] {
            let (mut page, mut copy) = (vec![0; size], vec![0; size]);
            rng.fill(&mut page);
            apply(&image(KEY, &page).unwrap(), &mut copy).unwrap();
            assert!(copy == page && diff(KEY, &page, &copy).unwrap().is_none());
            for _ in 0..500 {
                let start = rng.usize(..size);
                let changed = start..size.min(start + rng.usize(1..200));
                page[changed.clone()].iter_mut().for_each(|byte| *byte ^= rng.u8(1..));
                let record = diff(KEY, &copy, &page).unwrap().unwrap();
                assert!(record.len() < changed.len() + 32);
                apply(&record, &mut copy).unwrap();
                assert!(copy == page);
            }
        }
    }

    #[test]
    fn a_record_that_is_cut_off_or_reaches_past_its_page_is_refused() {
        let record = image(KEY, &[1; 1024]).unwrap();
        for len in (1..9).chain(10..record.len()) {
            assert!(apply(&record[..len], &mut [0; 1024]).is_err(), "{len} bytes");
        }
        assert!(apply(&record, &mut [0; 1016]).is_err());
        assert!(apply(&[&checkpoint(1)[..], &[0]].concat(), &mut []).is_err());
    }
}
