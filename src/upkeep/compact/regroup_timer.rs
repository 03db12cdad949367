//! When the background regroups: once writing has paused, and then not again until something has changed.

use std::time::{Duration, Instant};

use super::regroup::{Wish, is_whole, regroup};
use crate::clock;
use crate::fs::{Error, Fs, Ino};
use crate::store::{FileLayout, PoolVersion, Store};
use crate::upkeep::board::{JobBoard, Origin};
use crate::upkeep::guard::Verdict;
use crate::upkeep::run::Run;

/// A round begins once nothing has been changed for this long. The disks are still spinning then.
const QUIET_AFTER: Duration = Duration::from_secs(30);
/// In a pool that is never quiet, one begins this often.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// Rounds that move nothing get one part in this many of the time.
const SEARCH_SHARE: u32 = 50;
/// After a round that has filled holes in vain, none does so for this long.
const AFTER_FUTILITY: Duration = Duration::from_secs(7 * 24 * 3600);
/// Padding may take one part in this many of the spare space, and no more than so many bytes. Larger
/// files wait for others to fill their stripes.
const PARTS_FOR_PADDING: u64 = 8;
const MOST_PADDING: u64 = 16 << 30;

/// None of what it remembers is needed for the work to get done.
#[derive(Default)]
pub struct RegroupTimer {
    /// How many changes users had made when that was last seen to change, and when that was.
    changes: Option<(u64, Instant)>,
    /// Since when it has been waiting for a pause in those.
    waiting_since: Option<Instant>,
    last: Option<Round>,
    /// When moving files that were whole last freed far less than it should have, as it does with a
    /// code whose lanes are hardly longer than a frame.
    futile_at: Option<Instant>,
}

/// How the pool was after the last round.
struct Round {
    version: PoolVersion,
    contents: Contents,
    open_files: Vec<Ino>,
    ended: Instant,
    rest: Duration,
}

/// While this is unchanged, another round would do no more than the last.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Contents {
    generation: u64,
    striped: u64,
    /// The dead bytes of the grouped segments.
    dead: u64,
}

impl Contents {
    fn of(store: &Store) -> Self {
        let (grouped, striped): (Vec<_>, _) =
            store.data_segments().into_iter().partition(|it| it.is_grouped);
        Self {
            generation: store.membership_generation(),
            striped: striped.iter().map(|segment| segment.live).sum(),
            dead: grouped.iter().map(|segment| segment.bytes).sum(),
        }
    }
}

impl RegroupTimer {
    /// Runs a round if one is due, and returns whether it did. Otherwise it has touched no drive. `worth`
    /// is asked how much dead space a move has to free.
    pub fn step(&mut self, fs: &Fs, board: &JobBoard, worth: impl FnOnce() -> f64) -> bool {
        let store = fs.store();
        if store.file_layout() != FileLayout::Whole || !self.is_due(fs) {
            return false;
        }
        let generation = store.membership_generation();
        if !is_whole(store) || board.move_guard().ask(fs) != Verdict::Allowed {
            return false;
        }

        let wish = Wish {
            worth: self.futile_at.is_none_or(|at| clock::since(at) >= AFTER_FUTILITY).then(worth),
            is_thorough: false,
            padding: |spare| (spare / PARTS_FOR_PADDING).min(MOST_PADDING),
            spares_open_files: true,
        };
        let (before, changes, began, mut left) =
            (Contents::of(store), fs.changes(), clock::now(), None);
        let outcome = Run::execute((fs, board), "regroup", Origin::Background, |run| {
            run.stop_after_generation(generation);
            regroup(run, &wish).map(|it| left = Some(it))
        });
        let moved = match outcome {
            Err(Error::Stopped) => return true,
            Err(error) => {
                tracing::warn!("cannot regroup for now: {error}");
                0
            }
            Ok(outcome) => outcome.moved,
        };

        let (left, contents) = (left.unwrap_or_default(), Contents::of(store));
        let is_undisturbed = fs.changes() == changes;
        let gain = before.dead as f64 - contents.dead as f64;
        let was_expected = is_undisturbed && left.obstacle.is_none() && left.expected_gain > 0.0;
        if was_expected && gain < left.expected_gain / 4.0 {
            self.futile_at = Some(clock::now());
        }

        // What was written meanwhile, or while a drive was away, has not had its turn.
        self.last = (is_whole(store) && (is_undisturbed || moved == 0)).then(|| Round {
            version: store.repairer().version(),
            contents: if is_undisturbed { contents } else { before },
            open_files: left.open_files,
            ended: clock::now(),
            rest: if moved == 0 { clock::since(began) * SEARCH_SHARE } else { Duration::ZERO },
        });
        true
    }

    fn is_due(&mut self, fs: &Fs) -> bool {
        self.changes.take_if(|(before, _)| *before != fs.changes());
        let (_, changed) = *self.changes.get_or_insert((fs.changes(), clock::now()));
        let since = *self.waiting_since.get_or_insert_with(clock::now);
        if clock::since(changed) < QUIET_AFTER && clock::since(since) < LONGEST_WAIT {
            return false;
        }
        self.waiting_since = None;

        let Some(last) = &mut self.last else { return true };
        if clock::since(last.ended) < last.rest {
            return false;
        }
        let version = std::mem::replace(&mut last.version, fs.store().repairer().version());
        (version != last.version && Contents::of(fs.store()) != last.contents)
            || last.open_files.iter().any(|&ino| !fs.is_open_to_write(ino))
    }
}
