//! Moving blocks out of segments, and giving dead space back that way.

mod obstacle;
pub mod regroup;
pub mod regroup_timer;
pub mod sort;

use std::collections::BTreeSet;

use indicatif::HumanBytes;

use self::obstacle::Obstacle;
use self::regroup::Wish;
use super::heal::for_each_segment;
use super::run::Run;
use crate::fs::{Error, Result, VictimNodes};
use crate::store::{self, Class, DueSegment, FileLayout, LAST_RESORT, Store};

/// How often `compact` sorts and then compacts, at most, unless the sorting runs out of space.
const MOST_ROUNDS: usize = 3;
/// The same if it does. On a pool that is nearly full, each round sorts only a little.
const MOST_ROUNDS_WHEN_FULL: usize = 100;
/// The user is told if the pool has grown by more than one part in this many of what was sorted.
const NOTABLE_GROWTH: u64 = 8;

pub const MOVING_NEEDS_KEY: &str = "some data is due to be moved, which needs the key; that is done \
                                    once the pool is mounted, or by `peelfs heal --key-file FILE`";

/// The segments that are worth compacting.
pub fn victims(store: &Store, worth: f64, even_open: bool) -> Vec<DueSegment> {
    let mut victims = store.to_compact(worth, even_open);
    victims.retain(|victim| may_be_striped(store, victim));
    victims
}

/// Compacting stripes what it moves. So in the layout `whole` it leaves grouped segments to regrouping.
fn may_be_striped(store: &Store, segment: &DueSegment) -> bool {
    !segment.is_grouped || store.file_layout() == FileLayout::Striped
}

/// Moves the live blocks out of segments, and gives their space back. Without the key it only says so.
pub fn relocate(run: &mut Run, segments: &[DueSegment]) -> Result<()> {
    if run.store().is_locked() {
        let outcome = run.outcome();
        if !std::mem::replace(&mut outcome.lacked_key, true) {
            outcome.remarks.push(MOVING_NEEDS_KEY.to_owned());
        }
        return Ok(());
    }

    run.expect(segments.iter().map(|segment| segment.live).sum());
    let mut nodes = VictimNodes::of(segments);
    for_each_segment(run, segments, |run, segment| {
        run.fs().relocate(segment, &mut nodes, &mut |bytes| run.note_move(bytes))
    })?;
    run.fs().give_back()
}

/// Relocates segments in the order that they were written, so that a file which runs on from one
/// into the next stays in one piece.
pub fn relocate_in_order(run: &mut Run, segments: &[DueSegment]) -> Result<()> {
    let mut segments = segments.to_vec();
    segments.sort_by_key(|segment| segment.id);
    relocate(run, &segments)
}

/// Relocates the segments whose frames have so many overwritten bytes that it is worth it.
fn repack_sparse_frames(run: &mut Run) -> Result<()> {
    if run.fs().bytes_saved() == 0 {
        return Ok(());
    }
    let slack = run.fs().slack_by_segment(|| run.check())?;
    let mut segments = run.store().repairer().due(|due| due.to_scrub());
    segments.retain(|segment| {
        slack.get(&segment.id).is_some_and(|&it| it as f64 >= segment.live as f64 * LAST_RESORT)
    });
    segments.retain(|segment| may_be_striped(run.store(), segment));
    // On a pool that is too full for this, compacting what is plainly dead may still help.
    relocate_in_order(run, &segments).or_else(Error::unless_full)
}

/// Puts scattered files in order, and gives back all the dead space that it is worth moving blocks for.
pub fn compact(run: &mut Run) -> Result<()> {
    let (fs, store) = (run.fs(), run.store());
    let used = || store.health().drives.iter().map(|drive| drive.used).sum::<u64>();
    store.ensure_writable()?;
    let before = used();
    fs.catch_up();
    fs.give_back()?;
    repack_sparse_frames(run)?;
    let left = regroup::regroup(run, &Wish { is_thorough: false, ..Wish::ALL })?;
    run.outcome().unfinished.extend(left.failure("compact"));
    run.outcome().remarks.extend(left.remarks());

    // Sorting leaves dead space. Compacting may make space for more sorting, and may take a part out
    // of a file's run. So they take turns until one of them has nothing to do.
    let (mut tried, mut obstacle) = (Vec::new(), None);
    for round in 0..MOST_ROUNDS_WHEN_FULL {
        let sorted_before = run.outcome().sorted;
        obstacle = sort::all_files(run)?;
        if round > 0 && run.outcome().sorted == sorted_before {
            break;
        }

        // Moving data changes the tree, so a second pass finds dead nodes.
        let mut has_moved_data = false;
        for _ in 0..2 {
            tried = victims(store, LAST_RESORT, true);
            has_moved_data |= tried.iter().any(|victim| victim.class == Class::Data);
            relocate_in_order(run, &tried)?;
        }
        let needs_space = obstacle == Some(Obstacle::NoSpace);
        if !needs_space && (!has_moved_data || round + 1 >= MOST_ROUNDS) {
            break;
        }
    }
    run.outcome().remarks.extend(obstacle.map(|obstacle| {
        format!("not all scattered files were put in order, since {}", obstacle.reason("compact"))
    }));

    let (after, outcome) = (used(), run.outcome());
    outcome.freed = before.saturating_sub(after);
    if outcome.sorted > 0 && after > before + outcome.sorted / NOTABLE_GROWTH {
        outcome.remarks.push(format!(
            "the pool uses {} more than before; the old copies of what was put in order stay \
             until their segments have enough dead space to be worth emptying",
            HumanBytes(after - before)
        ));
    }

    let left = victims(store, LAST_RESORT, true);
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
