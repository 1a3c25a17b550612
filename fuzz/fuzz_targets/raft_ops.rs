//! The records of a Raft log: its ops, and the frames and fragments that they lie in.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem_fuzz::format::{self, Files, SEGMENT_HEADER_LEN, WHOLE};
use pagemem_fuzz::raft::{Forged, INDEX_PREFIX, SAMPLE, Visit, payload};
use pagemem_fuzz::{Edit, Few, pick};

#[derive(Arbitrary, Debug)]
struct Input {
    /// Each with the number of its frame. The frames get the right checksums.
    changes: Few<(u8, Change)>,
    /// A bit for each index file that stays.
    index_files: Option<u8>,
    visit: Visit,
}

#[derive(Arbitrary, Debug)]
enum Change {
    Payload(Edit),
    Kind(u8),
    Resize(u16),
    Remove,
    /// Puts a record in the frame's place.
    Replace(Few<Op>),
    Insert(Few<Op>),
    InsertCopyOf(u8),
}

/// Of any kind. It gets the right checksum, after the edit to its fields.
#[derive(Arbitrary, Debug)]
struct Op {
    kind: u8,
    group: u8,
    number: i8,
    payload: Option<u8>,
    edit: Option<Edit>,
}

impl Op {
    fn encode(&self) -> Vec<u8> {
        let payload = self.payload.map(payload).unwrap_or_default();
        let mut op = [vec![self.kind % 13; 25], payload].concat();
        let len = op.len() as u64 - 25;
        format::set::<8>(&mut op, 5, u64::from(self.group % 4));
        format::set::<8>(&mut op, 13, self.number as u64);
        format::set::<4>(&mut op, 21, len);
        self.edit.into_iter().for_each(|edit| edit.apply(&mut op[5..25]));
        let kind_when_moved = match op[0] {
            1 | 2 => op[0] + 2,
            8 | 9 => 11,
            kind => kind,
        };
        let checksum = u64::from(crc32fast::hash(&op[5..])) ^ u64::from(kind_when_moved);
        format::set::<4>(&mut op, 1, checksum);
        op
    }
}

#[derive(Clone)]
struct Frame {
    segment: &'static str,
    kind: u8,
    payload: Vec<u8>,
}

static FRAMES: LazyLock<Vec<Frame>> = LazyLock::new(|| {
    let mut frames = Vec::new();
    for (segment, file) in segments() {
        let mut at = SEGMENT_HEADER_LEN;
        while let Some((kind, payload)) = format::next_frame(file, &mut at) {
            frames.push(Frame { segment, kind, payload });
        }
    }
    frames
});

fn segments() -> impl Iterator<Item = (&'static String, &'static Vec<u8>)> {
    SAMPLE.files.iter().filter(|(name, _)| name.starts_with("log-"))
}

fn apply(frames: &mut Vec<Frame>, number: u8, change: &Change) {
    let at = usize::from(number) % frames.len();
    let segment = frames[at].segment;
    let record = |ops: &Few<Op>| Frame {
        segment,
        kind: WHOLE,
        payload: ops.0.iter().flat_map(Op::encode).collect(),
    };
    match *change {
        Change::Payload(edit) => edit.apply(&mut frames[at].payload),
        Change::Kind(kind) => frames[at].kind = kind % 9,
        Change::Resize(len) => frames[at].payload.resize(usize::from(len) % 4096, 0),
        Change::Remove => _ = frames.remove(at),
        Change::Replace(ref ops) => frames[at] = record(ops),
        Change::Insert(ref ops) => frames.insert(at, record(ops)),
        Change::InsertCopyOf(other) => {
            frames.insert(at, Frame { segment, ..pick(frames, other).clone() });
        }
    }
}

/// A segment that its frames have outgrown is made just large enough for them.
fn files_with(frames: &[Frame]) -> Files {
    let mut files = SAMPLE.files.clone();
    for (name, original) in segments() {
        let mut file = original[..SEGMENT_HEADER_LEN].to_vec();
        for frame in frames.iter().filter(|frame| frame.segment == name) {
            format::append_frame(&mut file, frame.kind, &frame.payload);
        }
        let size = file.len().next_multiple_of(original.len());
        format::set::<4>(&mut file, format::SEGMENT_SIZE, size as u64);
        file.resize(size, 0);
        format::seal_header(&mut file);
        files.insert(name.clone(), file);
    }
    files
}

/// If these checksums were wrong, no input would get past the first frame.
fn check_that_unchanged_frames_are_written_as_they_were() {
    let files = files_with(&FRAMES);
    // A recycled segment has old bytes between and after its frames.
    let heads = |file: &[u8]| {
        let (mut at, mut heads) = (SEGMENT_HEADER_LEN, Vec::new());
        while let (head, Some(_)) = (at, format::next_frame(file, &mut at)) {
            heads.push(format::get::<8>(file, head));
        }
        heads
    };
    let is_same = |(name, file): (&String, &Vec<u8>)| heads(file) == heads(&files[name]);
    assert!(segments().all(is_same), "the log's format has changed");
}

fuzz_target!(init: check_that_unchanged_frames_are_written_as_they_were(), |input: Input| {
    let mut frames = FRAMES.clone();
    input.changes.0.iter().for_each(|(number, change)| apply(&mut frames, *number, change));
    let mut files = files_with(&frames);
    let kept = input.index_files.unwrap_or(0);
    for (bit, name) in format::names_with(&files, INDEX_PREFIX).iter().enumerate() {
        if kept >> (bit % 8) & 1 == 0 {
            files.remove(name);
        }
    }
    input.visit.run(&files, if kept == 0 { Forged::Records } else { Forged::Everything });
});
