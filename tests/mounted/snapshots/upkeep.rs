//! Maintenance keeps every snapshot, keeps shared blocks shared, and names the damage in snapshots.

use std::fs::File;
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use super::views::{Tree, held, names, snapshot};
use crate::gauges::{mib, raw, remount, small_pool};
use crate::harness::{Files, MIB, Pool, Tmpfs, read_uncached};

/// The file data that [`take_three`] leaves in a pool. Unshared, it would be over twice as much.
const DATA_MIB: usize = 15;

/// Takes snapshots that share most of their blocks, with dead space between those.
fn take_three(pool: &Pool) -> [(&'static str, Tree); 3] {
    let mut files = Files::new(pool, "files");
    for number in 0..48 {
        files.write(&format!("kept-{number}"), MIB / 4);
        files.write(&format!("dead-{number}"), MIB / 8);
    }
    pool.sh("rm mnt/files/dead-*").ok();

    ["a", "b", "c"].map(|name| {
        pool.sh(&format!("peelfs snapshot create {name}")).ok();
        let tree = Tree::of(&pool.mnt);
        (0..4).for_each(|number| files.write(&format!("kept-{}", number * 9), MIB / 4));
        (name, tree)
    })
}

#[test]
fn every_kind_of_maintenance_keeps_the_snapshots_and_their_sharing() {
    let sandbox = sandbox!(Root);
    let mut pool = sandbox.pool(3, Tmpfs(96), "--tolerate 1");
    (0..3).for_each(|_| pool.plug_in(Tmpfs(96)));
    pool.mount();
    let snapshots = take_three(&pool);
    let live = Tree::of(&pool.mnt);
    remount(&pool);

    // The data must cost what it would with this many data columns and this many in all.
    let check = |script: &str, (data, width): (u64, u64), away: &[usize]| {
        pool.sh(&format!("{script}; peelfs compact; peelfs unmount mnt")).ok();
        let (cost, ideal) = (raw(&pool), mib(DATA_MIB) * width / data);
        eprintln!("after `{script}` it costs {cost}, and ideally {ideal}");
        assert!((ideal..ideal + mib(6)).contains(&cost));

        pool.mounted_without(away, || {
            snapshots.iter().for_each(|(name, tree)| tree.is_at(&snapshot(&pool, name)));
            live.is_at(&pool.mnt);
            assert_eq!(held(&pool), mib(3));
        });
        pool.sh("peelfs mount mnt; peelfs heal").ok();
    };

    let before = raw(&pool);
    check("peelfs compact", (2, 3), &[0]);
    assert!(raw(&pool) <= before + mib(1));
    check("peelfs drive add d3; peelfs drive add d4; peelfs rebalance", (4, 5), &[1]);
    check("peelfs recode --tolerate 2", (3, 5), &[0, 2]);
    check("peelfs drive replace d1 d5", (3, 5), &[3, 4]);
    check("peelfs unmount mnt; rm -r d2/peelfs/*/; peelfs mount mnt; peelfs heal", (3, 5), &[0, 5]);
}

#[test]
fn heal_protects_a_snapshot_that_was_taken_with_a_drive_away() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.unmount();
    let mut snapshots = None;
    pool.mounted_without(&[0], || snapshots = Some(take_three(&pool)));

    pool.sh("peelfs heal; peelfs compact").ok();
    assert!(raw(&pool) < mib(DATA_MIB) * 3 / 2 + mib(6), "it costs {}", raw(&pool));
    pool.mounted_without(&[1], || {
        snapshots.iter().flatten().for_each(|(name, tree)| tree.is_at(&snapshot(&pool, name)));
    });
}

/// Writes a file into segments of its own, and returns two of its three columns.
fn write_alone(pool: &Pool, files: &mut Files, name: &str, size: usize) -> [File; 2] {
    remount(pool);
    files.write(name, size * MIB);
    remount(pool);
    [0, 1]
        .map(|index| File::options().write(true).open(pool.drives[index].largest_column()).unwrap())
}

#[test]
fn scrub_names_the_damage_in_snapshots_and_deleting_those_ends_it() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let mut files = Files::sample(&pool, "files", 1);
    let only_old = write_alone(&pool, &mut files, "old", 6);
    let shared = write_alone(&pool, &mut files, "shared", 10);
    pool.sh("peelfs snapshot create one").ok();
    files.remove("old");
    files.rename("shared", "moved");
    pool.sh("peelfs snapshot create two; peelfs unmount mnt").ok();
    for column in [only_old, shared].into_iter().flatten() {
        column.write_all_at(&vec![0; MIB], mib(1)).unwrap();
    }
    pool.mount();

    let damaged = || {
        let scrub = pool.sh("peelfs scrub --json").exits(4);
        let report: Value = serde_json::from_str(&scrub.stdout).unwrap();
        let mut paths = report["damaged"].as_array().unwrap().clone();
        paths.sort_by_key(Value::to_string);
        Value::from(paths)
    };
    let [old, shared, moved] = ["one/files/old", "one/files/shared", "two/files/moved"]
        .map(|path| format!("/.peelfs/snapshots/{path}"));
    assert_eq!(damaged(), json!([old, shared, moved, "/files/moved"]));
    let error = read_uncached(&snapshot(&pool, "one/files/old")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    assert_ne!(pool.sh("peelfs send one >stream").code, Some(0));

    files.remove("moved");
    pool.sh("peelfs snapshot create sound; peelfs snapshot delete two").ok();
    assert_eq!(damaged(), json!([old, shared]));
    pool.sh("peelfs snapshot delete one; peelfs scrub").ok();
    pool.await_state("healthy", 1);
    assert_eq!(names(&pool), ["sound"]);
    files.verify();
    Tree::of(&pool.mnt).is_at(&snapshot(&pool, "sound"));
}
