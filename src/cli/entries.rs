//! `get`, `put`, `remove` and `scan`.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::os::unix::ffi::OsStrExt;

use pagemem::for_command::{check_key, quoted};
use pagemem::{KeyRange, Options};

use super::arguments::{Entry, Put, Scan};
use super::failure::{Failure, Outcome};
use super::output::{Output, escaped};
use super::text::{MAX_VALUE_LEN, from_hex};

fn decode(what: &str, text: &[u8], is_hex: bool) -> Outcome<Vec<u8>> {
    if !is_hex {
        return Ok(text.to_vec());
    }
    let text = text.trim_ascii();
    let mut bytes = Vec::new();
    let digits = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X")).unwrap_or(text);
    from_hex(digits, &mut bytes)
        .map_err(|cause| Failure::misuse(format_args!("the {what} is not hex: {cause}")))?;
    Ok(bytes)
}

impl Entry {
    fn key(&self) -> Outcome<Vec<u8>> {
        let key = decode("key", self.key.as_bytes(), self.hex)?;
        check_key(key.len())?;
        Ok(key)
    }

    fn absent(&self) -> Failure {
        let key = quoted(&self.key.to_string_lossy());
        let cache = &self.target.cache;
        Failure::not_found(format_args!("there is no key {key} in cache {cache:?}"))
    }
}

pub fn get(entry: &Entry) -> Outcome {
    let key = entry.key()?;
    let region = entry.target.region.open_read_only()?;
    let value = entry.target.open(&region)?.get(key)?.ok_or_else(|| entry.absent())?;
    // A slow reader of the output need not keep writers out.
    region.close()?;
    let mut output = Output::open();
    match (entry.hex, output.is_terminal) {
        (true, _) => output.write(hex::encode(value) + "\n"),
        (false, true) => output.write(escaped(&value) + "\n"),
        (false, false) => output.write(value),
    }?;
    output.finish()
}

pub fn put(Put { entry, value, settings }: &Put) -> Outcome {
    let key = entry.key()?;
    settings.check()?;
    let value = match value {
        Some(value) => decode("value", value.as_bytes(), entry.hex)?,
        None if entry.hex => decode("value", &read_input(2 * MAX_VALUE_LEN + 4)?, true)?,
        None => read_input(MAX_VALUE_LEN)?,
    };
    let region = entry.target.region.open_or_create()?;
    region.cache(&entry.target.cache, &settings.apply(Options::new())?)?.put(key, value)?;
    Ok(region.close()?)
}

fn read_input(limit: u64) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    match io::stdin().take(limit + 1).read_to_end(&mut bytes).map_err(Failure::of_input)? {
        len if len as u64 > limit => Err(Failure::misuse("the value is past the limit of 1GiB")),
        _ => Ok(bytes),
    }
}

pub fn remove(entry: &Entry) -> Outcome {
    let key = entry.key()?;
    let region = entry.target.region.open_existing()?;
    let was_there = entry.target.open(&region)?.remove(key)?;
    region.close()?;
    if was_there { Ok(()) } else { Err(entry.absent()) }
}

pub fn scan(scan: &Scan) -> Outcome {
    let bound = |what, text: Option<&OsStr>| {
        text.map(|it| decode(what, it.as_bytes(), scan.hex)).transpose()
    };
    let from = bound("key", scan.from.as_deref())?;
    let before = bound("key", scan.before.as_deref())?;
    let prefix = bound("prefix", scan.prefix.as_deref())?;
    let range = match &prefix {
        Some(prefix) => KeyRange::prefix(prefix),
        None => KeyRange::between(
            from.as_deref().map_or(Unbounded, Included),
            before.as_deref().map_or(Unbounded, Excluded),
        ),
    };
    let region = scan.target.region.open_read_only()?;
    let range = if scan.reverse { range.reverse() } else { range };
    let mut cursor = scan.target.open(&region)?.scan(range)?;
    let mut output = Output::open();
    for _ in 0..scan.limit.unwrap_or(u64::MAX) {
        let Some((key, value)) = cursor.next_entry()? else { break };
        write_field(&mut output, key, scan.hex)?;
        if !scan.keys {
            output.write("\t")?;
            write_field(&mut output, value, scan.hex)?;
        }
        output.write("\n")?;
    }
    output.finish()
}

/// In a pipe only backslashes and the separators of fields and lines are escaped.
fn write_field(output: &mut Output, bytes: &[u8], is_hex: bool) -> Outcome {
    if is_hex || output.is_terminal {
        return output.write(if is_hex { hex::encode(bytes) } else { escaped(bytes) });
    }
    let needs_escape = |byte: &u8| matches!(byte, b'\\' | b'\t' | b'\n' | b'\r');
    bytes.chunk_by(|a, b| needs_escape(a) == needs_escape(b)).try_for_each(
        |run| match needs_escape(&run[0]) {
            true => output.write(escaped(run)),
            false => output.write(run),
        },
    )
}
