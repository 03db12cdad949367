//! Checks that drives, and the places around them, do not overlap.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::probe;
use crate::config::path::real;
use crate::drive::{self, Label};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// How long to wait for a path to resolve. A drive that takes longer is judged by its spelling.
const PATIENCE: Duration = Duration::from_secs(3);

/// Where a set of drives really are.
pub struct Layout(Vec<Place>);

struct Place {
    given: PathBuf,
    real: PathBuf,
    /// Device and inode, which also see through bind mounts.
    identity: Option<(u64, u64)>,
}

impl Place {
    fn of(path: &Path) -> Place {
        let identity = path.metadata().ok().map(|meta| (meta.dev(), meta.ino()));
        Place { given: path.to_owned(), real: real(path), identity }
    }

    fn is(&self, other: &Place) -> bool {
        self.real == other.real || (self.identity.is_some() && self.identity == other.identity)
    }
}

impl Layout {
    pub fn of(drives: &[PathBuf]) -> Layout {
        let places = probe::each(drives, PATIENCE, Place::of).into_iter().zip(drives);
        let unresolved =
            |path: &PathBuf| Place { given: path.clone(), real: path.clone(), identity: None };
        Layout(places.map(|(place, path)| place.unwrap_or_else(|| unresolved(path))).collect())
    }

    /// The drive that `path` is another name for.
    pub fn find(&self, path: &Path) -> Option<&Path> {
        let wanted = Layout::of(&[path.to_owned()]);
        let place = self.0.iter().find(|place| place.is(&wanted.0[0]))?;
        Some(&place.given)
    }

    /// No directory is given twice, and none lies in another.
    pub fn check_apart(&self) -> Result<()> {
        for (index, a) in self.0.iter().enumerate() {
            for b in &self.0[..index] {
                let (first, second) = (show(&b.given), show(&a.given));
                let clash = if a.given == b.given {
                    format!("the drive {first} is given twice")
                } else if a.is(b) {
                    format!("{first} and {second} are the same directory, given twice")
                } else if a.real.starts_with(&b.real) {
                    format!("the drive {second} is inside the drive {first}")
                } else if b.real.starts_with(&a.real) {
                    format!("the drive {first} is inside the drive {second}")
                } else {
                    continue;
                };
                return Err(Failure::usage(clash).and("Each drive needs a directory of its own."));
            }
        }
        Ok(())
    }

    /// `path`, which is described as `what`, lies in no drive.
    pub fn check_outside(&self, what: &str, path: &Path) -> Result<()> {
        let resolved = real(path);
        match self.0.iter().find(|drive| resolved.starts_with(&drive.real)) {
            Some(drive) => Err(Failure::usage(format!(
                "{what} {} is inside the drive {}",
                show(path),
                show(&drive.given)
            ))
            .and("Choose a directory outside the pool's drives.")),
            None => Ok(()),
        }
    }

    /// Neither holds the other: the pool would be stored in itself, or hide its own drives.
    pub fn check_mountpoint(&self, mountpoint: &Path) -> Result<()> {
        self.check_outside("the mount point", mountpoint)?;
        let hidden = |drive: &&Place| {
            drive.real.starts_with(mountpoint) || drive.given.starts_with(mountpoint)
        };
        match self.0.iter().find(hidden) {
            Some(drive) => Err(Failure::usage(format!(
                "the drive {} is inside the mount point {}",
                show(&drive.given),
                show(mountpoint)
            ))
            .and("Keep the drives and the mount point apart.")),
            None => Ok(()),
        }
    }

    /// A warning for each group of drives that would fail together.
    pub fn shared_devices(&self) -> Vec<String> {
        let mut devices: BTreeMap<u64, Vec<String>> = BTreeMap::new();
        for place in &self.0 {
            if let Some((device, _)) = place.identity {
                devices.entry(device).or_default().push(show(&place.given));
            }
        }
        let groups = devices.into_values().filter(|group| group.len() > 1);
        groups
            .map(|group| format!("{} are on the same device, so they fail together; fine for a trial, not for your only copy", group.join(", ")))
            .collect()
    }
}

pub fn require_directory(what: &str, path: &Path) -> Result<()> {
    let path_text = show(path);
    match path.metadata() {
        Ok(meta) if meta.is_dir() => Ok(()),
        Ok(_) => Err(Failure::usage(format!("{what} {path_text} is not a directory"))),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            Err(Failure::usage(format!("{what} {path_text} does not exist"))
                .and(format!("Check the spelling, or create it: mkdir -p {}", word(path))))
        }
        Err(error) => Err(Failure::usage(format!("cannot use {what} {path_text}: {error}"))),
    }
}

/// The label in a directory that was named on the command line.
pub fn label(path: &Path) -> Result<Option<Label>> {
    require_directory("the drive", path)?;
    drive::read_label(path).map_err(Failure::cannot("read the label in", path))
}

/// A directory that may become a drive. Files of others in it do not matter.
pub fn require_blank(path: &Path) -> Result<()> {
    match label(path)? {
        Some(label) => Err(Failure::usage(format!("{} already belongs to the pool {}", show(path), label.pool))
            .and("To use that pool again, run `peelfs import DIR...`; to give its data up, empty the directory.")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Directories `a`, `a/in` and `ab`, and `link` to `a`.
    fn with_drives(names: &[&str], check: impl FnOnce(Layout, &Path)) {
        let folder = tempfile::tempdir().unwrap();
        let base = real(folder.path());
        std::fs::create_dir_all(base.join("a/in")).unwrap();
        std::fs::create_dir(base.join("ab")).unwrap();
        std::os::unix::fs::symlink("a", base.join("link")).unwrap();
        let drives: Vec<_> = names.iter().map(|name| base.join(name)).collect();
        check(Layout::of(&drives), &base);
    }

    #[test]
    fn overlapping_drives_are_refused() {
        for (names, cause) in [
            (["a", "a"], "twice"),
            (["a", "link"], "same directory"),
            (["a", "link/in"], "inside"),
            (["a/in", "a"], "inside"),
        ] {
            with_drives(&names, |layout, _| {
                assert!(layout.check_apart().unwrap_err().message.contains(cause))
            });
        }
    }

    #[test]
    fn neighbours_and_missing_drives_are_only_warned_of() {
        with_drives(&["a", "ab", "gone", "gone too"], |layout, base| {
            layout.check_apart().unwrap();
            assert_eq!(layout.shared_devices().len(), 1);
            assert_eq!(layout.find(&base.join("link")), Some(&*base.join("a")));
        });
    }

    #[test]
    fn a_mount_point_may_neither_hold_a_drive_nor_lie_in_one() {
        with_drives(&["link"], |layout, base| {
            assert!(layout.check_mountpoint(&base.join("a/in")).is_err());
            assert!(layout.check_mountpoint(&base.join("a")).is_err());
            assert!(layout.check_mountpoint(base).is_err());
            layout.check_mountpoint(&base.join("ab")).unwrap();
        });
    }
}
