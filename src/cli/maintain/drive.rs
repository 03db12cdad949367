//! `peelfs drive`.

use std::path::{Path, PathBuf};
use std::slice::from_ref;

use super::command::run;
use crate::cli::mounting::point::mounted_at;
use crate::cli::output::warn;
use crate::config::{Config, path};
use crate::daemon::host::Layout;
use crate::daemon::monitor::{drives, hazards};
use crate::daemon::pool::Request;
use crate::failure::{Exit, Failure, Result};
use crate::printable::{show, word};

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
        /// A directory that holds no pool yet, which may be at the same path
        new: PathBuf,
    },
    /// Grow the pool by one or more drives
    Add {
        /// Use them for copies of names, attributes and small files, so that the disks can sleep
        #[arg(long)]
        cache: bool,
        /// Directories that hold no pool yet, or drives whose removal is to be called off
        #[arg(value_name = "DIR", required = true)]
        dirs: Vec<PathBuf>,
    },
    /// Move all data off a drive and shrink the pool, or stop using a cache drive
    Remove {
        /// The drive's directory or id
        dir: PathBuf,
    },
    /// Set a drive's error counts back to zero
    Clear {
        /// The drive's directory or id
        dir: PathBuf,
    },
}

impl DriveCommand {
    pub fn run(&self, config: &Config) -> Result<Exit> {
        let name = |dir| match cache_drive(config, dir)? {
            Some(cache) => Err(Failure::usage(format!(
                "{} is a cache drive, which may go at any time",
                show(&cache)
            ))
            .and(format!("To stop using it, run: peelfs drive remove {}", word(&cache)))),
            None => drive_name(config, dir),
        };
        let request = match self {
            Self::Offline { dir } => Request::Offline(name(dir)?),
            Self::Online { dir } => Request::Online(name(dir)?),
            Self::Replace { old, new } => {
                Request::Replace { old: name(old)?, new: path::drive(new)? }
            }
            Self::Add { dirs, cache } => {
                // Among several, it was most likely meant to say which pool the others are for.
                if let Some(point) =
                    dirs.iter().find(|dir| dirs.len() > 1 && mounted_at(dir).is_ok())
                {
                    return Err(Failure::usage(format!(
                        "{} is the mount point of a pool",
                        show(point)
                    ))
                    .and(format!(
                        "To add the others to that pool, pass it as --pool {}.",
                        word(point)
                    )));
                }
                let paths = dirs.iter().map(|dir| match cache {
                    true => Ok(cache_drive(config, dir)?.unwrap_or(path::drive(dir)?)),
                    false if dir.is_dir() => path::drive(dir),
                    false => name(dir),
                });
                // A daemon of an older release knows only the requests for one drive.
                match (<[_; 1]>::try_from(paths.collect::<Result<Vec<_>>>()?), *cache) {
                    (Ok([path]), true) => Request::AddCache(path),
                    (Ok([path]), false) => Request::Add(path),
                    (Err(paths), as_caches) => Request::AddSeveral { paths, as_caches },
                }
            }
            Self::Clear { dir } => Request::ClearErrors(name(dir)?),
            Self::Remove { dir } => match cache_drive(config, dir)? {
                Some(cache) => Request::RemoveCache(cache),
                None => Request::Remove(name(dir)?),
            },
        };

        // These come first, since a rebuild onto the wrong disk takes hours.
        let warnings = match &request {
            Request::Add(new) => hazards::of_new_drives(config, from_ref(new), None),
            Request::AddSeveral { paths, as_caches: false } => {
                hazards::of_new_drives(config, paths, None)
            }
            Request::Replace { old, new } => {
                hazards::of_new_drives(config, from_ref(new), Some(old))
            }
            _ => Vec::new(),
        };
        warnings.iter().for_each(|warning| warn(warning));

        run(config, request)
    }
}

/// The config's spelling of the cache drive that a word names, if it names one.
pub fn cache_drive(config: &Config, word: &Path) -> Result<Option<PathBuf>> {
    let path = path::drive(word)?;
    if config.cache_drives.contains(&path) {
        return Ok(Some(path));
    }
    let may_be_alias = !config.cache_drives.is_empty() && !config.drives.contains(&path);
    Ok(may_be_alias
        .then(|| Layout::of(&config.cache_drives).find(&path).map(Path::to_owned))
        .flatten())
}

/// A drive's id as it is, or its path made absolute. A listed directory may look like an id.
pub fn drive_name(config: &Config, word: &Path) -> Result<PathBuf> {
    let path = path::drive(word)?;
    match drives::as_id(word) {
        Some(id) if !config.drives.contains(&path) => Ok(id.to_string().into()),
        _ => Ok(path),
    }
}
