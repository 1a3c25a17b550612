//! The manifest's *notes*: the applied indexes, and the partitions' states and positions. They are kept
//! in the manifest so that they commit with a checkpoint and need no page.
//!
//! ```text
//! notes      | group count 4 | groups | caches |
//! group      | number 8 | applied index 8 |
//! cache      | id 4 | partition count 2 | partitions |
//! partition  | number 2 | is being filled 1 | counter 8 | history 8 |
//! ```

use super::cache::Cache;
use super::region::Region;
use super::settings::Settings;
use crate::checkpoint::Exclusive;
use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result};
use crate::storage::PartitionState::{self, Filling, Owning};
use crate::storage::{Applied, CacheId, PartitionStatus, Position};

/// The notes for a checkpoint that begins now.
pub fn encode_notes(region: &Region, exclusive: &Exclusive<'_>) -> Vec<u8> {
    let groups = region.groups.begin_checkpoint(exclusive);
    let mut notes = Vec::new();
    let mut writer = Writer::new(&mut notes);
    writer.u32(groups.len() as u32);
    for Applied { group, index } in groups {
        writer.u64(group).u64(index);
    }
    for cache in region.catalog.all() {
        write_cache(&mut writer, &cache);
    }
    notes
}

/// Writes the notes of a cache's partitions, except those that are still as new.
fn write_cache(writer: &mut Writer<'_>, cache: &Cache) {
    let all = (0..cache.partition_count())
        .map(|partition_index| (partition_index, cache.status(partition_index)));
    let used =
        Vec::from_iter(all.filter(|(_, it)| (it.state, it.position) != (Owning, Position::START)));
    if !used.is_empty() {
        writer.u32(cache.id().0).u16(used.len() as u16);
    }
    for (partition_index, PartitionStatus { state, position, .. }) in used {
        writer.u16(partition_index as u16).u8((state == Filling).into());
        writer.u64(position.counter).u64(position.history);
    }
}

/// Restores the groups and the partitions of a region that is being opened.
pub fn load_notes(region: &Region, notes: &[u8]) -> Result<()> {
    let exclusive = region.lock_exclusive();
    decode_notes(notes, |note| match note {
        Note::Group(applied) => region.groups.restore(applied),
        Note::Partition { cache, partition_index, state, position } => {
            let cache = match cache == Settings::CATALOG.id {
                true => region.catalog.stored.clone(),
                false => region.known_cache(cache)?,
            };
            if partition_index >= cache.partition_count() {
                return Err(Error::corrupted("a partition's number is out of range"));
            }
            cache.partition(partition_index).transition(&exclusive, state, Some(position));
            cache.publish_state(&exclusive, partition_index);
            Ok(())
        }
    })
}

pub enum Note {
    Group(Applied),
    Partition { cache: CacheId, partition_index: usize, state: PartitionState, position: Position },
}

/// Hands `take` each note. A region that has taken no checkpoint has no notes.
pub fn decode_notes(notes: &[u8], take: impl FnMut(Note) -> Result<()>) -> Result<()> {
    if notes.is_empty() {
        return Ok(());
    }
    read_notes(Reader::new(notes), take)
        .map_err(|cause| Error::corrupted(cause.context("the manifest's notes are malformed")))
}

fn read_notes(mut reader: Reader<'_>, mut take: impl FnMut(Note) -> Result<()>) -> Result<()> {
    for _ in 0..reader.u32()? {
        take(Note::Group(Applied { group: reader.u64()?, index: reader.u64()? }))?;
    }
    while !reader.rest().is_empty() {
        let cache = CacheId(reader.u32()?);
        for _ in 0..reader.u16()? {
            let partition_index = usize::from(reader.u16()?);
            let state = [Owning, Filling].get(usize::from(reader.u8()?));
            let position = Position { counter: reader.u64()?, history: reader.u64()? };
            let &state = state.ok_or_else(|| Error::corrupted("a partition's state is unknown"))?;
            take(Note::Partition { cache, partition_index, state, position })?;
        }
    }
    Ok(())
}
