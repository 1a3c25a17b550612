//! The records that LMDB keeps in its unnamed database, one for each named database.
//!
//! `mdb_dump` writes them as entries, with the database's name as the key. The value is an `MDB_db`
//! of LMDB's `mdb.c`, in which a word has 8 bytes, or 4 on a 32-bit machine:
//!
//! ```text
//! | pad 4 | flags 2 | depth 2 | branch pages | leaf pages | overflow pages | entries | root |
//! ```

/// `MDB_REVERSEKEY` to `MDB_REVERSEDUP`.
const DATABASE_FLAGS: u64 = 0x7e;
const MAX_DEPTH: u64 = 32;
/// Pages 0 and 1 are meta pages, and no map has more pages than the addresses allow.
const PAGES: std::ops::Range<u64> = 2..1 << 40;

/// Whether an entry is the record of a named database. Its value must describe a tree that can exist.
pub fn is_database_record(key: &[u8], value: &[u8]) -> bool {
    if !matches!(value.len(), 28 | 48) || key.contains(&0) {
        return false;
    }
    let number = |bytes: &[u8]| bytes.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let [pad, flags, depth] = [0..4, 4..6, 6..8].map(|range| number(&value[range]));
    let word_len = (value.len() - 8) / 5;
    let [branches, leaves, overflows, entries, root] =
        [0, 1, 2, 3, 4].map(|at| number(&value[8 + at * word_len..][..word_len]));
    let is_tree = match depth {
        0 => [branches, leaves, entries] == [0; 3] && root == u64::MAX >> (64 - 8 * word_len),
        1..=MAX_DEPTH => {
            PAGES.contains(&root) && branches >= depth - 1 && (1..=entries).contains(&leaves)
        }
        _ => false,
    };
    is_tree && pad == 0 && flags & !DATABASE_FLAGS == 0 && branches.max(overflows) < PAGES.end
}
