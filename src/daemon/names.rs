//! Which drive a command means by a path or an id.
//!
//! A path is not always enough. When one drive comes up where another was last seen, both go by it.

use std::path::{Path, PathBuf};

use super::layout::Layout;
use super::status::state_name;
use crate::drive::DriveId;
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::DriveHealth;

/// The id that a name stands for. Paths are absolute by now, so none is taken for an id.
pub fn as_id(name: &Path) -> Option<DriveId> {
    name.to_str()?.parse().ok()
}

pub fn shares_path(drive: &DriveHealth, drives: &[DriveHealth]) -> bool {
    drives.iter().any(|other| other.path == drive.path && other.id != drive.id)
}

/// What to call a drive in a message: its path, and its id too if the path is not its alone.
pub fn describe(drive: &DriveHealth, drives: &[DriveHealth]) -> String {
    match drive.id.filter(|_| shares_path(drive, drives)) {
        Some(id) => format!("{} (id {id})", show(&drive.path)),
        None => show(&drive.path),
    }
}

/// The pool's own spelling of a path, if it knows the directory.
pub fn known_path(path: &Path, drives: &[DriveHealth]) -> Option<PathBuf> {
    let paths: Vec<_> = drives.iter().map(|drive| drive.path.clone()).collect();
    if paths.iter().any(|known| known == path) {
        return Some(path.to_owned());
    }
    Layout::of(&paths).find(path).map(Path::to_owned)
}

/// Checks that a name stands for exactly one of the drives, and spells it as the store does.
pub fn resolve(name: &Path, drives: &[DriveHealth]) -> Result<PathBuf> {
    let unknown = || {
        let known: Vec<String> = drives.iter().map(|drive| describe(drive, drives)).collect();
        Failure::usage(format!("{} is not a drive of this pool", show(name)))
            .and(format!("Its drives are {}.", known.join(", ")))
    };

    if let Some(id) = as_id(name) {
        let is_known = drives.iter().any(|drive| drive.id == Some(id));
        return is_known.then(|| name.to_owned()).ok_or_else(unknown);
    }

    let path = known_path(name, drives).ok_or_else(unknown)?;
    let there = drives.iter().filter(|drive| drive.path == path);
    let choices: Vec<_> =
        there.filter_map(|drive| Some(format!("{} ({})", drive.id?, state_name(drive)))).collect();
    if choices.len() > 1 {
        return Err(Failure::usage(format!("{} stands for more than one drive", show(name)))
            .and(format!("Name one by its id: {}.", choices.join(" or "))));
    }
    Ok(path)
}
