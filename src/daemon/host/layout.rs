//! Checks that the drives, the mount point and other directories do not overlap.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::probe;
use crate::config::path::real;
use crate::failure::{Failure, Result};
use crate::printable::show;

/// How long to wait for a path to resolve. A drive that takes longer is judged by its spelling.
const TIME_OUT: Duration = Duration::from_secs(3);

/// Where the paths of a set of drives lead, once links and bind mounts are seen through.
pub struct Layout(Vec<Location>);

struct Location {
    given: PathBuf,
    real: PathBuf,
    /// Device and inode, which also see through bind mounts.
    identity: Option<(u64, u64)>,
}

impl Location {
    fn of(path: &Path) -> Location {
        let identity = path.metadata().ok().map(|meta| (meta.dev(), meta.ino()));
        Location { given: path.to_owned(), real: real(path), identity }
    }

    fn is(&self, other: &Location) -> bool {
        self.real == other.real || (self.identity.is_some() && self.identity == other.identity)
    }

    fn check_apart_from(&self, others: &[Location]) -> Result<()> {
        for other in others {
            let (first, second) = (show(&other.given), show(&self.given));
            let clash = if self.given == other.given {
                format!("the drive {first} is given twice")
            } else if self.is(other) {
                format!("{first} and {second} are the same directory, given twice")
            } else if self.real.starts_with(&other.real) {
                format!("the drive {second} is inside the drive {first}")
            } else if other.real.starts_with(&self.real) {
                format!("the drive {first} is inside the drive {second}")
            } else {
                continue;
            };
            return Err(Failure::usage(clash).and("Each drive needs a directory of its own."));
        }
        Ok(())
    }
}

impl Layout {
    pub fn of(drives: &[PathBuf]) -> Layout {
        let locations = probe::each(drives, TIME_OUT, Location::of).into_iter().zip(drives);
        let unresolved =
            |path: &PathBuf| Location { given: path.clone(), real: path.clone(), identity: None };
        Layout(locations.map(|(found, path)| found.unwrap_or_else(|| unresolved(path))).collect())
    }

    /// The drive that `path` is another name for.
    pub fn find(&self, path: &Path) -> Option<&Path> {
        let wanted = Layout::of(&[path.to_owned()]);
        let drive = self.0.iter().find(|drive| drive.is(&wanted.0[0]))?;
        Some(&drive.given)
    }

    /// Fails if a directory is given twice, or lies inside another.
    pub fn check_apart(&self) -> Result<()> {
        let mut locations = self.0.iter().enumerate();
        locations.try_for_each(|(index, drive)| drive.check_apart_from(&self.0[..index]))
    }

    /// Fails if `new` is one of these drives, contains one or lies inside one.
    pub fn check_new_drive(&self, new: &Path) -> Result<()> {
        Layout::of(&[new.to_owned()]).0[0].check_apart_from(&self.0)
    }

    /// Fails if `path` lies inside a drive. `what` is its role in the message.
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

    /// Fails if the mount point lies inside a drive, or a drive inside the mount point. The pool
    /// would then be stored in itself, or hide its own drives.
    pub fn check_mountpoint(&self, mountpoint: &Path) -> Result<()> {
        self.check_outside("the mount point", mountpoint)?;
        let hidden = |drive: &&Location| {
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
    fn neighbours_and_missing_drives_are_accepted() {
        with_drives(&["a", "ab", "gone", "gone too"], |layout, base| {
            layout.check_apart().unwrap();
            assert_eq!(layout.check_new_drive(&base.join("link/in")).map_err(drop), Err(()));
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
