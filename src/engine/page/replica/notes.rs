//! What the engine keeps in the manifest, so that it commits with a checkpoint and needs no page.
//!
//! ```text
//! notes  | group count 4 | groups |
//! group  | number 8 | applied index 8 |
//! ```

use crate::checkpoint::Shut;
use crate::disk::codec::{Reader, Writer};
use crate::engine::page::region::Region;
use crate::error::{Error, Result};
use crate::storage::Applied;

impl Region {
    pub fn encode_notes(&self, shut: &Shut<'_>) -> Vec<u8> {
        let (mut notes, groups) = (Vec::new(), self.groups.cut(shut));
        let mut writer = Writer::new(&mut notes);
        writer.u32(groups.len() as u32);
        for Applied { group, index } in groups {
            writer.u64(group).u64(index);
        }
        notes
    }

    /// A region that has taken no checkpoint has no notes.
    pub fn load_notes(&self, notes: &[u8]) -> Result<()> {
        if notes.is_empty() {
            return Ok(());
        }
        self.read_notes(Reader::new(notes))
            .map_err(|cause| Error::corrupted(cause.context("the manifest's notes are malformed")))
    }

    fn read_notes(&self, mut reader: Reader<'_>) -> Result<()> {
        for _ in 0..reader.u32()? {
            self.groups.restore(Applied { group: reader.u64()?, index: reader.u64()? })?;
        }
        reader.finish()
    }
}
