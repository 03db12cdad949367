//! Stacks of devices that a test cannot set up on every machine, as a mount table and a sysfs.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use tempfile::TempDir;

use super::backing::{Device, Weakness};
use super::block::Sysfs;
use super::machine::Machine;
use crate::mount_table::MountTable;

const MOUNTS: &str = r"20 1 8:1 / / rw - ext4 /dev/root rw
21 20 8:2 / /mnt/second\040part rw shared:4 - xfs /dev/sda2 rw
22 20 253:0 / /mnt/lvm rw - ext4 /dev/mapper/vg-lv rw,nobarrier
23 20 0:40 /one /mnt/sub1 rw - btrfs /dev/sdy rw,subvol=/one
24 20 0:40 /two /mnt/sub2 rw - btrfs /dev/sdy rw,subvol=/two
25 20 0:41 / /tank/a rw - zfs tank/a rw
26 20 0:42 / /tank/b rw - zfs tank/deep/b rw
27 20 0:43 / /vault rw - zfs vault rw
28 20 0:44 / /net/nfs rw - nfs4 NAS:/a rw,clientaddr=192.0.2.9,addr=192.0.2.1
29 20 0:45 / /net/smb rw - cifs //files/b rw,addr=192.0.2.1
30 20 0:46 / /net/ssh rw - fuse.sshfs me@nas:a@b rw
31 20 0:47 / /net/six rw - fuse.sshfs me@[2001:db8::1]:/a rw
32 20 7:0 / /mnt/loop rw - ext4 /dev/loop0 rw
33 20 259:1 / /mnt/nvme rw - ext4 /dev/nvme0n2 rw
34 20 8:2 / /hidden/below rw - xfs /dev/sda2 rw
35 20 0:48 / /hidden rw - tmpfs  rw
36 20 0:49 / /mnt/overlay rw - overlay overlay rw,lowerdir=/usr,upperdir=/mnt/lvm/up
37 20 0:50 / /mnt/cloud rw - fuse.rclone remote: rw";

fn machine() -> (Machine, TempDir) {
    let sysfs = tempfile::tempdir().unwrap();
    let at = |path: &str| sysfs.path().join(path);
    for folder in ["class/block", "dev/block", "fs/btrfs/id/devices/sdy", "fs/btrfs/id/devices/sdz"]
    {
        fs::create_dir_all(at(folder)).unwrap();
    }

    for (number, place, lower) in [
        ("8:0", "sda", &[][..]),
        ("8:1", "sda/sda1", &[]),
        ("8:2", "sda/sda2", &[]),
        ("8:3", "sda/sda3", &[]),
        ("8:16", "sdb", &[]),
        ("65:128", "sdy", &[]),
        ("65:144", "sdz", &[]),
        ("9:0", "md0", &["sda3", "sdb"]),
        ("253:0", "dm-0", &["md0"]),
        ("7:0", "loop0", &[]),
        ("259:1", "nvme0n2", &[]),
    ] {
        let (folder, name) = (at("devices").join(place), place.rsplit('/').next().unwrap());
        fs::create_dir_all(folder.join("slaves")).unwrap();
        lower.iter().for_each(|name| fs::write(folder.join("slaves").join(name), "").unwrap());
        if name != place {
            fs::write(folder.join("partition"), "").unwrap();
        }
        symlink(&folder, at("class/block").join(name)).unwrap();
        symlink(&folder, at("dev/block").join(number)).unwrap();
    }
    fs::create_dir(at("devices/loop0/loop")).unwrap();
    fs::write(at("devices/loop0/loop/backing_file"), "/srv/image\n").unwrap();

    let mounts = MountTable::parse(MOUNTS.as_bytes());
    (Machine::new(mounts, Sysfs::at(sysfs.path())), sysfs)
}

#[test]
fn every_stack_is_followed_down_to_its_disks_or_its_server() {
    let (machine, _sysfs) = machine();
    let disk = |name: &str| Device::Disk(name.into());
    let server = |name: &str| Device::Server(name.into());

    for (path, expected) in [
        ("/mnt/lvm2", vec![disk("sda")]),
        ("/mnt/second part/pool", vec![disk("sda")]),
        ("/mnt/lvm", vec![disk("sda"), disk("sdb")]),
        ("/mnt/overlay", vec![disk("sda"), disk("sdb")]),
        ("/mnt/sub2", vec![disk("sdy"), disk("sdz")]),
        ("/mnt/nvme", vec![disk("nvme0")]),
        ("/mnt/loop", vec![Device::Image("/srv/image".into())]),
        ("/tank/b", vec![Device::ZfsPool("tank".into())]),
        ("/net/nfs", vec![server("192.0.2.1"), server("nas")]),
        ("/net/smb", vec![server("192.0.2.1"), server("files")]),
        ("/net/ssh", vec![server("nas")]),
        ("/net/six", vec![server("2001:db8::1")]),
        ("/hidden/below", vec![Device::Filesystem(rustix::fs::makedev(0, 48))]),
    ] {
        let found = machine.backing(Path::new(path)).unwrap().devices;
        assert_eq!(Vec::from_iter(found), expected, "{path}");
    }
}

#[test]
fn free_space_is_shared_within_a_filesystem_a_zfs_pool_or_a_servers_volume() {
    let (machine, _sysfs) = machine();
    let mounts = MountTable::parse(MOUNTS.as_bytes());
    let id =
        |path: &str, size| machine.free_space_id(mounts.holding(Path::new(path)).unwrap(), size);

    assert_eq!(id("/mnt/sub1", 1), id("/mnt/sub2", 1));
    assert_eq!(id("/mnt/overlay", 1), id("/mnt/lvm", 1));
    assert_eq!(id("/tank/a", 1), id("/tank/b", 2));
    assert_eq!(id("/net/nfs", 1), id("/net/smb", 1));

    assert_ne!(id("/", 1), id("/mnt/second part", 1));
    assert_ne!(id("/tank/a", 1), id("/vault", 1));
    assert_ne!(id("/net/nfs", 1), id("/net/smb", 2));
}

#[test]
fn filesystems_that_do_not_really_sync_are_known() {
    let (machine, _sysfs) = machine();
    let weakness = |path: &str| machine.backing(Path::new(path)).unwrap().weakness;

    assert_eq!(weakness("/mnt/cloud/pool"), Some(Weakness::Rclone));
    assert_eq!(weakness("/mnt/overlay"), Some(Weakness::MountOption("nobarrier")));
    assert_eq!(weakness("/hidden"), None);
}
