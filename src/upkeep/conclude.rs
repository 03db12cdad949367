//! The end that requested jobs have in common: saving what can be saved, and naming what cannot.

use std::collections::BTreeSet;

use super::compact::relocate;
use super::heal::{catch_up_and_report, check_space};
use super::reshape::dismiss_drives;
use super::run::Run;
use crate::fs::{Error, Result};
use crate::store::SegmentId;

/// Moves what is left of the segments that cannot be repaired where they are.
pub fn evacuate(run: &mut Run) -> Result<()> {
    let segments = run.store().repairer().due(|due| due.to_evacuate());
    if segments.is_empty() {
        return run.fs().give_back().or_else(Error::unless_full);
    }
    run.if_allowed_to_move(|run| relocate(run, &segments).or_else(Error::unless_full))
}

fn doubtful_segments(run: &Run) -> BTreeSet<SegmentId> {
    run.store().repairer().due(|due| due.doubtful()).iter().map(|segment| segment.id).collect()
}

/// Lets replaced and emptied drives go, and says what is lost, out of reach or left undone.
pub fn conclude(run: &mut Run) -> Result<()> {
    let fs = run.fs();
    fs.catch_up();
    evacuate(run)?;
    dismiss_drives(run)?;
    // Each of a drive's two records takes a commit to repair.
    fs.checkpoint()?;
    fs.give_back()?;

    let doubtful = doubtful_segments(run);
    if doubtful.is_empty() {
        check_space(run)?;
    } else {
        let unreadable = fs.unreadable_paths(&doubtful);
        if unreadable.is_empty() && fs.prune_lost_nodes(&doubtful)? {
            return conclude(run);
        }
        run.outcome().damaged = unreadable.lost;
        run.outcome().unreachable = unreadable.out_of_reach;
    }
    catch_up_and_report(run)
}
