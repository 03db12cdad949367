//! Cache drives: what they spare the disks, and that nothing depends on them.

use std::time::Duration;

use super::support::{await_cache, drives_of, films};
use crate::harness::{Directory, Ext4, FaultyExt4, Files, Pool, Tmpfs, eventually, read_uncached};

/// Longer than a read of a striped file waits before it asks the other drives.
const SPIN_UP: Duration = Duration::from_secs(3);

/// The disks that `work` wakes, of the first `count`.
fn woken_by(pool: &Pool, count: usize, work: impl FnOnce()) -> Vec<usize> {
    // Freezing makes ext4 finish what it would otherwise write some time later.
    for drive in &pool.drives[..count] {
        drive.freeze();
        drive.thaw();
        drive.sh("sync -f \"$drive\"");
    }
    pool.drives[..count].iter().for_each(|drive| drive.disk().spin_down(SPIN_UP));
    work();

    let woken = (0..count).filter(|&index| !pool.drives[index].disk().is_asleep()).collect();
    pool.drives[..count].iter().for_each(|drive| drive.disk().spin_down(Duration::ZERO));
    woken
}

#[test]
fn browsing_a_cold_pool_wakes_no_disk_and_a_film_wakes_one() {
    let sandbox = sandbox!(Loop);
    let mut pool = sandbox.pool(4, FaultyExt4(64), "--tolerate 2 --layout whole");
    // An access time that is written back would wake the disk some time later.
    pool.drives.iter().for_each(|drive| _ = drive.sh("mount -o remount,noatime \"$drive\""));
    pool.plug_in(Directory);
    pool.mount();
    let (films, old) = (films(&pool, 8), Files::sample(&pool, "old", 1));
    pool.sh("peelfs drive add --cache d4").exits(0).says(&["Added the cache drive"]);
    let new = Files::sample(&pool, "new", 1);
    pool.sh("peelfs rebalance").ok();
    pool.unmount();
    pool.mount();
    await_cache(&pool, "online");

    let browse = || {
        pool.sh("find mnt; ls -lR mnt; du -s mnt; peelfs status; peelfs what-if d0 d1").ok();
        [&old, &new].into_iter().for_each(Files::verify);
    };
    assert_eq!(woken_by(&pool, 4, browse), [0; 0]);

    let play = || assert!(read_uncached(&films.folder.join("3")).unwrap() == films.expected["3"]);
    assert_eq!(woken_by(&pool, 4, play), drives_of(&pool, "mnt/films/3"));
}

#[test]
fn it_may_rot_leave_be_wiped_or_hang_and_the_pool_stays_healthy() {
    let sandbox = sandbox!(Loop);
    let mut pool = sandbox.pool(3, Directory, "");
    pool.plug_in(Ext4(32));
    pool.mount();
    let mut files = Files::sample(&pool, "files", 2);
    pool.sh("peelfs drive add --cache d3").ok();
    let cache = &pool.drives[3];
    let copies =
        || cache.sh("cd \"$drive\"; for file in peelfs/0*/*; do tail -c +4097 $file; done | cksum");
    let whole = copies();

    pool.unmount();
    cache.sh("find \"$drive\"/peelfs/0* -type f -exec shred -xn1 {} +");
    let rotten = copies();
    pool.mount();
    files.verify();
    await_cache(&pool, "online");
    assert!(copies() != rotten && rotten != whole);

    cache.unmount();
    await_cache(&pool, "missing");
    files.write("while away", 5000);
    pool.sh("peelfs sync; sleep 2; test -z \"$(ls -A d3)\"").ok();
    cache.put_back();
    await_cache(&pool, "online");

    cache.sh("rm -r \"$drive\"/peelfs");
    files.write("after a deletion", 5000);
    eventually("it has copies again", || !cache.columns().is_empty());
    await_cache(&pool, "online");

    cache.sh("rm -r \"$drive\"/peelfs*");
    eventually("it is found blank", || {
        pool.sh("peelfs status").ok().contains("peelfs drive add --cache")
    });
    await_cache(&pool, "missing");
    pool.sh("peelfs drive add --cache d3").ok();
    await_cache(&pool, "online");

    cache.freeze();
    files.write("while frozen", 5000);
    pool.sh("peelfs sync").ok();
    await_cache(&pool, "failing");
    files.verify();
    cache.thaw();
    await_cache(&pool, "online");

    pool.sh("peelfs drive remove d3; ! grep cache_drives peelfs.toml; test \"$(ls -A d3)\" = lost+found").ok();
    files.verify();
}

#[test]
fn one_that_is_too_small_keeps_the_names_and_holds_only_ciphertext() {
    let sandbox = sandbox!(Root);
    let mut pool = sandbox.blank_drives(&[Directory; 3]);
    pool.sh("echo secret words >key").ok();
    pool.init("--encrypt --key-file key --compress none");
    pool.configure("key_file = 'key'");
    pool.plug_in(Tmpfs(8));
    pool.mount();
    pool.sh("for n in {1..30}; do seq -f 'confidential %g' 30000 >mnt/confidential-$n; done").ok();

    pool.sh("peelfs drive add --cache d3").exits(0).says(&["is full", "has all names"]);
    await_cache(&pool, "full");
    assert!(pool.drives[3].used() > 4 << 20);
    pool.sh("grep -rq confidential d3").exits(1).says(&[]);
    pool.sh("peelfs status --prometheus").exits(0).says(&["state=\"full\"} 1"]);
}

#[test]
fn it_is_never_taken_for_a_member_nor_a_member_for_it() {
    let sandbox = sandbox!();
    let mut pool = sandbox.pool(3, Directory, "");
    pool.plug_in(Directory);
    pool.sh("peelfs drive add --cache d0").exits(2).says(&["already a drive"]);
    pool.sh("peelfs drive add --cache d3").ok();
    for command in ["add d3", "replace d0 d3", "offline d3"] {
        pool.sh(&format!("peelfs drive {command}")).exits(2).says(&["cache drive"]);
    }

    pool.sh("mv peelfs.toml lost; peelfs import d{0..3}; grep -q '^cache_drives' peelfs.toml; mv lost peelfs.toml").ok();
    pool.sh("mv d0 swap; mv d3 d0; mv swap d3").ok();
    let member = pool.drives[3].fingerprint();
    pool.mount();
    Files::sample(&pool, "files", 1).verify();
    eventually("both are foreign", || {
        pool.status()["cache_drives"][0]["state"] == "foreign"
            && pool.drive_status(0)["state"] == "foreign"
    });
    pool.sh("peelfs drive remove d3")
        .exits(0)
        .says(&["cannot delete `peelfs.label` and `peelfs/`"]);
    assert_eq!(pool.drives[3].fingerprint(), member);
}
