//! What is left after a process is killed.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use pagemem::{Region, WalMode};

use crate::child::{self, Child};
use crate::setup::{PATIENCE, Setup, number, people, people_without_indexes, person, plain};
use crate::support::{key, rng, scaled};

on_setups!(
    [page_on_disk rocksdb]
    a_logged_batch_survives_whole_with_its_indexes,
    a_batch_in_fsync_mode_survives_whole_with_its_indexes,
    a_synced_batch_without_a_wal_survives_whole_with_its_indexes,
);

fn a_logged_batch_survives_whole_with_its_indexes(setup: Setup) {
    kill_writers(setup, WalMode::LogOnly);
}

fn a_batch_in_fsync_mode_survives_whole_with_its_indexes(setup: Setup) {
    kill_writers(setup, WalMode::Fsync);
}

fn a_synced_batch_without_a_wal_survives_whole_with_its_indexes(setup: Setup) {
    kill_writers(setup, WalMode::None);
}

fn rounds_done(region: &Region) -> i64 {
    number(plain(region, "progress").get("rounds").unwrap().as_deref())
}

/// Each round adds ten people and counts itself, in one batch. The length of a file acknowledges it.
fn write_for_ever(region: &Region, mode: WalMode, acknowledged: &Path) {
    let (people, progress) = (people(region), plain(region, "progress"));
    let (mut batch, acknowledged) =
        (region.batch().unwrap(), fs::File::create(acknowledged).unwrap());
    for round in rounds_done(region) + 1.. {
        for number in (0..10).map(|it| round as usize * 10 + it) {
            batch.put(&people, key(0, number), person(&number.to_string(), round as i32)).unwrap();
        }
        batch.put(&progress, "rounds", round.to_le_bytes()).and_then(|()| batch.commit()).unwrap();
        if mode == WalMode::None {
            region.sync().unwrap();
        }
        acknowledged.set_len(round as u64).unwrap();
        if round % 8 == 0 {
            people.create_index("passing", &"age desc, name".parse().unwrap()).unwrap();
            people.drop_index("passing").unwrap();
        }
    }
}

fn kill_writers(setup: Setup, mode: WalMode) {
    let open =
        |parent: &Path| Region::open(&setup.options().wal_mode(mode).path(parent.join("data")));
    if let Some(parent) = child::orders() {
        let parent = Path::new(&parent);
        return write_for_ever(&open(parent).unwrap(), mode, &parent.join("acknowledged"));
    }
    let (parent, mut rng, mut done) = (tempfile::tempdir().unwrap(), rng(5), 0);
    let acknowledged =
        || fs::metadata(parent.path().join("acknowledged")).map_or(0, |it| it.len() as i64);
    for _ in 0..scaled(3) {
        let mut child = Child::of_this_test(parent.path().to_str().unwrap());
        let (goal, start) = (done + rng.i64(1..20), Instant::now());
        while acknowledged() < goal {
            assert!(child.status().is_none() && start.elapsed() < PATIENCE);
            thread::sleep(Duration::from_millis(1));
        }
        child.kill().unwrap();

        let region = open(parent.path()).unwrap();
        done = rounds_done(&region);
        assert!((0..=1).contains(&(done - acknowledged())), "{done} for {}", acknowledged());
        assert_eq!(people_without_indexes(&region).count().unwrap(), 10 * done as u64);
        region.verify().unwrap();
    }
}
