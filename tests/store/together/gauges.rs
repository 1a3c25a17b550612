//! What a process uses.

use std::fs;
use std::path::Path;

use super::worker::{MAIN, REPLICA};

#[derive(Clone, Copy, Debug, Default)]
pub struct Peaks {
    /// Without the mapped WAL and the program itself.
    memory_kib: u64,
    descriptors: u64,
    /// The files of both regions.
    disk_kib: u64,
}

impl Peaks {
    pub const ALLOWED: Self = Self { memory_kib: 32 << 10, descriptors: 128, disk_kib: 320 << 10 };

    pub fn now(process: u32, directory: &Path) -> Self {
        let process = Path::new("/proc").join(process.to_string());
        let status = fs::read_to_string(process.join("status")).unwrap();
        let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let memory = memory.expect("the child ended by itself").trim_end_matches("kB").trim();
        // Files come and go meanwhile, and at first the directories are missing.
        let files = [MAIN, REPLICA].into_iter().flat_map(|it| fs::read_dir(directory.join(it)));
        let lengths = files.flatten().filter_map(|file| Some(file.ok()?.metadata().ok()?.len()));
        Self {
            memory_kib: memory.parse().unwrap(),
            descriptors: fs::read_dir(process.join("fd")).unwrap().count() as u64,
            disk_kib: lengths.sum::<u64>() >> 10,
        }
    }

    pub fn of(samples: &[Self]) -> Self {
        samples.iter().fold(Self::default(), |peaks, &sample| peaks.zip(sample, u64::max))
    }

    pub fn and_a_quarter(self) -> Self {
        self.zip(self, |whole, part| whole + part / 4)
    }

    #[track_caller]
    pub fn assert_within(self, bound: Self) {
        let is_within = self.memory_kib <= bound.memory_kib
            && self.descriptors <= bound.descriptors
            && self.disk_kib <= bound.disk_kib;
        assert!(is_within, "{self:?} is past {bound:?}");
    }

    fn zip(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            memory_kib: join(self.memory_kib, other.memory_kib),
            descriptors: join(self.descriptors, other.descriptors),
            disk_kib: join(self.disk_kib, other.disk_kib),
        }
    }
}
