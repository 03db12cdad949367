//! The kinds of storage that a drive can be on, and how each is set up.

use std::fs;
use std::path::{Path, PathBuf};

use super::disk::{self, Disk};
use super::{Process, Sandbox, eventually, teardown};

pub const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

/// Sizes are in MiB.
#[derive(Clone, Copy)]
pub enum Medium {
    Directory,
    /// Needs `Root`.
    Tmpfs(u64),
    /// On a loop device. Needs `Loop`, as do the five below.
    Ext4(u64),
    /// An ext4 on a [`Disk`], whose sectors can be made to fail.
    FaultyExt4(u64),
    /// At least 300. Needs `mkfs.xfs`.
    Xfs(u64),
    /// At least 128. Needs `mkfs.btrfs`.
    Btrfs(u64),
    /// Needs `mkfs.exfat` and `mount.exfat-fuse`.
    Exfat(u64),
    /// Needs `mkfs.ntfs` and `ntfs-3g`.
    Ntfs(u64),
    /// Served from a tmpfs. Needs `Root`, `sshfs` and [`SFTP_SERVER`].
    Sshfs(u64),
}

/// A medium that has been set up.
pub(super) struct Storage<'a> {
    /// A loop device if the medium has a [`Medium::kernel_type`]. Otherwise a directory, to be moved
    /// or bound to the drive's path.
    pub source: PathBuf,
    pub disk: Option<Disk>,
    /// What serves it, for as long as this is kept.
    _servers: Vec<Process<'a>>,
}

impl Medium {
    /// The filesystem's type, if the kernel mounts it from a loop device.
    pub(super) fn kernel_type(self) -> Option<&'static str> {
        match self {
            Medium::Ext4(_) | Medium::FaultyExt4(_) => Some("ext4"),
            Medium::Xfs(_) => Some("xfs"),
            Medium::Btrfs(_) => Some("btrfs"),
            _ => None,
        }
    }

    /// Makes the storage for the drive at `path`, in files and folders beside that.
    pub(super) fn set_up<'a>(self, sandbox: &'a Sandbox, path: &Path) -> Storage<'a> {
        // Nothing lazy, so that an idle drive does no I/O of its own.
        const MKFS_EXT4: &str =
            "mkfs.ext4 -q -b 4096 -m 0 -E lazy_itable_init=0,lazy_journal_init=0";

        let [away, image] = ["away", "image"].map(|end| path.with_extension(end));
        let sh = |script: String| sandbox.sh(&script).ok();
        let format = |mib: u64, mkfs: &str| {
            sh(format!("truncate -s {mib}M {image:?}; {mkfs} {image:?}"));
            image.clone()
        };
        let attach =
            |file: PathBuf| PathBuf::from(sh(format!("losetup -f --show {file:?}")).trim());
        let mount_away = |command: String| {
            sh(format!("mkdir {away:?}; {command} {away:?}"));
            away.clone()
        };

        let (mut disk, mut servers) = (None, Vec::new());
        let source = match self {
            Medium::Directory => {
                fs::create_dir(&away).unwrap();
                away.clone()
            }
            Medium::Tmpfs(mib) => mount_away(format!("mount -t tmpfs -o size={mib}m tmpfs")),
            Medium::Ext4(mib) => attach(format(mib, MKFS_EXT4)),
            Medium::Xfs(mib) => attach(format(mib, "mkfs.xfs -q")),
            Medium::Btrfs(mib) => attach(format(mib, "mkfs.btrfs -q")),
            Medium::FaultyExt4(mib) => {
                fs::create_dir(&away).unwrap();
                disk = Some(Disk::serve(&format(mib, MKFS_EXT4), &away));
                attach(away.join(disk::FILE))
            }
            Medium::Exfat(mib) => {
                mount_away(format!("mount.exfat-fuse {:?}", attach(format(mib, "mkfs.exfat"))))
            }
            Medium::Ntfs(mib) => {
                mount_away(format!("ntfs-3g {:?}", attach(format(mib, "mkfs.ntfs -qfF"))))
            }
            Medium::Sshfs(mib) => {
                let far = path.with_extension("far");
                sh(format!("mkdir {away:?} {far:?}; mount -t tmpfs -o size={mib}m tmpfs {far:?}"));
                servers.extend(sandbox.mount_sshfs("", &far, &away));
                away.clone()
            }
        };
        Storage { source, disk, _servers: servers }
    }
}

impl Sandbox {
    /// Mounts the local folder `far` by SSHFS, for as long as the two processes are kept. They talk
    /// through named pipes, so `host` is only a name for the mount table to show.
    pub fn mount_sshfs(&self, host: &str, far: &Path, point: &Path) -> [Process<'_>; 2] {
        let [up, down] = ["up", "down"].map(|end| point.with_extension(end));
        self.sh(&format!("mkfifo {up:?} {down:?}")).ok();

        let server = format!("exec {SFTP_SERVER} <{up:?} >{down:?}");
        let client = format!("exec sshfs -f -o passive {host}:{far:?} {point:?} >{up:?} <{down:?}");
        let processes = [server, client].map(|script| self.spawn_in(self.root(), &script));

        eventually("SSHFS is mounted", || !teardown::mounts_under(point).is_empty());
        processes
    }
}
