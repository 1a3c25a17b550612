//! What the host's log is told.

use std::cell::RefCell;

use super::model::put;
use super::*;
use crate::listeners::{Cause, Listeners, Notice};
use crate::metrics::Metric;
use crate::storage::Engine;

thread_local!(static MESSAGES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

/// Keeps each thread's messages apart, as other tests run beside these.
struct Listener;

impl log::Log for Listener {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let message = format!("{} {}", record.level(), record.args());
        let _ = MESSAGES.try_with(|all| all.borrow_mut().push(message));
    }

    fn flush(&self) {}
}

fn listen() {
    let _set_by_another_test = log::set_logger(&Listener);
    log::set_max_level(log::LevelFilter::Info);
}

/// Asserts that the messages since the last call have these parts, one each.
#[track_caller]
fn assert_heard(parts: &[&str]) {
    let heard = MESSAGES.take();
    let agree = heard.iter().zip(parts).all(|(message, part)| message.contains(part));
    assert!(agree && heard.len() == parts.len(), "{heard:?}");
}

#[test]
fn the_first_replacement_in_each_region_logs_one_warning_with_the_option_to_raise() {
    listen();
    for _ in 0..2 {
        let engine = Setup::tiny(WalMode::None).open(&SimDisk::new(0)).unwrap();
        let replaced = || engine.metric(Metric::PagesReplaced).unwrap();
        for number in 0..200 {
            put("key1", number, 900).run(&engine).unwrap();
            MESSAGES.with_borrow_mut(|all| {
                // Whether writes are held back too depends on how soon the checkpointer runs.
                all.retain(|message| !message.contains("are held back"));
                assert_eq!(all.len(), usize::from(replaced() > 0), "{all:?}");
            });
        }
        assert!(replaced() > 100);
        assert!(MESSAGES.with_borrow(|all| all[0].contains("raise max_size")));
        assert_heard(&["WARN \"/simulated\": the data no longer fits in memory"]);
    }
}

#[test]
fn a_recovery_is_reported_and_a_clean_open_is_not() {
    listen();
    let setup = Setup::roomy(WalMode::LogOnly);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    (0..4).for_each(|number| put("key1", number, 9).run(&engine).unwrap());
    let disk = disk.restart();
    setup.open(&disk).unwrap().close().unwrap();
    setup.open(&disk).unwrap();
    assert_heard(&["INFO \"/simulated\": it was not closed", "recovered 5 log records in"]);
}

#[test]
fn a_replay_that_ends_at_a_broken_record_says_where() {
    let setup = Setup::roomy(WalMode::LogOnly);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    put("key1", 0, 900).run(&engine).unwrap();
    let end = engine.region.wal().unwrap().end();
    let mut files = image(&disk);
    let name = format!("log-{:016x}", end.index());
    files.get_mut(&name).unwrap()[end.offset() - 100] ^= 1;
    listen();
    MESSAGES.take();
    setup.open(&disk_with(&files)).unwrap();
    assert_heard(&["not closed", &format!("{name}\": the WAL ends at offset"), "recovered 1 log"]);
}

#[test]
fn a_wal_mode_without_a_path_is_reported() {
    listen();
    let open = |options: crate::Options| crate::Region::open(&options.max_size(4 << 20)).unwrap();
    open(crate::Options::new());
    open(crate::Options::new().wal_mode(WalMode::None));
    open(crate::Options::new().wal_mode(WalMode::Fsync));
    assert_heard(&["WARN wal_mode=fsync has no effect without path"]);
}

#[test]
fn throttling_is_reported_once_with_the_option_to_raise() {
    listen();
    let setup = Setup { wal_size: 64 << 10, ..Setup::roomy(WalMode::LogOnly) };
    let engine = setup.open(&SimDisk::new(0)).unwrap();
    eventually(|| {
        put("hash1", 0, 100_000).run(&engine).unwrap();
        engine.region.checkpointer().unwrap().throttled.count() > 3
    });
    assert_heard(&["raise wal_size"]);
}

#[test]
fn a_full_disk_is_reported_once_for_many_refusals() {
    listen();
    for setup in [Setup::roomy(WalMode::LogOnly), Setup::tiny(WalMode::None)] {
        let disk = SimDisk::new(0);
        let engine = setup.open(&disk).unwrap();
        put("hash1", 0, 9).run(&engine).unwrap();
        disk.set_capacity(0);
        let refused = (0..200).filter(|&at| put("hash1", at, 900).run(&engine).is_err()).count();
        assert!(refused > 10);
        assert_heard(&["WARN \"/simulated\": the disk is full"]);
        disk.set_capacity(u64::MAX);
    }
}

#[test]
fn every_event_that_a_listener_loses_is_in_a_warning() {
    listen();
    let listeners = Listeners::of_cache("sessions");
    let queue = Arc::new(listeners.new_queue(0));
    listeners.add(queue.clone());
    let tell = |len| {
        listeners.tell(Some(Notice { cause: Cause::Evicted, key: vec![], value: vec![0; len] }))
    };
    tell(2 << 20);
    assert_heard(&[]);
    (0..3).for_each(|_| tell(1));
    assert_heard(&["WARN a listener of cache \"sessions\" has lost 1 events, and 1 in all"]);
    queue.close();
    assert_eq!(queue.pop().unwrap().value.len(), 2 << 20);
    assert_heard(&["has lost 2 events, and 3 in all"]);
}
