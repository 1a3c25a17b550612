//! The WAL of a killed region: segments, frames, logical records, and the physical ones of a repair.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem::fuzzing;
use pagemem_fuzz::format::{self, Files, MANIFEST, REPLAY_FROM, SEGMENT_HEADER_LEN, WHOLE};
use pagemem_fuzz::sample::{LOGGED, STARTED, Sample, key, value};
use pagemem_fuzz::{Edit, Few, Visit, pick};

/// A field of a segment's header.
const INDEX: usize = 24;

#[derive(Arbitrary, Debug)]
struct Input {
    is_physical: bool,
    /// Each with the number of its frame. They get the right checksums.
    changes: Few<(u16, Change)>,
    /// Each with the number of its segment. They do not.
    scratches: Few<(u8, Edit)>,
    visit: Visit,
}

#[derive(Arbitrary, Debug)]
enum Change {
    Payload(Edit),
    Kind(u8),
    Resize(u8),
    Remove,
    Insert(Record),
    InsertCopyOf(u16),
    SegmentHeader(Edit),
}

#[derive(Arbitrary, Debug)]
enum Record {
    Bytes(Vec<u8>),
    Write(Write),
    Clear(u8),
    Batch(Few<Write>),
    Page { is_diff: bool, index: u8, space: u8, runs: Few<(u16, Few<u8>)> },
}

#[derive(Arbitrary, Debug)]
enum Write {
    Put {
        cache: u8,
        key: u8,
        value: u8,
    },
    Remove {
        cache: u8,
        key: u8,
    },
    /// A timed put, a set-TTL record or a renewal.
    Timed {
        tag: u8,
        cache: u8,
        key: u8,
        value: Option<u8>,
        from_now_s: i16,
        ttl_ms: u32,
    },
    Create {
        name: u8,
        id: u8,
        is_key_order: bool,
        hash_bits: u8,
        partitions: u16,
        ttl_ms: u8,
    },
    Drop {
        name: u8,
    },
}

impl Write {
    fn encode(&self) -> Vec<u8> {
        let write = |tag: u8, cache: u8, key: &[u8], value: &[u8]| {
            [&[tag, cache % 8, 0, 0, 0], &(key.len() as u16).to_le_bytes()[..], key, value].concat()
        };
        let names: [&[u8]; 5] = [b"hash", b"key", b"new", b"", b"\xff"];
        match *self {
            Self::Put { cache, key: k, value: v } => write(1, cache, &key(k), &value(v)),
            Self::Remove { cache, key: k } => write(2, cache, &key(k), &[]),
            Self::Timed { tag, cache, key: k, value: v, from_now_s, ttl_ms } => {
                let mut expiry = [0; 12];
                let deadline_ms = fuzzing::NOW_MS.wrapping_add_signed(1000 * i64::from(from_now_s));
                format::set::<6>(&mut expiry, 0, deadline_ms);
                format::set::<6>(&mut expiry, 6, ttl_ms.into());
                let mut record =
                    write(5 + tag % 3, cache, &key(k), &v.map(value).unwrap_or_default());
                record.splice(7..7, expiry);
                record
            }
            Self::Create { name, id, is_key_order, hash_bits, partitions, ttl_ms } => {
                let mut settings = [0; 25];
                settings[16] = ttl_ms;
                (settings[0], settings[4], settings[5]) = (id, is_key_order.into(), hash_bits % 34);
                format::set::<2>(&mut settings, 6, partitions.into());
                write(1, 0, pick::<&[u8]>(&names, name), &settings)
            }
            Self::Drop { name } => write(2, 0, pick::<&[u8]>(&names, name), &[]),
        }
    }
}

impl Record {
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::Bytes(bytes) => bytes.clone(),
            Self::Write(write) => write.encode(),
            Self::Clear(cache) => vec![3, cache % 8, 0, 0, 0],
            Self::Batch(writes) => {
                let parts = writes.0.iter().map(Write::encode);
                let parts = parts.flat_map(|it| [(it.len() as u32).to_le_bytes().to_vec(), it]);
                [4].into_iter().chain(parts.flatten()).collect()
            }
            Self::Page { is_diff, index, space, runs } => {
                let mut record =
                    vec![16 + u8::from(*is_diff), *index, 0, 0, 0, space % 16, 0, 0, 0];
                for (offset, Few(bytes)) in &runs.0 {
                    record
                        .extend([offset % 1040, bytes.len() as u16].map(u16::to_le_bytes).concat());
                    record.extend(bytes);
                }
                record
            }
        }
    }
}

#[derive(Clone)]
struct Frame {
    segment: usize,
    kind: u8,
    payload: Vec<u8>,
    /// The start marker points to its end, and must go on doing so when frames before it change.
    ends_repair: bool,
}

/// The frames that an open reads.
#[derive(Clone)]
struct Log {
    /// The name of each segment, and its bytes before the first of the frames.
    segments: Vec<(String, Vec<u8>)>,
    frames: Vec<Frame>,
}

static LOGS: LazyLock<[(&Sample, Log); 2]> =
    LazyLock::new(|| [&*LOGGED, &*STARTED].map(|sample| (sample, Log::read(&sample.files))));

impl Log {
    fn read(files: &Files) -> Self {
        let manifest = &files[MANIFEST];
        let replay_from = format::get::<8>(manifest, REPLAY_FROM);
        let start =
            format::get::<8>(manifest, format::repair_from(manifest).unwrap_or(REPLAY_FROM));
        let mut log = Self { segments: Vec::new(), frames: Vec::new() };
        for index in start >> 24.. {
            let name = format!("log-{index:016x}");
            let Some(file) = files.get(&name) else { break };
            let segment = log.segments.len();
            let mut at = if segment == 0 { start as usize % (1 << 24) } else { SEGMENT_HEADER_LEN };
            log.segments.push((name, file[..at].to_vec()));
            while let Some((kind, payload)) = format::next_frame(file, &mut at) {
                let ends_repair = index << 24 | at as u64 == replay_from;
                log.frames.push(Frame { segment, kind, payload, ends_repair });
            }
        }
        assert!(log.segments.len() > 2, "the sample's log is too short to have fragments");
        log
    }

    fn apply(&mut self, number: u16, change: &Change) {
        let at = usize::from(number) % self.frames.len();
        let segment = self.frames[at].segment;
        let new = |kind, payload| Frame { segment, kind, payload, ends_repair: false };
        match *change {
            Change::Payload(edit) => edit.apply(&mut self.frames[at].payload),
            Change::Kind(kind) => self.frames[at].kind = kind % 9,
            Change::Resize(len) => self.frames[at].payload.resize(len.into(), 0),
            Change::Remove => _ = self.frames.remove(at),
            Change::Insert(ref record) => self.frames.insert(at, new(WHOLE, record.encode())),
            Change::InsertCopyOf(other) => {
                let Frame { kind, payload, .. } = pick(&self.frames, other).clone();
                self.frames.insert(at, new(kind, payload));
            }
            Change::SegmentHeader(edit) => {
                edit.apply(&mut self.segments[segment].1[..SEGMENT_HEADER_LEN])
            }
        }
    }

    /// A segment that its frames have outgrown is made just large enough for them.
    fn write(&self, files: &mut Files) {
        for (number, (name, start)) in self.segments.iter().enumerate() {
            let mut file = start.clone();
            for frame in self.frames.iter().filter(|frame| frame.segment == number) {
                format::append_frame(&mut file, frame.kind, &frame.payload);
                if frame.ends_repair {
                    let manifest = format::file(files, MANIFEST);
                    let end = format::get::<8>(&file, INDEX) << 24 | file.len() as u64;
                    format::set::<8>(manifest, REPLAY_FROM, end);
                    format::seal_header(manifest);
                }
            }
            let size = file.len().next_multiple_of(4096).max(files[name].len());
            if size > files[name].len() {
                format::set::<4>(&mut file, format::SEGMENT_SIZE, size as u64);
            }
            file.resize(size, 0);
            format::seal_header(&mut file);
            files.insert(name.clone(), file);
        }
    }
}

/// If these checksums were wrong, no input would get past the first frame.
fn check_that_unchanged_logs_are_written_as_they_were() {
    for (sample, log) in &*LOGS {
        let mut files = sample.files.clone();
        log.write(&mut files);
        assert!(files == sample.files, "the log's format has changed");
    }
}

fuzz_target!(init: check_that_unchanged_logs_are_written_as_they_were(), |input: Input| {
    let (sample, mut log) = LOGS[usize::from(input.is_physical)].clone();
    let mut files = sample.files.clone();
    input.changes.0.iter().for_each(|(number, change)| log.apply(*number, change));
    log.write(&mut files);
    for &(number, edit) in &input.scratches.0 {
        edit.apply(format::file(&mut files, &pick(&log.segments, number).0));
    }
    input.visit.run(&files, None, input.changes.0.is_empty().then_some(&sample.states));
});
