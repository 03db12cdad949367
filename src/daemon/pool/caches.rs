//! The requests that add and remove cache drives, and change the config with them.

use std::path::{Path, PathBuf};

use super::request::Report;
use super::reshape::{check_apart, each_in_turn};
use super::running::Pool;
use crate::daemon::host::{Layout, directories};
use crate::drive::{self, DriveId, Label};
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::CacheState;

/// Makes directories cache drives, and fills them. Each may be one already, or have been one. Nothing
/// changes unless all pass the checks.
pub fn add(pool: &Pool, paths: &[PathBuf]) -> Result<Report> {
    paths.iter().try_for_each(|path| check(pool, path))?;
    Layout::of(paths).check_apart()?;
    let drives = pool.drives().len() + pool.cache_paths().len();
    drive::check_descriptors(drives + paths.len()).map_err(Failure::failed)?;
    pool.config_file().check_writable()?;

    each_in_turn(paths, |path| {
        pool.upkeep().add_cache(drive::directory(path))?;
        pool.config_file().edit(|draft| draft.add_cache_drive(path)).map(drop)
    })?;
    pool.fs().checkpoint()?;
    pool.upkeep().fill_caches();
    Ok(report_on(pool, paths))
}

/// Fails unless a directory can be a cache drive of this pool.
fn check(pool: &Pool, path: &Path) -> Result<()> {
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
    Ok(())
}

/// Says what the cache drives that have just been filled still lack.
fn report_on(pool: &Pool, paths: &[PathBuf]) -> Report {
    let (mut report, caches) = (Report::default(), pool.store().caches().health(true));
    for cache in caches.into_iter().filter(|cache| paths.contains(&cache.path)) {
        let name = show(&cache.path);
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
            "cannot delete `peelfs.label` and `peelfs/` in {}: {error}; delete those two yourself",
            show(path)
        )
    });
    Ok(Report { warnings: Vec::from_iter(warning), ..Report::default() })
}
