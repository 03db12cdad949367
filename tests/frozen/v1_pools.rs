//! Every build must read, scrub and write to the pools under `v1/`, which release 0.1.0 made.

use std::os::unix::fs::MetadataExt;

use crate::harness::{Need, are_met};
use crate::listing::assert_same;
use crate::reader::{Files, Store, Tree, audit};
use crate::thawed::Thawed;

/// `is_special` says what this pool is there to cover.
fn check(name: &str, is_special: impl FnOnce(&Store, &Tree)) {
    let pool = Thawed::pool("v1", name);
    let expected = pool.listing("files");

    let store = Store::open(&pool.drives());
    let tree = Tree::read(&store);
    audit(&tree);
    assert_same(Files::live(&tree).listing(), &expected);
    assert!(tree.top_level > 0);
    assert!(tree.blocks.values().any(|block| block.references > 1));
    is_special(&store, &tree);

    pool.import();
    assert_same(pool.extract(None), &expected);
    assert!(pool.path("out/sparse").metadata().unwrap().blocks() < 256);

    let scrub = pool.json("peelfs scrub --json");
    assert!(scrub["checked"].as_u64() > Some(1 << 20), "{scrub}");
    assert_eq!(scrub["damaged"], serde_json::json!([]));
    // Only what a drive missed while it was away needs repair.
    assert!(scrub["repaired"] == 0 || name == "degraded", "{scrub}");

    // The files in the pool are root's.
    if are_met(&[Need::Fuse, Need::Root]) {
        pool.sh("peelfs mount mnt").ok();
        pool.change("files", "rm -r many/1*; mv large moved; seq 99999 >>shared; seq 99999 >new");
        pool.sh("peelfs unmount mnt; peelfs compact").ok();
        pool.assert_holds(None, "files");
    }
}

fn has_code(store: &Store, name: &str) -> bool {
    store.segments.values().any(|segment| segment.code.name == name)
}

#[test]
fn a_4_plus_2_pool_whose_daemon_was_killed() {
    check("4+2", |store, tree| {
        assert!(has_code(store, "bcode:n=6"));
        assert!(tree.changes > 0 && !tree.buffered.is_empty());
        assert_eq!(tree.orphans(), 1);
    });
}

#[test]
fn an_any2_pool_with_a_fork_and_a_base_of_its_segment_table() {
    check("any2", |store, _| {
        assert!(has_code(store, "any2:n=5"));
        assert!(!store.record.base.is_empty());
        assert_eq!(store.record.forks, 1);
    });
}

#[test]
fn a_degraded_pool_with_one_drive_lost_and_one_behind() {
    check("degraded", |store, _| {
        assert!(has_code(store, "bcode:n=6") && store.incomplete.get() > 0);
        assert!(store.segments.values().any(|segment| segment.slots.len() == 4));
    });
}

#[test]
fn a_pool_that_grew_shrank_and_changed_to_columns_of_unequal_height() {
    check("reshaped", |store, _| {
        let mut codes = store.segments.values().map(|segment| &segment.code.columns);
        assert!(codes.any(|columns| columns.iter().any(|cells| cells.len() != columns[0].len())));
        assert!(!store.record.members.contains_key(&0));
    });
}
