//! What the running jobs share: which they are, whose turn it is, and whether to move or to stop.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::guard::MoveGuard;
use super::report::{Ended, Progress};
use crate::sync::{Mutex, MutexGuard, Rank};

/// Ends that nobody asks about are not kept beyond this many.
const MOST_ENDED: usize = 64;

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

/// Invariant: at any moment only one job is working on a segment, or changing the pool's drives.
pub struct JobBoard {
    turn: Mutex<()>,
    regrouping: Mutex<()>,
    /// How many requested jobs are running.
    requested: AtomicUsize,
    is_stopped: AtomicBool,
    /// By their tickets' numbers.
    running: Mutex<BTreeMap<u64, Progress>>,
    ended: Mutex<Vec<Ended>>,
    move_guard: MoveGuard,
}

impl JobBoard {
    pub fn new() -> Self {
        Self {
            turn: Mutex::new(Rank::UpkeepStep, ()),
            regrouping: Mutex::new(Rank::Regroup, ()),
            requested: AtomicUsize::new(0),
            is_stopped: AtomicBool::new(false),
            running: Mutex::default(),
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

    pub fn may_run(&self, origin: Origin) -> bool {
        let is_overtaken = origin == Origin::Background && self.requested.load(SeqCst) > 0;
        !is_overtaken && !self.is_stopped()
    }

    pub fn begin(&self, origin: Origin, progress: Progress) -> Ticket {
        let mut running = self.running.lock();
        let number = running.keys().next_back().map_or(0, |last| last + 1);
        running.insert(number, progress);
        self.requested.fetch_add(usize::from(origin == Origin::Requested), SeqCst);
        Ticket { number, origin }
    }

    pub fn show(&self, ticket: Ticket, progress: Progress) {
        self.running.lock().insert(ticket.number, progress);
    }

    /// Takes a job off the board, and keeps the news of its end, if there is any.
    pub fn end(&self, ticket: Ticket, news: Option<Ended>) {
        self.requested.fetch_sub(usize::from(ticket.origin == Origin::Requested), SeqCst);
        self.running.lock().remove(&ticket.number);

        let mut ended = self.ended.lock();
        if ended.len() < MOST_ENDED {
            ended.extend(news);
        }
    }

    /// The job that began last.
    pub fn progress(&self) -> Option<Progress> {
        self.running.lock().values().next_back().copied()
    }

    pub fn take_ended(&self) -> Vec<Ended> {
        std::mem::take(&mut self.ended.lock())
    }
}
