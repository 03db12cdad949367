//! One run of a job: its progress, its giving way to users, and its end.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{Ended, Outcome, Progress, Upkeep};
use crate::fs::{Error, Result};
use crate::store::{Mended, Victim};

/// The longest pause between two steps of a job.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Ends that nobody asks about are not kept beyond this many.
const MOST_ENDED: usize = 64;

pub struct Run<'a> {
    pub upkeep: &'a Upkeep,
    pub outcome: Outcome,
    number: u64,
    progress: Progress,
    /// Nobody asked for it, so it gives way to a job that somebody did.
    background: bool,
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
            last: (Instant::now(), self.fs.requests()),
        };
        self.requested.fetch_add(usize::from(!background), SeqCst);
        let result = run.check().and_then(|()| work(&mut run));
        self.requested.fetch_sub(usize::from(!background), SeqCst);
        self.progress.lock().remove(&number);
        let lost = run.outcome.damaged.len();
        let error = match &result {
            Err(Error::Stopped) => return Err(Error::Stopped),
            Err(error) => Some(error.to_string()),
            Ok(()) => (lost > 0).then(|| format!("paths damaged beyond repair: {lost}")),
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
        if fs.store().tuning().threaded {
            if fs.requests() != self.last.1 {
                std::thread::sleep(self.last.0.elapsed().min(LONGEST_PAUSE));
            }
            fs.tick();
        }
        self.last = (Instant::now(), fs.requests());
        self.check().is_ok()
    }

    pub fn mended(&mut self, step: Mended) -> bool {
        self.outcome.checked += step.checked;
        self.outcome.repaired += step.repaired;
        self.step(step.checked.max(step.repaired))
    }

    pub fn moved(&mut self, bytes: u64) -> bool {
        self.outcome.moved += bytes;
        self.step(bytes)
    }

    /// Works on each segment in turn. One that a drive's leaving interrupts does not stop the rest.
    pub fn each(
        &mut self,
        victims: &[Victim],
        mut work: impl FnMut(&mut Self, &Victim) -> Result<()>,
    ) -> Result<()> {
        for victim in victims {
            self.check()?;
            let upkeep = self.upkeep;
            let _working = upkeep.working.lock();
            upkeep.fs.store().writable()?;
            match work(self, victim) {
                Err(Error::Store(crate::store::Error::Interrupted)) => {}
                result => result?,
            }
        }
        self.check()
    }
}
