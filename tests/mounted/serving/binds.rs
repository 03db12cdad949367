//! What is mounted on, over or from a pool is never silently uncovered or hidden.

use rustix::process::Signal;

use crate::gauges::small_pool;
use crate::harness::{Directory, eventually};

#[test]
fn bind_mounts_give_errors_while_the_daemon_is_away_and_then_show_the_pool_again() {
    let sandbox = sandbox!(Root);
    let pool = small_pool(&sandbox);
    pool.sh("mkdir mnt/share whole part shelf; mount --bind mnt whole; mount --bind mnt/share part
             mount --bind -o ro,noexec mnt/share shelf; peelfs sync")
        .ok();

    for (signal, afterwards) in
        [(Signal::KILL, ""), (Signal::TERM, ""), (Signal::KILL, "umount mnt")]
    {
        pool.signal(signal);
        eventually("it has ended", || pool.sh("stat -f whole").code != Some(0));
        pool.sh("touch whole/stray part/stray").exits(1).says(&["not connected"]);

        let script = format!(
            "{afterwards}
             peelfs mount mnt; echo a >whole/a; echo b >part/b; cat mnt/a mnt/share/b shelf/b
             touch shelf/c && exit 1
             findmnt -no OPTIONS shelf | grep -c noexec; rm mnt/a mnt/share/b; peelfs sync"
        );
        assert_eq!(pool.sh(&script).ok(), "a\nb\nb\n1\n");
    }
    assert_eq!(pool.sh("umount whole part shelf; find whole part shelf -mindepth 1").ok(), "");
    pool.unmount();
    eventually("nothing is left", || sandbox.is_vacant());
}

#[test]
fn a_bind_mount_whose_folder_is_gone_stays_dead_and_is_warned_of() {
    let sandbox = sandbox!(Root);
    let pool = small_pool(&sandbox);
    pool.sh("mkdir mnt/share part; mount --bind mnt/share part; peelfs sync").ok();
    pool.sh("rmdir mnt/share; mkdir -p mnt/share/deleted; peelfs sync").ok();

    pool.kill();
    pool.sh("peelfs mount mnt").exits(0).says(&["/part was not renewed", "umount "]);
    pool.sh("stat -f part").exits(1).says(&["not connected"]);
    pool.sh("peelfs sync; peelfs unmount part; peelfs status; peelfs unmount mnt").ok();
    assert_eq!(pool.sh("ls -A part").ok(), "");
}

#[test]
fn the_daemons_own_dead_mount_is_cleared_when_the_pool_is_mounted_elsewhere() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.kill();
    pool.sh("mkdir other; peelfs mount other").exits(0).says(&["cleared a dead mount"]);
    assert!(!pool.is_mounted());
    pool.sh("peelfs unmount other").ok();
}

#[test]
fn unmount_does_not_take_away_what_hides_the_pool_from_above() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("mkdir -p above/mnt; peelfs mount above/mnt
             mount -t tmpfs tmpfs above; mkdir above/mnt; mount -t tmpfs tmpfs above/mnt
             echo over >above/mnt/file")
        .ok();
    pool.sh("peelfs unmount above/mnt").exits(1).says(&["another filesystem is mounted over"]);
    let script = "cat above/mnt/file; umount above/mnt above; peelfs unmount above/mnt";
    assert_eq!(pool.sh(script).ok(), "over\n");
}

#[test]
fn covering_files_is_warned_of() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    assert_eq!(pool.sh("peelfs mount mnt 2>&1; peelfs unmount mnt").ok(), "");
    pool.sh("touch mnt/photo; peelfs mount mnt").exits(0).says(&["not empty", "photo", "hidden"]);
}
