//! The usual suites and every kind of reshaping, on a pool that both compresses and encrypts.

use crate::harness::{Files, Pool, Sandbox, Tmpfs};
use crate::posix::suites::{passes_pjdfstest, under_fsx};

/// Compares a live file and its snapshot with their copies outside the pool.
const COMPARE: &str = "cmp mnt/text text; cmp mnt/.peelfs/snapshots/one/text old-text";

/// An unmounted pool of four drives, with two blank ones beside it. Its config names the key.
fn with_both(sandbox: &Sandbox) -> Pool<'_> {
    let mut pool = sandbox.blank_drives(&[Tmpfs(128); 4]);
    pool.sh("echo words >key; peelfs init --encrypt --key-file key d? >printed
             grep -E '^ +[0-9a-f-]{71}$' printed >recovery")
        .ok();
    pool.configure("key_file = 'recovery'");
    pool.configure(&format!("log = {:?}", pool.log_file()));
    (0..2).for_each(|_| pool.plug_in(Tmpfs(128)));

    let status = pool.status();
    assert!(status["encrypted"] == true && status["compression"]["setting"] == "zstd:1");
    pool
}

#[test]
fn pjdfstest_passes() {
    let sandbox = sandbox!(Root, Tool("pjdfstest"));
    passes_pjdfstest(&with_both(&sandbox));
}

#[test]
fn snapshots_and_fsx_come_through_every_kind_of_reshaping_and_a_send() {
    let sandbox = sandbox!(Root, Tool("fsx"));
    let (pool, copy) = (with_both(&sandbox), with_both(&sandbox));
    pool.sh(
        "peelfs mount mnt; seq 1500000 | tee mnt/text old-text >text; peelfs snapshot create one
             for file in text mnt/text; do
                 for block in {1..200}; do
                     echo changed | dd of=$file bs=40001 seek=$block conv=notrunc status=none
                 done
             done",
    )
    .ok();

    let mut files = Files::new(&pool, "files");
    for commands in [
        "drive add d4,rebalance,recode --tolerate 2",
        "drive replace d0 d5,drive remove d1,compact",
        "recode --compress none,recode --compress zstd:2,scrub",
    ] {
        under_fsx(&pool, &mut files, || {
            commands.split(',').for_each(|it| drop(pool.sh(&format!("peelfs {it}")).ok()));
        });
        pool.unmount();
        pool.mounted_without(&[2], || {
            files.verify();
            pool.sh(COMPARE).ok();
        });
        pool.sh("peelfs mount mnt; peelfs heal").ok();
    }
    assert!(pool.status()["compression"]["ratio"].as_f64().unwrap() > 2.0);

    pool.sh("peelfs snapshot create two; peelfs send one >../1; peelfs send --since one two >../2")
        .ok();
    copy.sh("peelfs receive <../1; peelfs receive <../2; peelfs mount mnt; cp ../pool0/*text .")
        .ok();
    copy.sh(&format!("{COMPARE}; diff -r mnt ../pool0/mnt")).ok();
    assert!(copy.status()["compression"]["ratio"].as_f64().unwrap() > 2.0);
}
