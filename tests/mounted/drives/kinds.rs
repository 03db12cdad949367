//! The life of a pool, on each kind of drive that docs/drives.md calls tested.

use std::fs::{self, File};
use std::io::{Seek, Write};

use crate::gauges::{Bulk, df, remount, without_each};
use crate::harness::{
    Btrfs, Exfat, Ext4, Files, MIB, Medium, Ntfs, Pool, SFTP_SERVER, Sandbox, Sshfs, Tmpfs, Xfs,
    eventually, noise,
};

fn lives_on(sandbox: &Sandbox, medium: Medium) {
    let mut pool = sandbox.pool(3, medium, "--tolerate 1");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 8);

    eprintln!("filling it from inside");
    fill_from_inside(&pool, medium);
    eprintln!("filling it from outside");
    fill_from_outside(&pool, medium, &mut files);
    eprintln!("losing drives");
    lose_and_heal(&pool, &mut files);

    eprintln!("extracting");
    pool.plug_in(medium);
    pool.pull(&[2]);
    pool.sh("peelfs extract d3/out").ok();
    files.folder = pool.drives[3].path.join("out/files");
    files.verify();
}

/// Kills the daemon, cuts the power to the drives where their filesystem can act that out, and
/// mounts again.
fn crash(pool: &Pool, medium: Medium) {
    pool.kill();
    if matches!(medium, Ext4(_) | Xfs(_)) {
        for drive in &pool.drives {
            drive.cut_power();
            drive.unmount();
            drive.put_back();
        }
    }
    pool.mount();
}

fn fill_from_inside(pool: &Pool, medium: Medium) {
    let offered = df(pool).1;
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    assert!(bulk.length >= offered * 9 / 10, "{} of {offered}", bulk.length);

    crash(pool, medium);
    bulk.verify();
    pool.sh("rm mnt/bulk; peelfs sync").ok();
    eventually("the free space comes back", || df(pool).1 >= offered * 9 / 10);
}

fn fill_from_outside(pool: &Pool, medium: Medium, files: &mut Files) {
    files.write("doomed", 16 * MIB);
    let mut late = File::create(pool.mnt.join("late")).unwrap();
    pool.sh("peelfs sync").ok();
    pool.drives.iter().for_each(|drive| drive.fill());

    // The pool may not know yet that its drives are full. What it accepts now it must keep.
    let bytes = noise(2, 8 * MIB);
    if let Err(refusal) = late.write_all(&bytes) {
        assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    }
    let accepted = late.stream_position().unwrap() as usize;
    late.sync_all().unwrap_or_else(|error| panic!("{accepted} bytes were accepted: {error}"));
    drop(late);

    crash(pool, medium);
    assert!(fs::read(pool.mnt.join("late")).unwrap() == bytes[..accepted]);
    files.verify();

    files.remove("doomed");
    pool.sh("rm mnt/late; peelfs sync").ok();
    remount(pool);
    pool.sh("rm d?/other; sync -f d?").ok();
    eventually("the pool takes files again", || {
        fs::write(pool.mnt.join("again"), noise(1, 4 * MIB)).is_ok()
    });
    pool.await_state("healthy", 1);
}

/// One drive is away for a while, and then another is wiped. Leaves the pool unmounted.
fn lose_and_heal(pool: &Pool, files: &mut Files) {
    pool.pull(&[0]);
    files.write("meanwhile", 3 * MIB);
    files.verify();
    pool.await_state("degraded", 0);
    pool.put_back(&[0]);
    pool.await_state("healthy", 1);

    pool.unmount();
    pool.sh("rm -r d1/peelfs*; peelfs mount mnt; peelfs drive replace d1 d1").ok();
    pool.sh("peelfs scrub").exits(0).says(&["repaired 0 B"]);
    pool.await_state("healthy", 1);

    pool.unmount();
    without_each(pool, &[vec![0], vec![2]], || files.verify());
}

#[test]
fn ext4() {
    lives_on(&sandbox!(Loop), Ext4(64));
}

#[test]
fn xfs() {
    lives_on(&sandbox!(Loop, Tool("mkfs.xfs")), Xfs(300));
}

#[test]
fn btrfs() {
    lives_on(&sandbox!(Loop, Tool("mkfs.btrfs")), Btrfs(256));
}

#[test]
fn tmpfs() {
    lives_on(&sandbox!(Root), Tmpfs(48));
}

#[test]
fn exfat() {
    lives_on(&sandbox!(Loop, Tool("mkfs.exfat"), Tool("mount.exfat-fuse")), Exfat(48));
}

#[test]
fn ntfs() {
    lives_on(&sandbox!(Loop, Tool("mkfs.ntfs"), Tool("ntfs-3g")), Ntfs(48));
}

#[test]
fn sshfs() {
    lives_on(&sandbox!(Root, Tool("sshfs"), Tool(SFTP_SERVER)), Sshfs(48));
}
