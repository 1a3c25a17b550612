//! Small directories that the library itself has written, with what they hold.
//!
//! Their pages and records lie in the same places in every process, so an input can be replayed.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use pagemem::fuzzing::{self, Fault, Setup, SimDisk};
use pagemem::{CheckpointMode, Options, Order, Region, RowBuilder, WalMode};

use crate::format::{self, Files, MANIFEST, PAGE_SIZE};

pub type Entries = BTreeMap<Vec<u8>, Vec<u8>>;
/// The entries of each cache.
pub type Model = BTreeMap<String, Entries>;

/// The caches, with ids from 1: name, order, the bits of a hash that count, and partitions.
pub const CACHES: [(&str, Order, u8, u8); 4] = [
    ("hash", Order::Hash, 32, 1),
    ("key", Order::Key, 0, 1),
    ("colliding", Order::Hash, 1, 1),
    ("parted", Order::Key, 0, 2),
];

/// This one of the caches has a schema, and an index.
const INDEXED: &str = "parted";

pub const ROOMY: Setup = Setup {
    max_size: 4 << 20,
    page_size: None,
    wal_size: 512 << 10,
    wal_mode: WalMode::LogOnly,
    checkpoint_mode: CheckpointMode::Delta,
};

#[derive(Clone)]
pub struct Sample {
    pub files: Files,
    /// What it held at its last checkpoint, and after each write since.
    pub states: Vec<Model>,
}

/// Closed, with pages of every kind: trees of up to three levels, long rows, free lists, an expiry
/// index and a sorted index.
pub static CLOSED: LazyLock<Sample> = LazyLock::new(|| {
    let mut author = Author::new(&empty_caches(), Setup { wal_mode: WalMode::None, ..ROOMY });
    for ((name, ..), count) in CACHES.into_iter().zip([100, 120, 80, 21]) {
        (0..count).for_each(|number| author.put(name, number, number));
        (0..count).step_by(9).for_each(|number| author.remove(name, number));
    }
    author.region.verify().unwrap();
    author.region.close().unwrap();
    author.states.drain(..author.states.len() - 1);
    author.kill()
});

/// Killed with each kind of logical record in the WAL, which has several segments.
pub static LOGGED: LazyLock<Sample> = LazyLock::new(|| {
    let mut author = Author::new(&CLOSED, Setup { wal_size: 128 << 10, ..ROOMY });
    author.work();
    author.kill()
});

/// Killed between a checkpoint and its merge.
pub static UNMERGED: LazyLock<Sample> = LazyLock::new(|| {
    killed_in_checkpoint(ROOMY, |files| format::get::<4>(&files[MANIFEST], format::BODY + 32) > 0)
});

/// Killed after the start marker of a checkpoint in place.
pub static STARTED: LazyLock<Sample> = LazyLock::new(|| {
    let setup = Setup { checkpoint_mode: CheckpointMode::Physical, ..ROOMY };
    killed_in_checkpoint(setup, |files| format::repair_from(&files[MANIFEST]).is_some())
});

/// Keys come in groups that differ in their last byte alone. So separators are long, which makes
/// trees deep, and some are longer than a node can hold.
pub fn key(number: u8) -> Vec<u8> {
    let filler = [130, 120, usize::from(number % 5), 120][usize::from(number / 7 % 4)];
    [vec![b'A' + number / 7], vec![b'.'; filler], vec![number]].concat()
}

/// A row. It is mostly short, sometimes too long for a leaf, and now and then for a page.
pub fn value(number: u8) -> Vec<u8> {
    let len = match usize::from(number) {
        number if number % 35 < 2 => 2000 + 9 * number,
        number if number % 11 == 0 => 230 + number,
        number => number % 40,
    };
    let filling: Vec<_> = (0..len).map(|at| number.wrapping_add(at as u8)).collect();
    RowBuilder::new().field(i32::from(number % 16)).field(&filling[..]).build()
}

/// From one minute to about four hours.
pub fn ttl(number: u8) -> Duration {
    Duration::from_secs(60 * (1 + u64::from(number)))
}

/// A disk that is small enough to refuse a write at an absurd offset.
pub fn disk_with(files: &Files) -> Arc<SimDisk> {
    let disk = SimDisk::new(0);
    files.iter().for_each(|(name, bytes)| disk.set_contents(name, Some(bytes.clone())));
    disk.set_capacity(24 << 20);
    disk
}

/// The catalog is rewritten to fix the hashes' seeds, and to make hashes collide.
fn empty_caches() -> Sample {
    let nothing = Sample { files: Files::new(), states: vec![Model::new()] };
    let author = Author::new(&nothing, Setup { page_size: Some(PAGE_SIZE), ..ROOMY });
    for (name, order, _, partitions) in CACHES {
        let mut options = Options::new().order(order).partitions(partitions.into());
        if name == INDEXED {
            options.set("schema", "group int32, filling bytes null").unwrap();
        }
        author.region.cache(name, &options).unwrap();
    }
    author.cache(INDEXED).create_index("groups", &"group desc".parse().unwrap()).unwrap();
    author.region.close().unwrap();
    let mut files = author.kill().files;
    let catalog = format::names_with(&files, "part-0-").remove(0);
    let root = &mut format::file(&mut files, &catalog)[2 * PAGE_SIZE..][..PAGE_SIZE];
    for (id, (name, _, hash_bits, _)) in (1u32..).zip(CACHES) {
        let start = [name.as_bytes(), &id.to_le_bytes()].concat();
        let at = root.windows(start.len()).position(|it| it == start).unwrap() + name.len();
        root[at + 5] = hash_bits;
        format::set::<8>(root, at + 8, 0);
    }
    format::seal_page(root);
    let model = CACHES.map(|(name, ..)| (name.to_owned(), Entries::new())).into();
    Sample { files, states: vec![model] }
}

/// Kills a checkpoint at the first operation after which the directory `is_wanted`.
fn killed_in_checkpoint(setup: Setup, is_wanted: fn(&Files) -> bool) -> Sample {
    let attempt = |operations| {
        let mut author = Author::new(&CLOSED, setup);
        author.work();
        author.states.drain(..author.states.len() - 1);
        author.disk.inject(author.disk.operations() + operations, Fault::Kill);
        let _ = author.region.checkpoint();
        author.kill()
    };
    (0..1000).map(attempt).find(|sample| is_wanted(&sample.files)).unwrap()
}

/// Writes a sample.
struct Author {
    disk: Arc<SimDisk>,
    region: Region,
    states: Vec<Model>,
}

impl Author {
    fn new(from: &Sample, setup: Setup) -> Self {
        // The ids of the region and of its incarnations are drawn from this.
        fastrand::seed(from.files.len() as u64);
        let disk = disk_with(&from.files);
        Self { region: setup.open(&disk).unwrap(), disk, states: from.states.clone() }
    }

    fn cache(&self, name: &str) -> pagemem::Cache {
        self.region.cache(name, &Options::new()).unwrap()
    }

    fn note(&mut self, change: impl FnOnce(&mut Model)) {
        let mut model = self.states.last().unwrap().clone();
        change(&mut model);
        self.states.push(model);
    }

    fn note_in(&mut self, name: &str, change: impl FnOnce(&mut Entries)) {
        self.note(|model| change(model.entry(name.to_owned()).or_default()));
    }

    /// In two of the caches, most entries have a TTL.
    fn put(&mut self, name: &str, number: u8, filling: u8) {
        let is_timed = matches!(name, "hash" | "parted") && !number.is_multiple_of(5);
        let ttl = if is_timed { ttl(number) } else { Duration::MAX };
        self.cache(name).put_with_ttl(key(number), value(filling), ttl).unwrap();
        self.note_in(name, |entries| _ = entries.insert(key(number), value(filling)));
    }

    fn remove(&mut self, name: &str, number: u8) {
        self.cache(name).remove(key(number)).unwrap();
        self.note_in(name, |entries| _ = entries.remove(&key(number)));
    }

    /// Does one of everything that is logged.
    fn work(&mut self) {
        for (name, ..) in CACHES {
            for (number, filling) in [(1, 2), (20, 35), (200, 11)] {
                self.put(name, number, filling);
            }
            self.remove(name, 22);
            assert!(self.cache(name).set_ttl(key(1), ttl(99)).unwrap());
        }
        let mut batch = self.region.batch().unwrap();
        batch.put_with_ttl(&self.cache("hash"), key(3), value(4), ttl(3)).unwrap();
        batch.remove(&self.cache("hash"), key(5)).unwrap();
        batch.commit().unwrap();
        self.note_in("hash", |entries| {
            entries.insert(key(3), value(4));
            entries.remove(&key(5));
        });
        self.cache("parted").clear().unwrap();
        self.note_in("parted", Entries::clear);
        self.put("parted", 9, 9);
        self.cache("passing");
        self.note_in("passing", |_| ());
        self.region.drop_cache("passing").unwrap();
        self.note(|model| _ = model.remove("passing"));
        self.region.sync().unwrap();
    }

    /// Leaves out the files that only hold room: they are large, and come and go with a thread.
    fn kill(self) -> Sample {
        let mut files = fuzzing::files(&self.disk.restart()).unwrap();
        files.remove("manifest.reserve");
        let is_blank = |segment: &[u8]| segment.iter().skip(48).all(|&byte| byte == 0);
        let segments = format::names_with(&files, "log-0");
        for name in segments.iter().skip(1).rev() {
            if !is_blank(&files[name]) {
                break;
            }
            files.remove(name);
        }
        Sample { files, states: self.states }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Visit;

    /// A sample that a change of format has spoilt would make every input fail before it reaches a
    /// parser.
    #[test]
    fn each_sample_is_sound_and_holds_what_was_written() {
        for sample in [&*CLOSED, &*LOGGED, &*UNMERGED, &*STARTED] {
            ROOMY.open(&disk_with(&sample.files)).unwrap().verify().unwrap();
            let last = &sample.states[sample.states.len() - 1..];
            Visit::default().run(&sample.files, None, Some(last));
        }
    }
}
