//! One run of a job: its progress, its giving way to users, and what it has done.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::board::{JobBoard, Origin, Ticket};
use super::guard::Verdict;
use super::report::{CANCELLED, Ended, Outcome, Progress};
use crate::clock;
use crate::drive::DriveId;
use crate::fs::{Error, Fs, Result};
use crate::store::{self, DueSegment, RepairBacklog, RepairStep, SegmentId, Store};

/// The longest pause between two steps of a job.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// A job gives up after this many passes in a row that left as much to do. A very slow sector that
/// the job needs can waste two passes.
const FUTILE_PASSES: usize = 5;

/// What the command that asked for a job is told once the job has been cancelled.
pub fn cancelled() -> Error {
    let what =
        "cancelled by `peelfs job cancel`; `peelfs status` shows any work that goes on by itself";
    Error::Refused(what.to_owned())
}

pub fn total_bytes(segments: &[DueSegment]) -> u64 {
    segments.iter().map(|segment| segment.bytes).sum()
}

pub struct Run<'a> {
    fs: &'a Fs,
    board: &'a JobBoard,
    ticket: Ticket,
    progress: Progress,
    outcome: Outcome,
    /// What its last heal could not do.
    left_to_heal: Option<RepairBacklog>,
    /// The drives that must lack nothing at its end, even if they have left by then.
    answers_for: BTreeSet<DriveId>,
    /// The segments of which it, or a job within it, has rebuilt columns that nobody has read since.
    rebuilt: BTreeSet<SegmentId>,
    /// The membership generation in which it was allowed to move blocks unasked.
    moves_in: Option<u64>,
    has_turn: bool,
    /// When the last step ended, and how many requests users had made by then.
    last_step: Instant,
    requests: u64,
}

impl<'a> Run<'a> {
    /// Runs a job to its end. It is shown while it runs, and reported afterwards.
    pub fn execute(
        (fs, board): (&'a Fs, &'a JobBoard),
        job: &'static str,
        origin: Origin,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Outcome> {
        let progress = Progress::at_start(job);
        let mut run = Self {
            fs,
            board,
            ticket: board.begin(origin, progress),
            progress,
            outcome: Outcome::default(),
            left_to_heal: None,
            answers_for: BTreeSet::new(),
            rebuilt: BTreeSet::new(),
            moves_in: None,
            has_turn: false,
            last_step: clock::now(),
            requests: fs.requests(),
        };
        let result = run.check().and_then(|()| work(&mut run));

        // Its work may have been called off under it, so a cancelled job never counts as done.
        let is_cancelled = run.is_cancelled();
        let was_cut_short = is_cancelled || matches!(result, Err(Error::Stopped));
        let news = match &result {
            // These go on all the time, and are no news.
            _ if origin == Origin::Background && matches!(job, "compact" | "regroup") => None,
            _ if is_cancelled => Some(Ended { job, error: Some(CANCELLED.to_owned()) }),
            Err(Error::Stopped) => None,
            Err(error) => Some(Ended { job, error: Some(error.to_string()) }),
            Ok(()) => Some(Ended { job, error: run.outcome.failure() }),
        };
        board.end(run.ticket, was_cut_short, news);
        match origin {
            Origin::Requested if is_cancelled => Err(cancelled()),
            Origin::Background if is_cancelled => Err(Error::Stopped),
            _ => result.map(|()| run.outcome),
        }
    }

    /// Runs another job in the middle of this one.
    pub fn execute_within(
        &mut self,
        job: &'static str,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Outcome> {
        self.board.while_waiting(self.ticket, || {
            Self::execute((self.fs, self.board), job, self.ticket.origin, |within| {
                let result = work(within);
                self.rebuilt.append(&mut within.rebuilt);
                result
            })
        })
    }

    pub fn fs(&self) -> &'a Fs {
        self.fs
    }

    pub fn store(&self) -> &'a Store {
        self.fs.store()
    }

    pub fn board(&self) -> &'a JobBoard {
        self.board
    }

    pub fn outcome(&mut self) -> &mut Outcome {
        &mut self.outcome
    }

    /// Has the job fail if any of these drives lacks anything at its end.
    pub fn answer_for(&mut self, drives: impl IntoIterator<Item = DriveId>) {
        self.answers_for.extend(drives);
    }

    pub fn answers_for(&self) -> &BTreeSet<DriveId> {
        &self.answers_for
    }

    /// Whether there is anything to heal that this job has not tried already.
    pub fn has_more_to_heal(&self) -> bool {
        self.store().repairer().backlog().is_some_and(|now| Some(now) != self.left_to_heal)
    }

    /// Notes that whatever is left to heal has been tried.
    pub fn note_healed(&mut self) {
        self.left_to_heal = self.store().repairer().backlog();
    }

    pub fn rebuilt(&mut self) -> &mut BTreeSet<SegmentId> {
        &mut self.rebuilt
    }

    pub fn is_cancelled(&self) -> bool {
        self.board.is_cancelled(self.ticket)
    }

    /// Fails if the job is to stop.
    pub fn check(&self) -> Result<()> {
        let has_other_drives =
            self.moves_in.is_some_and(|then| then != self.store().membership_generation());
        let may_run = self.board.may_go_on(self.ticket) && !has_other_drives;
        if may_run { Ok(()) } else { Err(Error::Stopped) }
    }

    /// Has the job stop once a drive is attached after this membership generation. The drive may be
    /// an old copy, so the [guard](super::guard) has to be asked again.
    pub fn stop_after_generation(&mut self, generation: u64) {
        self.moves_in = Some(generation);
    }

    /// Runs a part of the job that moves blocks, unless nobody has asked for the job and the
    /// [guard](super::guard) does not allow that.
    pub fn if_allowed_to_move(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.ticket.origin == Origin::Background {
            let generation = self.store().membership_generation();
            if self.board.move_guard().ask(self.fs) != Verdict::Allowed {
                return Ok(());
            }
            self.stop_after_generation(generation);
        }
        work(self)
    }

    /// Waits until no job of this name that began earlier is running.
    pub fn await_earlier_run(&self) -> Result<()> {
        self.board.wait_for_namesakes(self.ticket);
        self.check()
    }

    /// Surveys what is left to survey of the drives.
    pub fn survey(&self) {
        while self.check().is_ok() && self.store().survey_some() {}
    }

    pub fn await_slow_drives(&self) {
        self.store().await_slow_drives(|| self.check().is_ok());
    }

    /// Notes that this many more bytes are left to do.
    pub fn expect(&mut self, bytes: u64) {
        self.progress.total = self.progress.done + bytes;
        self.board.show(self.ticket, self.progress);
    }

    /// Notes a step of a repair, and returns whether to go on.
    pub fn note_repair(&mut self, step: RepairStep) -> bool {
        self.outcome.checked += step.checked;
        self.outcome.repaired += step.repaired;
        self.step(step.checked.max(step.written))
    }

    /// Notes that some bytes have been moved, and returns whether to go on.
    pub fn note_move(&mut self, bytes: u64) -> bool {
        self.outcome.moved += bytes;
        self.step(bytes)
    }

    /// Notes that some bytes of scattered files have been put in order, and returns whether to go on.
    pub fn note_sort(&mut self, bytes: u64) -> bool {
        self.outcome.sorted += bytes;
        self.step(bytes)
    }

    /// Works on one segment, in this job's turn. A drive's leaving may interrupt that, which is no
    /// reason to stop the job.
    pub fn work_on_segment(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.board.wait_while_paused(self.ticket);
        self.check()?;
        self.survey();
        let _turn = self.board.take_turn();
        self.store().ensure_writable()?;

        self.has_turn = true;
        let result = work(self);
        self.has_turn = false;
        match result {
            Err(Error::Store(store::Error::Interrupted)) => Ok(()),
            result => result,
        }
    }

    /// Repeats `pass` until `due` finds nothing. If the passes get nowhere, it returns what is left.
    pub fn until_done(
        &mut self,
        due: impl Fn(&mut Self) -> Vec<DueSegment>,
        mut pass: impl FnMut(&mut Self, &[DueSegment]) -> Result<()>,
    ) -> Result<Vec<DueSegment>> {
        let (mut seen, mut futile) = (BTreeSet::new(), 0);
        loop {
            let segments = due(self);
            let new = segments.iter().filter(|due| seen.insert((due.id, due.bytes))).count();
            futile = if new > 0 { 0 } else { futile + 1 };
            if segments.is_empty() || futile == FUTILE_PASSES {
                return Ok(segments);
            }
            pass(self, &segments)?;
        }
    }

    /// While users are busy, a job rests after each step for as long as the step took. That leaves
    /// them half of the drives' time, unless steps take longer than [`LONGEST_PAUSE`].
    fn step(&mut self, bytes: u64) -> bool {
        self.progress.done += bytes;
        self.progress.total = self.progress.total.max(self.progress.done);
        self.board.show(self.ticket, self.progress);

        if self.fs.requests() != self.requests {
            clock::sleep(clock::since(self.last_step).min(LONGEST_PAUSE));
        }
        if !self.has_turn {
            self.board.wait_while_paused(self.ticket);
        }
        self.fs.tick();
        (self.last_step, self.requests) = (clock::now(), self.fs.requests());
        self.check().is_ok()
    }
}
