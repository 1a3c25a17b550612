//! The manifest, also as a start or an end marker, and the header and the name of every file.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem_fuzz::format::{self, Files, MANIFEST, change_body, change_header};
use pagemem_fuzz::sample::{CLOSED, LOGGED, STARTED, Sample, UNMERGED};
use pagemem_fuzz::{Edit, Few, Visit, pick};

static SAMPLES: [&LazyLock<Sample>; 4] = [&CLOSED, &LOGGED, &UNMERGED, &STARTED];

/// Where a main file's three checked fields begin.
const STAMPS: usize = 512;

#[derive(Arbitrary, Debug)]
struct Input {
    sample: u8,
    changes: Few<Change>,
    visit: Visit,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Change {
    Manifest(Edit),
    /// Removes or repeats bytes of the manifest's body, as it takes to change the length of a list.
    Splice {
        at: u8,
        len: u8,
        repeats: bool,
    },
    /// Makes a start marker of an end marker, with a repair from so far back, or the reverse.
    ToggleMarker(u16),
    Header(u8, Edit),
    Stamp(u8, u8, Edit),
    Truncate(u8, u16),
    Remove(u8),
    Copy(u8, Name),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Name {
    Existing(u8),
    Fixed(u8),
    Delta(i8),
    Main(u8, u8, u8),
    Segment(i8),
    Archived(i8),
}

impl Name {
    fn spell(self, existing: &[String]) -> String {
        let fixed = ["manifest.tmp", "manifest.new", "manifest.reserve", "log-failed", "log-copy"];
        // A negative number stands for one of the highest.
        let index = |number: i8| number as u64 % (1 << 40);
        match self {
            Self::Existing(number) => pick(existing, number).clone(),
            Self::Fixed(number) => pick(&fixed, number).to_string(),
            Self::Delta(checkpoint) => format!("delta-{}", checkpoint as u64),
            Self::Main(cache, partition, space) => {
                format!("part-{}-{}-{}", cache % 8, partition % 4, space % 16)
            }
            Self::Segment(number) => format!("log-{:016x}", index(number)),
            Self::Archived(number) => format!("log-archive-{:016x}", index(number)),
        }
    }
}

fn apply(files: &mut Files, sample: &Sample, change: Change) {
    let names = format::names_with(&sample.files, "");
    let name = |number: u8| pick(&names, number).as_str();
    match change {
        Change::Manifest(edit) => change_header(format::file(files, MANIFEST), edit),
        Change::Splice { at, len, repeats } => change_body(format::file(files, MANIFEST), |body| {
            let start = body.len().min(at.into());
            let range = start..body.len().min(start + usize::from(len % 32));
            let replacement = body[range.clone()].repeat(if repeats { 2 } else { 0 });
            body.splice(range, replacement);
        }),
        Change::ToggleMarker(distance) => change_body(format::file(files, MANIFEST), |body| {
            let original = &sample.files[MANIFEST];
            let from = format::get::<8>(original, format::REPLAY_FROM) - 8 * u64::from(distance);
            match format::repair_from(original) {
                Some(_) => body.truncate(body.len().saturating_sub(8)),
                None => body.extend(from.to_le_bytes()),
            }
        }),
        Change::Header(number, edit) => change_header(format::file(files, name(number)), edit),
        Change::Stamp(number, stamp, edit) => {
            let at = STAMPS + 16 * usize::from(stamp % 3);
            let name = pick(&format::names_with(&sample.files, "part-"), number).clone();
            if let Some(stamp) = format::file(files, &name).get_mut(at..at + 16) {
                edit.apply(&mut stamp[..8]);
                format::set::<8>(stamp, 8, !format::get::<8>(stamp, 0));
            }
        }
        Change::Truncate(number, len) => format::file(files, name(number)).truncate(len.into()),
        Change::Remove(number) => _ = files.remove(name(number)),
        Change::Copy(number, to) => {
            files.insert(to.spell(&names), sample.files[name(number)].clone());
        }
    }
}

fuzz_target!(init: SAMPLES.iter().for_each(|it| _ = LazyLock::force(it)), |input: Input| {
    let sample = LazyLock::force(*pick(&SAMPLES, input.sample));
    let mut files = sample.files.clone();
    input.changes.0.iter().for_each(|&change| apply(&mut files, sample, change));
    // Copying and cutting files forges no checksum.
    let is_honest = |change: &Change| {
        matches!(change, Change::Truncate(..) | Change::Remove(_) | Change::Copy(..))
    };
    let truths = input.changes.0.iter().all(is_honest).then_some(&sample.states[..]);
    input.visit.run(&files, None, truths);
});
