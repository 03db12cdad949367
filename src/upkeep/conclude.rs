//! The end that requested jobs have in common: saving what can be saved, and naming what cannot.

use std::collections::BTreeSet;

use super::compact::regroup::{Wish, regroup};
use super::compact::{MOVING_NEEDS_KEY, relocate};
use super::heal::{catch_up_and_report, check_space, heal};
use super::reshape::{can_regroup_instead, dismiss_drives, restripe_all};
use super::run::Run;
use crate::fs::{Error, Result};
use crate::printable::count;
use crate::store::{self, SegmentId};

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

/// Sees every change of the drives or the code through, and with a `wish` also regroups.
pub fn finish(run: &mut Run, wish: Option<&Wish>) -> Result<()> {
    heal(run)?;
    // What has to move anyway goes straight to its home.
    let first =
        wish.filter(|_| can_regroup_instead(run)).map(|wish| regroup(run, wish)).transpose()?;
    restripe_all(run)?;
    conclude(run)?;

    if let Some(wish) = wish {
        // Holes that the first round did not find worth filling are no more so now.
        let is_first = first.is_none_or(|left| left.obstacle.is_some());
        let left = regroup(run, &Wish { worth: wish.worth.filter(|_| is_first), ..*wish })?;
        run.outcome().unfinished.extend(left.failure("rebalance"));
        run.outcome().remarks.extend(left.remarks());
        // That failure says it all, unless a removal or the tolerance depends on what is left.
        let reshaper = run.store().reshaper();
        if left.has_given_way() && reshaper.to_restripe().iter().all(|it| reshaper.can_wait(it.id))
        {
            return Ok(());
        }
    }

    let (unfinished, outcome) = (run.store().reshaper().unfinished(), run.outcome());
    let for_lack_of_key = format!("the work is not finished: {MOVING_NEEDS_KEY}");
    match unfinished.map(|why| if outcome.lacked_key { for_lack_of_key } else { why }) {
        Some(why) if outcome.failure().is_none() => return Err(store::Error::Refused(why).into()),
        Some(why) if !outcome.unfinished.is_empty() => outcome.unfinished.push(why),
        _ => {}
    }
    Ok(())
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
    } else if run.store().is_locked() {
        let why = "some stripes cannot be read, and without the key the files in them cannot be \
                   named; run `peelfs scrub --key-file FILE`, or scrub while the pool is mounted";
        run.outcome().unfinished.push(why.to_owned());
    } else {
        let unreadable = fs.unreadable_paths(&doubtful);
        if unreadable.is_empty() && fs.prune_lost_nodes(&doubtful)? {
            return conclude(run);
        }
        if fs.do_snapshots_keep_lost_nodes(&doubtful) {
            let why = "names or attributes are lost, and until no snapshot may need them, the paths \
                       concerned cannot be deleted. Copy what you want out of the snapshots, and \
                       then run `peelfs snapshot delete --all` and `peelfs scrub`";
            run.outcome().unfinished.push(why.to_owned());
        }
        if let untried @ 1.. = unreadable.untried_snapshots {
            let why = format!("the oldest {} may be damaged too", count(untried, "snapshot"));
            run.outcome().unfinished.push(why);
        }
        run.outcome().damaged = unreadable.lost;
        run.outcome().unreachable = unreadable.out_of_reach;
    }
    catch_up_and_report(run)
}
