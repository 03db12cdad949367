//! The requests that change a pool's drives or its code, and its config with them.

use std::path::{Path, PathBuf};

use super::names;
use super::request::Report;
use super::running::Pool;
use crate::config::Protection;
use crate::daemon::host::{Layout, directories};
use crate::daemon::monitor::drives::as_id;
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::{Compression, FileLayout, Policy, Shortfall};
use crate::{drive, fs};

/// Gives the pool any of a new code, compression and layout, and moves all data to that.
pub fn recode(
    pool: &Pool,
    asked: Option<&Protection>,
    compression: Option<Compression>,
    file_layout: Option<FileLayout>,
) -> Result<Report> {
    let file_layout = file_layout.unwrap_or_else(|| pool.store().file_layout());
    if let Some(asked) = asked {
        let policy = asked.policy(pool.drives().iter().filter(|drive| drive.member).count())?;
        pool.config_file().check_writable()?;
        pool.upkeep().recode_to((policy.clone(), file_layout), compression)?;
        // From here on the pool has the new code, even if moving old data is interrupted.
        record_policy(pool, &policy, Some(asked))?;
    } else {
        pool.upkeep().recode_to((pool.store().policy(), file_layout), compression)?;
    }

    let store = pool.store();
    let settings = || (store.policy(), store.file_layout(), store.compression());
    let goal = settings();
    let mut report = Report::from(pool.upkeep().finish_and_regroup()?);
    if settings() != goal {
        return Err(Failure::failed("a later command has changed the pool's settings again")
            .and("`peelfs status` shows those that it has now."));
    }

    // Compacting to make space does not decompress, and so can take data out of the recode's reach.
    if compression == Some(Compression::None) && pool.fs().bytes_saved() > 0 {
        let why = "some data is still compressed; run `peelfs recode --compress none` again";
        report.unfinished.push(why.to_owned());
    }
    Ok(report)
}

/// Writes the policy into the config, if a config can express it.
fn record_policy(pool: &Pool, policy: &Policy, asked: Option<&Protection>) -> Result<()> {
    let Some(protection) = Protection::describing(policy, asked) else {
        return Ok(());
    };
    pool.config_file().edit(|draft| draft.set_protection(&protection))
}

/// Takes a drive offline or brings it back. `name` is its path or its id.
pub fn set_offline(pool: &Pool, name: &Path, offline: bool) -> Result<Report> {
    let name = names::resolve(name, &pool.drives())?;
    pool.store().reshaper().set_offline(&name, offline).map_err(Failure::failed)?;

    let mut report = Report::default();
    if offline && pool.store().health().margin < 0 {
        report.warnings.push("some data cannot be read now; see `peelfs status`".to_owned());
    }
    if let Err(error) = pool.fs().checkpoint() {
        report.warnings.push(format!("this could not be recorded on the drives yet: {error}"));
    }
    Ok(report)
}

/// Sets a drive's error counts to zero, durably. `name` is its path or its id.
pub fn clear_errors(pool: &Pool, name: &Path) -> Result<Report> {
    let name = names::resolve(name, &pool.drives())?;
    // Errors are reported by comparing counts, so those that nobody has heard of yet go out first.
    pool.publish_changes();
    pool.store().reshaper().clear_errors(&name)?;
    pool.fs().checkpoint()?;

    let shortfalls = pool.store().repairer().shortfalls().into_iter();
    let is_meant = |drive: &Shortfall| drive.path == name || Some(drive.id) == as_id(&name);
    let warnings = shortfalls.filter(|drive| is_meant(drive) && drive.bad > 0).map(|drive| {
        format!("{} still has damage that is not repaired; see `peelfs status`", show(&drive.path))
    });
    Ok(Report { warnings: warnings.collect(), ..Report::default() })
}

/// Adds blank drives, or calls off the removal of members. Nothing changes unless all pass the checks.
pub fn add(pool: &Pool, paths: &[PathBuf]) -> Result<Report> {
    let (drives, reshaper) = (pool.drives(), pool.store().reshaper());
    let members: Vec<_> = drives.iter().filter(|it| it.member).map(|it| it.path.clone()).collect();

    let (mut draining, mut blank) = (Vec::new(), Vec::new());
    for path in paths {
        match names::resolve(path, &drives) {
            Ok(known) if reshaper.is_being_removed(&known) => draining.push((path, known)),
            known if as_id(path).is_some() => {
                known?;
                return Err(Failure::usage(format!(
                    "{} is already a drive of this pool",
                    show(path)
                )));
            }
            _ => {
                check_location(pool, path, members.clone())?;
                directories::require_blank(path)?;
                blank.push(path.clone());
            }
        }
    }
    Layout::of(&blank).check_apart()?;
    directories::require_fit(&blank)?;

    let mut report = Report::default();
    for (path, known) in draining {
        if !reshaper.keep_drive(&known) {
            return Err(Failure::failed(format!("the removal of {} has just ended", show(path)))
                .and("To add it anew, run the command again."));
        }
        pool.fs().checkpoint()?;
        report.warnings.push(format!("{} was being removed, and that is called off", show(path)));
    }
    each_in_turn(&blank, |path| {
        list_then_join(pool, path, || pool.upkeep().add_drive(drive::directory(path)))
    })?;
    Ok(report)
}

/// Calls `add` for each path. If that fails, the failure names those that were added before.
pub(super) fn each_in_turn(paths: &[PathBuf], add: impl Fn(&Path) -> Result<()>) -> Result<()> {
    paths.iter().enumerate().try_for_each(|(index, path)| {
        let added: Vec<_> = paths[..index].iter().map(show).collect();
        add(path).map_err(|failure| match added.is_empty() {
            true => failure,
            false => failure.and(format!("These were added before that: {}.", added.join(", "))),
        })
    })
}

/// Moves all data off a drive, and removes it from the pool.
pub fn remove(pool: &Pool, name: &Path) -> Result<Report> {
    let name = names::resolve(name, &pool.drives())?;
    pool.config_file().check_writable()?;

    let member = || {
        let mut members = pool.drives().into_iter().filter(|drive| drive.member);
        members
            .find(|drive| {
                drive.path == name || drive.id.is_some_and(|id| Some(id) == as_id(&name))
            })?
            .id
    };
    let (before, id) = (pool.store().policy(), member());
    pool.upkeep().remove_drive(&name)?;
    let (policy, mut warning) = (pool.store().policy(), None);
    if policy != before {
        record_policy(pool, &policy, None)?;
        warning = Some(format!(
            "the fixed code is too wide for the drives that stay, so the pool now has `tolerate = {}`",
            policy.tolerate()
        ));
    }

    let finished = pool.upkeep().finish_and_regroup().map_err(Failure::from).and_then(|outcome| {
        let is_kept = member().is_some_and(|now| Some(now) == id)
            && !pool.store().reshaper().is_being_removed(&name);
        match is_kept {
            true => Err(Failure::failed(format!(
                "a later command has called the removal off, so {} is still in the pool",
                show(&name)
            ))),
            false => Ok(Report::from(outcome)),
        }
    });

    let mut report = finished.map_err(|failure| warning.iter().fold(failure, Failure::and))?;
    report.warnings.extend(warning);
    Ok(report)
}

/// Rebuilds the columns of the drive `old` in the directory `new`.
pub fn replace(pool: &Pool, old: &Path, new: &Path) -> Result<Report> {
    let drives = pool.drives();
    // The pool knows `new` already if it is the old drive's own path, or if an interrupted
    // replacement is being repeated.
    let known = names::known_path(new, &drives);
    let old = match names::resolve(old, &drives) {
        // Once a replacement has begun, only the store still knows the old drive's id.
        Err(_) if known.is_some() && as_id(old).is_some() => old.to_owned(),
        resolved => resolved?,
    };
    let new = known.unwrap_or_else(|| new.to_owned());

    let others = drives.into_iter().map(|drive| drive.path).filter(|path| *path != new);
    check_location(pool, &new, others.collect())?;
    match directories::label(&new) {
        Ok(None) => directories::require_fit(std::slice::from_ref(&new))?,
        Ok(Some(label)) if label.pool != pool.id() || label.drive == drive::DriveId::CACHE => {
            directories::require_blank(&new)?
        }
        // The store decides whether a drive with this pool's label is an interrupted replacement, or
        // must be left alone.
        _ => {}
    }

    list_then_join(pool, &new, || pool.upkeep().replace_drive(&old, drive::directory(&new)))?;
    Ok(pool.upkeep().finish()?.into())
}

/// Checks that a new drive overlaps neither the `others`, nor a cache drive, nor the mount point.
fn check_location(pool: &Pool, path: &Path, others: Vec<PathBuf>) -> Result<()> {
    directories::require_directory("the drive", path)?;
    if others.iter().any(|drive| drive == path) {
        return Err(Failure::usage(format!("{} is already a drive of this pool", show(path)))
            .and("To rebuild a blank drive there, use `peelfs drive replace`."));
    }

    if pool.cache_paths().iter().any(|cache| cache == path) {
        return Err(Failure::usage(format!("{} is a cache drive of this pool", show(path)))
            .and("To store data on it instead, run `peelfs drive remove` on it first."));
    }
    check_apart(pool, path, &[others, pool.cache_paths()].concat())
}

/// Checks that a directory neither holds nor lies in any of the `others`, or the mount point.
pub(super) fn check_apart(pool: &Pool, path: &Path, others: &[PathBuf]) -> Result<()> {
    Layout::of(others).check_new_drive(path)?;
    match pool.mountpoint() {
        Some(mountpoint) => Layout::of(&[path.to_owned()]).check_mountpoint(mountpoint),
        None => Ok(()),
    }
}

/// Lists a drive in the config, and only then calls `join` to make it a member. Otherwise a crash
/// could leave data on a drive that the next mount does not probe.
fn list_then_join(
    pool: &Pool,
    path: &Path,
    join: impl FnOnce() -> Result<(), fs::Error>,
) -> Result<()> {
    let was_added = pool.config_file().edit(|draft| draft.add_drive(path))?;
    let joined = join();
    if joined.is_err() && was_added && !pool.drives().iter().any(|drive| drive.path == path) {
        pool.config_file().edit(|draft| draft.remove_drive(path))?;
    }
    Ok(joined?)
}
