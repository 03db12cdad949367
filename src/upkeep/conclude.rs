//! The end that requested jobs have in common: saving what can be saved, and naming what cannot.

use std::collections::BTreeSet;

use super::compact::relocate;
use super::heal::{check_space, report_shortfalls};
use super::reshape::dismiss_drives;
use super::run::Run;
use crate::fs::{Error, Result};
use crate::store::SegmentId;

/// Moves what is left of the segments that cannot be repaired where they are.
fn evacuate(run: &mut Run) -> Result<()> {
    let segments = run.store().repairer().due(|due| due.to_evacuate());
    relocate(run, &segments).or_else(Error::unless_full)
}

/// Does the same in the background, but leaves the segments that cannot be read alone while any file
/// is unreadable. The cause may be that the wrong drives are connected, such as old copies. Moving
/// blocks and the tree onto those would leave the right drives without them.
pub fn evacuate_unasked(run: &mut Run) -> Result<()> {
    let mut segments = run.store().repairer().due(|due| due.to_evacuate());
    let doubtful = doubtful_segments(run);
    if segments.iter().any(|segment| doubtful.contains(&segment.id)) {
        let unreadable = run.fs().unreadable_paths(&doubtful);
        if !(unreadable.lost.is_empty() && unreadable.out_of_reach.is_empty()) {
            segments.retain(|segment| !doubtful.contains(&segment.id));
        }
    }
    relocate(run, &segments).or_else(Error::unless_full)
}

fn doubtful_segments(run: &Run) -> BTreeSet<SegmentId> {
    run.store().repairer().due(|due| due.doubtful()).iter().map(|segment| segment.id).collect()
}

/// Lets replaced and emptied drives go, and says what is lost, out of reach or left undone.
pub fn conclude(run: &mut Run) -> Result<()> {
    let fs = run.fs();
    fs.reap_all();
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
        let is_needed = !(unreadable.lost.is_empty() && unreadable.out_of_reach.is_empty());
        if !is_needed && fs.prune_lost_nodes(&doubtful)? {
            return conclude(run);
        }
        run.outcome().damaged = unreadable.lost;
        run.outcome().unreachable = unreadable.out_of_reach;
    }
    report_shortfalls(run);
    Ok(())
}
