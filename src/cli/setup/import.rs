//! `peelfs import`: writes a lost config again. It only reads the drives.

use std::path::{Path, PathBuf};

use crate::cli::output::{say, warn};
use crate::config::edit::Draft;
use crate::config::{self, Protection};
use crate::daemon::host::{Layout, directories};
use crate::daemon::monitor::drives::{describe, shares_path};
use crate::daemon::pool::open_store;
use crate::daemon::{Purpose, key};
use crate::drive::{DriveId, Label, PoolId};
use crate::failure::{Exit, Failure, Result};
use crate::printable::{count, show, word};
use crate::store::{Access, DriveHealth, Health, Tuning, Unlock};

#[derive(clap::Args)]
pub struct Args {
    /// The drives that you have, in any order
    #[arg(value_name = "DIR", required = true)]
    drives: Vec<PathBuf>,
}

pub fn run(named: Option<&Path>, key_file: Option<&Path>, args: &Args) -> Result<Exit> {
    let file = config::locate::vacant(named)?;
    let given: Vec<_> =
        args.drives.iter().map(|path| config::path::drive(path)).collect::<Result<_>>()?;
    Layout::of(&given).check_apart()?;
    let labels = read_labels(&given);
    let pool = common_pool(&labels)?;
    let is_cache = |path: &PathBuf| labels.contains(&(path, Label { pool, drive: DriveId::CACHE }));
    let (caches, drives): (Vec<_>, Vec<_>) = given.iter().cloned().partition(is_cache);
    if drives.is_empty() {
        return Err(Failure::usage(
            "these are only cache drives, which cannot stand in for the pool",
        )
        .and("Name the pool's other drives too."));
    }
    let unlock = key_file.map(key::from_file).transpose()?.map_or(Unlock::Either, Unlock::With);
    let store =
        open_store(&drives, pool, Access::Salvage, unlock, Tuning::default(), Purpose::Import)?;

    let mut draft = Draft::new(&file, &drives);
    caches.iter().for_each(|cache| _ = draft.add_cache_drive(cache));
    draft.set_pool(pool);
    if store.is_encrypted() {
        draft.set_encrypted();
    }
    if let Some(protection) = Protection::describing(&store.policy(), None) {
        draft.set_protection(&protection);
    }
    draft.save()?;

    let health = store.health();
    warn_of_the_rest(&health, &drives, &labels);
    say(format!(
        "Wrote {} for the pool {pool}, with the code {}.",
        show(&file),
        show(&health.code)
    ));
    if health.margin < 0 && !health.damaged {
        return Err(Failure::new(Exit::Unavailable, "these drives are too few to read everything")
            .and(format!(
                "Save what they hold with: peelfs extract --config {} DEST",
                word(&file)
            )));
    }
    if health.damaged {
        warn("some of the pool's data cannot be read; `peelfs scrub` lists the files");
    }
    say(format!("Next: peelfs status --config {}", word(&file)));
    Ok(Exit::Done)
}

/// The labels that can be read. A path without one is listed all the same: its drive may come back.
fn read_labels(drives: &[PathBuf]) -> Vec<(&Path, Label)> {
    let mut labels = Vec::new();
    for drive in drives {
        match directories::label(drive) {
            Ok(Some(label)) => labels.push((drive.as_path(), label)),
            Ok(None) => warn(&format!("{} has no peelfs label", show(drive))),
            Err(failure) => warn(failure.message.lines().next().unwrap_or_default()),
        }
    }
    labels
}

/// The one pool that the labels name.
fn common_pool(labels: &[(&Path, Label)]) -> Result<PoolId> {
    let Some((first, Label { pool, .. })) = labels.first() else {
        return Err(Failure::usage("none of these directories is a peelfs drive").and(format!(
            "A drive has a file named {} in it. Are the disks mounted?",
            crate::drive::LABEL_FILE
        )));
    };

    if let Some((other, _)) = labels.iter().find(|(_, label)| label.pool != *pool) {
        let clash = format!("{} and {} belong to different pools", show(first), show(other));
        return Err(Failure::usage(clash).and("Import one pool at a time."));
    }
    Ok(*pool)
}

/// Names the pool's drives that were not found, and for which the config has no vacant path.
fn warn_of_the_rest(health: &Health, listed: &[PathBuf], labels: &[(&Path, Label)]) {
    let is_left_out = |drive: &&DriveHealth| {
        let is_found = labels.iter().any(|(_, label)| Some(label.drive) == drive.id);
        let has_path = listed.contains(&drive.path) && !shares_path(drive, &health.drives);
        drive.member && !is_found && !has_path
    };
    let rest = health.drives.iter().filter(is_left_out);
    let rest: Vec<String> = rest.map(|drive| describe(drive, &health.drives)).collect();

    if !rest.is_empty() {
        warn(&format!(
            "the pool has {}, last seen at {}\nAdd those that still exist to `drives` in the config. `peelfs status` says how to replace the others.",
            count(rest.len(), "more drive"),
            rest.join(", "),
        ));
    }
}
