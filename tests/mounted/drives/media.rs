//! One pool on four kinds of filesystem, one of them behind a server that dies.

use std::fs;

use rustix::process::Signal;

use crate::gauges::tolerates;
use crate::harness::{Directory, Ext4, Files, MIB, SFTP_SERVER as SERVER, Tmpfs, eventually};

#[test]
fn a_pool_on_ext4_tmpfs_exfat_and_sshfs_outlives_the_sftp_server() {
    let sandbox =
        sandbox!(Loop, Tool("mkfs.exfat"), Tool("mount.exfat-fuse"), Tool("sshfs"), Tool(SERVER));
    let pool = sandbox.blank_drives(&[Ext4(256), Tmpfs(256), Directory, Directory]);
    pool.sh("truncate -s 256M image; mkfs.exfat image; mkdir far; mkfifo up down
         mount.exfat-fuse \"$(losetup --find --show image)\" d2")
        .ok();
    // The two talk through named pipes, which needs neither keys nor a port.
    let connect = || {
        let server = pool.spawn(&format!("exec {SERVER} <up >down"));
        let client = pool.spawn("exec sshfs -f -o passive \":$PWD/far\" d3 >up <down");
        eventually("SSHFS is mounted", || pool.sh("mountpoint -q d3").code == Some(0));
        (server, client)
    };
    let (server, client) = connect();
    pool.init("--tolerate 1");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 12);
    pool.await_state("healthy", 1);

    files.keep_busy_during(|| server.signal(Signal::KILL));
    pool.await_state("degraded", 0);
    files.write("meanwhile", 5 * MIB);
    files.verify();
    drop((server.wait(), client.wait()));
    assert_eq!(fs::read_dir(&pool.drives[3].path).unwrap().count(), 0);

    let _connection = connect();
    pool.await_state("healthy", 1);
    pool.sh("peelfs scrub; peelfs compact").ok();
    pool.unmount();
    tolerates(&pool, 2, 1, || files.verify());
    pool.sh("umount d2; peelfs mount mnt").ok();
    files.verify();
    pool.unmount();
}
