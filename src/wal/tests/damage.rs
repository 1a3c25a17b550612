//! Bytes that change on the disk.

use super::*;
use crate::error::ErrorKind;
use crate::wal::frame::{self, Digest, Head, Kind};
use crate::wal::segment::{Header, Segment};

fn edit(disk: &SimDisk, index: u64, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = disk.contents(&segment::name(index)).unwrap();
    change(&mut bytes);
    disk.set_contents(&segment::name(index), Some(bytes));
}

pub fn flip(disk: &SimDisk, index: u64, offset: usize, bit: usize) {
    edit(disk, index, |bytes| bytes[offset] ^= 1 << bit);
}

/// The WAL of a killed process, over several segments and synced to its end.
struct Sample {
    disk: Arc<SimDisk>,
    from: Lsn,
    records: Vec<Vec<u8>>,
    ends: Vec<Lsn>,
}

impl Sample {
    fn new() -> Self {
        let disk = SimDisk::new(0);
        let (wal, from) = start(&disk, config(true));
        let records = [40, 0, 1001, 8000, 3, 200].map(|len| record(len as u64, len)).to_vec();
        let ends = append_all(&wal, &records);
        wal.sync(wal.end()).unwrap();
        Self { disk, from, records, ends }
    }

    fn last_index(&self) -> u64 {
        self.ends.last().unwrap().index()
    }

    /// The message, which must name the segment.
    fn refusal(&self, disk: Arc<SimDisk>, index: u64) -> String {
        let error = read(disk, self.from).map(drop).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupted, "{error}");
        assert!(error.to_string().contains(&segment::name(index)), "{error}");
        error.to_string()
    }
}

#[test]
fn after_a_kill_damage_to_the_last_synced_record_is_no_torn_tail() {
    for mapped in [true, false] {
        let disk = SimDisk::new(0);
        let (wal, from) = start(&disk, config(mapped));
        let end = wal.append(&[&record(0, 200)]).unwrap();
        wal.sync(end).unwrap();
        let disk = disk.restart();
        flip(&disk, end.index(), end.offset() - 100, 0);
        assert_eq!(read(disk, from).map(drop).unwrap_err().kind(), ErrorKind::Corrupted);
    }
}

#[test]
fn a_flipped_bit_gives_every_record_or_an_error_that_names_the_file() {
    let sample = Sample::new();
    let disk = sample.disk.restart();
    let mut refused = 0;
    for index in 1..=sample.last_index() {
        for offset in 0..4096 {
            flip(&disk, index, offset, offset % 7);
            if read(disk.clone(), sample.from).ok().as_ref() != Some(&sample.records) {
                sample.refusal(disk.clone(), index);
                refused += 1;
            }
            flip(&disk, index, offset, offset % 7);
        }
    }
    assert!(refused > sample.records.concat().len());
}

#[test]
fn damage_is_reported_with_the_offset_of_its_frame() {
    let sample = Sample::new();
    let (disk, lsn) = (sample.disk.restart(), sample.ends[1]);
    flip(&disk, lsn.index(), lsn.offset() + 500, 0);
    let message = sample.refusal(disk, lsn.index());
    assert!(message.contains(&format!("at offset {}:", lsn.offset())), "{message}");
}

#[test]
fn a_missing_cut_emptied_or_misplaced_segment_is_an_error() {
    let sample = Sample::new();
    let changes: [fn(&SimDisk, u64); 5] = [
        |disk, index| disk.set_contents(&segment::name(index), None),
        |disk, index| edit(disk, index, |bytes| bytes.truncate(4000)),
        |disk, index| edit(disk, index, Vec::clear),
        |disk, index| edit(disk, index, |bytes| bytes.fill(0)),
        |disk, index| {
            let other = disk.contents(&segment::name(index % 3 + 1));
            disk.set_contents(&segment::name(index), other);
        },
    ];
    for index in 1..=sample.last_index() {
        for change in changes {
            let disk = sample.disk.restart();
            change(&disk, index);
            sample.refusal(disk, index);
        }
    }
}

#[test]
fn a_segment_of_another_wal_is_an_error() {
    let (sample, name) = (Sample::new(), segment::name(3));
    let disk = sample.disk.restart();
    disk.set_contents(&name, Sample::new().disk.contents(&name));
    assert!(sample.refusal(disk, 3).contains("another log"));
}

#[test]
fn a_frame_written_to_the_wrong_place_does_not_pass() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(true));
    let records = [record(0, 64)];
    let end = append_all(&wal, &records)[0];
    let disk = disk.restart();
    edit(&disk, end.index(), |bytes| bytes.copy_within(Header::LEN..end.offset(), end.offset()));
    assert_eq!(read(disk, from).unwrap(), records);
}

#[test]
fn a_start_where_no_record_can_be_is_an_error() {
    let sample = Sample::new();
    let offsets = [0, 49, 4096, (1 << 24) - 8].map(|offset| Lsn::new(2, offset));
    let inside_a_record = [Lsn::new(2, 56), Lsn::new(3, Header::LEN)];
    for from in offsets.into_iter().chain(inside_a_record).chain([0, u64::MAX].map(Lsn)) {
        let error = read(sample.disk.restart(), from).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupted, "{from:?}: {error}");
    }
}

#[test]
fn a_header_with_an_impossible_size_is_an_error() {
    for size in [0, 4100, (8 << 20) + 4096] {
        let disk = SimDisk::new(0);
        let from = create(&*disk).unwrap();
        Header::new(0, 1, size).format(&*disk.create(&segment::name(1)).unwrap()).unwrap();
        assert!(read(disk, from).unwrap_err().to_string().contains("impossible size"));
    }
}

/// Gets past the checksums, with frames in any order and of any length.
#[test]
fn nonsense_with_right_checksums_is_refused_or_leaves_a_wal_that_works() {
    use Kind::*;
    let (mut refused, mut accepted) = (0, 0);
    for seed in 0..500 {
        let (disk, mut rng) = (SimDisk::new(seed), Rng::with_seed(seed));
        let from = create(&*disk).unwrap();
        let salt = Segment::open(&*disk, 1).unwrap().header.salt;
        let mut bytes = disk.contents(&segment::name(1)).unwrap()[..Header::LEN].to_vec();
        for _ in 0..rng.usize(..6) {
            let kind = rng.choice([Whole, First, First, Middle, Last, Mark, Closed, End]).unwrap();
            let rest = 4096usize.saturating_sub(bytes.len() + frame::HEAD_LEN);
            let payload = record(seed, rng.choice([0, 3, 8, 8, 100, rest, rest + 8]).unwrap());
            let end = bytes.len() + frame::size(payload.len());
            bytes.extend(Head::new(kind, Digest::of(&[&payload]), salt, bytes.len()).0);
            bytes.extend(payload);
            bytes.resize(end, 0);
        }
        bytes.resize(bytes.len().max(4096), 0);
        disk.set_contents(&segment::name(1), Some(bytes));
        match open(disk.clone(), from, config(true)) {
            Ok((mut records, wal)) => {
                wal.append(&[b"more"]).unwrap();
                records.push(b"more".to_vec());
                assert_eq!(read(disk.restart(), from).unwrap(), records);
                accepted += 1;
            }
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Corrupted, "{error}");
                refused += 1;
            }
        }
    }
    assert!(refused > 50 && accepted > 50, "{refused} refused, {accepted} accepted");
}
