//! Checks of a directory that the user names: that it exists, and that it can become a drive.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::probe;
use crate::config::path::real;
use crate::drive::hardware::{Machine, Weakness};
use crate::drive::{self, DriveId, Label, trial};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// How long a directory gets for its trial. A disk may have to spin up first.
const TRIAL_TIME_OUT: Duration = Duration::from_secs(60);

/// Why an rclone mount is no place for a drive. It ends a sentence such as "DIR is on ...".
pub const RCLONE: &str = "an rclone mount, where a sync does nothing and the free space \
                          that is reported need not exist";

/// Fails unless `path` is a directory. `what` is its role in the message, such as "the drive".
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

/// Fails if the directory has a label. Other files in it do not matter.
pub fn require_blank(path: &Path) -> Result<()> {
    match label(path)? {
        Some(Label { pool, drive: DriveId::CACHE }) => {
            Err(Failure::usage(format!("{} is a cache drive of the pool {pool}", show(path)))
                .and("It holds only copies. To use it anyway, delete `peelfs.label` and `peelfs/` in it."))
        }
        Some(label) => Err(Failure::usage(format!("{} already belongs to the pool {}", show(path), label.pool))
            .and("To use that pool again, run `peelfs import DIR...`; to give its data up, delete `peelfs.label` and `peelfs/` in it.")),
        None => Ok(()),
    }
}

/// Tries out on each directory all that a pool will ask of it, and names each one that fails.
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

/// Why a directory cannot be a drive, if there is a reason.
fn objection(path: &Path) -> Option<String> {
    let backing = Machine::read().ok().and_then(|machine| machine.backing(&real(path)));
    let is_rclone = backing.is_some_and(|backing| backing.weakness == Some(Weakness::Rclone));

    let unsafe_kind = is_rclone.then(|| format!("it is on {RCLONE}"));
    let lack = trial::run(path).err().map(|lack| format!("it {lack}"));
    unsafe_kind.into_iter().chain(lack).reduce(|first, second| format!("{first}, and {second}"))
}
