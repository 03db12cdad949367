//! Moving blocks out of segments, and giving dead space back that way.

use std::collections::BTreeSet;

use super::heal::for_each_segment;
use super::run::Run;
use crate::fs::{Result, VictimNodes};
use crate::store::{self, DueSegment, LAST_RESORT};

/// Moves the live blocks out of segments, and gives their space back.
pub fn relocate(run: &mut Run, segments: &[DueSegment]) -> Result<()> {
    run.expect(segments.iter().map(|segment| segment.live).sum());
    let mut nodes = VictimNodes::of(segments);
    for_each_segment(run, segments, |run, segment| {
        run.fs().relocate(segment, &mut nodes, &mut |bytes| run.note_move(bytes))
    })?;
    run.fs().give_back()
}

/// Gives back all the dead space that it is worth moving blocks for.
pub fn compact(run: &mut Run) -> Result<()> {
    let (fs, store) = (run.fs(), run.store());
    let used = || store.health().drives.iter().map(|drive| drive.used).sum::<u64>();
    store.ensure_writable()?;
    let before = used();
    fs.reap_all();
    fs.give_back()?;

    // Moving data changes the tree, so a second pass finds dead nodes.
    let mut tried = Vec::new();
    for _ in 0..2 {
        tried = store.to_compact(LAST_RESORT, true);
        relocate(run, &tried)?;
    }
    run.outcome().freed = before.saturating_sub(used());

    let left = store.to_compact(LAST_RESORT, true);
    if !left.iter().all(|victim| store.is_safe_to_move(victim)) {
        let why = "some dead space stays until the absent drives are back or replaced, since moving \
                   the data beside it now would leave that less safe";
        return Err(store::Error::Refused(why.to_owned()).into());
    }
    let tried: BTreeSet<_> = tried.iter().map(|victim| victim.id).collect();
    if left.iter().any(|victim| tried.contains(&victim.id)) {
        let why =
            "some dead space stays, since data beside it could not be read; run `peelfs scrub`";
        run.outcome().unfinished.push(why.to_owned());
    }
    Ok(())
}
