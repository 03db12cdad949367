//! The rule for when to stop waiting for a drive.
//!
//! A drive is judged by its single calls, not by its jobs. Any answer, an error too, shows that it
//! is alive, so a job may work through many slow sectors without the drive being dropped.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::slow::SlowPages;
use crate::clock;

/// How often a waiter looks whether a lane hangs.
pub(super) const POLL: Duration = Duration::from_millis(50);
/// When no drive answers they may all be spinning up, so they get this many times as long.
const ALL_SILENT: u32 = 3;
/// A call that has run for this part of the patience is not being served from a cache.
const STALLED: u32 = 10;

/// What the drives of one pool know of each other.
pub struct Peers {
    patience: Duration,
    changes: AtomicU64,
    /// The lanes of each drive.
    drives: Mutex<Vec<[Weak<Watch>; 2]>>,
    /// The lanes that only look at paths.
    bays: Mutex<Vec<Weak<Watch>>>,
    pub(super) slow_pages: SlowPages,
}

impl Peers {
    pub fn new(patience: Duration) -> Arc<Self> {
        Arc::new(Self {
            patience,
            changes: AtomicU64::new(0),
            drives: Mutex::default(),
            bays: Mutex::default(),
            slow_pages: SlowPages::default(),
        })
    }

    /// A number that stays the same for as long as every drive's free space and condition do.
    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    /// Has even the pages of columns that were slow to fail asked for again.
    pub fn retry_slow_pages(&self) {
        self.slow_pages.forget_columns();
    }

    /// How long a call takes before it counts as slow.
    pub(super) fn slow_call(&self) -> Duration {
        self.patience / STALLED
    }

    /// The watches of a drive's two lanes, with this many threads each.
    pub(super) fn new_drive(self: &Arc<Self>, threads: [usize; 2]) -> [Arc<Watch>; 2] {
        let slow_answer = Arc::default();
        let lanes = threads.map(|threads| Watch::new(self, threads, false, &slow_answer));
        let mut drives = self.drives.lock();
        drives.retain(|drive| drive[0].strong_count() > 0);
        drives.push(lanes.each_ref().map(Arc::downgrade));
        lanes
    }

    pub(super) fn new_bay(self: &Arc<Self>) -> Arc<Watch> {
        let lane = Watch::new(self, 1, true, &Arc::default());
        self.bays.lock().push(Arc::downgrade(&lane));
        lane
    }

    /// When a drive with no stalled job of its own last answered. A sleeping disk still answers
    /// from the kernel's caches, so an answer alone says nothing.
    fn last_answer(&self, with_bays: bool) -> Option<Instant> {
        let answered = |lanes: &[Weak<Watch>]| {
            let lanes: Vec<_> = lanes.iter().filter_map(Weak::upgrade).collect();
            let stalled = lanes.iter().any(|lane| lane.busy_for() > Some(self.slow_call()));
            lanes.iter().filter_map(|lane| lane.work.lock().last_end).max().filter(|_| !stalled)
        };
        let drives = self.drives.lock().iter().filter_map(|lanes| answered(lanes)).max();
        let bays = self.bays.lock().chunks(1).filter_map(answered).max();
        drives.max(bays.filter(|_| with_bays))
    }
}

/// A lane as those who wait for it see it.
pub(super) struct Watch {
    peers: Arc<Peers>,
    is_bay: bool,
    abandoned: AtomicBool,
    work: Mutex<Work>,
    /// When a slow call on either of the drive's lanes last returned. A disk serves one request at
    /// a time, so the calls that waited behind that one start afresh.
    slow_answer: Arc<Mutex<Option<Instant>>>,
}

struct Work {
    /// What each thread is doing.
    running: Vec<Option<Running>>,
    /// Since when the lane has been silent, and when a peer was first seen to answer meanwhile.
    overtaken: Option<(Instant, Instant)>,
    last_end: Option<Instant>,
}

/// When a thread began its job, and when it began the call that it is in.
#[derive(Clone, Copy)]
struct Running {
    job: Instant,
    call: Instant,
}

thread_local! {
    /// The lane whose job this thread is running, and the thread's number in it.
    static CURRENT: RefCell<Option<(Arc<Watch>, usize)>> = const { RefCell::new(None) };
}

/// Notes that a call of the job on this thread has returned, whatever its result.
pub(super) fn answered() {
    if let Some((watch, worker)) = CURRENT.with_borrow(Clone::clone) {
        clock::announce(move || watch.note_answer(worker));
    }
}

impl Watch {
    fn new(
        peers: &Arc<Peers>,
        threads: usize,
        is_bay: bool,
        slow_answer: &Arc<Mutex<Option<Instant>>>,
    ) -> Arc<Self> {
        let work = Work { running: vec![None; threads], overtaken: None, last_end: None };
        Arc::new(Self {
            peers: peers.clone(),
            is_bay,
            abandoned: AtomicBool::new(false),
            work: Mutex::new(work),
            slow_answer: slow_answer.clone(),
        })
    }

    pub fn threads(&self) -> usize {
        self.work.lock().running.len()
    }

    #[cfg(test)]
    pub fn idle_thread(&self) -> Option<usize> {
        self.work.lock().running.iter().position(Option::is_none)
    }

    /// Runs some work on one of the lane's threads.
    pub fn timed<T>(self: &Arc<Self>, worker: usize, work: impl FnOnce() -> T) -> T {
        let now = clock::now();
        self.work.lock().running[worker] = Some(Running { job: now, call: now });
        CURRENT.set(Some((self.clone(), worker)));
        let result = work();
        CURRENT.set(None);

        let watch = self.clone();
        clock::announce(move || watch.work.lock().running[worker] = None);
        result
    }

    fn note_answer(&self, worker: usize) {
        let now = clock::now();
        let mut work = self.work.lock();
        let Some(running) = &mut work.running[worker] else { return };
        let began = std::mem::replace(&mut running.call, now);
        drop(work);

        if now - began >= self.peers.slow_call() {
            *self.slow_answer.lock() = Some(now);
        }
    }

    pub fn note_end(&self) {
        self.work.lock().last_end = Some(clock::now());
    }

    /// How long the oldest running job has taken.
    pub fn busy_for(&self) -> Option<Duration> {
        let work = self.work.lock();
        work.running.iter().flatten().map(|running| running.job).min().map(clock::since)
    }

    /// When the lane began to wait for the answer that it is still waiting for.
    pub fn silent_since(&self) -> Option<Instant> {
        let began = self.work.lock().running.iter().flatten().map(|running| running.call).min()?;
        // Slow answers to other calls excuse one call for only so long.
        let latest = began + self.peers.patience * ALL_SILENT;
        Some(self.slow_answer.lock().map_or(began, |answer| answer.clamp(began, latest)))
    }

    /// How long ago the last job ended.
    pub fn unused_for(&self) -> Duration {
        self.work.lock().last_end.map_or(Duration::MAX, clock::since)
    }

    pub fn abandon(&self) {
        self.abandoned.store(true, SeqCst);
        self.note_change();
    }

    pub fn note_change(&self) {
        self.peers.changes.fetch_add(1, SeqCst);
    }

    /// Takes jobs again, unless one is still stuck.
    pub fn revive(&self) {
        if self.busy_for().is_none() {
            self.abandoned.store(false, SeqCst);
        }
    }

    pub fn was_abandoned(&self) -> bool {
        self.abandoned.load(SeqCst)
    }

    /// Also abandons the lane if it has now been silent for too long.
    pub fn is_abandoned(&self) -> bool {
        if !self.was_abandoned() && self.is_overdue() {
            self.abandon();
        }
        self.was_abandoned()
    }

    fn is_overdue(&self) -> bool {
        let patience = self.peers.patience;
        let is_long = |began: &Instant| clock::since(*began) > 2 * self.peers.slow_call();
        let Some(began) = self.silent_since().filter(is_long) else {
            return false;
        };

        // Jobs sent to all drives together begin a moment apart.
        let answer = self.peers.last_answer(self.is_bay).filter(|&answer| answer + POLL >= began);
        let mut work = self.work.lock();
        let earlier = work.overtaken.filter(|&(silence, _)| silence == began);
        work.overtaken = answer.map(|answer| earlier.unwrap_or((began, answer)));
        match work.overtaken {
            Some((_, seen)) => clock::since(seen) >= patience,
            None => clock::since(began) >= patience * ALL_SILENT,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(15);

    fn ago(seconds: u64) -> Instant {
        clock::now() - Duration::from_secs(seconds)
    }

    fn running_for(seconds: u64) -> Running {
        Running { job: ago(seconds), call: ago(seconds) }
    }

    /// The lanes of a drive, and of its one peer, which last answered `answered` seconds ago.
    fn two_drives(answered: u64) -> [[Arc<Watch>; 2]; 2] {
        clock::simulated::start();
        clock::sleep(Duration::from_secs(1000));
        let peers = Peers::new(PATIENCE);
        let drives = [peers.new_drive([1, 1]), peers.new_drive([1, 1])];
        drives[1][0].work.lock().last_end = Some(ago(answered));
        drives
    }

    /// A lane whose job began `seconds` ago. Its peer has been busy on its other lane for `busy`.
    fn is_dropped(seconds: u64, answered: u64, busy: Option<u64>) -> bool {
        let [own, peer] = two_drives(answered);
        own[0].work.lock().running[0] = Some(running_for(seconds));
        peer[1].work.lock().running[0] = busy.map(running_for);
        own[0].is_abandoned()
    }

    #[test]
    fn a_drive_is_dropped_once_its_peers_have_been_ahead_for_the_patience() {
        assert!(!is_dropped(5, 4, None));
        assert!(is_dropped(17, 16, None));
    }

    #[test]
    fn drives_that_spin_up_together_are_waited_for_but_not_forever() {
        assert!(!is_dropped(25, 30, None));
        assert!(!is_dropped(25, 1, None));
        assert!(!is_dropped(25, 25, Some(25)));
        assert!(is_dropped(46, 50, None));
    }

    #[test]
    fn a_slow_answer_excuses_the_calls_behind_it_but_a_cached_one_does_not() {
        for (took, is_dropped) in [(10, false), (0, true)] {
            let [[reading, writing], _peer] = two_drives(16);
            writing.work.lock().running[0] = Some(running_for(17));
            reading.work.lock().running[0] = Some(Running { job: ago(17), call: ago(took) });
            reading.note_answer(0);
            assert!(!reading.is_abandoned());
            assert_eq!(writing.is_abandoned(), is_dropped);
        }
    }
}
