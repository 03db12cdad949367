//! The description of the storage under one directory.

use std::collections::BTreeSet;
use std::path::PathBuf;

/// Something that fails as a whole, and takes all directories on it along.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Device {
    /// A whole disk, by the kernel's name for it.
    Disk(String),
    /// The file behind a loop device. Different files count as different disks, wherever they lie.
    Image(PathBuf),
    ZfsPool(String),
    Server(String),
    /// A filesystem of which nothing more is known, such as a tmpfs, by its device number.
    Filesystem(u64),
}

/// What is known of the storage under one directory.
#[derive(Clone, Debug)]
pub struct Backing {
    /// Never empty. There are several under RAID, LVM and btrfs.
    pub devices: BTreeSet<Device>,
    /// Where the directory's filesystem is mounted.
    pub mount_point: PathBuf,
    /// Where the filesystem that holds the folder above `mount_point` is mounted.
    pub parent_mount_point: Option<PathBuf>,
    pub weakness: Option<Weakness>,
}

/// A reason why a filesystem may lose what it has confirmed as synced. No trial can show this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weakness {
    /// The filesystem is rclone's, on which a sync does nothing.
    Rclone,
    /// It was mounted with this option, which weakens syncs.
    MountOption(&'static str),
}
