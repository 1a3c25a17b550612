//! Options, metric names, schemas and indexes as text, and the regions and caches that they open.

#![no_main]

use std::fmt::Display;
use std::str::FromStr;
use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem::{Error, ErrorKind, IndexDefinition, Metric, Options, Region, Result, Schema};
use pagemem_fuzz::{Few, pick};

/// A larger region is not opened, since it may commit all that memory.
const MAX_OPENED_SIZE: u128 = 64 << 20;

/// Every word that the reference page sets as code, so that new options join by themselves.
static WORDS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    let mut words: Vec<_> =
        include_str!("../../docs/options.md").split('`').skip(1).step_by(2).collect();
    words.sort_unstable();
    words.dedup();
    assert!(words.contains(&"max_size") && words.contains(&"fsync"));
    words
});

const COLUMN_WORDS: [&str; 14] = [
    "a", "b", "bool", "int32", "int64", "double", "string", "bytes", "null", ",", "desc", "unique",
    "(", ")",
];

const SIZES: [(&str, u128); 6] =
    [("", 1), ("b", 1), ("KiB", 1 << 10), ("m", 1 << 20), (" GB", 1 << 30), ("T", 1 << 40)];
const DURATIONS: [(&str, u128); 5] =
    [("ms", 1), ("S", 1000), ("m", 60_000), (" h", 3_600_000), ("d", 86_400_000)];

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    settings: Few<(Text<'a>, Text<'a>)>,
    text: Text<'a>,
    /// Its value is known, so the parser's answer can be checked.
    number: Number,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Text<'a> {
    Any(&'a str),
    Word(u8),
    Joined(u8, &'a str),
    /// Of a schema or an index.
    Columns([u8; 8], u8),
    Size(Number),
    Duration(Number),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Number {
    digits: u64,
    shift: u8,
    billionths: Option<u32>,
    unit: u8,
}

impl Number {
    /// Its text, and its value if it has one.
    fn in_units(self, units: &[(&str, u128)]) -> (String, Option<u128>) {
        let (suffix, scale) = *pick(units, self.unit);
        let whole = u128::from(self.digits) << 8 >> (self.shift % 72);
        let Some(part) = self.billionths.map(|it| u128::from(it % 1_000_000_000)) else {
            return (format!("{whole}{suffix}"), Some(whole * scale));
        };
        let value = whole * scale + part * scale / 1_000_000_000;
        (format!("{whole}.{part:09}{suffix}"), (scale > 1).then_some(value))
    }
}

impl Text<'_> {
    fn spell(self) -> String {
        match self {
            Self::Any(text) => text.to_owned(),
            Self::Word(number) => pick(&WORDS, number).to_string(),
            Self::Joined(number, text) => format!("{}{text}", pick(&WORDS, number)),
            Self::Columns(words, len) => {
                let words = words.map(|number| *pick(&COLUMN_WORDS, number));
                words[..=usize::from(len % 8)].join(" ")
            }
            Self::Size(number) => number.in_units(&SIZES).0,
            Self::Duration(number) => number.in_units(&DURATIONS).0,
        }
    }
}

/// A refusal is one short line, whatever the text was.
#[track_caller]
fn judge<T>(result: Result<T>) -> Option<T> {
    if let Err(error) = &result {
        let message = error.to_string();
        assert_eq!(error.kind(), ErrorKind::InvalidArgument, "{message}");
        assert!(message.len() < 2000 && !message.contains(char::is_control), "{message:?}");
    }
    result.ok()
}

/// The number that an option is set to. Only `Debug` shows it.
fn number_of(options: &Options, name: &str) -> Option<u128> {
    let shown = format!("{options:?}");
    shown.split_once(&format!("{name:?}: Number("))?.1.split_once(')')?.0.parse().ok()
}

fn check_number(name: &str, (text, value): (String, Option<u128>), min: u128, max: u128) {
    let mut options = Options::new();
    judge(options.set(name, &text));
    let expected = value.filter(|value| (min..=max).contains(value));
    assert_eq!(number_of(&options, name), expected, "{name}={text}");
}

/// The catalog stores these as they are shown.
fn check_that_it_reads_back<T: FromStr<Err = Error> + Display + PartialEq>(text: &str) {
    if let Some(parsed) = judge(text.parse::<T>()) {
        assert!(parsed.to_string().parse::<T>().unwrap() == parsed, "{text:?}");
    }
}

fn open_and_use(mut options: Options, for_cache: &Options) {
    // The input never chooses the directory.
    let is_persistent = format!("{options:?}").contains("Path(");
    let directory = is_persistent.then(|| tempfile::tempdir().unwrap());
    if let Some(directory) = &directory {
        options = options.path(directory.path());
    }
    let Some(region) = judge(Region::open(&options)) else { return };
    if let Some(cache) = judge(region.cache("cache", for_cache))
        && cache.schema().unwrap().is_none()
    {
        cache.put("key", "value").unwrap();
        let may_expire = number_of(for_cache, "ttl").is_some();
        assert!(cache.get("key").unwrap().map_or(may_expire, |value| value == b"value"));
    }
    region.close().unwrap();
}

fuzz_target!(|input: Input| {
    let text = input.text.spell();
    judge(text.parse::<Metric>());
    check_that_it_reads_back::<Schema>(&text);
    check_that_it_reads_back::<IndexDefinition>(&text);
    check_number("max_size", input.number.in_units(&SIZES), 4 << 20, 64 << 40);
    let century = 36_500 * 86_400_000;
    check_number("checkpoint_interval", input.number.in_units(&DURATIONS), 1, century);

    // The settings go to the region and to its cache in turn.
    let mut options = [Options::new().max_size(4 << 20), Options::new()];
    let mut is_any_set = false;
    for (number, (name, value)) in input.settings.0.iter().enumerate() {
        let (options, name) = (&mut options[number % 2], name.spell());
        let before = format!("{options:?}");
        if judge(options.set(&name, &value.spell())).is_some() {
            is_any_set = true;
        } else {
            assert_eq!(format!("{options:?}"), before, "a refusal changed the options");
        }
    }
    let [for_region, for_cache] = options;
    if is_any_set && number_of(&for_region, "max_size") <= Some(MAX_OPENED_SIZE) {
        open_and_use(for_region, &for_cache);
    }
});
