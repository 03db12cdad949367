//! Choosing the work to do when nobody has asked for any. It ends, so an idle pool falls silent.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::pace::Run;
use super::{Upkeep, scrub};
use crate::clock;
use crate::fs::{Error, Fs, Result};
use crate::store::{DueSegment, SegmentId, Situation, Store};

/// The part of a segment that compaction must gain: with room to spare, and without.
const WORTH: f64 = 0.5;
const WORTH_WHEN_TIGHT: f64 = 0.15;
/// A pool is quiet once its users have asked for nothing for this long.
const QUIET_AFTER: Duration = Duration::from_secs(2);
/// How many segments are compacted before more urgent work is looked for.
const HANDFUL: usize = 16;
/// After a failure, a job waits this many of the store's retry times, and for something to change.
const AFTER_FAILURE: u32 = 30;
/// Looking for work, which takes a pass over all segments, gets one part in this many of the time.
const LOOKING: u32 = 50;

/// A segment, and how much there was to do on it.
type Chore = (SegmentId, u64);

#[derive(Default)]
pub(super) struct Background {
    /// The store's seating when orphans were last reaped and `futile` was emptied.
    seating: Option<u64>,
    /// Work that was done to no effect. It is not tried again until it, or the drives, change.
    futile: BTreeSet<Chore>,
    /// The jobs that failed, and when.
    failed: Vec<(&'static str, Instant)>,
    /// How things stood when there was last nothing to do, and when to look again at the earliest.
    idle: Option<(Situation, Instant)>,
    /// How many requests users had made when that was last seen to change, and when that was.
    used: Option<(u64, Instant)>,
    is_quiet: bool,
}

impl Background {
    /// Falling quiet is a reason to look for work again.
    fn note_requests(&mut self, requests: u64) {
        self.used.take_if(|(before, _)| *before != requests);
        let (_, since) = *self.used.get_or_insert((requests, clock::now()));
        let was_quiet = std::mem::replace(&mut self.is_quiet, clock::since(since) >= QUIET_AFTER);
        self.idle.take_if(|_| self.is_quiet && !was_quiet);
    }
}

struct Job {
    name: &'static str,
    due: fn(&Fs, &Background) -> Vec<DueSegment>,
    work: fn(&mut Run, &[DueSegment]) -> Result<()>,
}

/// The most urgent first.
const JOBS: [Job; 4] = [
    Job {
        name: "heal",
        due: |fs, _| {
            [Store::to_repair, Store::to_rebuild, Store::to_evacuate]
                .map(|due| due(fs.store()))
                .concat()
        },
        work: |run, _| {
            run.heal()?;
            run.evacuate()?;
            run.account();
            Ok(())
        },
    },
    Job {
        name: "reshape",
        due: |fs, _| match fs.store().writes_whole_stripes() {
            true => fs.store().to_restripe(),
            false => Vec::new(),
        },
        work: |run, victims| {
            run.relocate(victims)?;
            run.account_for_restriping(victims);
            Ok(())
        },
    },
    Job {
        name: "compact",
        due: |fs, background| {
            let is_eager = fs.is_tight() || (background.is_quiet && fs.has_much_dead_space());
            fs.store().to_compact(if is_eager { WORTH_WHEN_TIGHT } else { WORTH }, false)
        },
        work: |run, victims| run.relocate(victims),
    },
    Job { name: "scrub", due: |fs, _| scrub::left_over(fs.store()), work: |run, _| run.scrub() },
];

impl Upkeep {
    /// Does the most urgent work that is due. Returns false, without I/O, if there is none.
    pub fn step(&self) -> bool {
        let store = self.fs.store();
        if self.requested.load(SeqCst) > 0 || self.stopped.load(SeqCst) || !store.has_quorum() {
            return false;
        }
        let (mut background, situation, began) =
            (self.background.lock(), store.situation(), clock::now());
        if background.seating.replace(store.membership_generation()) != background.seating {
            (background.futile, background.failed, background.idle) = Default::default();
            self.fs.reap_all();
        }
        background.note_requests(self.fs.requests());
        let resting = |until: &Instant| began < *until;
        if background
            .idle
            .as_ref()
            .is_some_and(|(then, until)| *then == situation || resting(until))
        {
            return false;
        }
        background
            .failed
            .retain(|(_, at)| clock::since(*at) < store.tuning().retry * AFTER_FAILURE);
        let worked = (store.may_conclude()
            && self.run("reshape", true, |run| run.dismiss()).is_ok())
            || JOBS.iter().any(|job| self.attempt(job, &mut background));
        // While a job is held back, what changes meanwhile must still count once it is not.
        if !worked && background.failed.is_empty() {
            background.idle = Some((situation, began + clock::since(began) * LOOKING));
        }
        worked
    }

    fn attempt(&self, job: &Job, background: &mut Background) -> bool {
        if background.failed.iter().any(|(name, _)| *name == job.name) {
            return false;
        }
        let store = self.fs.store();
        let mut victims = (job.due)(&self.fs, background);
        victims.retain(|victim| !background.futile.contains(&(victim.id, victim.bytes)));
        victims.truncate(if job.name == "compact" { HANDFUL } else { usize::MAX });
        if victims.is_empty() {
            return false;
        }
        match self.run(job.name, true, |run| (job.work)(run, &victims)) {
            Err(Error::Stopped) => {}
            Err(error) => {
                tracing::warn!("cannot {} for now: {error}", job.name);
                background.failed.push((job.name, clock::now()));
                background.idle = Some((store.situation(), clock::now()));
            }
            Ok(_) => {
                let chore = |victim: DueSegment| (victim.id, victim.bytes);
                let before: BTreeSet<_> = victims.into_iter().map(chore).collect();
                let after = (job.due)(&self.fs, background).into_iter().map(chore);
                let futile: Vec<_> = after.filter(|chore| before.contains(chore)).collect();
                background.futile.extend(futile);
            }
        }
        true
    }
}
