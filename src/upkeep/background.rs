//! Choosing the work to do when nobody has asked for any. It ends, so an idle pool falls silent.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::board::{JobBoard, Origin};
use super::compact::regroup_timer::RegroupTimer;
use super::guard::Verdict;
use super::run::Run;
use super::{compact, conclude, heal, reshape, scrub};
use crate::clock;
use crate::fs::{Error, Fs, Result};
use crate::store::{DueSegment, PoolVersion, SegmentId};

/// The fraction of a segment that compaction must gain: with space to spare, and without.
const WORTH: f64 = 0.5;
const WORTH_WHEN_TIGHT: f64 = 0.15;
/// A pool is quiet once its users have asked for nothing for this long.
const QUIET_AFTER: Duration = Duration::from_secs(2);
/// After a failure, a job waits this many of the store's retry times, and for something to change.
const AFTER_FAILURE: u32 = 30;
/// Searching for work may take a pass over many segments. It gets one part in this many of the time.
const SEARCH_SHARE: u32 = 50;
/// Compacting rests after this many rounds in a row that gained nothing, until the pool is used again.
const MAX_FUTILE_ROUNDS: usize = 3;

struct Job {
    name: &'static str,
    /// It is told whether the pool is quiet.
    due: fn(&Fs, bool) -> Vec<DueSegment>,
    /// How many segments are worked on before more urgent work is looked for.
    most_segments: usize,
    /// Whether it is held back while the [guard](super::guard) allows no moves. A job that mainly
    /// works in place has to ask the guard itself, with [`Run::if_allowed_to_move`].
    moves_blocks: bool,
    /// Whether it is given up when it stops freeing space.
    must_gain: bool,
    work: fn(&mut Run, &[DueSegment]) -> Result<()>,
}

/// The fraction of a segment that it is worth moving the rest for.
fn worth(fs: &Fs, is_quiet: bool) -> f64 {
    let is_eager = fs.is_tight() || (is_quiet && fs.has_much_dead_space());
    if is_eager { WORTH_WHEN_TIGHT } else { WORTH }
}

/// The most urgent comes first.
const JOBS: [Job; 4] = [
    Job {
        name: "heal",
        due: |fs, _| {
            let repairer = fs.store().repairer();
            repairer.due(|due| [due.to_repair(), due.to_rebuild(), due.to_evacuate()].concat())
        },
        most_segments: usize::MAX,
        moves_blocks: false,
        must_gain: false,
        work: |run, _| {
            heal::heal(run)?;
            conclude::evacuate(run)?;
            heal::catch_up_and_report(run)
        },
    },
    Job {
        name: "reshape",
        due: |fs, _| match fs.store().writes_whole_stripes() {
            true => fs.store().reshaper().to_restripe(),
            false => Vec::new(),
        },
        most_segments: usize::MAX,
        moves_blocks: true,
        must_gain: false,
        work: reshape::restripe,
    },
    Job {
        name: "compact",
        due: |fs, is_quiet| compact::victims(fs.store(), worth(fs, is_quiet), false),
        most_segments: 16,
        moves_blocks: true,
        must_gain: true,
        work: compact::relocate_in_order,
    },
    Job {
        name: "scrub",
        due: |fs, _| scrub::left_over(fs.store()),
        most_segments: usize::MAX,
        moves_blocks: false,
        must_gain: false,
        work: |run, _| scrub::scrub(run),
    },
];

/// What the background remembers, so as not to search or try again in vain. None of it is needed for
/// the work to get done.
#[derive(Default)]
pub struct Background {
    /// The membership generation that the next four fields hold for.
    generation: Option<u64>,
    /// Work that was done to no effect: a segment, and how many bytes there were to do on it.
    futile: BTreeSet<(SegmentId, u64)>,
    /// The jobs that have failed, and when.
    failed: Vec<(&'static str, Instant)>,
    idle: Option<Idle>,
    gains: Gains,

    /// How many requests users had made when that was last seen to change, and when that was.
    requests: Option<(u64, Instant)>,
    is_quiet: bool,
    regrouping: RegroupTimer,
}

/// There was nothing to do. The next search waits both for a change and for its time.
struct Idle {
    version: PoolVersion,
    until: Instant,
}

/// Whether compacting still frees space. Moving tree nodes rewrites their parents too, which can leave
/// other segments just as sparse, and so could go on for ever.
#[derive(Default)]
struct Gains {
    /// The least that the pool has used after a round, since it was last changed by anything else.
    least_used: Option<u64>,
    futile_rounds: usize,
    /// How many changes users had made when the rounds began to be counted.
    changes: u64,
}

impl Gains {
    fn note_changes(&mut self, changes: u64) {
        if changes != self.changes {
            *self = Self { changes, ..Self::default() };
        }
    }

    fn record(&mut self, used: u64) {
        if self.least_used.is_none_or(|least| used < least) {
            (self.least_used, self.futile_rounds) = (Some(used), 0);
        } else {
            self.futile_rounds += 1;
        }
    }

    fn have_ended(&self) -> bool {
        self.futile_rounds >= MAX_FUTILE_ROUNDS
    }
}

impl Background {
    /// Does the most urgent work that is due. Returns false if there is none.
    pub fn step(&mut self, fs: &Fs, board: &JobBoard) -> bool {
        let store = fs.store();
        store.recheck_freed_space();

        let (version, began) = (store.repairer().version(), clock::now());
        if self.generation.replace(store.membership_generation()) != self.generation {
            // Other drives may make possible what was not, including the freeing of deleted files.
            (self.futile, self.failed, self.idle, self.gains) = Default::default();
            fs.catch_up();
        }
        self.note_requests(fs.requests());
        self.gains.note_changes(fs.changes());
        let is_paused = !board.paused().is_empty();
        if self.idle.as_ref().is_some_and(|idle| idle.version == version || began < idle.until) {
            // These are the least urgent, and fall due by the clock and not by a change.
            return !is_paused
                && (self.regrouping.step(fs, board, || worth(fs, true))
                    || (self.is_quiet && compact::sort::next_finished_file(fs, board)));
        }

        self.failed.retain(|(_, at)| clock::since(*at) < store.tuning().retry * AFTER_FAILURE);
        let guard = board.move_guard();
        let verdict = guard.has_refused().then(|| guard.ask(fs));
        if verdict == Some(Verdict::Allowed) {
            self.futile.clear();
        }
        if store.writes_whole_stripes() {
            store.reshaper().end_restripe_if_done();
        }
        let dismiss =
            || Run::execute((fs, board), "reshape", Origin::Background, reshape::dismiss_drives);
        let has_worked = (store.reshaper().has_drives_to_dismiss() && dismiss().is_ok())
            || JOBS.iter().any(|job| self.attempt(job, fs, board));

        // While a job is held back, what changes meanwhile must still count once it is not.
        let is_undecided = verdict == Some(Verdict::Undecided) || !store.is_surveyed();
        let is_paused = is_paused || !board.paused().is_empty();
        if !has_worked && self.failed.is_empty() && !is_undecided && !is_paused {
            self.idle = Some(Idle { version, until: began + clock::since(began) * SEARCH_SHARE });
        }
        has_worked
    }

    /// Falling quiet is a reason to search for work again.
    fn note_requests(&mut self, requests: u64) {
        self.requests.take_if(|(before, _)| *before != requests);
        let (_, since) = *self.requests.get_or_insert((requests, clock::now()));
        let was_quiet = std::mem::replace(&mut self.is_quiet, clock::since(since) >= QUIET_AFTER);
        self.idle.take_if(|_| self.is_quiet && !was_quiet);
    }

    /// Runs a job if any of it is due, and returns whether it did.
    fn attempt(&mut self, job: &Job, fs: &Fs, board: &JobBoard) -> bool {
        if self.failed.iter().any(|(name, _)| *name == job.name)
            || board.holds_back(job.name)
            || (job.must_gain && self.gains.have_ended())
        {
            return false;
        }
        let work_of = |segment: &DueSegment| (segment.id, segment.bytes);
        let mut segments = (job.due)(fs, self.is_quiet);
        segments.retain(|segment| !self.futile.contains(&work_of(segment)));
        segments.truncate(job.most_segments);
        let generation = fs.store().membership_generation();
        let is_held_back = || job.moves_blocks && board.move_guard().ask(fs) != Verdict::Allowed;
        if segments.is_empty() || is_held_back() {
            return false;
        }

        match Run::execute((fs, board), job.name, Origin::Background, |run| {
            if job.moves_blocks {
                run.stop_after_generation(generation);
            }
            (job.work)(run, &segments)
        }) {
            Err(Error::Stopped) => {}
            Err(error) => {
                tracing::warn!("cannot {} for now: {error}", job.name);
                self.failed.push((job.name, clock::now()));
                self.idle =
                    Some(Idle { version: fs.store().repairer().version(), until: clock::now() });
            }
            Ok(_) => {
                match job.must_gain {
                    true => self
                        .gains
                        .record(fs.store().health().drives.iter().map(|drive| drive.used).sum()),
                    false => self.gains = Gains::default(),
                }
                let before: BTreeSet<_> = segments.iter().map(work_of).collect();
                let after = (job.due)(fs, self.is_quiet);
                self.futile.extend(after.iter().map(work_of).filter(|work| before.contains(work)));
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compaction_that_gains_nothing_ends_until_a_file_changes() {
        let mut gains = Gains::default();
        (100..120).rev().for_each(|used| gains.record(used));
        assert!(!gains.have_ended());

        (0..MAX_FUTILE_ROUNDS as u64).for_each(|round| gains.record(100 + (round + 1) % 2));
        gains.note_changes(0);
        assert!(gains.have_ended());

        gains.note_changes(1);
        assert!(!gains.have_ended());
    }
}
