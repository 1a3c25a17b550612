//! Compares what `verify` and `salvage` read with what a recovery reads. `tests/command` covers damage.

use super::client::{Client, Crash, StepGenerator};
use super::model::Model;
use super::*;
use crate::engine::page::inspect;

#[test]
fn after_a_power_cut_at_any_operation_no_fault_is_listed_and_a_salvage_equals_a_recovery() {
    let physical = Setup { wal_size: 256 << 10, ..Setup::tiny(WalMode::Fsync).physical() };
    let (script, roomy) = (StepGenerator::new(6).script(), Setup::roomy(WalMode::None));
    for setup in [Setup::tiny(WalMode::LogOnly), physical] {
        sweep(Fault::PowerCut, SimDisk::new, |disk| {
            let mut client = Client::new(setup.wal_mode, Model::default());
            let Ok(engine) = setup.open(disk) else { return };
            client.run(&engine, disk, &script);
            let (crashed, target) = (disk.power_cut(), SimDisk::new(0));
            let recovered = crashed.restart();
            let (_engine, expected) = client.reopen(roomy, &recovered, Crash::PowerCut);
            recovered.restart();

            let crashed = crashed.restart();
            crashed.declare_read_only(true);
            assert!(inspect::OfflineRegion::exists(&*crashed).unwrap());
            let files = inspect::OfflineRegion::open(crashed.clone()).unwrap();
            let listed = inspect::list_faults(&files, roomy.config(Some(&crashed)), &|_, _| {});
            let salvaged = inspect::salvage(&files, roomy.config(Some(&target)), &|_, _| {});
            for verdict in [listed.unwrap(), salvaged.unwrap()] {
                assert!(verdict.is_good, "{:?}", verdict.facts);
            }
            expected.assert_is_in(&roomy.open(&target.power_cut()).unwrap());
        });
    }
}
