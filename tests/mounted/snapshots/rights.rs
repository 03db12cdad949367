//! Nobody can change a snapshot, and nobody gains rights through one.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::views::{SNAPSHOTS, Tree, names, snapshot};
use crate::gauges::{remount, small_pool};
use crate::harness::{Directory, Outcome, Pool};
use crate::posix::permissions::STRANGER;

fn as_stranger(pool: &Pool, command: &str) -> Outcome {
    pool.sh(&format!("{STRANGER} env {command}"))
}

#[test]
fn every_change_to_a_snapshot_is_refused_even_to_root() {
    let sandbox = sandbox!(Root, Tool("setfacl"), Tool("setfattr"));
    let pool = small_pool(&sandbox);
    pool.sh("mkdir mnt/dir; echo old >mnt/file; setfattr -n user.a -v 1 mnt/file
         peelfs snapshot create one")
        .ok();
    let (before, root) = (Tree::of(&pool.mnt), snapshot(&pool, "one"));

    for change in [
        "echo new >file",
        "echo new >>file",
        "touch new",
        "touch file",
        "touch -d 2001-01-01 dir",
        "truncate -s 0 file",
        "fallocate -l 1M file",
        "chmod 600 file",
        "chmod 700 .",
        "chown 1003 file",
        "setfattr -n user.b -v 2 file",
        "setfattr -x user.a file",
        "setfacl -m u:1003:r file",
        "rm file",
        "rmdir dir",
        "mkdir new",
        "mkfifo new",
        "mknod new c 1 3",
        "ln -s file new",
        "ln ../../../file new",
        "mv file new",
        "mv ../../../file new",
        "mkdir ../two",
        "rmdir ../one",
        "mv ../one ../two",
        "chmod 777 ..",
        "touch ../../new",
        "rmdir ../../snapshots",
    ] {
        let refusal = pool.sh(&format!("cd {root:?}; {change}")).exits(1);
        refusal.says(&["Read-only file system"]);
    }

    let (file, outside) = (root.join("file"), pool.mnt.join("outside"));
    let truncate = rustix::fs::open(&file, OFlags::RDONLY | OFlags::TRUNC, 0.into());
    assert_eq!(truncate.unwrap_err(), Errno::ROFS);
    assert_eq!(rustix::fs::rename(&file, &outside), Err(Errno::ROFS));
    assert_eq!(rustix::fs::link(&file, &outside), Err(Errno::XDEV));
    assert!(fs::rename(pool.mnt.join(".peelfs"), &outside).is_err());

    remount(&pool);
    before.is_at(&root);
    before.is_at(&pool.mnt);
    assert_eq!(names(&pool), ["one"]);
}

#[test]
fn another_user_has_the_rights_that_the_files_gave_at_the_time() {
    let sandbox = sandbox!(Root, Tool("setpriv"), Tool("setfacl"));
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("peelfs mount -o allow_other mnt; cd mnt; umask 022; mkdir -m 700 closed
         for name in public private granted barred closed/inner; do echo $name >$name; done
         chmod 600 private granted; setfacl -m u:1003:r granted; setfacl -m u:1003:- barred
         peelfs snapshot create one
         setfacl -b granted barred; chmod 755 private closed; chmod 600 public granted
         chmod 700 .; peelfs snapshot create two; chmod 755 .")
        .ok();

    let read = |path: &str| as_stranger(&pool, &format!("cat {SNAPSHOTS}/{path}"));
    assert_eq!(read("one/public").ok(), "public\n");
    assert_eq!(read("one/granted").ok(), "granted\n");
    for path in ["one/private", "one/barred", "one/closed/inner", "two/private"] {
        read(path).exits(1).says(&["Permission denied"]);
    }
    assert_eq!(as_stranger(&pool, "cat mnt/private").ok(), "private\n");
}

#[test]
fn setuid_setgid_and_capabilities_give_nothing_in_a_snapshot() {
    let sandbox = sandbox!(Root, Tool("setpriv"), Tool("setcap"), Tool("getfattr"));
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("peelfs mount -o allow_other,suid mnt
         install -m 6755 /usr/bin/id mnt; install /usr/bin/cat mnt; setcap cap_chown+ep mnt/cat
         peelfs snapshot create one")
        .ok();
    let old = format!("{SNAPSHOTS}/one");

    // The user, the group, and whether there is any capability.
    let gained = |place: &str| {
        let id = |flag| as_stranger(&pool, &format!("{place}/id {flag}")).ok().trim().to_owned();
        let status = as_stranger(&pool, &format!("{place}/cat /proc/self/status")).ok();
        format!("{} {} {}", id("-u"), id("-g"), !status.contains("CapEff:\t0000000000000000"))
    };
    // The mode, and whether the capability is listed and can be read.
    let shown = || {
        let mode = snapshot(&pool, "one").join("id").metadata().unwrap().mode() & 0o7777;
        let listed = pool.sh(&format!("getfattr -m - {old}/cat")).ok();
        let read = pool.sh(&format!("getfattr -n security.capability {old}/cat"));
        (mode, listed.contains("security.capability"), read.code == Some(0))
    };

    assert_eq!(gained("mnt"), "0 0 true");
    assert_eq!(gained(&old), "1003 1003 false");
    assert_eq!(shown(), (0o755, false, false));

    pool.sh("peelfs unmount mnt; peelfs mount -o allow_other mnt").ok();
    assert_eq!(gained(&old), "1003 1003 false");
    assert_eq!(shown(), (0o6755, true, true));
}
