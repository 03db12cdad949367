//! Something else turns up where a drive was.

use crate::harness::{Directory, Files, MIB, Pool, Tmpfs};

/// With d0 gone, `stranger` puts something at its path.
fn is_reported_untouched_and_not_counted(pool: &Pool, stranger: &str) -> Files {
    pool.mount();
    let mut files = Files::sample(pool, "files", 4);
    pool.pull(&[0]);
    pool.sh(&format!("{stranger}; mv stranger d0")).ok();
    let before = pool.drives[0].fingerprint();

    // First under the live mount, then in a new one.
    for name in ["live", "remounted"] {
        pool.sh("peelfs heal; peelfs scrub").ok();
        files.write(name, MIB);
        pool.await_state("degraded", 1);
        let drives = pool.status()["drives"].as_array().unwrap().clone();
        let online = drives.iter().filter(|drive| drive["state"] == "online");
        assert_eq!(online.count(), 5);
        files.verify();
        pool.unmount();
        pool.mount();
    }
    assert_eq!(pool.drives[0].fingerprint(), before);
    files
}

#[test]
fn a_blank_drive_is_used_only_after_drive_replace() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let mut files = is_reported_untouched_and_not_counted(&pool, "mkdir -p stranger/lost+found");
    pool.sh("peelfs status").exits(3).says(&["drive replace"]);

    files.keep_busy_during(|| drop(pool.sh("peelfs drive replace d0 d0").ok()));
    pool.await_state("healthy", 2);
    pool.unmount();
    pool.mounted_without(&[1, 2], || files.verify());
}

#[test]
fn a_drive_of_another_pool_is_foreign() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let other = sandbox.pool(6, Directory, "--tolerate 2");
    let stranger = format!("mv {:?} stranger", other.drives[0].path);
    is_reported_untouched_and_not_counted(&pool, &stranger);
    assert_eq!(pool.drive_status(0)["state"], "foreign");

    let before = pool.drives[0].fingerprint();
    let refusal = pool.sh("peelfs drive replace d0 d0").exits(2);
    refusal.says(&["belongs to"]);
    assert_eq!(pool.drives[0].fingerprint(), before);
}

#[test]
fn a_second_copy_of_a_member_is_foreign() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    is_reported_untouched_and_not_counted(&pool, "peelfs sync; cp -a d1 stranger");
    assert_eq!(pool.drive_status(0)["state"], "foreign");

    pool.unmount();
    pool.pull(&[2, 3]);
    let _ = pool.sh("peelfs mount mnt").exits(4);
}

/// Copies every drive to `backup`, then changes the files. Leaves the pool mounted.
fn back_up_and_move_on(pool: &Pool) -> Files {
    pool.mount();
    let mut files = Files::sample(pool, "files", 8);
    pool.sh("peelfs sync; mkdir backup; cp -a d? backup/").ok();
    files.remove("small-9");
    files.overwrite("large", MIB, MIB);
    files.write("new", 8 * MIB);
    files
}

#[test]
fn drives_that_are_restored_from_an_old_backup_catch_up() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let files = back_up_and_move_on(&pool);
    // The daemon takes up a drive as soon as it sees it, so a copy has to appear all at once.
    pool.sh("rm -r d0 d1; mv -T backup/d0 d0 && mv -T backup/d1 d1").ok();
    files.verify();
    pool.sh("peelfs heal").ok();
    pool.await_state("healthy", 2);
    pool.unmount();
    pool.mounted_without(&[2, 3], || files.verify());
}

#[test]
fn a_majority_of_old_drives_is_not_passed_off_as_the_newest() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let files = back_up_and_move_on(&pool);
    pool.unmount();
    pool.sh("mkdir newest; mv d[0-3] newest/; cp -a backup/d[0-3] .").ok();
    // It may refuse, or give EIO for what only the newer drives knew.
    if pool.sh("peelfs mount mnt").code == Some(0) {
        assert!(files.unreadable().contains(&"new"));
        pool.sh("peelfs unmount --force mnt").ok();
    }
    assert_eq!(pool.status()["state"], "unavailable");

    pool.sh("rm -r d[0-3]; mv newest/* .").ok();
    pool.mounted_without(&[], || files.verify());
}

#[test]
fn upkeep_moves_nothing_onto_a_majority_of_old_drives() {
    let sandbox = sandbox!(Root);
    // The tree goes to the five emptiest drives. With two columns on the newest, it can be read.
    let pool = sandbox.blank_drives(&[900, 1000, 1000, 1000, 1000, 1000].map(Tmpfs));
    pool.sh("mkdir d0/d d1/d d2/d d3/d d4/d d5/d; peelfs init --tolerate 2 d?/d").ok();
    pool.mount();
    let mut files = Files::sample(&pool, "files", 8);
    pool.sh("peelfs sync; for d in d[0-3]; do cp -a $d/d $d/old; done").ok();
    files.remove("small-9");
    files.overwrite("large", MIB, MIB);
    files.write("new", 8 * MIB);
    pool.unmount();

    pool.sh("for d in d[0-3]; do mv $d/d $d/newest; mv $d/old $d/d; done").ok();
    pool.mount();
    assert!(files.unreadable().contains(&"new"));
    pool.sh("sleep 3; peelfs unmount mnt").ok();

    pool.sh("for d in d[0-3]; do rm -r $d/d; mv $d/newest $d/d; done").ok();
    pool.mounted_without(&[], || files.verify());
}

#[test]
fn a_command_for_a_copy_of_the_pool_does_not_reach_the_original() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(4, Directory, "--tolerate 1");
    pool.sh("mkdir copy; cp -a d? copy; peelfs import --config copy.toml copy/d?").ok();
    pool.mount();
    pool.sh("peelfs recode --config copy.toml --tolerate 2").exits(1).says(&["one set is a copy"]);
    assert_eq!(pool.status()["tolerate"], 1);
}
