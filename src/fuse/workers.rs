//! Keeping one FUSE thread free, however many requests wait for the drives.
//!
//! A request is quickest on the FUSE thread that fetched it. But it may have to wait for a drive, and
//! if all those threads did, nothing else would be answered. So the last free one passes its request,
//! with the reply, to a *worker*, and goes to fetch the next. Workers are started as they are needed,
//! and end when they have been idle for a while.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// With this many requests waiting on workers, further ones queue behind them.
const MAX_WORKERS: usize = 512;
const IDLE_LIFE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

/// Invariant: while a job is queued, some worker exists, and will come to it.
pub struct Workers {
    /// How many more FUSE threads may do something that could wait.
    spare_threads: AtomicUsize,
    /// It has no rank because it is paired with a condition variable. No lock is taken under it.
    state: Mutex<State>,
    has_job: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    workers: usize,
    /// The workers that have no job at the moment.
    idle: usize,
}

/// Allows a FUSE thread to wait, for as long as it lives.
pub struct Permit<'a>(&'a AtomicUsize);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Workers {
    pub fn new(fuse_threads: usize) -> Arc<Self> {
        let spare_threads = AtomicUsize::new(fuse_threads - 1);
        Arc::new(Self { spare_threads, state: Mutex::default(), has_job: Condvar::new() })
    }

    /// Returns `None` to the last free FUSE thread.
    pub fn permit_to_wait(&self) -> Option<Permit<'_>> {
        let taken = self.spare_threads.try_update(SeqCst, SeqCst, |spare| spare.checked_sub(1));
        taken.ok().map(|_| Permit(&self.spare_threads))
    }

    /// Runs a job on this FUSE thread if another one is free, and otherwise on a worker.
    pub fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        match self.permit_to_wait() {
            Some(_permit) => job(),
            None => self.hand_over(Box::new(job)),
        }
    }

    /// Runs a job on a worker. If the system refuses to start even one, it runs on this thread.
    pub fn hand_over(self: &Arc<Self>, job: Job) {
        let mut state = self.state.lock();
        if state.idle <= state.queue.len() && state.workers < MAX_WORKERS {
            let workers = self.clone();
            if crate::sync::spawn("fuse-worker".to_owned(), move || workers.serve()).is_ok() {
                state.workers += 1;
                state.idle += 1;
            }
        }
        if state.workers == 0 {
            drop(state);
            return job();
        }

        state.queue.push_back(job);
        drop(state);
        self.has_job.notify_one();
    }

    /// The life of one worker.
    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                state.idle -= 1;
                MutexGuard::unlocked(&mut state, job);
                state.idle += 1;
            } else if self.has_job.wait_for(&mut state, IDLE_LIFE).timed_out()
                && state.queue.is_empty()
            {
                state.idle -= 1;
                state.workers -= 1;
                return;
            }
        }
    }
}

#[test]
fn the_last_free_thread_never_waits_and_no_job_waits_for_another() {
    const LONG: Duration = Duration::from_secs(120);

    let workers = Workers::new(2);
    let other_thread = workers.permit_to_wait().unwrap();
    let (release, gate) = crossbeam_channel::bounded::<()>(0);
    let (started, has_started) = crossbeam_channel::unbounded();
    for _ in 0..40 {
        let (gate, started) = (gate.clone(), started.clone());
        workers.run(move || {
            started.send(std::thread::current().id()).unwrap();
            _ = gate.recv_timeout(2 * LONG);
        });
    }

    let this_thread = std::thread::current().id();
    (0..40).for_each(|_| assert_ne!(has_started.recv_timeout(LONG).unwrap(), this_thread));
    drop((release, other_thread));

    workers.run(move || started.send(std::thread::current().id()).unwrap());
    assert_eq!(has_started.try_recv(), Ok(this_thread));
}
