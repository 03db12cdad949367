//! Warnings about where drives lie: together on one device, on the system's disk, or on a
//! filesystem that does not really sync. None of them changes a pool's state or an exit code.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::drives::{as_id, is_present};
use crate::config::Config;
use crate::config::path::real;
use crate::daemon::host::directories::RCLONE;
use crate::daemon::host::probe;
use crate::drive;
use crate::drive::hardware::{Backing, Device, Machine, Weakness};
use crate::printable::show;
use crate::store::Health;
use crate::sync::Mutex;

/// How long to wait for a drive's path to resolve. One that takes longer is judged by its spelling.
const TIME_OUT: Duration = Duration::from_secs(2);

/// A drive's path as the user knows it, and the same with its symbolic links resolved.
type Paths = BTreeMap<PathBuf, PathBuf>;

struct Hazard {
    drives: Vec<PathBuf>,
    /// The rest of a sentence that starts "DRIVE is" or "DRIVES are".
    predicate: String,
}

/// The warnings for the drives of a new pool.
pub fn of_new_pool(drives: &[PathBuf]) -> Vec<String> {
    find(&resolve(drives)).iter().map(Hazard::warning).collect()
}

/// The warnings that concern the blank directories which are about to join a pool, perhaps in place of
/// the drive with the path or id `replaced`.
pub fn of_new_drives(config: &Config, new: &[PathBuf], replaced: Option<&Path>) -> Vec<String> {
    let mut labels = probe::each(&[&config.drives, new].concat(), TIME_OUT, drive::read_label);
    let new = new.iter().zip(labels.split_off(config.drives.len()));
    let new: Vec<_> = new.filter(|(_, it)| matches!(it, Some(Ok(None)))).map(|it| it.0).collect();
    if new.is_empty() {
        return Vec::new();
    }

    // What lies under the empty mount point of an absent drive says nothing about that drive.
    let replaced_id = replaced.and_then(as_id);
    let staying = config.drives.iter().zip(labels).filter(|(path, label)| {
        let stays = match label {
            Some(Ok(Some(label))) => Some(label.drive) != replaced_id,
            Some(_) => false,
            // Probably a disk that is spinning up.
            None => true,
        };
        stays && Some(path.as_path()) != replaced
    });
    let drives: Vec<_> = staying.map(|(path, _)| path).chain(new.clone()).cloned().collect();

    let mut hazards = find(&resolve(&drives));
    hazards.retain(|hazard| hazard.drives.iter().any(|drive| new.contains(&drive)));
    hazards.iter().map(Hazard::warning).collect()
}

/// Remembers where the paths of a pool's present drives lead.
///
/// Resolving a path can wake a disk or hang. So it is done only when the drive has just joined and
/// is awake anyway, and never under the lock.
#[derive(Default)]
pub struct Locations(Mutex<Paths>);

impl Locations {
    /// Resolves the paths of the drives that have joined, and forgets those that have left.
    pub fn update(&self, health: &Health) {
        let present = health.drives.iter().filter(|drive| is_present(drive));
        let present: Vec<_> = present.map(|drive| drive.path.clone()).collect();

        let mut known = self.0.lock();
        known.retain(|path, _| present.contains(path));
        let joined: Vec<_> = present.into_iter().filter(|path| !known.contains_key(path)).collect();
        drop(known);

        let resolved = resolve(&joined);
        self.0.lock().extend(resolved);
    }

    /// The warnings for the drives that were present at the last update.
    pub fn warnings(&self) -> Vec<String> {
        let known = self.0.lock().clone();
        find(&known).iter().map(Hazard::warning).collect()
    }
}

fn resolve(drives: &[PathBuf]) -> Paths {
    let resolved = drives.iter().zip(probe::each(drives, TIME_OUT, real));
    resolved.map(|(path, real)| (path.clone(), real.unwrap_or_else(|| path.clone()))).collect()
}

fn find(paths: &Paths) -> Vec<Hazard> {
    let Ok(machine) = Machine::read() else { return Vec::new() };
    let drives = paths.iter().filter_map(|(path, real)| Some((&**path, machine.backing(real)?)));
    let drives: Vec<_> = drives.collect();
    let system = machine.backing(Path::new("/"));

    let mut hazards = shared_devices(&drives);
    hazards.extend(system.iter().flat_map(|system| misplaced(&drives, system)));
    hazards.extend(unsafe_filesystems(&drives));
    hazards
}

/// Finds drives that would fail together.
fn shared_devices(drives: &[(&Path, Backing)]) -> Vec<Hazard> {
    let mut users: BTreeMap<&Device, Vec<PathBuf>> = BTreeMap::new();
    for (path, backing) in drives {
        for device in &backing.devices {
            users.entry(device).or_default().push(path.to_path_buf());
        }
    }

    // Drives on one RAID share all of its disks, which is worth only one warning.
    let mut groups: BTreeMap<Vec<PathBuf>, Vec<String>> = BTreeMap::new();
    for (device, drives) in users.into_iter().filter(|(_, drives)| drives.len() > 1) {
        groups.entry(drives).or_default().push(describe(device));
    }

    let hazard = |(drives, devices): (_, Vec<String>)| Hazard {
        drives,
        predicate: format!(
            "on the same device ({}), so they fail together; fine for a trial, not for your only copy",
            devices.join(", ")
        ),
    };
    groups.into_iter().map(hazard).collect()
}

fn describe(device: &Device) -> String {
    match device {
        Device::Disk(name) => format!("the disk {}", show(name)),
        Device::Image(file) => format!("the disk image {}", show(file)),
        Device::ZfsPool(name) => format!("the ZFS pool {}", show(name)),
        Device::Server(name) => format!("the server {}", show(name)),
        Device::Filesystem(_) => "one filesystem".to_owned(),
    }
}

/// Finds drives that look like the mount point of a disk that is not mounted.
fn misplaced(drives: &[(&Path, Backing)], system: &Backing) -> Vec<Hazard> {
    let (on_system, elsewhere): (Vec<_>, Vec<_>) =
        drives.iter().partition(|(_, backing)| !backing.devices.is_disjoint(&system.devices));
    if elsewhere.is_empty() {
        return Vec::new();
    }

    // The mount points need not be on the system's disk. They may be in /run or /srv, for example.
    let holds_mount_points = |backing: &Backing| {
        let mut parents = elsewhere.iter().flat_map(|(_, other)| &other.parent_mount_point);
        parents.any(|parent| *parent == backing.mount_point)
    };
    let among_mount_points =
        elsewhere.iter().copied().filter(|(_, backing)| holds_mount_points(backing)).collect();

    let hazard = |(drives, place): (Vec<&(&Path, Backing)>, &str)| {
        (!drives.is_empty()).then(|| Hazard {
            drives: drives.iter().map(|(path, _)| path.to_path_buf()).collect(),
            predicate: format!(
                "on {place}, while other drives have disks of their own; check that no disk was left unmounted"
            ),
        })
    };
    [
        (on_system, "the system's disk"),
        (among_mount_points, "the filesystem that holds the mount points"),
    ]
    .into_iter()
    .filter_map(hazard)
    .collect()
}

/// Finds drives on filesystems where a sync does not make data durable.
fn unsafe_filesystems(drives: &[(&Path, Backing)]) -> impl Iterator<Item = Hazard> {
    drives.iter().filter_map(|(path, backing)| {
        let predicate = match backing.weakness? {
            Weakness::Rclone => format!("on {RCLONE}; move its data with `peelfs drive replace`"),
            Weakness::MountOption(option) => format!(
                "on a filesystem mounted with `{option}`, so a power cut can lose what was synced; mount it without that option"
            ),
        };
        Some(Hazard { drives: vec![path.to_path_buf()], predicate })
    })
}

impl Hazard {
    fn warning(&self) -> String {
        let names: Vec<_> = self.drives.iter().map(show).collect();
        let verb = if names.len() == 1 { "is" } else { "are" };
        format!("{} {verb} {}", names.join(", "), self.predicate)
    }
}
