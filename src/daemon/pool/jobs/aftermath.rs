//! What a cancel leaves of each job's work, in words for the user.

use crate::printable::{show, word};
use crate::store::{FileLayout, Store};
use crate::upkeep::{CACHE_FILL, Cancelled};

/// A line for each piece of work that has ended, or that goes on by itself.
pub fn describe(store: &Store, cancelled: &Cancelled) -> Vec<String> {
    let mut lines: Vec<_> = cancelled.jobs.iter().filter_map(|job| what_is_left(job)).collect();
    if cancelled.jobs.contains(&"reshape") {
        lines.extend(left_of_reshape(store, cancelled));
    } else if store.reshaper().is_reshaping() {
        lines.push("A recode, a rebalance or a drive's removal is unfinished, and goes on while the pool is mounted.".to_owned());
    }
    lines
}

fn what_is_left(job: &str) -> Option<String> {
    let sentences = match job {
        "scrub" => {
            "Cancelled the scrub. Its repairs stay, but it does not count as the last scrub, and the next one starts from the beginning."
        }
        "heal" => {
            "Stopped healing. If anything is left to heal, it starts again by itself while the pool is mounted. That goes for a drive's replacement too. To hold it back, run `peelfs job pause`."
        }
        "compact" => {
            "Cancelled compacting. What it has freed stays free. A mount still compacts by itself where that is due."
        }
        "regroup" => {
            "Stopped regrouping. It starts again by itself when the pool is quiet. To hold it back, run `peelfs job pause`."
        }
        CACHE_FILL => {
            "Stopped filling the cache drives, which starts again by itself while the pool is mounted. To end it for good, run `peelfs drive remove` on them."
        }
        _ => return None,
    };
    Some(sentences.to_owned())
}

fn left_of_reshape(store: &Store, cancelled: &Cancelled) -> Vec<String> {
    let reshaper = store.reshaper();
    let kept = cancelled.kept_drives.iter().map(|path| {
        format!(
            "Cancelled the removal of {}, which stays in the pool. To go on with it, run: peelfs drive remove {}",
            show(path),
            word(path)
        )
    });
    let mut lines: Vec<_> = kept.collect();

    if cancelled.has_ended_restripe {
        lines.push(format!(
            "Cancelled the recode or rebalance, but nothing is undone: the pool keeps the tolerance {}, the compression {} and the layout {}. What has not moved yet stays as it is. The same command finishes the work, and `peelfs recode` with the earlier settings goes back.",
            store.policy().tolerate(),
            store.compression(),
            store.file_layout()
        ));
    }
    if cancelled.has_kept_restripe {
        lines.push(format!(
            "Stopped the recode, but some data or names lack the protection that a tolerance of {} promises, so it starts again by itself while the pool is mounted. To hold it back, run `peelfs job pause`. To give it up, recode to the earlier tolerance, and cancel that.",
            store.policy().tolerate()
        ));
    } else if !reshaper.to_restripe().is_empty() {
        lines.push("Some data is on fewer drives than it should be, and moving that starts again by itself while the pool is mounted. To hold it back, run `peelfs job pause`.".to_owned());
    }
    if store.repairer().backlog().is_some() && !cancelled.jobs.contains(&"heal") {
        lines.push(
            "Healing, and with it any drive's replacement, goes on while the pool is mounted."
                .to_owned(),
        );
    }
    if lines.is_empty() {
        lines.push(
            "Cancelled the moving of data. What has not moved yet stays as it is.".to_owned(),
        );
    }
    if store.file_layout() == FileLayout::Whole {
        lines.push("A quiet mount still moves files onto one drive each by itself.".to_owned());
    }
    lines
}
