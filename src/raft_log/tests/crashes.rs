//! A fault at every operation, and power cut after power cut.

use std::collections::BTreeSet;
use std::env;
use std::panic::catch_unwind;

use super::model::Model;
use super::*;
use crate::disk::sim::SyncSite;

/// What the user of a store knows, across incarnations.
struct History {
    /// The state that is known to be durable, and then that after each acknowledged batch.
    states: Vec<Model>,
    /// The states after the batches that have since failed with an unknown outcome.
    in_doubt: Vec<Model>,
    rng: Rng,
}

impl History {
    fn new(seed: u64) -> Self {
        Self { states: vec![Model::default()], in_doubt: Vec::new(), rng: Rng::with_seed(seed) }
    }

    fn current(&self) -> &Model {
        self.states.last().unwrap()
    }

    fn all_is_durable(&mut self) {
        self.states.drain(..self.states.len() - 1);
    }

    /// Opens the store, and checks that it is in a permitted state. Only a fault may prevent that.
    /// Unless the power was cut, nothing that was acknowledged may be lost.
    fn recover(&mut self, disk: &Arc<SimDisk>, syncs: bool, may_lose: bool) -> Option<Store> {
        let opened = Store::open(disk.clone(), config(syncs));
        let (found, store) = (opened.and_then(|store| Ok((Model::of(&store)?, store))))
            .inspect_err(|error| {
                assert!(error.kind() == ErrorKind::Io || error.is_shortage(), "{error}");
            })
            .ok()?;
        let permitted = &self.states[if may_lose { 0 } else { self.states.len() - 1 }..];
        assert!(permitted.contains(&found) || self.in_doubt.contains(&found), "a wrong state");
        (self.states, self.in_doubt) = (vec![found], Vec::new());
        Some(store)
    }

    /// Writes, syncs and collects, for as long as the disk is up.
    fn work(&mut self, disk: &SimDisk, store: &Store, steps: usize) {
        let mut has_failed = false;
        for step in (1..=steps).take_while(|_| !disk.is_down()) {
            let (batch, after) = self.states.last().unwrap().random_batch(&mut self.rng);
            match store.write(&batch) {
                Ok(()) if !disk.is_down() => {
                    assert!(!has_failed, "a write followed a failed sync");
                    self.states.push(after);
                    self.in_doubt.clear();
                    if store.config.syncs_writes {
                        self.all_is_durable();
                    }
                }
                Err(error) if error.is_shortage() => {}
                _ => self.in_doubt.push(after),
            }
            if step % 7 == 0 {
                match store.sync() {
                    Ok(()) => self.all_is_durable(),
                    Err(_) => has_failed = true,
                }
            }
            if step % 10 == 0 {
                let _may_meet_the_fault = store.collect_with(NEEDS[step / 10 % 3]);
            }
        }
    }
}

/// Strikes operation `at` of a first incarnation. A second incarnation then ends in a power cut, and
/// a third must find a permitted state. Gives the first two disks, or `None` if the fault came too
/// late.
fn strike(
    (seed, syncs): (u64, bool),
    (at, fault): (u64, Fault),
    skipped: Option<SyncSite>,
) -> Option<[Arc<SimDisk>; 2]> {
    let (first, mut history) = (SimDisk::new(seed << 16 | at), History::new(seed));
    skipped.into_iter().for_each(|site| first.skip_sync(site));
    first.inject(at, fault);
    if let Some(store) = history.recover(&first, syncs, false) {
        history.work(&first, &store, 42);
        if !first.is_down() && history.in_doubt.is_empty() {
            let is_intact = Model::of(&store).map(|found| found == *history.current());
            assert!(is_intact.unwrap_or(true), "an error changed what is read");
        }
        if store.close().is_ok() {
            history.all_is_durable();
        }
    }
    if !first.has_struck() {
        return None;
    }
    let second = first.restart();
    let loses_writes = !matches!(fault, Fault::Kill | Fault::NoSpace);
    let store = history.recover(&second, syncs, loses_writes).expect("the second open");
    history.work(&second, &store, [0, 3, 11][at as usize % 3]);
    history.recover(&second.power_cut(), syncs, true).expect("the third open");
    Some([first, second])
}

/// Gives the call sites that synced.
fn sweep(seed: u64, fault: Fault, skipped: Option<SyncSite>) -> BTreeSet<SyncSite> {
    let mut sites = BTreeSet::new();
    for syncs in MODES {
        let runs = (0..).map_while(|at| strike((seed, syncs), (at, fault), skipped));
        let count =
            runs.map(|disks| sites.extend(disks.iter().flat_map(|it| it.sync_sites()))).count();
        assert!(count > 100, "only {count} operations were struck");
    }
    sites
}

#[test]
fn a_power_cut_at_any_operation_leaves_a_prefix_with_all_that_was_synced() {
    sweep(1, Fault::PowerCut, None);
}

#[test]
fn a_kill_at_any_operation_loses_nothing_that_was_acknowledged() {
    sweep(2, Fault::Kill, None);
}

#[test]
fn an_error_at_any_operation_loses_nothing_that_was_synced() {
    sweep(3, Fault::Io, None);
}

#[test]
fn a_write_that_meets_a_full_disk_at_any_operation_changes_nothing() {
    sweep(4, Fault::NoSpace, None);
}

#[test]
fn a_lack_of_descriptors_at_any_operation_changes_nothing_and_passes_without_a_reopen() {
    for (syncs, burst) in MODES.into_iter().flat_map(|syncs| [(syncs, 1), (syncs, 7)]) {
        let (mut at, mut runs) = (0, 0);
        loop {
            let (disk, mut history) = (SimDisk::new(at), History::new(5));
            disk.inject(at, Fault::NoDescriptors(burst));
            let store = history.recover(&disk, syncs, false).unwrap_or_else(|| {
                disk.end_shortage();
                history.recover(&disk, syncs, false).expect("the second try")
            });
            history.work(&disk, &store, 42);
            let Some(struck) = disk.last_strike() else { break };
            disk.end_shortage();
            assert!(history.in_doubt.is_empty(), "operation {struck} ended writing");
            assert!(Model::of(&store).unwrap() == *history.current());
            history.work(&disk, &store, 10);
            store.collect().unwrap();
            store.close().unwrap();
            history.recover(&disk.power_cut(), syncs, false).expect("the next open");
            (at, runs) = (struck + 1, runs + 1);
        }
        assert!(runs > 10, "only {runs} operations were struck");
    }
}

#[test]
fn every_sync_of_the_store_is_needed() {
    let late = (0..).step_by(40).map_while(|at| strike((1, true), (at, Fault::PowerCut), None));
    let mut sites: BTreeSet<_> = late.flatten().flat_map(|disk| disk.sync_sites()).collect();
    sites.retain(|site| site.file().contains("raft_log"));
    assert_eq!(sites.len(), 4, "{sites:?}");
    for site in sites {
        let fails = |(seed, fault)| catch_unwind(|| sweep(seed, fault, Some(site))).is_err();
        let mut attempts = (0..20).flat_map(|seed| [(seed, Fault::PowerCut), (seed, Fault::Kill)]);
        assert!(attempts.any(fails), "no test misses the sync at {site}");
    }
}

#[test]
fn groups_survive_power_cut_after_power_cut() {
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let first_seed = setting("PAGEMEM_SEED", 0);
    for seed in first_seed..first_seed + setting("PAGEMEM_CUTS", 400) / 20 {
        let (mut disk, mut history) = (SimDisk::new(seed), History::new(seed));
        for _ in 0..20 {
            let fault = if history.rng.u8(..4) == 0 { Fault::Kill } else { Fault::PowerCut };
            disk.inject(history.rng.u64(..400), fault);
            let syncs = history.rng.bool();
            if let Some(store) = history.recover(&disk, syncs, true) {
                history.work(&disk, &store, 500);
            }
            assert!(disk.is_down(), "seed {seed}");
            disk = disk.restart();
        }
        history.recover(&disk, true, true).expect("the last open");
    }
}
