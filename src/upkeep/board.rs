//! What the running jobs share: which they are, whose turn it is, and whether to move, wait or stop.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::guard::MoveGuard;
use super::report::{CACHE_FILL, Ended, Progress};
use crate::clock;
use crate::sync::{Mutex, MutexGuard, Rank};

/// Ends that nobody asks about are not kept beyond this many.
const MOST_ENDED: usize = 64;
/// How often a thread that waits for a change on the board looks again.
const POLL: Duration = Duration::from_millis(50);
/// How long a pause or a cancel waits for jobs to heed it. A drive that hangs can hold one up for longer.
const LONGEST_WAIT_FOR_JOBS: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Somebody asked for the job, and is waiting for it.
    Requested,
    /// Nobody did, so it stops as soon as a requested job begins.
    Background,
}

/// Names one running job.
#[derive(Clone, Copy)]
pub struct Ticket {
    number: u64,
    pub origin: Origin,
}

/// Invariants:
/// - At any moment only one job is working on a segment, or changing the pool's drives.
/// - A paused job never has the turn. A requested one waits between two segments. One of the
///   background stops, and begins again after the pause, so its thread stays free.
/// - A pause holds back all of the background's work but what the margin may depend on. Healing is held
///   back only if it was paused itself, and a reshape only if it or healing was.
pub struct JobBoard {
    turn: Mutex<()>,
    regrouping: Mutex<()>,
    is_stopped: AtomicBool,
    jobs: Mutex<Jobs>,
    ended: Mutex<Vec<Ended>>,
    move_guard: MoveGuard,
}

#[derive(Default)]
struct Jobs {
    /// By their tickets' numbers.
    running: BTreeMap<u64, Running>,
    /// How far each paused job has come, by its name.
    paused: BTreeMap<&'static str, Progress>,
}

struct Running {
    progress: Progress,
    origin: Origin,
    is_cancelled: bool,
    /// It is doing nothing, because of a pause or of another job.
    is_waiting: bool,
}

impl Jobs {
    fn is_paused(&self, job: &Running) -> bool {
        self.paused.contains_key(job.progress.job)
    }

    fn holds_back(&self, job: &str) -> bool {
        match job {
            "heal" => self.paused.contains_key(job),
            "reshape" => self.paused.contains_key(job) || self.paused.contains_key("heal"),
            _ => !self.paused.is_empty(),
        }
    }

    /// Whether a requested job keeps the background from working. Filling a cache drive never does.
    fn is_background_overtaken(&self) -> bool {
        self.running.values().any(|job| {
            job.origin == Origin::Requested
                && job.progress.job != CACHE_FILL
                && !self.is_paused(job)
        })
    }

    fn pause_all(&mut self) -> Vec<&'static str> {
        self.paused.extend(self.running.values().map(|job| (job.progress.job, job.progress)));
        self.paused.keys().copied().collect()
    }
}

impl JobBoard {
    pub fn new() -> Self {
        Self {
            turn: Mutex::new(Rank::UpkeepStep, ()),
            regrouping: Mutex::new(Rank::Regroup, ()),
            is_stopped: AtomicBool::new(false),
            jobs: Mutex::default(),
            ended: Mutex::default(),
            move_guard: MoveGuard::default(),
        }
    }

    pub fn move_guard(&self) -> &MoveGuard {
        &self.move_guard
    }

    /// Waits for the right to work on one segment, or to change the pool's drives or code.
    pub fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Waits for the right to regroup. Two plans at once would each take a part of a file to another home.
    pub fn begin_regrouping(&self) -> MutexGuard<'_, ()> {
        self.regrouping.lock()
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    pub fn may_background_run(&self) -> bool {
        !self.is_stopped() && !self.jobs.lock().is_background_overtaken()
    }

    /// Whether a pause keeps the background from this job.
    pub fn holds_back(&self, job: &str) -> bool {
        self.jobs.lock().holds_back(job)
    }

    /// If not, the job has to stop.
    pub fn may_go_on(&self, ticket: Ticket) -> bool {
        let jobs = self.jobs.lock();
        let job = &jobs.running[&ticket.number];
        let gives_way = match (job.progress.job, job.origin) {
            // A fill cannot wait where it is, since it keeps cache drives from being added or removed.
            (CACHE_FILL, _) => jobs.is_paused(job),
            (name, Origin::Background) => jobs.holds_back(name) || jobs.is_background_overtaken(),
            (_, Origin::Requested) => false,
        };
        !(gives_way || job.is_cancelled || self.is_stopped())
    }

    pub fn is_cancelled(&self, ticket: Ticket) -> bool {
        self.jobs.lock().running[&ticket.number].is_cancelled
    }

    /// Has a requested job wait for as long as it is paused. The caller must not have the turn.
    pub fn wait_while_paused(&self, ticket: Ticket) {
        let must_wait = || {
            let jobs = self.jobs.lock();
            let job = &jobs.running[&ticket.number];
            jobs.is_paused(job) && !job.is_cancelled && !self.is_stopped()
        };
        if ticket.origin == Origin::Requested && must_wait() {
            self.while_waiting(ticket, || {
                while must_wait() {
                    clock::sleep(POLL);
                }
            });
        }
    }

    /// Has a job wait for the earlier ones of its name, or until it is to stop.
    pub fn wait_for_namesakes(&self, ticket: Ticket) {
        let must_wait = || {
            let jobs = self.jobs.lock();
            let name = jobs.running[&ticket.number].progress.job;
            jobs.running.range(..ticket.number).any(|(_, other)| other.progress.job == name)
        };
        self.while_waiting(ticket, || {
            while must_wait() && self.may_go_on(ticket) {
                clock::sleep(POLL);
            }
        });
    }

    /// Whether no job is paused or running, other than the fill that a mount keeps doing by itself.
    pub fn is_idle(&self) -> bool {
        let jobs = self.jobs.lock();
        let is_routine =
            |job: &Running| (job.progress.job, job.origin) == (CACHE_FILL, Origin::Background);
        jobs.paused.is_empty() && jobs.running.values().all(is_routine)
    }

    /// Counts a job as being at rest for the length of `wait`.
    pub fn while_waiting<T>(&self, ticket: Ticket, wait: impl FnOnce() -> T) -> T {
        let set = |is_waiting| {
            self.jobs
                .lock()
                .running
                .entry(ticket.number)
                .and_modify(|it| it.is_waiting = is_waiting);
        };
        set(true);
        let value = wait();
        set(false);
        value
    }

    pub fn begin(&self, origin: Origin, progress: Progress) -> Ticket {
        let running = &mut self.jobs.lock().running;
        let number = running.keys().next_back().map_or(0, |last| last + 1);
        running
            .insert(number, Running { progress, origin, is_cancelled: false, is_waiting: false });
        Ticket { number, origin }
    }

    pub fn show(&self, ticket: Ticket, progress: Progress) {
        let mut jobs = self.jobs.lock();
        jobs.running.entry(ticket.number).and_modify(|job| job.progress = progress);
        jobs.paused.entry(progress.job).and_modify(|paused| *paused = progress);
    }

    /// Takes a job off the board, and keeps the news of its end, if there is any. Unless it
    /// `was_cut_short`, nothing is left of it to be paused.
    pub fn end(&self, ticket: Ticket, was_cut_short: bool, news: Option<Ended>) {
        let mut jobs = self.jobs.lock();
        let name = jobs.running.remove(&ticket.number).expect("a job ends once").progress.job;
        if !was_cut_short && jobs.running.values().all(|other| other.progress.job != name) {
            jobs.paused.remove(name);
        }
        drop(jobs);

        let mut ended = self.ended.lock();
        if ended.len() < MOST_ENDED {
            ended.extend(news);
        }
    }

    /// Pauses the running jobs, and returns the names of all that are paused.
    pub fn pause(&self) -> Vec<&'static str> {
        self.jobs.lock().pause_all()
    }

    /// Has the running jobs stop, and returns their names with those of the paused ones. All then
    /// count as paused, so that the background does not take their work up before it is called off.
    pub fn cancel(&self) -> Vec<&'static str> {
        let mut jobs = self.jobs.lock();
        jobs.running.values_mut().for_each(|job| job.is_cancelled = true);
        jobs.pause_all()
    }

    /// Waits until the paused jobs are at rest and the cancelled ones have ended. Returns false if
    /// that takes too long.
    pub fn await_rest(&self) -> bool {
        let is_at_rest = || {
            let jobs = self.jobs.lock();
            let mut running = jobs.running.values();
            running.all(|job| !job.is_cancelled && (job.is_waiting || !jobs.is_paused(job)))
        };
        let began = clock::now();
        while !is_at_rest() {
            if clock::since(began) >= LONGEST_WAIT_FOR_JOBS {
                return false;
            }
            clock::sleep(POLL);
        }
        true
    }

    /// Ends the pause of the jobs that `is_meant` picks, and returns their names.
    pub fn resume(&self, is_meant: impl Fn(&str) -> bool) -> Vec<&'static str> {
        let mut jobs = self.jobs.lock();
        jobs.paused.extract_if(.., |name, _| is_meant(name)).map(|(name, _)| name).collect()
    }

    pub fn paused(&self) -> Vec<&'static str> {
        self.jobs.lock().paused.keys().copied().collect()
    }

    /// The job that began last, or a paused one if no other runs. A cache drive's fill has no known
    /// size and comes round all the time, so it is shown only while it is paused.
    pub fn progress(&self) -> Option<Progress> {
        let jobs = self.jobs.lock();
        let is_shown = |job: &&Running| {
            job.progress.job != CACHE_FILL && !jobs.is_paused(job) && !job.is_waiting
        };
        let working = jobs.running.values().rfind(is_shown).map(|job| job.progress);
        let paused =
            || jobs.paused.values().next_back().map(|it| Progress { is_paused: true, ..*it });
        working.or_else(paused)
    }

    pub fn take_ended(&self) -> Vec<Ended> {
        std::mem::take(&mut self.ended.lock())
    }
}
