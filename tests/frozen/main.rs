//! The format is a promise: every build must read, scrub and write to the pools under `v1/`.
//! They were made by `freeze`, and are never made again.

#[path = "../mounted/harness/mod.rs"]
#[allow(dead_code, unused_imports, unused_macros, reason = "these tests use a part of it")]
mod harness;
mod listing;
mod reader;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use harness::{Need, Sandbox, are_met};
use listing::{Listing, assert_same};
use reader::{Store, Tree};

const ARCHIVES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/v1");

fn drives(sandbox: &Sandbox) -> Vec<PathBuf> {
    let entries = fs::read_dir(sandbox.root().join("drives")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn extract(sandbox: &Sandbox, folder: &str) -> Listing {
    let outcome = sandbox.sh(&format!("peelfs extract {folder}"));
    if rustix::process::geteuid().is_root() {
        outcome.ok();
    } else {
        outcome.exits(1).says(&["device-char", "device-block", "2 paths could not be written"]);
    }
    listing::of(&sandbox.root().join(folder))
}

/// All in one test for each pool, since two copies of a pool share its lock. `is_special` says
/// what this pool is there to cover.
fn check(name: &str, is_special: impl FnOnce(&Store, &Tree)) {
    let sandbox = Sandbox::new();
    let originals = || listing::of(&sandbox.root().join("files"));
    let unpack = format!(
        "mkdir drives files mnt
         tar -xf {ARCHIVES:?}/{name}.tar.gz -C drives
         ((EUID == 0)) || devices=--exclude=device-*
         tar -xpf {ARCHIVES:?}/files.tar.gz -C files --xattrs --xattrs-include='*' ${{devices:-}}"
    );
    sandbox.sh(&unpack).ok();
    let expected = originals();

    let store = Store::open(&drives(&sandbox));
    let tree = Tree::read(&store);
    assert_same(tree.listing(), &expected);
    assert!(tree.top_level > 0);
    assert!(tree.blocks.values().any(|&(references, _)| references > 1));
    is_special(&store, &tree);

    sandbox.sh("peelfs import drives/*").ok();
    assert_same(extract(&sandbox, "out"), &expected);
    assert!(sandbox.root().join("out/sparse").metadata().unwrap().blocks() < 256);

    let scrub = sandbox.sh("peelfs scrub --json").ok();
    let scrub: serde_json::Value = serde_json::from_str(&scrub).unwrap();
    assert!(scrub["checked"].as_u64() > Some(1 << 20), "{scrub}");
    assert_eq!(scrub["damaged"], serde_json::json!([]));
    // Only what a drive missed while it was away needs repair.
    assert!(scrub["repaired"] == 0 || name == "degraded", "{scrub}");

    // The files in the pool are root's.
    if are_met(&[Need::Fuse, Need::Root]) {
        let change = "cd $top; rm -r many/1*; mv large moved; seq 99999 >>shared; seq 99999 >new
                      touch -d @1 many shared new; cd -";
        let script = format!(
            "echo 'log = \"daemon.log\"' >>peelfs.toml
             peelfs mount mnt
             for top in mnt files; do {change}; done
             peelfs unmount mnt; peelfs compact"
        );
        sandbox.sh(&script).ok();
        let expected = originals();
        assert_same(extract(&sandbox, "again"), &expected);
        assert_same(Tree::read(&Store::open(&drives(&sandbox))).listing(), &expected);
    }
}

fn has_code(store: &Store, name: &str) -> bool {
    store.segments.values().any(|segment| segment.code.name == name)
}

#[test]
fn a_4_plus_2_pool_whose_daemon_was_killed() {
    check("4+2", |store, tree| {
        assert!(has_code(store, "bcode:n=6"));
        assert!(tree.changes > 0 && !tree.loose.is_empty());
        assert_eq!(tree.orphans(), 1);
    });
}

#[test]
fn an_any2_pool_with_a_fork_and_a_snapshot_of_its_segment_table() {
    check("any2", |store, _| {
        assert!(has_code(store, "any2:n=5"));
        assert!(!store.record.snapshot.is_empty());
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
