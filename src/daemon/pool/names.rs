//! Which drive a command means by a path or an id.

use std::path::{Path, PathBuf};

use crate::daemon::host::Layout;
use crate::daemon::monitor::drives::{as_id, describe, state_name};
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::DriveHealth;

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
