//! Seeing a change of the pool's drives or code through.

use std::collections::BTreeSet;

use super::compact::regroup::{Wish, regroup};
use super::compact::relocate;
use super::run::Run;
use crate::fs::{Fs, Result};
use crate::store::{Compression, DueSegment, FileLayout};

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
    run.until_done(due, move_segments).map(drop)
}

/// Relocating a grouped segment stripes its files. So in the layout `whole` they are regrouped instead,
/// and if a fault stands in the way of that, they stay for as long as that is safe.
fn move_segments(run: &mut Run, segments: &[DueSegment]) -> Result<()> {
    let (store, reshaper) = (run.store(), run.store().reshaper());
    if !(can_regroup_instead(run) && segments.iter().any(|segment| segment.is_grouped)) {
        return relocate(run, segments);
    }

    let left = regroup(run, &Wish { worth: None, is_thorough: false, ..Wish::ALL })?;
    let may_stay =
        |it: &DueSegment| it.is_grouped && left.has_given_way() && reshaper.can_wait(it.id);
    let rest = segments.iter().filter(|segment| store.is_in_use(segment.id) && !may_stay(segment));
    relocate(run, &rest.copied().collect::<Vec<_>>())
}

/// Whether regrouping can do what a reshape wants. It needs the key, and does not decompress.
pub fn can_regroup_instead(run: &Run) -> bool {
    let store = run.store();
    let is_decompressed = store.conversion_of(Default::default()) == Some(Compression::None);
    store.file_layout() == FileLayout::Whole && !store.is_locked() && !is_decompressed
}

/// Makes one attempt to move some segments, and notes it if any is still due afterwards.
pub fn restripe(run: &mut Run, segments: &[DueSegment]) -> Result<()> {
    let reshaper = run.store().reshaper();
    move_segments(run, segments)?;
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
