//! How drives and their states are named to the user.
//!
//! A path is not always enough. When one drive comes up where another was last seen, both have that
//! path, and only their ids tell them apart.

use std::path::Path;

use crate::drive::DriveId;
use crate::printable::show;
use crate::store::{DriveHealth, DriveState};

/// The word for a drive's state in `status` and in the hook's environment.
pub fn state_name(drive: &DriveHealth) -> &'static str {
    match drive.state {
        DriveState::Online => "online",
        DriveState::Healing => "healing",
        DriveState::Missing => "missing",
        DriveState::Offline => "offline",
        DriveState::Failing => "failing",
        DriveState::Foreign => "foreign",
    }
}

/// Whether the pool reads from and writes to the drive.
pub fn is_present(drive: &DriveHealth) -> bool {
    matches!(drive.state, DriveState::Online | DriveState::Healing)
}

/// The id, if a name from the command line is one. An absolute path is never mistaken for an id.
pub fn as_id(name: &Path) -> Option<DriveId> {
    name.to_str()?.parse().ok()
}

/// Whether another of `drives` has the same path.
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
