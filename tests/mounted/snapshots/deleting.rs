//! A snapshot can be deleted whatever state the pool is in, and its space comes back.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::views::{Tree, held, names, snapshot};
use crate::gauges::{Bulk, df, four_plus_two, mib, raw, small_pool};
use crate::harness::{Files, MIB, Tmpfs};

#[test]
fn several_snapshots_are_deleted_all_or_none() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let empty = raw(&pool);
    let mut files = Files::new(&pool, "files");
    for name in ["a", "b", "c", "d"] {
        files.write("file", 4 * MIB);
        pool.sh(&format!("peelfs snapshot create {name}")).ok();
    }
    let kept = Tree::of(&snapshot(&pool, "b"));

    pool.sh("peelfs snapshot delete a nope c").exits(1).says(&["no snapshot named nope"]);
    pool.sh("peelfs snapshot delete").exits(2).says(&["NAME"]);
    pool.sh("peelfs snapshot delete --all a").exits(2).says(&["--all"]);
    assert_eq!(names(&pool), ["a", "b", "c", "d"]);

    pool.sh("peelfs snapshot delete c a c").exits(0).says(&["2 snapshots; freed 8.0 MiB"]);
    assert_eq!(names(&pool), ["b", "d"]);
    kept.is_at(&snapshot(&pool, "b"));

    pool.sh("peelfs snapshot delete --all").exits(0).says(&["2 snapshots; freed 4.0 MiB"]);
    assert!(names(&pool).is_empty());
    pool.sh("peelfs compact").ok();
    files.verify();
    assert!(raw(&pool) < empty + mib(6 + 4), "4 MiB cost {}", raw(&pool) - empty);
}

#[test]
fn open_files_do_not_keep_a_snapshot_and_go_stale() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    Files::new(&pool, "files").write("file", 4 * MIB);
    pool.sh("peelfs snapshot create one; rm -r mnt/files").ok();
    let folder = File::open(snapshot(&pool, "one/files")).unwrap();
    let file = File::open(snapshot(&pool, "one/files/file")).unwrap();

    pool.sh("peelfs snapshot delete one").exits(0).says(&["freed 4.0 MiB"]);
    // Nor may they show a new snapshot of the same name.
    pool.sh("mkdir mnt/files; echo new >mnt/files/file; peelfs snapshot create one").ok();
    let error = file.read_at(&mut [0; 100], 0).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ESTALE), "{error}");
    let lookup = rustix::fs::statat(&folder, "other", rustix::fs::AtFlags::empty());
    assert_eq!(lookup.unwrap_err(), rustix::io::Errno::STALE);

    drop((file, folder));
    assert_eq!(pool.status()["state"], "healthy");
    pool.unmount();
}

#[test]
fn a_degraded_pool_reads_takes_and_deletes_snapshots() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 48);
    let mut files = Files::sample(&pool, "files", 4);
    let first = Tree::of(&pool.mnt);
    pool.sh("peelfs snapshot create one; peelfs unmount mnt").ok();

    pool.mounted_without(&[0, 3], || {
        files.write("large", MIB);
        pool.sh("peelfs snapshot create two").ok();
        first.is_at(&snapshot(&pool, "one"));
        pool.sh("peelfs snapshot delete one").exits(0).says(&["freed 4.0 MiB"]);
    });

    pool.sh("peelfs heal").ok();
    pool.mounted_without(&[1, 2], || {
        assert_eq!((names(&pool), held(&pool)), (vec!["two".to_owned()], 0));
        files.verify();
        Tree::of(&pool.mnt).is_at(&snapshot(&pool, "two"));
    });
}

#[test]
fn a_full_pool_names_its_snapshots_and_can_delete_them() {
    const COUNT: u64 = 3000;
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Tmpfs(32), "");
    pool.mount();
    // The names are long, so that keeping them for the snapshot takes all the space that it may.
    let small = |number: u64| pool.mnt.join(format!("{number:0250}"));
    (0..COUNT).for_each(|number| fs::write(small(number), "small").unwrap());
    Files::new(&pool, "files").write("large", 24 * MIB);
    pool.sh("peelfs snapshot create one; rm mnt/files/large").ok();
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));

    let refusal = (0..COUNT).find_map(|number| fs::remove_file(small(number)).err());
    assert_eq!(refusal.expect("the pool never ran out").raw_os_error(), Some(libc::ENOSPC));
    assert!(df(&pool).1 < mib(1), "removing files made space: {:?}", df(&pool));

    pool.sh("peelfs status").says(&["nearly full", "snapshots hold 24.", "peelfs snapshot list"]);
    let log = fs::read_to_string(pool.log_file()).unwrap();
    assert!(log.contains("snapshots hold 24.") && log.contains("peelfs snapshot delete"), "{log}");

    pool.sh("peelfs sync").ok();
    pool.kill();
    pool.mount();
    pool.sh("peelfs snapshot delete one").exits(0).says(&["freed 24."]);
    assert!(df(&pool).1 > mib(20), "{:?}", df(&pool));
    Files::sample(&pool, "again", 16).verify();
    bulk.verify();
}
