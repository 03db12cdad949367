//! `peelfs drive`.

use std::path::{Path, PathBuf};

use super::command::run;
use crate::cli::output::warn;
use crate::config::{Config, path};
use crate::daemon::monitor::{drives, hazards};
use crate::daemon::pool::Request;
use crate::failure::{Exit, Result};

#[derive(clap::Subcommand)]
pub enum DriveCommand {
    /// Let go of a drive at once, so that it can be unmounted
    Offline {
        /// The drive's directory or id
        dir: PathBuf,
    },
    /// Take back a drive that is offline or failing
    Online {
        /// The drive's directory or id
        dir: PathBuf,
    },
    /// Rebuild one drive's columns onto another
    Replace {
        /// The directory or id of the drive to retire, present or not
        old: PathBuf,
        /// A blank directory, which may be at the same path
        new: PathBuf,
    },
    /// Grow the pool by a drive
    Add {
        /// A blank directory, or a drive whose removal is to be called off
        dir: PathBuf,
    },
    /// Move all data off a drive and shrink the pool
    Remove {
        /// The drive's directory or id
        dir: PathBuf,
    },
}

impl DriveCommand {
    pub fn run(&self, config: &Config) -> Result<Exit> {
        let name = |word| drive_name(config, word);
        let request = match self {
            Self::Offline { dir } => Request::Offline(name(dir)?),
            Self::Online { dir } => Request::Online(name(dir)?),
            Self::Replace { old, new } => {
                Request::Replace { old: name(old)?, new: path::drive(new)? }
            }
            Self::Add { dir } if dir.is_dir() => Request::Add(path::drive(dir)?),
            Self::Add { dir } => Request::Add(name(dir)?),
            Self::Remove { dir } => Request::Remove(name(dir)?),
        };

        // These come first, since a rebuild onto the wrong disk takes hours.
        let warnings = match &request {
            Request::Add(new) => hazards::of_new_drive(config, new, None),
            Request::Replace { old, new } => hazards::of_new_drive(config, new, Some(old)),
            _ => Vec::new(),
        };
        warnings.iter().for_each(|warning| warn(warning));

        run(config, request)
    }
}

/// A drive's id as it is, or its path made absolute. A listed directory may look like an id.
fn drive_name(config: &Config, word: &Path) -> Result<PathBuf> {
    let path = path::drive(word)?;
    match drives::as_id(word) {
        Some(id) if !config.drives.contains(&path) => Ok(id.to_string().into()),
        _ => Ok(path),
    }
}
