//! The requests that add and remove cache drives, and change the config with them.

use std::path::{Path, PathBuf};

use super::request::Report;
use super::reshape::check_apart;
use super::running::Pool;
use crate::daemon::host::directories;
use crate::drive::{self, DriveId, Label};
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::CacheState;

/// Makes a directory a cache drive, and fills it. It may be one already, or have been one.
pub fn add(pool: &Pool, path: &Path) -> Result<Report> {
    directories::require_directory("the cache drive", path)?;
    let members: Vec<PathBuf> = pool.drives().into_iter().map(|drive| drive.path).collect();
    if members.iter().any(|member| member == path) {
        return Err(Failure::usage(format!("{} is already a drive of this pool", show(path)))
            .and("A cache drive needs a directory of its own."));
    }
    let caches = pool.cache_paths().into_iter().filter(|cache| cache != path);
    check_apart(pool, path, &members.into_iter().chain(caches).collect::<Vec<_>>())?;

    if directories::label(path)? != Some(Label { pool: pool.id(), drive: DriveId::CACHE }) {
        directories::require_blank(path)?;
        directories::require_fit(&[path.to_owned()])?;
    }
    let drives = pool.drives().len() + pool.cache_paths().len();
    drive::check_descriptors(drives + 1).map_err(Failure::failed)?;

    pool.config_file().check_writable()?;
    pool.upkeep().add_cache(drive::directory(path))?;
    pool.config_file().edit(|draft| draft.add_cache_drive(path))?;
    pool.fs().checkpoint()?;
    pool.upkeep().fill_caches();
    Ok(report_on(pool, path))
}

/// Says what a cache drive that has just been filled still lacks.
fn report_on(pool: &Pool, path: &Path) -> Report {
    let (mut report, name) = (Report::default(), show(path));
    for cache in pool.store().caches().health(true).into_iter().filter(|cache| cache.path == path) {
        let note = cache.note.unwrap_or_else(|| "see `peelfs status`".to_owned());
        match cache.state {
            CacheState::Online => {}
            CacheState::Full => report.warnings.push(format!("{name} is full: {note}")),
            CacheState::Filling => {
                report.warnings.push(format!("{name} gets the rest while the pool is mounted"))
            }
            CacheState::Missing | CacheState::Failing | CacheState::Foreign => {
                report
                    .unfinished
                    .push(format!("{name} is a cache drive now, but could not be filled: {note}"));
            }
        }
    }
    report
}

/// Stops using a cache drive, and makes it blank if it is there.
pub fn remove(pool: &Pool, path: &Path) -> Result<Report> {
    pool.config_file().edit(|draft| draft.remove_cache_drive(path))?;
    let warning = pool.upkeep().remove_cache(path).err().map(|error| {
        format!(
            "cannot empty {}: {error}; delete `peelfs.label` and `peelfs/` in it yourself",
            show(path)
        )
    });
    Ok(Report { warnings: Vec::from_iter(warning), ..Report::default() })
}
