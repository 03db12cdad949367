//! With `dirsync`, a change of names or attributes is durable once it has been acknowledged.

use crate::harness::{Directory, Tmpfs};

#[test]
fn no_acknowledged_change_is_undone_by_a_crash() {
    let sandbox = sandbox!(Tool("setfattr"));
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("peelfs mount -o dirsync mnt; findmnt -no OPTIONS mnt | grep -w dirsync").ok();

    for (change, check) in [
        ("mkdir dir", "test -d dir"),
        (": >file", "test -f file"),
        ("mv file dir/moved", "test -f dir/moved -a ! -e file"),
        ("ln dir/moved link", "test link -ef dir/moved"),
        ("chmod 700 link", "test -x link"),
        ("setfattr -n user.a link", "getfattr -n user.a link"),
        ("rm dir/moved", "test ! -e dir/moved"),
        ("rmdir dir", "test ! -e dir"),
    ] {
        // The shell kills it within microseconds, and a timed commit would take 200 ms to begin.
        let pid = &pool.status()["pid"];
        pool.sh(&format!("cd mnt; {change}; kill -9 {pid}")).ok();
        pool.sh(&format!("peelfs mount -o dirsync mnt; cd mnt; {check}")).ok();
    }
}

#[test]
fn a_change_that_cannot_be_committed_is_not_acknowledged() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Tmpfs(64), "");
    pool.sh("peelfs mount -o dirsync mnt; echo new >mnt/new; echo old >mnt/old; peelfs sync").ok();

    // The daemon learns that these drives are read-only only when it writes the commit.
    let remount = |how| {
        format!("for d in d0 d1; do until mount -o remount,{how} $d; do sleep .1; done; done")
    };
    pool.sh(&remount("ro")).ok();
    pool.sh("mv mnt/new mnt/old").exits(1).says(&["Input/output error"]);
    pool.sh(&format!("{}; peelfs heal", remount("rw"))).ok();

    // Whichever way it went, the kernel's cache must agree with the pool.
    let shown = "ls mnt; cat mnt/old; cat mnt/new 2>&1 || true";
    let before = pool.sh(shown).ok();
    crate::gauges::remount(&pool);
    assert_eq!(pool.sh(shown).ok(), before);
}
