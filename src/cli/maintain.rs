//! The commands that ask the pool for some work and tell how it went.

use std::path::{Path, PathBuf};

use super::output::{Progress, bytes, say, warn};
use crate::config::{Config, path};
use crate::daemon::{Report, Request, client, hazards, names};
use crate::failure::{Exit, Failure, Result};
use crate::printable::{count, show, word};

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
    match names::as_id(word) {
        Some(id) if !config.drives.contains(&path) => Ok(id.to_string().into()),
        _ => Ok(path),
    }
}

pub fn run(config: &Config, request: Request) -> Result<Exit> {
    let report = perform(config, request.clone())?;
    let verdict = verdict(&report);

    // A scrub's summary is only counts. The others say that the work is done.
    if verdict.is_ok() || matches!(request, Request::Scrub) {
        say(summary(&request, &report));
    }
    report.damaged.iter().for_each(|path| say(format!("damaged: {}", show(path))));
    report.unreachable.iter().for_each(|path| say(format!("out of reach: {}", show(path))));
    verdict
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

/// Fails unless the whole job was done and all data can be read.
fn verdict(report: &Report) -> Result<Exit> {
    let Report { damaged, unreachable, unfinished, .. } = report;
    let mut lines: Vec<String> =
        unfinished.iter().map(|part| format!("not done: {part}")).collect();

    if !unreachable.is_empty() {
        lines.push(format!(
            "{} out of reach, and may be whole on drives that are away or silent",
            count(unreachable.len(), "path")
        ));
        lines.push(
            "Bring back the drives that `peelfs status` names, then run `peelfs heal`.".into(),
        );
    }

    if !damaged.is_empty() {
        let rest = if lines.is_empty() { "; the rest is done" } else { "" };
        lines.push(format!("{} beyond repair{rest}", count(damaged.len(), "path")));
        lines.push("If drives are away, bring them back and run `peelfs scrub`. Otherwise restore the paths marked `damaged` from a backup, or delete them.".into());
    }

    if lines.is_empty() {
        return Ok(Exit::Done);
    }
    let is_all_readable = damaged.is_empty() && unreachable.is_empty();
    Err(Failure::new(
        if is_all_readable { Exit::Failed } else { Exit::Unavailable },
        lines.join("\n"),
    ))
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

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(damaged: usize, unreachable: usize, unfinished: usize) -> Failure {
        let report = Report {
            damaged: vec!["/lost".into(); damaged],
            unreachable: vec!["/far".into(); unreachable],
            unfinished: vec!["/a was not read".into(); unfinished],
            ..Report::default()
        };
        verdict(&report).unwrap_err()
    }

    #[test]
    fn what_is_out_of_reach_is_not_given_up() {
        let failure = judge(0, 2, 0);
        assert_eq!(failure.exit, Exit::Unavailable);
        assert!(failure.message.contains("2 paths out of reach"));
        assert!(!failure.message.contains("beyond repair") && !failure.message.contains("delete"));
    }

    #[test]
    fn an_unfinished_job_fails_and_does_not_say_that_the_rest_is_done() {
        assert_eq!(judge(0, 0, 1), Failure::failed("not done: /a was not read"));
        assert!(judge(1, 0, 0).message.contains("the rest is done"));

        for failure in [judge(1, 0, 1), judge(1, 1, 0)] {
            assert_eq!(failure.exit, Exit::Unavailable);
            assert!(!failure.message.contains("the rest is done"));
        }
    }
}
