//! Checks of the directories that a user names: that they do not overlap, and can be drives.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{hazards, probe};
use crate::config::path::real;
use crate::drive::hardware::{Flaw, Machine};
use crate::drive::{self, Label, trial};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// How long to wait for a path to resolve. A drive that takes longer is judged by its spelling.
const PATIENCE: Duration = Duration::from_secs(3);

/// How long a directory gets for its trial. A disk may have to spin up first.
const TRIAL_TIME_OUT: Duration = Duration::from_secs(60);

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

    fn check_apart_from(&self, others: &[Place]) -> Result<()> {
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
        let mut places = self.0.iter().enumerate();
        places.try_for_each(|(index, place)| place.check_apart_from(&self.0[..index]))
    }

    /// A new drive is none of these, and neither holds one nor lies in one.
    pub fn check_room_for(&self, new: &Path) -> Result<()> {
        Layout::of(&[new.to_owned()]).0[0].check_apart_from(&self.0)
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

/// Directories that can do all that a pool will ask of them. Names each one that cannot.
pub fn require_fit(paths: &[PathBuf]) -> Result<()> {
    let answers = probe::each(paths, TRIAL_TIME_OUT, objection).into_iter().zip(paths);
    let refusals = answers.filter_map(|(answer, path)| {
        let why = answer.unwrap_or_else(|| Some("it does not answer".to_owned()))?;
        Some(format!("cannot use {} as a drive: {why}", show(path)))
    });

    let refusals: Vec<_> = refusals.collect();
    if refusals.is_empty() {
        return Ok(());
    }
    Err(Failure::usage(refusals.join("\n"))
        .and("Nothing was changed. Put that right, or choose another directory."))
}

/// Why a directory cannot be a drive.
fn objection(path: &Path) -> Option<String> {
    let backing = Machine::read().ok().and_then(|machine| machine.backing(&real(path)));
    let is_rclone = backing.is_some_and(|backing| backing.flaw == Some(Flaw::Rclone));

    let unsafe_kind = is_rclone.then(|| format!("it is on {}", hazards::RCLONE));
    let lack = trial::run(path).err().map(|lack| format!("it {lack}"));
    unsafe_kind.into_iter().chain(lack).reduce(|first, second| format!("{first}, and {second}"))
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
            assert_eq!(layout.check_room_for(&base.join("link/in")).map_err(drop), Err(()));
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
