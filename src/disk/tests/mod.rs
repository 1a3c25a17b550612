//! What both disks promise alike, and the headers of their files.

mod inventory;
mod lock;
mod real;
mod sim;

use std::io;
use std::path::Path;

use super::header::Format;
use super::sim::SimDisk;
use super::transfer::write_fully;
use super::{Disk, File, RealDisk, is_incidental};
use crate::error::{ErrorKind, Result};

fn on_both_disks(test: impl Fn(&dyn Disk)) {
    let directory = tempfile::tempdir().unwrap();
    test(&RealDisk::open(directory.path()).unwrap());
    (0..20).for_each(|seed| test(&*SimDisk::new(seed)));
}

fn bytes_of(file: &dyn File) -> Vec<u8> {
    let mut bytes = vec![0xEE; file.len().unwrap() as usize + 10];
    let len = file.read_at(0, &mut bytes).unwrap();
    bytes.truncate(len);
    bytes
}

fn fails_with<T>(result: Result<T>, kind: ErrorKind, words: &str) -> bool {
    result.is_err_and(|error| error.kind() == kind && error.to_string().contains(words))
}

#[test]
fn a_file_reads_back_what_was_written_with_zeros_in_the_gaps() {
    on_both_disks(|disk| {
        let file = disk.create("a").unwrap();
        file.write_at(2, b"abc").unwrap();
        file.allocate(0).unwrap();
        file.allocate(7).unwrap();
        file.allocate(3).unwrap();
        file.start_writeback(0, 7);
        file.sync().unwrap();
        assert_eq!(bytes_of(&*disk.open("a").unwrap().unwrap()), b"\0\0abc\0\0");
        file.truncate(3).unwrap();
        file.truncate(4).unwrap();
        assert_eq!(bytes_of(&*file), b"\0\0a\0");
        assert_eq!(file.read_at(100, &mut [0; 4]).unwrap(), 0);
    });
}

#[test]
fn an_open_file_outlives_its_name() {
    on_both_disks(|disk| {
        let [replaced, renamed, removed, recreated] = ["a", "b", "c", "d"].map(|name| {
            let file = disk.create(name).unwrap();
            file.write_at(0, name.as_bytes()).unwrap();
            file
        });
        disk.rename("b", "a").unwrap();
        disk.remove("c").unwrap();
        disk.remove("c").unwrap();
        assert_eq!(disk.create("d").unwrap().len().unwrap(), 0);
        disk.sync().unwrap();

        let mut names = disk.list().unwrap();
        names.retain(|name| !is_incidental(name));
        names.sort();
        assert_eq!(names, ["a", "d"]);
        assert!(disk.open("b").unwrap().is_none());
        assert_eq!(bytes_of(&*disk.open("a").unwrap().unwrap()), b"b");
        assert_eq!([replaced, renamed, removed, recreated].map(|it| bytes_of(&*it)[0]), *b"abcd");
        assert!(fails_with(disk.rename("gone", "a"), ErrorKind::Io, "/gone\""));
    });
}

#[test]
fn a_mapped_write_is_seen_by_reads_and_no_mapping_passes_the_end() {
    on_both_disks(|disk| {
        let file = disk.create("a").unwrap();
        file.allocate(8).unwrap();
        assert!(fails_with(file.map(9), ErrorKind::Corrupted, "shorter than 9 bytes"));
        match file.map(8).unwrap() {
            Some(mut mapping) => assert!(mapping.write(3, &[b"ab", b"", b"cde"])),
            None => file.write_at(3, b"abcde").unwrap(),
        }
        assert_eq!(bytes_of(&*file), b"\0\0\0abcde");
    });
}

#[test]
fn a_write_that_makes_no_progress_fails() {
    assert_eq!(write_fully(0, b"a", |_, _| Ok(0)).unwrap_err().kind(), io::ErrorKind::WriteZero);
}

const FORMAT: Format = Format { name: "sample", magic: *b"SAMPLE!!", version: 1 };

fn decode(bytes: &[u8]) -> Result<(u8, u16, u32, u64)> {
    FORMAT.decode(Path::new("/f"), bytes, |it| Ok((it.u8()?, it.u16()?, it.u32()?, it.u64()?)))
}

fn encode(format: Format) -> Vec<u8> {
    format.encode(|body| _ = body.u8(1).u16(2).u32(3).u64(4))
}

#[test]
fn a_header_is_little_endian_and_may_be_followed_by_anything() {
    let mut bytes = encode(FORMAT);
    assert_eq!(bytes.len(), Format::OVERHEAD + 15);
    assert_eq!(bytes[..31], *b"SAMPLE!!\x01\0\0\0\x0f\0\0\0\x01\x02\0\x03\0\0\0\x04\0\0\0\0\0\0\0");
    bytes.extend(b"rest");
    assert_eq!(decode(&bytes).unwrap(), (1, 2, 3, 4));
}

#[test]
fn a_header_with_any_bit_flipped_or_any_field_amiss_is_corrupted() {
    let is_corrupted = |bytes: &[u8]| fails_with(decode(bytes), ErrorKind::Corrupted, "\"/f\"");
    let intact = encode(FORMAT);
    for bit in 0..intact.len() * 8 {
        let mut bytes = intact.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert!(is_corrupted(&bytes) && is_corrupted(&intact[..bit / 8]), "bit {bit}");
    }
    for len in [14, 16] {
        assert!(is_corrupted(&FORMAT.encode(|body| _ = body.bytes(&vec![0; len]))));
    }
}

#[test]
fn a_header_of_a_newer_version_is_refused_with_both_versions() {
    let newer = decode(&encode(Format { version: 3, ..FORMAT }));
    let words = "newer format version 3; this pagemem reads up to version 1";
    assert!(fails_with(newer, ErrorKind::InvalidArgument, words));
}
