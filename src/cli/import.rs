//! `peelfs import`: writes a lost config again. It only reads the drives.

use std::path::{Path, PathBuf};

use super::output::{say, warn};
use crate::config::edit::Draft;
use crate::config::{self, Protection};
use crate::daemon;
use crate::daemon::layout::{self, Layout};
use crate::drive::PoolId;
use crate::failure::{Exit, Failure, Result};
use crate::printable::{count, show, word};
use crate::store::{Access, Tuning};

#[derive(clap::Args)]
pub struct Args {
    /// The drives that you have, in any order
    #[arg(value_name = "DIR", required = true)]
    drives: Vec<PathBuf>,
}

pub fn run(named: Option<&Path>, args: &Args) -> Result<Exit> {
    let file = config::locate::vacant(named)?;
    let drives: Vec<_> =
        args.drives.iter().map(|path| config::path::drive(path)).collect::<Result<_>>()?;
    Layout::of(&drives).check_apart()?;
    let pool = common_pool(&drives)?;
    let store = daemon::open_store(&drives, pool, Access::Salvage, Tuning::default())?;

    let mut draft = Draft::new(&file, &drives);
    draft.set_pool(pool);
    if let Some(protection) = Protection::describing(&store.policy(), None) {
        draft.set_protection(&protection);
    }
    draft.save()?;

    let health = store.health();
    let members = health.drives.iter().filter(|drive| drive.member);
    let unlisted = members.filter(|drive| !drives.contains(&drive.path));
    let unlisted: Vec<String> = unlisted.map(|drive| show(&drive.path)).collect();
    if !unlisted.is_empty() {
        warn(&format!(
            "the pool has {}, last seen at {}\nAdd those that still exist to `drives` in the config, and `peelfs drive replace` the others.",
            count(unlisted.len(), "more drive"),
            unlisted.join(", "),
        ));
    }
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
    say(format!("Next: peelfs status --config {}", word(&file)));
    Ok(Exit::Done)
}

/// The one pool that the labels name. A path without a label is listed all the same: its
/// drive may come back.
fn common_pool(drives: &[PathBuf]) -> Result<PoolId> {
    let mut first: Option<(&Path, PoolId)> = None;
    for drive in drives {
        match (layout::label(drive), first) {
            (Err(failure), _) => warn(failure.message.lines().next().unwrap_or_default()),
            (Ok(None), _) => warn(&format!("{} has no peelfs label", show(drive))),
            (Ok(Some(label)), Some((other, pool))) if label.pool != pool => {
                return Err(Failure::usage(format!(
                    "{} and {} belong to different pools",
                    show(other),
                    show(drive)
                ))
                .and("Import one pool at a time."));
            }
            (Ok(Some(label)), _) => first = Some((drive, label.pool)),
        }
    }
    first.map(|(_, pool)| pool).ok_or_else(|| {
        Failure::usage("none of these directories is a peelfs drive").and(format!(
            "A drive has a file named {} in it. Are the disks mounted?",
            crate::drive::LABEL_FILE
        ))
    })
}
