//! What to tell the user of a finished request.

use crate::cli::output::bytes;
use crate::daemon::pool::{Report, Request};
use crate::failure::{Exit, Failure, Result};
use crate::printable::{count, show, word};

/// Fails unless the whole job was done and all data can be read.
pub fn verdict(report: &Report) -> Result<Exit> {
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
        if damaged.iter().any(|path| path.starts_with("/.peelfs/snapshots/")) {
            lines.push(
                "A path in a snapshot goes only with that snapshot: peelfs snapshot delete NAME"
                    .into(),
            );
        }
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

/// One line on what the request did.
pub fn summary(request: &Request, report: &Report) -> String {
    let (repaired, moved) = (bytes(report.repaired), bytes(report.moved));
    // A mount may have done all the work by itself before the command came.
    let work = |verb, count| match count {
        0 => "nothing was left to do".to_owned(),
        _ => format!("{verb} {}", bytes(count)),
    };
    let (moves, written) = (work("moved", report.moved), report.moved + report.repaired);
    match request {
        Request::Heal if report.repaired == 0 => "Every present drive is up to date.".to_owned(),
        Request::Heal => format!("Every present drive is up to date; rebuilt {repaired}."),
        Request::Scrub => format!("Checked {}, repaired {repaired}.", bytes(report.checked)),
        Request::Compact if report.sorted > 0 => format!(
            "Put {} of scattered files in order. Freed {} by moving {moved}.",
            bytes(report.sorted),
            bytes(report.freed)
        ),
        Request::Compact => format!("Freed {} by moving {moved}.", bytes(report.freed)),
        Request::Rebalance => format!("Rebalanced; {moves}."),
        Request::Recode(protection) => format!("All data now has `{protection}`; {moves}."),
        Request::Recompress(compression, protection) => {
            let code = protection.iter().map(|it| format!("`{it}` and ")).collect::<String>();
            format!("All data now has {code}the compression `{compression}`; {moves}.")
        }
        Request::Relayout(layout, compression, protection) => {
            let code = protection.iter().map(|it| format!("`{it}`, "));
            let compression = compression.iter().map(|it| format!("the compression `{it}`, "));
            let others: String = code.chain(compression).collect();
            let others =
                others.strip_suffix(", ").map(|it| format!("{it} and ")).unwrap_or_default();
            format!("The pool now has {others}the layout `{layout}`; {moves}.")
        }
        Request::AddCache(path) => format!("Added the cache drive {}.", show(path)),
        Request::RemoveCache(path) => format!("Removed the cache drive {}.", show(path)),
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
        Request::AddSeveral { paths, as_caches } => {
            let paths = paths.iter().map(show).collect::<Vec<_>>().join(", ");
            match as_caches {
                true => format!("Added the cache drives {paths}."),
                false => format!(
                    "Added {paths}. To spread existing data over them too, run `peelfs rebalance`."
                ),
            }
        }
        Request::ClearErrors(name) => format!("Cleared the error counts of {}.", show(name)),
        Request::Remove(path) => format!("Removed {}; {}.", show(path), work("moved", written)),
        Request::Replace { old, new } if old == new => {
            format!("Rebuilt {}; {}.", show(new), work("wrote", written))
        }
        Request::Replace { old, new } => {
            format!("Replaced {} with {}; {}.", show(old), show(new), work("wrote", written))
        }
        Request::WhoHolds
        | Request::Leave { .. }
        | Request::Status(_)
        | Request::Sync
        | Request::Where(_)
        | Request::WhatIf(_)
        | Request::Upgrade
        | Request::Keys(_)
        | Request::Job(_)
        | Request::Snapshots(_) => "Done.".to_owned(),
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
