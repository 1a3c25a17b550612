//! Copies beside compaction and backups.

use super::*;
use crate::engine::page::maintenance::backup;

#[test]
fn a_compaction_keeps_the_position_and_a_read_only_backup_seeds_a_copy() {
    let original = Node::logged(&plain(1));
    original.fill(0..600, 100);
    (0..500).for_each(|number| assert!(original.cache.remove(key(number)).unwrap()));
    let position = original.position(0);
    let target = SimDisk::new(0);
    original.region.compact().unwrap();
    backup(&original.engine.region, || Ok(target.clone())).unwrap();
    target.declare_read_only(true);
    let backup = original.on(target);
    assert_eq!([original.position(0), backup.position(0)], [position; 2]);

    let copy = original.on(SimDisk::new(0));
    assert_eq!(copy.catch_up(&backup, 0), StreamKind::Whole);
    original.fill(600..610, 100);
    assert_eq!(copy.catch_up(&original, 0), StreamKind::Changes);
    copy.assert_is_copy_of(&original, 0);
}
