//! The commands that ask the pool for some work and tell how it went.

use std::path::PathBuf;

use super::output::{Progress, bytes, say, warn};
use crate::config::{Config, path};
use crate::daemon::{Report, Request, client};
use crate::failure::{Exit, Failure, Result};
use crate::printable::{count, show, word};

#[derive(clap::Subcommand)]
pub enum DriveCommand {
    /// Let go of a drive at once, so that it can be unmounted
    Offline {
        /// The drive's directory
        dir: PathBuf,
    },
    /// Take back a drive that is offline or failing
    Online {
        /// The drive's directory
        dir: PathBuf,
    },
    /// Rebuild one drive's columns onto another
    Replace {
        /// The drive to retire, present or not
        old: PathBuf,
        /// A blank directory, which may be at the same path
        new: PathBuf,
    },
    /// Grow the pool by a drive
    Add {
        /// A blank directory
        dir: PathBuf,
    },
    /// Move all data off a drive and shrink the pool
    Remove {
        /// The drive's directory
        dir: PathBuf,
    },
}

impl DriveCommand {
    pub fn request(&self) -> Result<Request> {
        Ok(match self {
            Self::Offline { dir } => Request::Offline(path::drive(dir)?),
            Self::Online { dir } => Request::Online(path::drive(dir)?),
            Self::Replace { old, new } => {
                Request::Replace { old: path::drive(old)?, new: path::drive(new)? }
            }
            Self::Add { dir } => Request::Add(path::drive(dir)?),
            Self::Remove { dir } => Request::Remove(path::drive(dir)?),
        })
    }
}

pub fn run(config: &Config, request: Request) -> Result<Exit> {
    let report = perform(config, request.clone())?;
    if report.damaged.is_empty() || matches!(request, Request::Scrub) {
        say(summary(&request, &report));
    }
    for path in &report.damaged {
        say(format!("damaged: {}", show(path)));
    }
    verdict(&report)
}

pub fn scrub_as_json(config: &Config) -> Result<Exit> {
    let report = perform(config, Request::Scrub)?;
    say(format!("{:#}", serde_json::json!(report)));
    verdict(&report)
}

fn perform(config: &Config, request: Request) -> Result<Report> {
    let progress = Progress::new();
    let report = client::maintain(config, request, &mut |job| progress.show(job))?;
    drop(progress);
    report.warnings.iter().for_each(|warning| warn(warning));
    Ok(report)
}

fn verdict(report: &Report) -> Result<Exit> {
    if report.damaged.is_empty() {
        return Ok(Exit::Done);
    }
    Err(Failure::new(Exit::Unavailable, format!("{} beyond repair; the rest is done", count(report.damaged.len(), "path")))
        .and("If drives are away, bring them back and run `peelfs scrub`. Otherwise delete those files or restore them from a backup."))
}

pub fn summary(request: &Request, report: &Report) -> String {
    let (repaired, moved) = (bytes(report.repaired), bytes(report.moved));
    let written = bytes(report.moved + report.repaired);
    match request {
        Request::Heal if report.repaired == 0 => "Every present drive is up to date.".to_owned(),
        Request::Heal => format!("Every present drive is up to date; rebuilt {repaired}."),
        Request::Scrub => format!("Checked {}, repaired {repaired}.", bytes(report.checked)),
        Request::Compact => format!("Freed {} by moving {moved}.", bytes(report.freed)),
        Request::Rebalance => format!("Rebalanced; moved {moved}."),
        Request::Recode(protection) => format!("All data now has `{protection}`; moved {moved}."),
        Request::Offline(path) => format!(
            "{} is offline and can be unmounted. Take it back with: peelfs drive online {}",
            show(path),
            word(path)
        ),
        Request::Online(path) => format!(
            "{} is back. It catches up while the pool is mounted, or with `peelfs heal`.",
            show(path)
        ),
        Request::Add(path) => format!(
            "Added {}. To spread existing data over it too, run `peelfs rebalance`.",
            show(path)
        ),
        Request::Remove(path) => format!("Removed {}; moved {written}.", show(path)),
        Request::Replace { old, new } if old == new => {
            format!("Rebuilt {}; wrote {written}.", show(new))
        }
        Request::Replace { old, new } => {
            format!("Replaced {} with {}; wrote {written}.", show(old), show(new))
        }
        Request::WhoHolds | Request::Leave { .. } | Request::Status(_) | Request::Sync => {
            "Done.".to_owned()
        }
    }
}
