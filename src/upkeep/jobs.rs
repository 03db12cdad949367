//! The jobs that can be asked for.

#[cfg(test)]
mod tests;

use std::cell::{Cell, LazyCell};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use indicatif::HumanBytes;

use super::background::Background;
use super::board::{JobBoard, Origin};
use super::cache::CacheKeeper;
use super::compact::regroup::Wish;
use super::conclude::{conclude, finish};
use super::report::{CACHE_FILL, Cancelled, Ended, Outcome, Progress};
use super::run::{Run, cancelled};
use super::{compact, heal, reshape, scrub};
use crate::clock;
use crate::drive::Volume;
use crate::fs::{Fs, Result};
use crate::store::{self, Compression, FileLayout, Policy, Reshaper};
use crate::sync::{Mutex, Rank};

/// How long the closing of a pool may be held up for its cache drives to get the newest names.
const LAST_TOP_UP: Duration = Duration::from_secs(2);

pub struct Upkeep {
    fs: Arc<Fs>,
    board: JobBoard,
    background: Mutex<Background>,
    caches: CacheKeeper,
    /// A cancel has come since the last decision. The job that sees that decision through may not
    /// have begun by then, and must not take the lack of work for success.
    is_called_off: AtomicBool,
    /// It is held for the whole of a cancel.
    cancelling: Mutex<()>,
}

impl Upkeep {
    pub fn new(fs: Arc<Fs>) -> Self {
        let background = Mutex::new(Rank::Background, Background::default());
        Self {
            fs,
            board: JobBoard::new(),
            background,
            caches: CacheKeeper::new(),
            cancelling: Mutex::new(Rank::Cancel, ()),
            is_called_off: AtomicBool::new(false),
        }
    }

    /// Makes running jobs fail soon, and later ones at once.
    pub fn stop(&self) {
        self.board.stop();
    }

    /// Pauses the running jobs, and returns whether they have come to rest in good time.
    pub fn pause(&self) -> bool {
        self.board.pause();
        self.board.await_rest()
    }

    /// The names of the paused jobs.
    pub fn paused(&self) -> Vec<&'static str> {
        self.board.paused()
    }

    /// Ends the pause, and returns the names of the jobs that go on.
    pub fn resume(&self) -> Vec<&'static str> {
        self.board.resume(|_| true)
    }

    /// Stops the running and the paused jobs, and durably calls off what the pool can do without. If
    /// there are none, it does that to the scrub or the reshape that is waiting to go on.
    pub fn cancel(&self) -> Result<Cancelled> {
        let (_cancelling, store) = (self.cancelling.lock(), self.fs.store());
        let (was_idle, mut jobs) = (self.board.is_idle(), self.board.cancel());
        if was_idle {
            jobs.extend(store.reshaper().is_reshaping().then_some("reshape"));
            jobs.extend(store.repairer().scrub_position().map(|_| "scrub"));
        }
        if jobs.is_empty() {
            return Ok(Cancelled::default());
        }

        let is_late = !self.board.await_rest();
        let mut cancelled = Cancelled { jobs, is_late, ..Cancelled::default() };
        let called_off = self.call_off(&mut cancelled);
        self.board.resume(|job| cancelled.jobs.contains(&job));
        called_off.map(|()| cancelled)
    }

    /// Keeps a job's command from ending before a cancel is recorded. Without a mount, the pool is
    /// closed as soon as that command ends.
    fn await_cancel(&self) {
        drop(self.cancelling.lock());
    }

    fn call_off(&self, cancelled: &mut Cancelled) -> Result<()> {
        let store = self.fs.store();
        store.ensure_writable()?;
        if cancelled.jobs.contains(&"scrub") {
            store.repairer().set_scrub_position(None);
        }
        if cancelled.jobs.contains(&"reshape") {
            self.is_called_off.store(true, SeqCst);
            cancelled.kept_drives = store.reshaper().keep_all_drives();
            if store.reshaper().is_reshaping() {
                cancelled.has_ended_restripe = store.reshaper().give_up_restripe();
                cancelled.has_kept_restripe = !cancelled.has_ended_restripe;
            }
        }
        self.fs.checkpoint()
    }

    /// The job that began last, or else a paused one.
    pub fn progress(&self) -> Option<Progress> {
        self.board.progress()
    }

    /// The jobs that have ended since the last call.
    pub fn take_ended(&self) -> Vec<Ended> {
        self.board.take_ended()
    }

    /// Does the most urgent work that is due. Returns false if there is none.
    pub fn step(&self) -> bool {
        if !self.board.may_background_run() {
            return false;
        }
        // A survey only reads, so a read-only pool gets it too.
        let store = self.fs.store();
        store.survey_some()
            || (store.can_commit() && self.background.lock().step(&self.fs, &self.board))
    }

    /// Does what is due for the cache drives. Call it about once a second, on a thread of its own.
    pub fn keep_caches(&self) {
        self.fill_round(Origin::Background);
    }

    /// Returns once the cache drives have all that they can be given now, or the fill is cancelled.
    pub fn fill_caches(&self) {
        while self.fill_round(Origin::Requested) {}
        self.await_cancel();
    }

    /// Runs one round for the cache drives. Returns true if a pause cut it short, and it is to be repeated.
    fn fill_round(&self, origin: Origin) -> bool {
        // Most rounds find nothing to copy. Those never ask whether to go on, and so are no job.
        let ticket = LazyCell::new(|| self.board.begin(origin, Progress::at_start(CACHE_FILL)));
        let was_cut_short = Cell::new(false);
        self.caches.round(&self.fs, origin == Origin::Requested, &|| {
            was_cut_short.set(was_cut_short.get() || !self.board.may_go_on(*ticket));
            !was_cut_short.get()
        });

        let Some(&ticket) = LazyCell::get(&ticket) else { return false };
        if was_cut_short.get() {
            self.board.wait_while_paused(ticket);
        }
        let is_to_be_repeated = was_cut_short.get() && self.board.may_go_on(ticket);
        self.board.end(ticket, was_cut_short.get(), None);
        is_to_be_repeated
    }

    /// Gives the cache drives the newest names, if that is quickly done. The pool is about to be closed.
    pub fn top_up_caches(&self) {
        let store = self.fs.store();
        if store.caches().is_any_there() && store.can_commit() && self.fs.checkpoint().is_ok() {
            let began = clock::now();
            self.caches.top_up(&|| clock::since(began) < LAST_TOP_UP);
        }
    }

    /// This also ends a pause of the fill.
    pub fn add_cache(&self, volume: Arc<dyn Volume>) -> Result<()> {
        self.fs.store().ensure_writable()?;
        self.board.resume(|job| job == CACHE_FILL);
        Ok(self.caches.paused(|| self.fs.store().caches().add(volume))?)
    }

    /// Fails if the drive could not be made blank. It is no longer used either way.
    pub fn remove_cache(&self, path: &Path) -> std::io::Result<()> {
        self.caches.paused(|| self.fs.store().caches().remove(path))
    }

    /// Takes back drives that have returned, and returns once every present drive is up to date.
    pub fn heal(&self) -> Result<Outcome> {
        self.run("heal", |run| {
            let store = run.store();
            store.probe_all();
            run.survey();
            store.retry_slow_pages();
            store.repairer().retry_repairs();

            // A drive that is there but refuses repairs is not up to date.
            let shortfalls = store.repairer().shortfalls().into_iter();
            run.answer_for(shortfalls.filter(|d| d.is_attached && d.bad > 0).map(|drive| drive.id));
            heal::heal(run)?;
            reshape::restripe_all(run)?;
            conclude(run)
        })
    }

    /// Verifies everything on the present drives, and repairs what can be repaired.
    pub fn scrub(&self) -> Result<Outcome> {
        let outcome = self.run("scrub", scrub::scrub);
        self.caches.schedule_check();
        outcome
    }

    /// Puts scattered files in order, and gives back the dead space that it is worth moving blocks for.
    pub fn compact(&self) -> Result<Outcome> {
        self.run("compact", compact::compact)
    }

    pub fn add_drive(&self, volume: Arc<dyn Volume>) -> Result<()> {
        self.decide(|reshaper| reshaper.add_drive(volume))
    }

    pub fn remove_drive(&self, path: &Path) -> Result<()> {
        self.decide(|reshaper| reshaper.remove_drive(path))
    }

    /// An interrupted scrub is given up, since it has checked nothing of the new drive.
    pub fn replace_drive(&self, old: &Path, new: Arc<dyn Volume>) -> Result<()> {
        let give_up_scrub = |()| self.fs.store().repairer().set_scrub_position(None);
        self.decide(|reshaper| reshaper.replace_drive(old, new).map(give_up_scrub))
    }

    /// A recode that keeps the layout.
    #[cfg(test)]
    pub fn recode(&self, policy: Policy, compression: Option<Compression>) -> Result<()> {
        self.recode_to((policy, self.fs.store().file_layout()), compression)
    }

    /// Gives the pool a code and a layout. Without a `compression`, data keeps the one that it has.
    pub fn recode_to(
        &self,
        goal: (Policy, FileLayout),
        compression: Option<Compression>,
    ) -> Result<()> {
        self.decide(|reshaper| {
            let (saved, available) = (self.fs.bytes_saved(), self.fs.space().available);
            if compression == Some(Compression::None) && saved > available {
                return Err(store::Error::Refused(format!(
                    "without compression the data would take {} more, but only {} is free",
                    HumanBytes(saved),
                    HumanBytes(available)
                )));
            }
            reshaper.recode(goal, compression, || self.fs.bytes_saved() > 0)
        })
    }

    pub fn rebalance(&self) -> Result<()> {
        self.decide(Reshaper::rebalance)
    }

    /// Returns once every replacement, removal, recode and rebalance is complete, or with the
    /// damaged paths that are in the way.
    pub fn finish(&self) -> Result<Outcome> {
        self.finish_with(None)
    }

    /// The same, and in the layout `whole` it also moves each file onto one drive.
    pub fn finish_and_regroup(&self) -> Result<Outcome> {
        self.finish_with(
            Some(&Wish::ALL).filter(|_| self.fs.store().file_layout() == FileLayout::Whole),
        )
    }

    fn finish_with(&self, wish: Option<&Wish>) -> Result<Outcome> {
        let is_reshaping = self.fs.store().reshaper().is_reshaping() || wish.is_some();
        self.run(if is_reshaping { "reshape" } else { "heal" }, |run| {
            finish(run, wish)?;
            if self.is_called_off.load(SeqCst) { Err(cancelled()) } else { Ok(()) }
        })
    }

    /// Asking for a job ends a pause, since the job may have to heal or move what the paused one has
    /// left. No other job depends on a scrub or a fill, so those stay paused.
    fn run(&self, job: &'static str, work: impl FnOnce(&mut Run) -> Result<()>) -> Result<Outcome> {
        let resumed = self.board.resume(|it| it == job || !matches!(it, "scrub" | CACHE_FILL));
        let mut outcome = Run::execute((&self.fs, &self.board), job, Origin::Requested, work)
            .inspect_err(|_| self.await_cancel())?;
        outcome.remarks.extend(resumed.iter().map(|it| format!("this resumed the paused {it}")));
        Ok(outcome)
    }

    /// Makes a decision about drives or codes, and commits it.
    fn decide(&self, decision: impl FnOnce(&Reshaper) -> store::Result<()>) -> Result<()> {
        // A refusal for lack of space should count only the data that is really there.
        self.fs.catch_up();
        self.fs.give_back()?;
        self.fs.store().probe_all();
        self.fs.store().survey();

        let _turn = self.board.take_turn();
        self.is_called_off.store(false, SeqCst);
        decision(self.fs.store().reshaper())?;
        reshape::commit_twice(&self.fs)
    }
}
