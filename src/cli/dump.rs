//! `dump`: a cache in the text format of LMDB's tools.

use pagemem::{KeyRange, Metric};

use super::arguments::Dump;
use super::failure::Outcome;
use super::output::{self, Output};
use super::progress::Bar;
use super::text::Format;

/// The lengths of key that LMDB takes, as it is usually built.
const LMDB_KEY_LENS: std::ops::RangeInclusive<usize> = 1..=511;

pub fn dump(Dump { target, print, database }: &Dump) -> Outcome {
    let region = target.region.open_read_only()?;
    let cache = target.open(&region)?;
    let (count, mut cursor) = (cache.count()?, cache.scan(KeyRange::all())?);
    let format = if *print { Format::Print } else { Format::Hex };
    let database = database.as_ref().map_or(String::new(), |name| format!("database={name}\n"));
    let (name, map_size) = (format.name(), map_size(count, cache.metric(Metric::StoredBytes)?));
    let mut output = Output::open();
    output.write(format!(
        "VERSION=3\nformat={name}\n{database}type=btree\nmapsize={map_size}\nHEADER=END\n"
    ))?;

    let bar = if output.is_terminal { Bar::hidden() } else { Bar::new("dumping") };
    bar.set(0, count);
    let (mut lines, mut unfit) = (Vec::new(), 0);
    while let Some((key, value)) = cursor.next_entry()? {
        lines.clear();
        format.write_line(key, &mut lines);
        format.write_line(value, &mut lines);
        output.write(&lines)?;
        unfit += u64::from(!LMDB_KEY_LENS.contains(&key.len()));
        bar.count_one();
    }
    drop(bar);
    output.write("DATA=END\n")?;
    output.finish()?;
    if unfit > 0 {
        output::message(format_args!(
            "mdb_load will stop at a key that is empty or longer than 511 bytes; the dump has {} like that",
            output::entries(unfit)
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
