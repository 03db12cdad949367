//! A bounded queue of jobs with its own threads, and the rule for when to stop waiting for it.
//!
//! A system call on a drive cannot be cancelled. So a lane that hangs is abandoned: its threads
//! stay where they are, and everyone who waits for it gets an error.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, SendTimeoutError, Sender, bounded};
use parking_lot::Mutex;

const QUEUE: usize = 1024;
/// How often a waiter looks whether the lane hangs.
const POLL: Duration = Duration::from_millis(50);
/// How long after its last job a thread reports that it is idle.
pub(super) const LINGER: Duration = Duration::from_millis(300);
/// When no drive answers they may all be spinning up, so they get this many times as long.
const ALL_SILENT: u32 = 3;

/// What the drives of one pool know of each other.
pub struct Peers {
    patience: Duration,
    threaded: bool,
    last_answer: Mutex<Option<Instant>>,
}

impl Peers {
    /// Without threads every job runs as it is submitted, which makes a run repeatable.
    pub fn new(patience: Duration, threaded: bool) -> Arc<Self> {
        Arc::new(Self {
            patience,
            threaded,
            last_answer: Mutex::new(None),
        })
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
    abandoned: AtomicBool,
    work: Mutex<Work>,
}

struct Work {
    /// When each thread began what it is doing.
    running: Vec<Option<Instant>>,
    /// When the oldest running job began, and when a peer was first seen to answer meanwhile.
    overtaken: Option<(Instant, Instant)>,
    last_end: Instant,
}

impl Watch {
    pub fn new(peers: &Arc<Peers>, threads: usize) -> Arc<Self> {
        let work = Work {
            running: vec![None; threads],
            overtaken: None,
            last_end: Instant::now(),
        };
        Arc::new(Self {
            peers: peers.clone(),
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
        self.work.lock().last_end.elapsed()
    }

    pub fn abandon(&self) {
        self.abandoned.store(true, SeqCst);
    }

    /// Takes jobs again, unless one is still stuck.
    pub fn revive(&self) {
        if self.busy_for().is_none() {
            self.abandoned.store(false, SeqCst);
        }
    }

    /// Also abandons the lane if it has now been silent for too long.
    pub fn is_abandoned(&self) -> bool {
        if self.is_overdue() {
            self.abandon();
        }
        self.abandoned.load(SeqCst)
    }

    fn is_overdue(&self) -> bool {
        let mut work = self.work.lock();
        let Some(&began) = work.running.iter().flatten().min() else {
            return false;
        };
        let patience = self.peers.patience;
        if let Some((_, seen)) = work.overtaken.filter(|&(job, _)| job == began) {
            return seen.elapsed() >= patience;
        }
        // Jobs sent to all drives together begin a moment apart.
        let answer = *self.peers.last_answer.lock();
        if let Some(answer) = answer.filter(|&answer| answer + POLL >= began) {
            work.overtaken = Some((began, answer));
            return answer.elapsed() >= patience;
        }
        began.elapsed() >= patience * ALL_SILENT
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
        Self {
            queue,
            watch: watch.clone(),
        }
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
                let now = Instant::now();
                watch.work.lock().last_end = now;
                *watch.peers.last_answer.lock() = Some(now);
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
        Pending {
            answer,
            watch: self.watch.clone(),
        }
    }
}

fn serve(worker: usize, jobs: &Receiver<Job>, watch: &Watch, idle: impl Fn()) {
    while let Ok(job) = jobs.recv() {
        job(worker);
        while let Ok(job) = jobs.recv_timeout(LINGER) {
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
        let first = if self.watch.abandoned.load(SeqCst) {
            Duration::ZERO
        } else {
            POLL
        };
        match self.answer.recv_timeout(first) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) if !self.watch.is_abandoned() => None,
            Err(_) => Some(Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "the drive does not answer",
            ))),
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

    /// A lane whose one job began `seconds` ago, and whose peers last answered `answered` ago.
    fn silent_for(seconds: u64, answered: u64) -> Arc<Watch> {
        let ago = |seconds| Instant::now().checked_sub(Duration::from_secs(seconds));
        let watch = Watch::new(&Peers::new(PATIENCE, false), 1);
        watch.work.lock().running[0] = ago(seconds);
        *watch.peers.last_answer.lock() = ago(answered);
        watch
    }

    #[test]
    fn a_drive_is_dropped_once_its_peers_have_been_ahead_for_the_patience() {
        assert!(!silent_for(5, 4).is_abandoned());
        assert!(silent_for(17, 16).is_abandoned());
    }

    #[test]
    fn drives_that_spin_up_together_are_waited_for_but_not_forever() {
        assert!(!silent_for(25, 30).is_abandoned());
        assert!(!silent_for(25, 1).is_abandoned());
        assert!(silent_for(46, 50).is_abandoned());
    }

    #[test]
    fn a_hung_job_fails_its_waiter_and_cancels_the_queue() {
        let watch = Watch::new(&Peers::new(Duration::from_millis(10), true), 1);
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
