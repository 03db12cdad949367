//! One run of a job: its progress, its giving way to users, and its end.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{Ended, Outcome, Progress, Upkeep};
use crate::clock;
use crate::drive::DriveId;
use crate::fs::{Error, Result};
use crate::store::{Arrears, DueSegment, Mended};

/// The longest pause between two steps of a job.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Ends that nobody asks about are not kept beyond this many.
const MOST_ENDED: usize = 64;
/// A job gives up after this many passes in a row that left as much to do. A sector that outlasts
/// the time-out, and that cannot be done without, costs two.
const FUTILE: usize = 5;

pub fn bytes(victims: &[DueSegment]) -> u64 {
    victims.iter().map(|victim| victim.bytes).sum()
}

pub struct Run<'a> {
    pub upkeep: &'a Upkeep,
    pub outcome: Outcome,
    number: u64,
    progress: Progress,
    /// Nobody asked for it, so it gives way to a job that somebody did.
    pub background: bool,
    pub is_healing: bool,
    /// What its last heal could not do.
    pub left_to_heal: Option<Arrears>,
    /// The drives that must lack nothing at its end, even if they have left by then.
    pub answers_for: BTreeSet<DriveId>,
    /// When the last step ended, and how many requests users had made by then.
    last: (Instant, u64),
}

impl Upkeep {
    /// Runs a job. It is shown and reported unless it is in the background and finds no work.
    pub(super) fn run(
        &self,
        job: &'static str,
        background: bool,
        work: impl FnOnce(&mut Run) -> Result<()>,
    ) -> Result<Outcome> {
        let progress = Progress { job, done: 0, total: 0 };
        let mut shown = self.progress.lock();
        let number = shown.keys().next_back().map_or(0, |last| last + 1);
        shown.insert(number, progress);
        drop(shown);
        let mut run = Run {
            upkeep: self,
            outcome: Outcome::default(),
            number,
            progress,
            background,
            is_healing: false,
            left_to_heal: None,
            answers_for: BTreeSet::new(),
            last: (clock::now(), self.fs.requests()),
        };
        self.requested.fetch_add(usize::from(!background), SeqCst);
        let result = run.check().and_then(|()| work(&mut run));
        self.requested.fetch_sub(usize::from(!background), SeqCst);
        self.progress.lock().remove(&number);
        let error = match &result {
            Err(Error::Stopped) => return Err(Error::Stopped),
            Err(error) => Some(error.to_string()),
            Ok(()) => run.outcome.failure(),
        };
        // Compacting goes on all the time, and is no news.
        let mut ended = self.ended.lock();
        if !(background && job == "compact") && ended.len() < MOST_ENDED {
            ended.push(Ended { job, error });
        }
        result.map(|()| run.outcome)
    }
}

impl Run<'_> {
    pub fn check(&self) -> Result<()> {
        let overtaken = self.background && self.upkeep.requested.load(SeqCst) > 0;
        if overtaken || self.upkeep.stopped.load(SeqCst) {
            return Err(Error::Stopped);
        }
        Ok(())
    }

    /// Notes that this many more bytes are left to do.
    pub fn expect(&mut self, bytes: u64) {
        self.progress.total = self.progress.done + bytes;
        self.show();
    }

    fn show(&mut self) {
        self.progress.total = self.progress.total.max(self.progress.done);
        self.upkeep.progress.lock().insert(self.number, self.progress);
    }

    /// Notes a step's bytes. While users are busy, rests for as long as the step took, which leaves
    /// them half of the drives' time. Returns whether to go on.
    fn step(&mut self, bytes: u64) -> bool {
        self.progress.done += bytes;
        self.show();
        let fs = &self.upkeep.fs;
        if fs.requests() != self.last.1 {
            clock::sleep(clock::since(self.last.0).min(LONGEST_PAUSE));
        }
        fs.tick();
        self.last = (clock::now(), fs.requests());
        self.check().is_ok()
    }

    pub fn mended(&mut self, step: Mended) -> bool {
        self.outcome.checked += step.checked;
        self.outcome.repaired += step.repaired;
        self.step(step.checked.max(step.written))
    }

    pub fn moved(&mut self, bytes: u64) -> bool {
        self.outcome.moved += bytes;
        self.step(bytes)
    }

    /// Repeats `pass` until `due` finds nothing. Returns what is left if the passes get nowhere.
    pub fn until_done(
        &mut self,
        due: impl Fn(&mut Self) -> Vec<DueSegment>,
        mut pass: impl FnMut(&mut Self, &[DueSegment]) -> Result<()>,
    ) -> Result<Vec<DueSegment>> {
        let (mut seen, mut futile) = (BTreeSet::new(), 0);
        loop {
            let victims = due(self);
            let fresh = victims.iter().filter(|v| seen.insert((v.id, v.bytes))).count();
            futile = if fresh > 0 { 0 } else { futile + 1 };
            if victims.is_empty() || futile == FUTILE {
                return Ok(victims);
            }
            pass(self, &victims)?;
        }
    }

    /// Works on each segment in turn. One that a drive's leaving interrupts does not stop the rest.
    pub fn each(
        &mut self,
        victims: &[DueSegment],
        mut work: impl FnMut(&mut Self, &DueSegment) -> Result<()>,
    ) -> Result<()> {
        for victim in victims {
            self.check()?;
            self.give_way_to_healing()?;
            let upkeep = self.upkeep;
            let _working = upkeep.working.lock();
            upkeep.fs.store().ensure_writable()?;
            match work(self, victim) {
                Err(Error::Store(crate::store::Error::Interrupted)) => {}
                result => result?,
            }
        }
        self.check()
    }
}
