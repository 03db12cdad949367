//! The pool at a mount point that the user has typed.

use std::path::Path;

use crate::config::path;
use crate::daemon::host::{Mount, mounts};
use crate::failure::{Failure, Result};
use crate::printable::show;

pub fn mounted_at(point: &Path) -> Result<Mount> {
    let point = path::real(&path::absolute(point)?);
    mounts::at(&point).ok_or_else(|| not_mounted(&point))
}

pub fn not_mounted(point: &Path) -> Failure {
    Failure::failed(format!("no pool is mounted at {}", show(point)))
        .and("`peelfs list` shows the mounted pools.")
}
