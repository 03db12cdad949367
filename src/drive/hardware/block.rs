//! How block devices are stacked on disks, as sysfs shows it. Devices go by the kernel's names for
//! them, such as `sda1` or `dm-0`.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::backing::Device;

pub struct Sysfs(PathBuf);

impl Sysfs {
    pub fn at(root: &Path) -> Sysfs {
        Sysfs(root.to_owned())
    }

    /// The block device with this number.
    pub fn name_of(&self, device: u64) -> Option<String> {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        last_name(&fs::read_link(self.0.join(format!("dev/block/{major}:{minor}"))).ok()?)
    }

    /// The block device that a mount's source names, if it names one.
    pub fn name_at(&self, source: &str) -> Option<String> {
        // Any other source could be a path on a drive, which must not be touched.
        let name = source.strip_prefix("/dev/")?;

        match fs::metadata(source) {
            Ok(node) if node.file_type().is_block_device() => self.name_of(node.rdev()),
            // A container may lack the device's node.
            _ => self.folder(name).exists().then(|| name.to_owned()),
        }
    }

    /// All the devices of the btrfs that has this one.
    pub fn btrfs_members(&self, name: &str) -> Vec<String> {
        let filesystems = self.0.join("fs/btrfs");
        names_in(&filesystems)
            .into_iter()
            .map(|uuid| names_in(&filesystems.join(uuid).join("devices")))
            .find(|members| members.iter().any(|member| member == name))
            .unwrap_or_else(|| vec![name.to_owned()])
    }

    /// The disks at the bottom of a stack of partitions, RAID, LVM and encryption.
    pub fn disks_under(&self, name: &str) -> BTreeSet<Device> {
        let folder = self.folder(name);

        // A partition's folder lies in the folder of its disk.
        if folder.join("partition").exists()
            && let Some(disk) = folder.join("..").canonicalize().ok().as_deref().and_then(last_name)
        {
            return self.disks_under(&disk);
        }

        let lower = names_in(&folder.join("slaves"));
        if !lower.is_empty() {
            return lower.iter().flat_map(|name| self.disks_under(name)).collect();
        }

        // Files that have been deleted can have the same name without being the same file.
        let image = fs::read_to_string(folder.join("loop/backing_file")).ok();
        match image.filter(|image| !image.ends_with(" (deleted)\n")) {
            Some(image) => [Device::Image(image.trim_end_matches('\n').into())].into(),
            None => [Device::Disk(without_namespace(name).to_owned())].into(),
        }
    }

    fn folder(&self, name: &str) -> PathBuf {
        self.0.join("class/block").join(name)
    }
}

/// `nvme0n1` and `nvme0n2` are namespaces of the one disk `nvme0`.
fn without_namespace(name: &str) -> &str {
    match name.rsplit_once('n') {
        Some((disk, _)) if disk.starts_with("nvme") => disk,
        _ => name,
    }
}

fn last_name(path: &Path) -> Option<String> {
    Some(path.file_name()?.to_str()?.to_owned())
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
}
