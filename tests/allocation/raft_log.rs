//! The Raft log's batches and reads, when allocations are refused.

use pagemem::{Options, RaftBatch, RaftLog};
use tempfile::TempDir;

use crate::allocator::{attempt, with_each_refusal, with_each_single_refusal};

fn open(folder: &TempDir) -> RaftLog {
    let log = RaftLog::open(&Options::new().path(folder.path())).unwrap();
    // The first write and the first read open files.
    log.write(RaftBatch::new().append(0, 1, "first").unwrap()).unwrap();
    log.get(0, 1).unwrap();
    log
}

#[test]
fn batches_are_built_and_entries_read_whichever_allocation_is_refused() {
    let folder = TempDir::new().unwrap();
    let (log, payload) = (open(&folder), [7; 300]);
    with_each_refusal(|| {
        let mut batch = RaftBatch::new();
        for index in 1..=10 {
            attempt(|| batch.append(1, index, payload).map(drop), || ());
        }
        attempt(|| batch.set_metadata(1, 9, "term").map(drop), || ());
        assert_eq!(batch.len(), 11);
        log.write(&batch).unwrap();
        let entries = attempt(|| log.read(1, .., usize::MAX), || ());
        assert!(
            entries
                .iter()
                .map(|it| (it.index, it.payload))
                .eq((1..=10).map(|at| (at, &payload[..])))
        );
        assert_eq!(attempt(|| log.get(1, 5), || ()).unwrap(), payload);
        assert_eq!(attempt(|| log.metadata(1, 9), || ()).unwrap(), b"term");
        assert_eq!(attempt(|| log.groups(), || ()), [0, 1]);
    });
}

/// Once a batch is in the log it waits for memory, so a refusal here does not last.
#[test]
fn a_write_that_lacks_memory_is_refused_whole_or_finished() {
    let folder = TempDir::new().unwrap();
    let (log, mut group) = (open(&folder), 0);
    with_each_single_refusal(|| {
        group += 1;
        let mut batch = RaftBatch::new();
        for index in (1..=40).chain([100, 200]) {
            batch.put(group, index, "entry").unwrap();
        }
        batch.set_metadata(group, 1, "term").unwrap().truncate_suffix(group, 4).unwrap();
        attempt(|| log.write(&batch), || assert_eq!(log.bounds(group).unwrap().last, None));
        assert_eq!(log.read(group, .., usize::MAX).unwrap().len(), 3);
        assert_eq!(log.metadata(group, 1).unwrap().unwrap(), b"term");
    });
}
