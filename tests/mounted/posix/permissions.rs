//! Who may do what: in the mount, where ext4 is the judge, and on the drives.

use crate::gauges::{remount, small_pool};
use crate::harness::{Directory, Ext4, Files, Tmpfs};
use crate::posix::suites::DATA;

pub const STRANGER: &str = "setpriv --reuid 1003 --regid 1003 --clear-groups";

fn is_as_on_ext4(scene: &str) {
    let sandbox = sandbox!(Loop, Tool("setpriv"), Tool("setfacl"), Tool("setfattr"));
    let mut pool = sandbox.pool(3, Tmpfs(64), "");
    pool.plug_in(Ext4(32));
    pool.sh("peelfs mount -o allow_other,suid,dev mnt").ok();
    let [ext4, peelfs] = ["d3", "mnt"]
        .map(|place| pool.spawn(&format!("cd {place}; {DATA:?}/permissions.sh {scene}")))
        .map(|script| script.wait().ok());
    assert!(ext4.contains("exit 0") && ext4.contains("denied") && ext4.contains("not permitted"));
    assert_eq!(ext4.lines().count(), peelfs.lines().count());
    let pairs = ext4.lines().zip(peelfs.lines());
    let differences: String = pairs
        .filter(|(ext4, peelfs)| ext4 != peelfs)
        .map(|(ext4, peelfs)| format!("ext4:   {ext4}\npeelfs: {peelfs}\n"))
        .collect();
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn modes_groups_and_sticky_directories_work_as_on_ext4() {
    is_as_on_ext4("modes");
}

#[test]
fn setuid_setgid_and_capabilities_are_dropped_as_on_ext4() {
    is_as_on_ext4("privileges");
}

#[test]
fn acls_are_enforced_and_inherited_as_on_ext4() {
    is_as_on_ext4("acls");
}

#[test]
fn acls_outlast_a_remount() {
    let sandbox = sandbox!(Tool("setfacl"));
    let pool = small_pool(&sandbox);
    pool.sh("mkdir mnt/d; setfacl -m d:u:1003:rw mnt/d; touch mnt/d/before").ok();
    remount(&pool);
    pool.sh("touch mnt/d/after").ok();
    for name in ["before", "after"] {
        let acl = pool.sh(&format!("getfacl -n mnt/d/{name}"));
        acl.says(&["user:1003:rw-", "mask::rw-"]);
    }
}

#[test]
fn a_mount_is_private_nosuid_and_nodev_unless_root_asks() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = small_pool(&sandbox);
    pool.sh("install -m 4755 /usr/bin/id mnt; mknod -m 666 mnt/zero c 1 5").ok();
    let stranger = |command: &str| pool.sh(&format!("{STRANGER} env {command}"));
    stranger("ls mnt").exits(2).says(&["denied"]);

    pool.sh("peelfs unmount mnt; peelfs mount -o allow_other mnt").ok();
    assert_eq!(stranger("mnt/id -u").ok(), "1003\n");
    stranger("head -c 1 mnt/zero").exits(1).says(&["denied"]);

    pool.sh("peelfs unmount mnt; peelfs mount -o allow_other,suid,dev mnt").ok();
    assert_eq!(stranger("mnt/id -u").ok(), "0\n");
    assert_eq!(stranger("head -c 1 mnt/zero").ok(), "\0");
}

#[test]
fn files_on_the_drives_are_the_owners_alone_whatever_the_umask() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 4]);
    pool.sh("umask 0; peelfs init d0 d1 d2; peelfs mount mnt").ok();
    Files::sample(&pool, "files", 4);
    pool.sh("umask 0; peelfs unmount mnt; peelfs drive add d3; peelfs rebalance").ok();
    assert!(pool.drives.iter().all(|drive| !drive.columns().is_empty()));
    assert_eq!(pool.sh("find d? -mindepth 1 -perm /077 -ls").ok(), "");
}

#[test]
fn what_root_writes_to_a_users_pool_stays_the_users() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("chown -R 1003:1003 d?; rm d0/peelfs/label").ok();
    pool.mount();
    Files::sample(&pool, "files", 4);
    pool.unmount();
    assert!(pool.drives.iter().all(|drive| !drive.columns().is_empty()));
    assert_eq!(pool.sh("test -f d0/peelfs/label; find d? ! -uid 1003 -ls").ok(), "");
}
