//! A bounded queue of jobs with its own threads, and the rule for when to stop waiting for it.
//!
//! A system call on a drive cannot be cancelled. So a lane that hangs is abandoned: its threads
//! stay where they are, and everyone who waits for it gets an error.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Select, SendTimeoutError, Sender, bounded};
use parking_lot::Mutex;

const QUEUE: usize = 1024;
/// How often a waiter looks whether the lane hangs.
const POLL: Duration = Duration::from_millis(50);
/// How long after its last job a thread reports that it is idle.
pub(super) const LINGER: Duration = Duration::from_millis(300);
/// When no drive answers they may all be spinning up, so they get this many times as long.
const ALL_SILENT: u32 = 3;
/// A job that has run for this part of the patience shows that its drive is not answering.
const STALLED: u32 = 10;

/// What the drives of one pool know of each other.
pub struct Peers {
    patience: Duration,
    threaded: bool,
    changes: AtomicU64,
    /// The lanes of each drive.
    drives: Mutex<Vec<[Weak<Watch>; 2]>>,
    /// The lanes that only look at paths.
    bays: Mutex<Vec<Weak<Watch>>>,
}

impl Peers {
    /// Without threads every job runs as it is submitted, which makes a run repeatable.
    pub fn new(patience: Duration, threaded: bool) -> Arc<Self> {
        Arc::new(Self {
            patience,
            threaded,
            changes: AtomicU64::new(0),
            drives: Mutex::default(),
            bays: Mutex::default(),
        })
    }

    /// A number that stays the same for as long as every drive's free space and condition do.
    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    /// The watches of a drive's two lanes, with this many threads each.
    pub(super) fn new_drive(self: &Arc<Self>, threads: [usize; 2]) -> [Arc<Watch>; 2] {
        let lanes = threads.map(|threads| Watch::new(self, threads, false));
        let mut drives = self.drives.lock();
        drives.retain(|drive| drive[0].strong_count() > 0);
        drives.push(lanes.each_ref().map(Arc::downgrade));
        lanes
    }

    pub(super) fn new_bay(self: &Arc<Self>) -> Arc<Watch> {
        let lane = Watch::new(self, 1, true);
        self.bays.lock().push(Arc::downgrade(&lane));
        lane
    }

    /// When a drive with no stalled job of its own last answered. A sleeping disk still answers
    /// from the kernel's caches, so an answer alone says nothing.
    fn last_answer(&self, with_bays: bool) -> Option<Instant> {
        let answered = |lanes: &[Weak<Watch>]| {
            let lanes: Vec<_> = lanes.iter().filter_map(Weak::upgrade).collect();
            let stalled = lanes.iter().any(|lane| lane.busy_for() > Some(self.patience / STALLED));
            lanes.iter().filter_map(|lane| lane.work.lock().last_end).max().filter(|_| !stalled)
        };
        let drives = self.drives.lock().iter().filter_map(|lanes| answered(lanes)).max();
        let bays = self.bays.lock().chunks(1).filter_map(answered).max();
        drives.max(bays.filter(|_| with_bays))
    }
}

/// Called with the worker's number; reports that it is done before it answers.
type Job = Box<dyn FnOnce(usize) + Send>;

pub(super) struct Lane {
    queue: Option<Sender<Job>>,
    watch: Arc<Watch>,
}

/// A lane as those who wait for it see it.
pub(super) struct Watch {
    peers: Arc<Peers>,
    is_bay: bool,
    abandoned: AtomicBool,
    work: Mutex<Work>,
}

struct Work {
    /// When each thread began what it is doing.
    running: Vec<Option<Instant>>,
    /// When the oldest running job began, and when a peer was first seen to answer meanwhile.
    overtaken: Option<(Instant, Instant)>,
    last_end: Option<Instant>,
}

impl Watch {
    fn new(peers: &Arc<Peers>, threads: usize, is_bay: bool) -> Arc<Self> {
        let work = Work { running: vec![None; threads], overtaken: None, last_end: None };
        Arc::new(Self {
            peers: peers.clone(),
            is_bay,
            abandoned: AtomicBool::new(false),
            work: Mutex::new(work),
        })
    }

    fn timed<T>(&self, worker: usize, work: impl FnOnce() -> T) -> T {
        self.work.lock().running[worker] = Some(Instant::now());
        let result = work();
        self.work.lock().running[worker] = None;
        result
    }

    /// How long the oldest running job has taken.
    pub fn busy_for(&self) -> Option<Duration> {
        let work = self.work.lock();
        work.running.iter().flatten().min().map(Instant::elapsed)
    }

    /// How long ago the last job ended.
    pub fn unused_for(&self) -> Duration {
        self.work.lock().last_end.map_or(Duration::MAX, |end| end.elapsed())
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
        if self.is_overdue() {
            self.abandon();
        }
        self.abandoned.load(SeqCst)
    }

    fn is_overdue(&self) -> bool {
        let patience = self.peers.patience;
        let began = self.work.lock().running.iter().flatten().min().copied();
        let Some(began) = began.filter(|began| began.elapsed() > 2 * patience / STALLED) else {
            return false;
        };
        // Jobs sent to all drives together begin a moment apart.
        let answer = self.peers.last_answer(self.is_bay).filter(|&answer| answer + POLL >= began);
        let mut work = self.work.lock();
        let earlier = work.overtaken.filter(|&(job, _)| job == began);
        work.overtaken = answer.map(|answer| earlier.unwrap_or((began, answer)));
        match work.overtaken {
            Some((_, seen)) => seen.elapsed() >= patience,
            None => began.elapsed() >= patience * ALL_SILENT,
        }
    }
}

impl Lane {
    /// `idle` runs on a thread that has had no job for [`LINGER`].
    pub fn new(name: &str, watch: &Arc<Watch>, idle: impl Fn() + Clone + Send + 'static) -> Self {
        let queue = watch.peers.threaded.then(|| {
            let (queue, jobs) = bounded(QUEUE);
            let threads = watch.work.lock().running.len();
            for worker in 0..threads {
                let (jobs, watch, idle) = (jobs.clone(), watch.clone(), idle.clone());
                std::thread::Builder::new()
                    .name(name.to_owned())
                    .spawn(move || serve(worker, &jobs, &watch, idle))
                    .expect("cannot start a drive's thread");
            }
            queue
        });
        Self { queue, watch: watch.clone() }
    }

    pub fn is_threaded(&self) -> bool {
        self.queue.is_some()
    }

    pub fn submit<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (reply, answer) = bounded(1);
        let watch = self.watch.clone();
        let mut job: Job = Box::new(move |worker| {
            if !watch.abandoned.load(SeqCst) {
                let result = watch.timed(worker, work);
                watch.work.lock().last_end = Some(Instant::now());
                let _ = reply.send(result);
            }
        });
        match &self.queue {
            None => job(0),
            Some(queue) => loop {
                match queue.send_timeout(job, POLL) {
                    Err(SendTimeoutError::Timeout(back)) if !self.watch.is_abandoned() => {
                        job = back
                    }
                    _ => break,
                }
            },
        }
        Pending { answer, watch: self.watch.clone() }
    }
}

/// The next job, if it comes within [`LINGER`]. Selecting goes to sleep at once, where receiving would
/// spin first, on cores that the other drives' threads are waiting for.
fn next_soon(jobs: &Receiver<Job>) -> Option<Job> {
    let mut select = Select::new();
    select.recv(jobs);
    select.select_timeout(LINGER).ok()?.recv(jobs).ok()
}

fn serve(worker: usize, jobs: &Receiver<Job>, watch: &Watch, idle: impl Fn()) {
    while let Ok(job) = jobs.recv() {
        job(worker);
        while let Some(job) = next_soon(jobs) {
            job(worker);
        }
        watch.timed(worker, &idle);
    }
}

/// The result of a job, once it is done.
pub struct Pending<T> {
    answer: Receiver<io::Result<T>>,
    watch: Arc<Watch>,
}

impl<T> Pending<T> {
    /// Waits a short while. After it has returned a result, it must not be asked again.
    pub fn poll(&self) -> Option<io::Result<T>> {
        let first = if self.watch.abandoned.load(SeqCst) { Duration::ZERO } else { POLL };
        match self.answer.recv_timeout(first) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) if !self.watch.is_abandoned() => None,
            Err(_) => {
                Some(Err(io::Error::new(io::ErrorKind::TimedOut, "the drive does not answer")))
            }
        }
    }

    /// Whether [`Pending::wait`] would return at once.
    pub fn is_ready(&self) -> bool {
        !self.answer.is_empty() || self.watch.abandoned.load(SeqCst)
    }

    /// Waits until the job is done or its lane is abandoned.
    pub fn wait(self) -> io::Result<T> {
        loop {
            if let Some(result) = self.poll() {
                return result;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(15);

    /// A lane whose job began `seconds` ago. Its one peer last answered `answered` ago, and has
    /// been busy on its other lane for `busy`.
    fn is_dropped(seconds: u64, answered: u64, busy: Option<u64>) -> bool {
        let ago = |seconds| Instant::now().checked_sub(Duration::from_secs(seconds));
        let peers = Peers::new(PATIENCE, false);
        let (own, peer) = (peers.new_drive([1, 1]), peers.new_drive([1, 1]));
        own[0].work.lock().running[0] = ago(seconds);
        peer[0].work.lock().last_end = ago(answered);
        peer[1].work.lock().running[0] = busy.and_then(ago);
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
    fn a_hung_job_fails_its_waiter_and_cancels_the_queue() {
        let watch = Peers::new(Duration::from_millis(10), true).new_bay();
        let lane = Lane::new("test", &watch, || {});
        let (release, gate) = bounded::<()>(0);
        let hung = lane.submit(move || Ok(gate.recv().is_ok()));
        let (ran, queued_ran) = bounded(1);
        lane.submit(move || Ok(ran.send(()).is_ok()));
        assert_eq!(hung.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        drop(release);
        assert!(queued_ran.recv().is_err());
    }
}
