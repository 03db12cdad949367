//! Which commands need the key, and that each works on an encrypted pool.

use super::support::{encrypted, mounts_with, with_a_file};
use crate::harness::Directory;

#[test]
fn upkeep_needs_no_key_and_what_does_says_so() {
    let sandbox = sandbox!();
    let pool = with_a_file(&sandbox);
    let status = pool.status();
    assert!(status["encrypted"] == true && status["state"] == "healthy", "{status:#}");
    assert!(status["space"]["files"].is_null() && status["snapshots"].is_null(), "{status:#}");
    pool.sh("peelfs status --key-file recovery").exits(0).says(&["encrypted", "2 files"]);
    pool.sh("peelfs status --key-file <(echo no)").exits(2).says(&["wrong key"]);
    let watched =
        pool.sh("peelfs status --watch --json --key-file <(cat recovery) | head -2").stdout;
    assert_eq!(watched.matches(r#""files":2"#).count(), 2, "{watched}");

    pool.sh("rm -r d0/peelfs/000000; peelfs heal; peelfs scrub
             rm -r d1; mkdir d1 d3; peelfs drive replace d1 d1; peelfs status; mv d2 away")
        .ok();
    mounts_with(&pool, "peelfs mount --key-file recovery mnt");
    pool.sh("mv away d2; peelfs drive add d3").ok();

    for command in ["compact", "rebalance", "recode --tolerate 2", "recode --tolerate 1"]
        .into_iter()
        .chain(["drive remove d0", "snapshot create one", "extract out"])
    {
        pool.sh(&format!("peelfs {command}")).exits(2).says(&["needs its key"]);
        pool.sh(&format!("peelfs {command} --key-file recovery")).ok();
    }
    mounts_with(&pool, "peelfs mount --key-file recovery mnt");
}

#[test]
fn the_drives_and_a_key_are_enough_to_get_the_files_back() {
    let sandbox = sandbox!();
    let pool = with_a_file(&sandbox);
    pool.sh("rm -r peelfs.toml d0; peelfs import d1 d2; grep -x 'encrypted = true' peelfs.toml
             peelfs extract --key-file key out; seq 50000 | cmp - out/hello")
        .ok();
}

#[test]
fn send_and_receive_encrypt_a_pool_and_copy_an_encrypted_one() {
    let sandbox = sandbox!();
    let (plain, sealed) = (sandbox.pool(2, Directory, ""), encrypted(&sandbox));
    let copy = encrypted(&sandbox);
    plain
        .sh("peelfs mount mnt; seq 50000 >mnt/hello; peelfs snapshot create one
             peelfs send one >../first")
        .ok();
    sealed.sh("peelfs receive <../first").exits(2).says(&["needs its key"]);
    sealed
        .sh("peelfs receive --key-file recovery <../first
             peelfs send --key-file recovery one >../second")
        .ok();
    copy.configure("key_command = 'cat - recovery'");
    copy.sh("peelfs receive <../second").ok();
    mounts_with(&copy, "peelfs mount mnt; cmp mnt/hello mnt/.peelfs/snapshots/one/hello");
}
