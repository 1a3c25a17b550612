//! Turning index entries into keys and projected rows.
//!
//! An entry may change after its index entry was copied. So a row that is read counts only if it
//! still has the indexed fields that it was found by.

use std::ops::Range;
use std::sync::Arc;

use super::Index;
use crate::error::{self, Result};
use crate::schema::{IndexDefinition, RawFields};
use crate::storage::{IndexScan, Lookup, Scan, Storage};

/// This many rows are read at once, which overlaps their cache misses.
const GROUP: usize = 16;
const GROUP_BYTES: usize = GROUP * 512;

/// An index entry that has been copied.
struct Hit {
    /// Where `bytes` has the indexed fields, and then the entry's key.
    fields: Range<usize>,
    key: Range<usize>,
    /// The row is read only when the cursor reaches this hit, since the entry may expire before then.
    must_ask_the_row: bool,
    /// Where `rows` has its row, if that was read with the group.
    row: Option<Lookup>,
}

pub struct IndexCursor {
    index: Arc<Index>,
    entries: Box<dyn IndexScan>,
    storage: Arc<dyn Storage>,
    /// Positions in a row. Without a projection, a row is given whole.
    projection: Option<Vec<usize>>,
    /// The part of the index that has each projected column, if it has them all.
    covering: Option<Vec<usize>>,
    hits: Vec<Hit>,
    /// The hit that is next.
    at: usize,
    bytes: Vec<u8>,
    rows: Vec<u8>,
    answer: Vec<u8>,
}

/// Takes the indexed fields from the front of an index entry's key, and leaves the entry's key.
#[inline(always)]
fn take_fields<'k>(
    index: &Index,
    key: &mut &'k [u8],
    mut found: impl FnMut(usize, Option<&'k [u8]>),
) -> Result<()> {
    for (number, part) in index.parts.iter().enumerate() {
        found(number, part.take(key)?);
    }
    Ok(())
}

impl Hit {
    /// Appends an index entry's key to `bytes`.
    #[inline]
    fn copy(index: &Index, (whole, value): (&[u8], &[u8]), bytes: &mut Vec<u8>) -> Result<Self> {
        let (mut key, start) = (whole, bytes.len());
        take_fields(index, &mut key, |_, _| {})?;
        error::append(bytes, whole)?;
        let (middle, end) = (bytes.len() - key.len(), bytes.len());
        let must_ask_the_row = !value.is_empty();
        Ok(Self { fields: start..middle, key: middle..end, must_ask_the_row, row: None })
    }
}

impl IndexCursor {
    pub fn new(
        index: Arc<Index>,
        entries: Box<dyn IndexScan>,
        storage: Arc<dyn Storage>,
        projection: Option<Vec<usize>>,
    ) -> Result<Self> {
        let part_of = |&position: &usize| index.parts.iter().position(|it| it.position == position);
        let covered = projection.as_ref().filter(|it| it.iter().all(|it| part_of(it).is_some()));
        let covering = covered.map(|it| error::collect(it.iter().filter_map(part_of).map(Ok)));
        Ok(Self {
            covering: covering.transpose()?,
            index,
            entries,
            storage,
            projection,
            hits: error::with_capacity(GROUP)?,
            at: 0,
            bytes: error::with_capacity(GROUP * 64)?,
            rows: Vec::new(),
            answer: error::with_capacity(128)?,
        })
    }

    fn forget_hits(&mut self) {
        self.hits.clear();
        self.bytes.clear();
        self.at = 0;
    }

    /// Copies the next index entries, and reads their rows. `hits` stays empty only at the end of the
    /// scan.
    #[inline(never)]
    fn refill(&mut self) -> Result<()> {
        let mut outcome = Ok(true);
        while self.hits.len() < GROUP && matches!(outcome, Ok(true)) {
            outcome = self.copy_entry();
        }
        // The pages of a dropped index may belong to another tree by now.
        self.index.check_not_dropped()?;
        if self.hits.is_empty() {
            return outcome.map(drop);
        }
        self.read_rows();
        Ok(())
    }

    #[inline]
    fn copy_entry(&mut self) -> Result<bool> {
        let Some(entry) = self.entries.next()? else { return Ok(false) };
        let hit = Hit::copy(&self.index, entry, &mut self.bytes);
        self.hits.push(hit.inspect_err(|_| self.entries.step_back())?);
        Ok(true)
    }

    /// Takes the next entry of a covering index, puts its projection and then its key in `answer`, and
    /// tells where they meet. An entry that must ask its row becomes a hit instead.
    #[inline(always)]
    fn answer_from_index(&mut self) -> Result<Option<usize>> {
        let Self { index, entries, covering, hits, bytes, answer, .. } = self;
        let entry = entries.next();
        index.check_not_dropped()?;
        let Some((mut key, value)) = entry? else { return Ok(None) };
        let mut take = || {
            if !value.is_empty() {
                hits.push(Hit::copy(index, (key, value), bytes)?);
                return Ok(None);
            }
            let mut values = [None; IndexDefinition::MAX_COLUMNS];
            take_fields(index, &mut key, |number, value| values[number] = value)?;
            answer.clear();
            for &number in covering.iter().flatten() {
                index.parts[number].decode(values[number], answer)?;
            }
            let row_len = answer.len();
            error::append(answer, key).map(|()| Some(row_len))
        };
        take().inspect_err(|_| entries.step_back())
    }

    /// Reads the hits' rows as a group. If that fails, each row is later read by itself, and the read
    /// of the faulty row reports the error.
    fn read_rows(&mut self) {
        let mut keys = [&[][..]; GROUP];
        let mut answers = [Lookup::Absent; GROUP];
        let mut count = 0;
        for hit in self.hits.iter().filter(|hit| !hit.must_ask_the_row) {
            keys[count] = &self.bytes[hit.key.clone()];
            count += 1;
        }
        if self.rows.is_empty() {
            self.rows = error::zeroed(GROUP_BYTES).unwrap_or_default();
        }
        if self.storage.read_many(&keys[..count], &mut self.rows, &mut answers[..count]).is_ok() {
            let hits = self.hits.iter_mut().filter(|hit| !hit.must_ask_the_row);
            hits.zip(answers).for_each(|(hit, answer)| hit.row = Some(answer));
        }
    }

    /// Sets `answer` for the next hit, and tells whether it counts.
    #[inline(never)]
    fn project(&mut self) -> Result<bool> {
        let Self { index, answer, .. } = self;
        let hit = &self.hits[self.at];
        let fields = &self.bytes[hit.fields.clone()];
        answer.clear();
        let copy;
        let row = match hit.row {
            Some(Lookup::Found { offset, len }) => Some(&self.rows[offset..][..len]),
            Some(Lookup::Absent) => None,
            _ => {
                copy = self.storage.read_to_vec(&self.bytes[hit.key.clone()])?;
                copy.as_deref()
            }
        };
        let Some(row) = row else { return Ok(false) };
        if index.encode(row, answer).map(|_| answer != fields)? {
            return Ok(false);
        }
        answer.clear();
        match &self.projection {
            None => error::append(answer, row)?,
            Some(positions) => {
                for &position in positions {
                    RawFields::new(row).at(position)?.try_append_to(answer)?;
                }
            }
        }
        Ok(true)
    }
}

impl Scan for IndexCursor {
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.storage.check_open()?;
        self.index.check_not_dropped()?;
        loop {
            if self.at == self.hits.len() {
                self.forget_hits();
                if self.covering.is_none() {
                    self.refill()?;
                } else if let Some(row_len) = self.answer_from_index()? {
                    let (row, key) = self.answer.split_at(row_len);
                    return Ok(Some((key, row)));
                }
                if self.hits.is_empty() {
                    return Ok(None);
                }
            }
            let counts = self.project()?;
            self.at += 1;
            if counts {
                return Ok(Some((&self.bytes[self.hits[self.at - 1].key.clone()], &self.answer)));
            }
        }
    }
}
