//! Drives that are there, but hang, fail, fill up, turn read-only or keep leaving.

use std::time::Duration;

use rustix::process::Signal;

use crate::harness::{Directory, Ext4, Files, MIB, Tmpfs, eventually, within};

#[test]
fn a_frozen_drive_is_bypassed_and_rejoins_when_thawed() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(4, Ext4(128), "--tolerate 1");
    pool.configure("drive_timeout = 4");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 8);
    files.keep_busy_during(|| {
        pool.drives[2].freeze();
        pool.await_drive(2, "failing");
    });
    files.verify();
    pool.await_state("degraded", 0);

    pool.drives[2].thaw();
    pool.await_state("healthy", 1);
    pool.unmount();
    pool.mounted_without(&[0], || files.verify());
}

#[test]
fn status_unmount_and_mount_answer_while_a_drive_is_frozen() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(4, Ext4(64), "--tolerate 1");
    pool.configure("drive_timeout = 4");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 4);
    pool.drives[2].freeze();
    pool.sh("echo kept >mnt/unsynced").ok();
    assert_eq!(pool.status()["mounted"], true);
    pool.unmount();

    pool.mount();
    files.write("later", MIB);
    files.verify();
    assert_eq!(pool.sh("cat mnt/unsynced").ok(), "kept\n");
    pool.await_drive(2, "failing");
    pool.unmount();
}

#[test]
fn what_needs_no_drive_is_answered_while_many_requests_wait_for_a_frozen_one() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.blank_drives(&[Directory, Directory, Ext4(256)]);
    pool.init("--tolerate 1");
    // The drive is never given up, so a request that waited for it would outlast the test.
    pool.configure("drive_timeout = 3600");
    pool.mount();
    pool.sh("mkdir mnt/dir mnt/busy; echo old >mnt/dir/old; peelfs sync").ok();

    pool.drives[2].freeze();
    let start = |n| match n % 2 {
        0 => format!("dd if=/dev/urandom of=mnt/busy/{n} bs=128k count=32 conv=fsync"),
        _ => format!("echo {n} >mnt/busy/{n}; sync mnt/busy/{n}"),
    };
    let mut waiting: Vec<_> = (0..24).map(|n| pool.spawn(&start(n))).collect();
    let has_begun = |n: usize| pool.mnt.join(format!("busy/{n}")).exists();
    eventually("every writer has begun", || (0..24).all(has_begun));
    std::thread::sleep(Duration::from_secs(1));

    pool.sh("df mnt; echo new >mnt/dir/tmp; chmod 600 mnt/dir/tmp; mv mnt/dir/tmp mnt/dir/new")
        .ok();
    assert_eq!(pool.sh("rm mnt/dir/old; ls mnt/dir; cat mnt/dir/new").ok(), "new\nnew\n");
    assert!(waiting.iter_mut().all(|writer| writer.is_running()), "the drive held nobody up");

    pool.drives[2].thaw();
    waiting.into_iter().for_each(|writer| drop(writer.wait().ok()));
    assert_eq!(pool.status()["state"], "healthy");
}

#[test]
fn a_small_file_is_saved_while_a_copy_of_many_photos_waits_for_a_frozen_drive() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.blank_drives(&[Directory, Directory, Directory, Directory, Ext4(6144)]);
    pool.init("--tolerate 1");
    pool.configure("drive_timeout = 3600");
    pool.mount();
    pool.sh("mkdir mnt/photos; peelfs sync").ok();

    pool.drives[4].freeze();
    let copy = "for n in $(seq 100); do dd if=/dev/urandom of=mnt/photos/$n bs=1M count=2; done";
    let mut copy = pool.spawn(copy);
    let mut photos = 0;
    eventually("the copy is held back", || {
        std::thread::sleep(Duration::from_secs(1));
        let now = std::fs::read_dir(pool.mnt.join("photos")).unwrap().count();
        std::mem::replace(&mut photos, now) == now
    });

    assert_eq!(pool.sh("echo saved >mnt/letter; cat mnt/letter").ok(), "saved\n");
    assert!(copy.is_running(), "the drive held nobody up");
    pool.drives[4].thaw();
    copy.wait().ok();
}

#[test]
fn reads_go_around_a_drive_that_answers_nothing() {
    let sandbox = sandbox!();
    // A frozen filesystem still serves reads. One whose daemon is stopped does not.
    let inner = sandbox.pool(2, Directory, "");
    inner.mount();
    let pool = sandbox.blank_drives(&[Directory; 4]);
    pool.sh(&format!("rmdir d1; ln -s {:?} d1", inner.mnt)).ok();
    pool.init("--tolerate 1");
    pool.configure("drive_timeout = 4");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 16);

    inner.signal(Signal::STOP);
    files.verify();
    files.write("later", MIB);
    pool.await_drive(1, "failing");
    pool.unmount();
    pool.mounted_without(&[], || files.verify());
}

#[test]
fn all_drives_being_slow_at_once_drops_none() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(3, Ext4(64), "--tolerate 1");
    pool.configure("drive_timeout = 3");
    pool.mount();
    pool.sh("peelfs sync").ok();
    pool.drives.iter().for_each(|drive| drive.freeze());
    let writer = pool.spawn("dd if=/dev/urandom of=mnt/file bs=1M count=2 conv=fsync");
    std::thread::sleep(Duration::from_secs(5));
    pool.drives.iter().for_each(|drive| drive.thaw());
    writer.wait().ok();
    assert_eq!(pool.status()["state"], "healthy");
}

#[test]
fn a_drive_that_gives_io_errors_is_bypassed() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(4, Ext4(128), "--tolerate 1");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 8);
    files.keep_busy_during(|| {
        pool.drives[1].cut_power();
        pool.await_drive(1, "failing");
    });
    files.verify();
    assert_ne!(pool.errors(1), 0);

    pool.drives[1].unmount();
    pool.put_back(&[1]);
    pool.await_state("healthy", 1);
    pool.unmount();
    pool.mounted_without(&[3], || files.verify());
}

#[test]
fn a_drive_that_turns_read_only_is_flagged_and_still_serves_reads() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(4, Ext4(64), "--tolerate 1");
    pool.mount();
    let old = Files::sample(&pool, "old", 16);
    pool.sh("until mount -o remount,ro d0; do sleep 0.2; done").ok();
    let new = Files::sample(&pool, "new", 2);
    pool.await_drive(0, "failing");
    new.verify();

    // Without d1, the old files cannot be read unless d0 gives its part.
    pool.drives[1].unmount();
    pool.await_drive(1, "missing");
    old.verify();

    pool.put_back(&[1]);
    pool.sh("mount -o remount,rw d0; peelfs heal").ok();
    pool.await_state("healthy", 1);
    pool.unmount();
    pool.mounted_without(&[2], || new.verify());
}

#[test]
fn a_drive_that_keeps_leaving_is_held_back_until_heal() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(4, Directory, "--tolerate 1");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 1);
    for _ in 0..6 {
        pool.await_drive(0, "online");
        pool.pull(&[0]);
        files.write("changing", 5000);
        pool.await_drive(0, "missing");
        pool.put_back(&[0]);
    }
    pool.await_drive(0, "failing");
    let rejoins = || pool.drive_status(0)["state"] != "failing";
    assert!(!within(Duration::from_secs(3), rejoins));

    pool.sh("peelfs heal").ok();
    assert_eq!(pool.status()["state"], "healthy");
    files.verify();
}

#[test]
fn a_drive_that_someone_else_fills_loses_nothing() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(4, Tmpfs(128), "--tolerate 1");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 8);
    files.keep_busy_during(|| {
        let filling = pool.sh("head -c 128M /dev/zero >d2/other");
        filling.exits(1).says(&["No space"]);
    });
    files.verify();

    pool.sh("rm d2/other; peelfs heal").ok();
    pool.await_state("healthy", 1);
    pool.unmount();
    pool.mounted_without(&[0], || files.verify());
}
