//! What the stored Raft logs hold: every kind of op, over a sealed segment and an open one.

use std::path::Path;

use pagemem::{Options, RaftBatch, RaftLog, Result};

const LAST: u64 = 150;

pub fn options(directory: &Path) -> Options {
    Options::new().path(directory).segment_size(64 << 10)
}

fn payload(group: u64, index: u64) -> Vec<u8> {
    format!("group {group}, entry {index}. ").repeat(index as usize % 30).into_bytes()
}

pub fn write(log: &RaftLog) -> Result<()> {
    let mut batch = RaftBatch::new();
    for index in 1..=LAST {
        batch.clear();
        match index % 50 {
            0 => batch.append_configuration(1, index, payload(1, index))?,
            _ => batch.append(1, index, payload(1, index))?,
        };
        batch.append(2, index, payload(2, index))?.append(3, index, "")?.append(4, index, "")?;
        log.write(batch.set_metadata(1, 0, index.to_string())?)?;
    }
    batch.clear();
    batch.truncate_prefix(1, 20)?.set_metadata(1, 1, "")?.remove_metadata(1, 1)?;
    batch.truncate_suffix(2, 100)?.put_configuration(2, 5, payload(2, 5))?;
    log.write(batch.reset(3, 1000)?.put(3, 1005, payload(3, 1005))?.drop_group(4)?)
}

pub fn check(log: &RaftLog) {
    assert_eq!(log.groups().unwrap(), [1, 2, 3]);
    for (group, first, last, floor, configurations) in
        [(1, 20, LAST, 20, &[50, 100, 150][..]), (2, 1, 99, 0, &[5]), (3, 1005, 1005, 1000, &[])]
    {
        let bounds = log.bounds(group).unwrap();
        assert_eq!((bounds.first, bounds.last, bounds.floor), (Some(first), Some(last), floor));
        for index in first - 1..=last + 1 {
            let expected = (first..=last).contains(&index).then(|| payload(group, index));
            assert_eq!(log.get(group, index).unwrap(), expected, "entry {index} of {group}");
        }
        assert_eq!(log.configurations(group).unwrap(), configurations);
    }
    assert_eq!(log.metadata(1, 0).unwrap(), Some(LAST.to_string().into_bytes()));
    assert_eq!(log.metadata(1, 1).unwrap(), None);
}
