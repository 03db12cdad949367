//! Running out of descriptors, of inodes, and of free space that a filesystem said it had.

use std::fs;

use crate::gauges::{Bulk, MUCH_MEMORY, df, four_plus_two, mib, raw, remount};
use crate::harness::{Btrfs, Files, MIB, Pool, Tmpfs, eventually, noise, read_uncached};

#[track_caller]
fn blames_no_drive(pool: &Pool) {
    let status = pool.status();
    for drive in status["drives"].as_array().unwrap() {
        let errors = ["read_errors", "write_errors", "checksum_errors"].map(|kind| &drive[kind]);
        assert!(drive["state"] == "online" && errors == [0; 3], "{drive:#}");
    }
}

/// Under this limit on open files, the pool either reads all of `bulk` or refuses to mount and
/// names the limit. Returns whether it mounted.
#[track_caller]
fn works_or_refuses(pool: &Pool, bulk: &Bulk, limit: u32) -> bool {
    eprintln!("with {limit} open files");
    let mount = pool.sh(&format!("ulimit -n {limit}; peelfs mount mnt"));
    let is_mounted = mount.code == Some(0);

    if is_mounted {
        bulk.verify();
        pool.sh("peelfs scrub").ok();
        blames_no_drive(pool);
        pool.unmount();
    } else {
        mount.says(&["open files", &limit.to_string()]);
        assert!(!pool.is_mounted());
    }
    blames_no_drive(pool);
    is_mounted
}

#[test]
fn six_drives_stay_within_any_limit_on_open_files_that_they_mount_under() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 48);
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    pool.unmount();

    pool.sh("ulimit -n 64; peelfs status").exits(1).says(&["open files"]);

    let mut limits = [64, 96, 128, 192, 256, 512].into_iter();
    assert!(limits.any(|limit| works_or_refuses(&pool, &bulk, limit)));
}

#[test]
fn thirty_two_drives_stay_within_1024_open_files_or_say_so() {
    let _alone = MUCH_MEMORY.lock();
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(32, Tmpfs(44), "--tolerate 2");
    pool.mount();
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    pool.unmount();
    works_or_refuses(&pool, &bulk, 1024);
}

#[test]
fn a_daemon_that_runs_out_of_descriptors_blames_no_drive() {
    let sandbox = sandbox!(Root, Tool("prlimit"));
    let pool = four_plus_two(&sandbox, 48);
    let files = Files::sample(&pool, "files", 16);
    remount(&pool);
    pool.await_state("healthy", 2);
    let pid = &pool.status()["pid"];
    let limit = pool.sh(&format!("prlimit --pid {pid} --nofile --raw --noheadings -o SOFT")).ok();

    // The drives are let go first, so that the read has to open them.
    pool.sh(&format!("sleep 1; prlimit --pid {pid} --nofile=3:")).ok();
    assert!(read_uncached(&files.folder.join("large")).is_err(), "nothing ran short");
    pool.sh(&format!("prlimit --pid {pid} --nofile={}:", limit.trim())).ok();

    files.verify();
    blames_no_drive(&pool);
}

/// The pool mounts for writing, still has `bulk`, deletes it, and takes new files.
#[track_caller]
fn keeps_and_then_deletes(pool: &Pool, bulk: &Bulk) {
    remount(pool);
    bulk.verify();
    pool.sh("rm mnt/bulk; peelfs sync").ok();
    let files = Files::sample(pool, "again", 4);
    remount(pool);
    files.verify();
}

#[test]
fn a_pool_that_fills_its_btrfs_drives_keeps_what_it_accepted() {
    let sandbox = sandbox!(Loop, Tool("mkfs.btrfs"));
    let pool = sandbox.pool(3, Btrfs(256), "--tolerate 1");
    pool.mount();
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    assert!(bulk.length > mib(100), "{}", bulk.length);
    keeps_and_then_deletes(&pool, &bulk);
}

#[test]
fn a_pool_whose_btrfs_drives_are_filled_by_others_mounts_and_deletes() {
    let sandbox = sandbox!(Loop, Tool("mkfs.btrfs"));
    let pool = sandbox.pool(3, Btrfs(256), "--tolerate 1");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 48);
    pool.sh("peelfs sync").ok();

    pool.drives.iter().for_each(|drive| drive.fill());
    remount(&pool);
    files.verify();
    files.remove("large");
    pool.sh("peelfs sync").ok();

    eventually("the free space comes back", || df(&pool).1 > mib(8));
    files.write("again", 4 * MIB);
    remount(&pool);
    files.verify();
}

#[test]
fn drives_that_run_out_of_inodes_give_enospc_in_time_and_are_named() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Tmpfs(200); 6]);
    pool.sh("for drive in d?; do mount -o remount,nr_inodes=32 $drive; done").ok();
    pool.init("--tolerate 2");
    pool.mount();

    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    assert!(bulk.length > 0);
    let warnings = pool.status()["warnings"].to_string();
    assert!(warnings.contains("inodes") && warnings.contains("d0"), "{warnings}");
    keeps_and_then_deletes(&pool, &bulk);
}

#[test]
fn dead_space_is_reclaimed_while_idle_and_df_offers_only_what_fits() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 64);
    let path = |number: usize| pool.mnt.join(number.to_string());
    let is_refused = |&number: &usize| fs::write(path(number), noise(1, 200_000)).is_err();
    let count = (0..).find(is_refused).unwrap();
    pool.sh("peelfs sync").ok();

    let full = raw(&pool);
    (0..count).step_by(3).for_each(|number| fs::remove_file(path(number)).unwrap());
    eventually("dead space is reclaimed", || raw(&pool) < full * 9 / 10);

    pool.sh("peelfs drive offline d0; peelfs drive offline d1").ok();
    let offered = df(&pool).1;
    let taken = Bulk::fill(&pool.mnt.join("bulk")).length;
    assert!(offered > 0 && taken >= offered * 9 / 10, "{taken} of {offered}");
}

#[test]
fn segments_are_large_once_a_small_drive_is_full() {
    const TWENTY_TB: u64 = 20 << 20;

    let sandbox = sandbox!(Root);
    let large = Tmpfs(TWENTY_TB);
    let pool = sandbox.blank_drives(&[large, large, large, Tmpfs(24)]);
    pool.init("--tolerate 1");
    pool.mount();
    let files = Files::sample(&pool, "files", 256);

    // The small drive has space for about 24 columns. Segments of their size would number 115.
    let columns = pool.drives[0].columns().len();
    assert!(columns < 50, "{columns}");
    files.verify();
}

#[test]
fn drives_on_one_filesystem_do_not_grow_the_pool_by_going_away() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Tmpfs(600)]);
    pool.sh("mkdir d0/{a,b,c,d,e,f}; peelfs init d0/?; peelfs mount mnt").ok();
    let size = df(&pool).0;
    pool.sh("mv d0/a d0/a.away; mv d0/b d0/b.away; head -c 100M /dev/urandom >mnt/file").ok();
    for _ in ["while mounted", "after a remount"] {
        pool.sh("peelfs sync").ok();
        assert!(df(&pool).0 < size + size / 20, "{} after {size}", df(&pool).0);
        pool.unmount();
        pool.mount();
    }
}
