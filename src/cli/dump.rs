//! `dump`: a cache in the text format of LMDB's tools, with further fields that `load` reads.

use pagemem::for_command::{expiry_of, may_have_deadlines};
use pagemem::{KeyRange, Metric};

use super::arguments::Dump;
use super::failure::Outcome;
use super::output::{self, Output, entries};
use super::progress::Bar;
use super::text::{CacheDefinition, Format, Writer};

/// The lengths of key that LMDB takes, as it is usually built.
const LMDB_KEY_LENS: std::ops::RangeInclusive<usize> = 1..=511;

pub fn dump(Dump { target, print, database, plain }: &Dump) -> Outcome {
    let region = target.region.open_read_only()?;
    let cache = target.open(&region)?;
    let count = cache.count()?;
    let mut cursor = cache.scan(KeyRange::all())?;
    let definition = CacheDefinition::of(&cache)?;
    let has_deadlines = may_have_deadlines(&cache)?;
    let mut fields = format!("mapsize={}\n", map_size(count, cache.metric(Metric::StoredBytes)?));
    if !plain {
        fields += &definition.to_fields();
    }
    let output = Output::open();
    let bar = if output.is_terminal { Bar::hidden() } else { Bar::new("dumping") };
    bar.set(0, count);
    let format = if *print { Format::Print } else { Format::Hex };
    let mut writer =
        Writer::new(output, format, database.as_deref(), fields, has_deadlines && !plain)?;

    let (mut with_deadline, mut refused_by_lmdb) = (0, 0);
    while let Some((key, value)) = cursor.next_entry()? {
        let expiry = if has_deadlines { expiry_of(&cache, key)? } else { None };
        writer.write_entry(key, value, expiry)?;
        with_deadline += u64::from(expiry.is_some());
        refused_by_lmdb += u64::from(!LMDB_KEY_LENS.contains(&key.len()));
        bar.count_one();
    }
    drop(bar);
    writer.finish()?;

    if *plain && with_deadline > 0 {
        let count = entries(with_deadline);
        output::message(format_args!("--plain has left out the deadlines of {count}"));
    }
    if *plain && definition.has_schema() {
        output::message("--plain has left out the cache's schema and indexes");
    }
    if refused_by_lmdb > 0 {
        output::message(format_args!(
            "mdb_load will stop at a key that is empty or longer than 511 bytes; the dump has {} like that",
            entries(refused_by_lmdb)
        ));
    }
    Ok(())
}

/// LMDB only reserves addresses for its map, so this errs far on the large side. Its pages may be
/// a quarter full, and it stores each key whole, where ours may share their beginnings.
fn map_size(entries: u64, stored_bytes: u64) -> u64 {
    const STEP: u64 = 8 << 20;
    let bytes = stored_bytes.saturating_add(entries.saturating_mul(*LMDB_KEY_LENS.end() as u64));
    (bytes.min(1 << 44) * 4 + STEP).next_multiple_of(STEP)
}
