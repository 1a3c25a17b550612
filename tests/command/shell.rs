//! A scratch folder to run commands in.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::thread;

use pagemem::{KeyRange, Options, Region};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{KIB, MIB, Model, scan, sized};

pub const DONE: i32 = 0;
pub const NOT_FOUND: i32 = 1;
pub const MISUSE: i32 = 2;
pub const DAMAGE: i32 = 3;
pub const IN_USE: i32 = 4;
pub const FAILED: i32 = 5;

pub const PAGEMEM: &str = env!("CARGO_BIN_EXE_pagemem");
/// The page size of the regions that the tests make themselves.
pub const PAGE_SIZE: usize = KIB;

pub struct Shell(TempDir);

impl Shell {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `entries` in the cache `c` of the region `data`.
    pub fn with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        options: Options,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Self {
        let shell = Self::new();
        let region = shell.region("data");
        let cache = region.cache("c", &options).unwrap();
        entries.into_iter().for_each(|(key, value)| cache.put(key, value).unwrap());
        region.close().unwrap();
        shell
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn options(&self, dir: &str) -> Options {
        sized(16 * MIB, PAGE_SIZE).path(self.path(dir))
    }

    pub fn region(&self, dir: &str) -> Region {
        Region::open(&self.options(dir)).unwrap()
    }

    /// Opens a region for reading, which must pass `verify`.
    #[track_caller]
    pub fn open_verified(&self, dir: &str) -> Region {
        let options = Options::new().max_size(16 << 20).path(self.path(dir)).read_only(true);
        let region = Region::open(&options).unwrap();
        region.verify().unwrap();
        region
    }

    #[track_caller]
    pub fn entries(&self, dir: &str, cache: &str) -> Model {
        entries_of(&self.open_verified(dir), cache)
    }

    /// `words` are the arguments, separated by spaces.
    pub fn command(&self, program: &str, words: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.0).args(words.split_whitespace());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, words: &str) -> Finished {
        self.feed(words, "")
    }

    pub fn feed(&self, words: &str, input: impl AsRef<[u8]>) -> Finished {
        Finished::of(&mut self.command(PAGEMEM, words), input.as_ref())
    }
}

#[track_caller]
pub fn entries_of(region: &Region, cache: &str) -> Model {
    let cache = region.cache(cache, &Options::new()).unwrap();
    scan(&cache, KeyRange::all()).unwrap().into_iter().collect()
}

pub fn model(entries: &[(&str, &str)]) -> Model {
    entries.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

/// Entries with all that a text format can get wrong. LMDB takes them all.
pub fn awkward_entries() -> Model {
    let mut entries = model(&[
        ("empty", ""),
        (" spaces ", "  "),
        ("DATA=END", "HEADER=END"),
        ("\\", "\\\\"),
        ("C:\\41\\new\\", "\n\\\r\n"),
        ("0x61 ==> 0x62", "naïve"),
    ]);
    entries.insert((0..=255).collect(), (0..=255).rev().collect());
    entries.insert(vec![b'k'; 511], (0..20_000).map(|at| (at % 251) as u8).collect());
    entries
}

/// A command that has ended.
pub struct Finished {
    command: String,
    pub status: i32,
    pub output: Vec<u8>,
    pub errors: String,
}

impl Finished {
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command.spawn().unwrap_or_else(|cause| panic!("{command:?}: {cause}"));
        let stdin = child.stdin.take();
        let Output { status, stdout, stderr } = thread::scope(|scope| {
            // A command that refuses its input does not read the rest.
            scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input)));
            child.wait_with_output().unwrap()
        });
        let (command, errors) = (format!("{command:?}"), String::from_utf8(stderr).unwrap());
        let status = status.code().unwrap_or_else(|| panic!("{command}: {status}\n{errors}"));
        Self { command, status, output: stdout, errors }
    }

    /// Asserts the exit code, and that standard error has `words`.
    #[track_caller]
    pub fn ends(self, status: i32, words: &str) -> Self {
        assert!(self.status == status && self.errors.contains(words), "no {words:?} in {self}");
        self
    }

    /// Asserts that it has succeeded without a word on standard error.
    #[track_caller]
    pub fn done(self) -> Self {
        assert!(self.status == DONE && self.errors.is_empty(), "{self}");
        self
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.output).unwrap()
    }

    #[track_caller]
    pub fn shows(self, words: &str) -> Self {
        assert!(self.text().contains(words), "no {words:?} in {self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.output).unwrap_or_else(|cause| panic!("{cause} in {self}"))
    }
}

impl std::fmt::Display for Finished {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { command, status, output, errors } = self;
        let output = String::from_utf8_lossy(&output[..output.len().min(4 * KIB)]);
        write!(formatter, "{command}, which ended with {status}:\n{errors}{output}")
    }
}
