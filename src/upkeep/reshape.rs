//! Seeing a change of the pool's drives or code through.

use std::collections::BTreeSet;

use super::compact::relocate;
use super::run::Run;
use crate::fs::{Fs, Result};
use crate::store::DueSegment;

/// A change of drives takes two commits. The first still carries the old voting rule. The second
/// drops it, and fills a new drive's other record file.
pub fn commit_twice(fs: &Fs) -> Result<()> {
    fs.checkpoint().and_then(|()| fs.checkpoint())
}

/// Moves blocks until every segment has the code and the drives that it should have.
pub fn restripe_all(run: &mut Run) -> Result<()> {
    let reshaper = run.store().reshaper();
    // The goal of a rebalance must end as soon as it is met. While it stands, a segment that is
    // written beside a full drive counts as narrow, and so would be moved again.
    let due = |_: &mut Run| {
        reshaper.end_restripe_if_done();
        reshaper.to_restripe()
    };
    run.until_done(due, relocate).map(drop)
}

/// Makes one attempt to move some segments, and notes it if any is still due afterwards.
pub fn restripe(run: &mut Run, segments: &[DueSegment]) -> Result<()> {
    let reshaper = run.store().reshaper();
    relocate(run, segments)?;
    reshaper.end_restripe_if_done();

    let left: BTreeSet<_> = reshaper.to_restripe().iter().map(|segment| segment.id).collect();
    if segments.iter().any(|segment| left.contains(&segment.id)) {
        let why = "some data could not be moved; see `peelfs status`";
        run.outcome().unfinished.push(why.to_owned());
    }
    Ok(())
}

/// Lets go of the drives that have been replaced or emptied, and wipes them.
pub fn dismiss_drives(run: &mut Run) -> Result<()> {
    let (_turn, reshaper) = (run.board().take_turn(), run.store().reshaper());
    if reshaper.end_drive_changes() {
        commit_twice(run.fs())?;
        reshaper.wipe_dismissed()?;
    }
    Ok(())
}
