//! Following a directory through the mount table, down to its disks or its server.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, StatxFlags};

use super::backing::{Backing, Device, Weakness};
use super::block::Sysfs;
use crate::mount_table::{Mount, MountTable};

/// The mounts and block devices that this process sees, as of one moment.
pub struct Machine {
    mounts: MountTable,
    sysfs: Sysfs,
}

impl Machine {
    pub fn read() -> io::Result<Machine> {
        Ok(Machine::new(MountTable::read()?, Sysfs::at(Path::new("/sys"))))
    }

    pub(super) fn new(mounts: MountTable, sysfs: Sysfs) -> Machine {
        Machine { mounts, sysfs }
    }

    /// What lies under an absolute path that has no symbolic links in it.
    pub fn backing(&self, path: &Path) -> Option<Backing> {
        let mount = self.mounts.holding(path)?;
        let storage = self.storage_of(mount);
        let parent = mount.point.parent().and_then(|above| self.mounts.holding(above));

        Some(Backing {
            devices: self.devices(storage),
            mount_point: mount.point.clone(),
            parent_mount_point: parent.map(|parent| parent.point.clone()),
            weakness: weakness(mount).or_else(|| weakness(storage)),
        })
    }

    /// The mount that takes what is written to `mount`. Only for an overlay is that another one.
    fn storage_of<'a>(&'a self, mount: &'a Mount) -> &'a Mount {
        let upper = mount.option("upperdir").filter(|_| mount.kind == "overlay");
        upper.and_then(|upper| self.mounts.holding(Path::new(upper))).unwrap_or(mount)
    }

    fn devices(&self, mount: &Mount) -> BTreeSet<Device> {
        if let Some(pool) = zfs_pool(mount) {
            return [Device::ZfsPool(pool.to_owned())].into();
        }
        if let Some(server) = server(mount) {
            // The address shows that two names are one server. SSHFS gives only the name.
            let names = [server.as_str()].into_iter().chain(mount.option("addr"));
            return names.map(|name| Device::Server(name.to_owned())).collect();
        }

        // btrfs and some FUSE filesystems have made-up device numbers, and name the real device
        // only as their source.
        let name = self.sysfs.name_of(mount.device).or_else(|| self.sysfs.name_at(&mount.source));
        match name {
            Some(name) if mount.kind == "btrfs" => {
                let members = self.sysfs.btrfs_members(&name);
                members.iter().flat_map(|member| self.sysfs.disks_under(member)).collect()
            }
            Some(name) => self.sysfs.disks_under(&name),
            None => [Device::Filesystem(mount.device)].into(),
        }
    }

    /// See [`free_space_id`]. `size` is the size of the filesystem in bytes.
    pub(super) fn free_space_id(&self, mount: &Mount, size: u64) -> u64 {
        let mount = self.storage_of(mount);

        match (zfs_pool(mount), server(mount)) {
            (Some(pool), _) => made_up_id(pool),
            // A server does not say which of its exports are on one filesystem. Taking those of one
            // size to be so can only count too little space, never too much.
            (_, Some(server)) => made_up_id((mount.option("addr").unwrap_or(&server), size)),
            // The table has one number for a whole btrfs, where `stat` has one for each subvolume.
            _ => mount.device,
        }
    }
}

/// A number that is equal for directories that draw on the same free space, and never 0.
pub fn free_space_id(directory: &OwnedFd) -> io::Result<u64> {
    thread_local! {
        /// The last mount id and device number that this thread looked up, and the answer. Each
        /// drive has its own threads and is measured at every commit, so one entry is enough.
        static LAST: Cell<Option<((u64, u64), u64)>> = const { Cell::new(None) };
    }

    let stat = rustix::fs::statx(directory, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID)?;
    let device = rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor);
    // Major number 0 is for made-up devices. A real one holds exactly one filesystem.
    if stat.stx_dev_major != 0 {
        return Ok(device);
    }

    let key = (stat.stx_mnt_id, device);
    if let Some((_, id)) = LAST.get().filter(|(known, _)| *known == key) {
        return Ok(id);
    }

    // It is not the drive's fault if /proc cannot be read.
    let Ok(machine) = Machine::read() else { return Ok(device) };
    let space = rustix::fs::fstatvfs(directory)?;
    let size = space.f_blocks.saturating_mul(space.f_frsize);
    let mount = machine.mounts.with_id(stat.stx_mnt_id);
    let id = mount.map_or(device, |mount| machine.free_space_id(mount, size));

    LAST.set(Some((key, id)));
    Ok(id)
}

/// The top bit keeps it apart from device numbers, and from 0.
fn made_up_id(name: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(name) | 1 << 63
}

fn zfs_pool(mount: &Mount) -> Option<&str> {
    mount.source.split(['/', '@']).next().filter(|_| mount.kind == "zfs")
}

/// The host in a source such as `//host/share`, `host:/export` or `user@[::1]:folder`.
fn server(mount: &Mount) -> Option<String> {
    let host = match mount.kind.as_str() {
        "cifs" | "smb3" => mount.source.trim_start_matches('/').split('/').next()?,
        "nfs" | "nfs4" | "fuse.sshfs" => match mount.source.split_once("]:") {
            Some((bracketed, _)) => bracketed.rsplit('[').next()?,
            None => mount.source.split_once(':')?.0.rsplit('@').next()?,
        },
        _ => return None,
    };
    (!host.is_empty()).then(|| host.to_lowercase())
}

fn weakness(mount: &Mount) -> Option<Weakness> {
    const WEAKEN_SYNCS: [&str; 5] =
        ["nobarrier", "barrier=0", "nostrictsync", "volatile", "fsync=volatile"];

    if mount.kind == "fuse.rclone" {
        return Some(Weakness::Rclone);
    }
    let is_set = |option: &&str| mount.options.iter().any(|set| set == option);
    WEAKEN_SYNCS.into_iter().find(is_set).map(Weakness::MountOption)
}
