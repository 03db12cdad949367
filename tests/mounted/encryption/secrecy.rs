//! Neither files nor keys show where they should not.

use super::support::{WORDS, encrypted};
use crate::harness::{Directory, eventually};
use crate::posix::suites::DATA;

#[test]
fn the_drives_show_nothing_even_after_a_crash() {
    let sandbox = sandbox!(Tool("setfattr"));
    let (sealed, plain) = (encrypted(&sandbox), sandbox.pool(3, Directory, ""));
    for (pool, flag) in [(&sealed, "--key-file recovery"), (&plain, "")] {
        pool.sh(&format!(
            "peelfs mount {flag} mnt
             seq -f 'MARK-large %g' 200000 >mnt/MARK-name
             setfattr -n user.MARK-key -v MARK-value mnt/MARK-name
             ln -s MARK-target mnt/link
             peelfs sync
             echo MARK-small >mnt/small; sync mnt/small"
        ))
        .ok();
        pool.kill();
    }

    let search = "{ grep -rhoaE 'MARK-(name|key|value|target|small)' --exclude 'ballast*' d? || true; } | sort -u";
    assert_eq!(plain.sh(search).ok().lines().count(), 5);
    let _ = sealed
        .sh(&format!("grep -rlaE 'MARK-[a-z]{{3}}|{WORDS}' --exclude 'ballast*' d?"))
        .exits(1);
    sealed
        .sh("peelfs mount --key-file recovery mnt
             seq -f 'MARK-large %g' 200000 | cmp - mnt/MARK-name
             readlink mnt/link; cat mnt/small")
        .exits(0)
        .says(&["MARK-target", "MARK-small"]);
}

#[test]
fn the_key_is_in_no_argument_environment_log_or_core_dump() {
    let sandbox = sandbox!(Root);
    let pool = encrypted(&sandbox);
    pool.configure("hook = 'env >>hook.tmp; cp hook.tmp hook.env'");
    pool.sh("mkdir credentials; cp key credentials/peelfs.key
             CREDENTIALS_DIRECTORY=$PWD/credentials PEELFS_LOG=debug peelfs mount mnt
             peelfs key add --key-file recovery --new-key-file key; peelfs scrub")
        .ok();
    eventually("the hook runs", || pool.folder.join("hook.env").exists());

    let (daemon, log) = (format!("/proc/{}", pool.status()["pid"]), pool.log_file());
    let seen = pool.sh(&format!("cat {daemon}/cmdline {daemon}/environ hook.tmp {log:?}")).ok();
    assert!(seen.contains("PEELFS_EVENT") && seen.contains("key change") && !seen.contains(WORDS));
    assert!(!pool.sh("cat hook.tmp").ok().contains("CREDENTIALS_DIRECTORY"));
    pool.sh(&format!(
        "grep -x 00000000 {daemon}/coredump_filter; grep -E 'core file size +[01] +[01] ' {daemon}/limits"
    ))
    .ok();
}

#[test]
fn fsx_passes_with_a_drive_gone() {
    let sandbox = sandbox!(Tool("fsx"));
    let pool = encrypted(&sandbox);
    pool.sh(&format!(
        "peelfs mount --key-file recovery mnt
         fsx -f {DATA:?}/fsx.toml -N 1000 -S 1 mnt/fsx; cp mnt/fsx copy; peelfs unmount mnt
         mv d1 away; peelfs mount --key-file recovery mnt
         cmp mnt/fsx copy; fsx -f {DATA:?}/fsx.toml -N 1000 -S 2 mnt/fsx"
    ))
    .exits(0)
    .says(&["A-OK"]);
}
