//! A queue of jobs with its own threads.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::SendTimeoutError;

use super::activity::{Activity, Job};
#[cfg(test)]
use super::inline::InlineWorkers;
#[cfg(test)]
use super::limits::Limits;
use super::pending::Pending;
use super::watchdog::{Kind, POLL, READ_AHEAD_THREADS, Watchdog};
use crate::clock;
use crate::drive::error::no_thread;
use crate::sync::channel::{Receiver, Sender, bounded, unbounded};

/// How many reads or probes may wait. Whoever submits another waits too.
///
/// Writes are submitted under the filesystem's lock, so their queue has no limit of its own. Each
/// writer limits itself instead, as `LogWriter::throttle` does.
const CAPACITY: usize = 1024;
/// How long after its last job a thread reports that it is idle.
pub const IDLE_AFTER: Duration = Duration::from_millis(300);

/// Runs jobs on threads that end when it is dropped.
///
/// Invariants:
/// - Jobs begin in the order in which they were submitted, so with one thread they run in order.
/// - No job begins once the queue has been abandoned.
/// - A job's thread counts as free before the job's result can be seen.
pub struct IoQueue {
    workers: Workers,
    watchdog: Arc<Watchdog>,
}

enum Workers {
    Threads(Sender<Job>),
    /// The system would not start a single thread.
    None,
    #[cfg(test)]
    Inline(Arc<InlineWorkers>),
}

impl IoQueue {
    /// `on_idle` runs on a thread that has had no job for [`IDLE_AFTER`].
    pub fn new(watchdog: &Arc<Watchdog>, on_idle: impl Fn() + Clone + Send + 'static) -> Self {
        Self::on_threads(watchdog.threads(), watchdog, on_idle)
    }

    /// A second queue under the watchdog of a drive's reads, so that both are late and are abandoned
    /// together. It has one thread.
    pub fn for_read_ahead(
        watchdog: &Arc<Watchdog>,
        on_idle: impl Fn() + Clone + Send + 'static,
    ) -> Self {
        Self::on_threads(READ_AHEAD_THREADS, watchdog, on_idle)
    }

    fn on_threads(
        numbers: Range<usize>,
        watchdog: &Arc<Watchdog>,
        on_idle: impl Fn() + Clone + Send + 'static,
    ) -> Self {
        let (watchdog, activity) = (watchdog.clone(), watchdog.activity());
        #[cfg(test)]
        if clock::simulated::is_running() {
            return Self {
                workers: Workers::Inline(InlineWorkers::new(activity, numbers)),
                watchdog,
            };
        }

        let (capacity, threads) = (CAPACITY, numbers.len());
        #[cfg(test)]
        let (capacity, threads) = Limits::apply(capacity, threads);

        let is_bounded = watchdog.kind() != Kind::Write;
        let (queue, jobs) = if is_bounded { bounded(capacity) } else { unbounded() };
        let start = |&thread: &usize| {
            let (jobs, activity, on_idle) = (jobs.clone(), activity.clone(), on_idle.clone());
            let name = format!("drive-{}", watchdog.kind().name());
            crate::sync::spawn(name, move || serve(thread, &jobs, &activity, on_idle)).is_ok()
        };
        let workers = match numbers.take(threads).filter(start).count() {
            0 => Workers::None,
            _ => Workers::Threads(queue),
        };
        Self { workers, watchdog }
    }

    /// Whether the system agreed to start any of its threads.
    pub fn has_threads(&self) -> bool {
        !matches!(self.workers, Workers::None)
    }

    /// Queues a job. If the queue is full, waits until it is not or until it is abandoned.
    pub fn submit<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.hand_over(work, |job| self.enqueue(job))
    }

    /// Queues a job, and never waits. If the queue is full the job is dropped, and its result is an
    /// error.
    pub fn offer<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.hand_over(work, |job| match &self.workers {
            Workers::Threads(queue) => queue.offer(job),
            _ => self.enqueue(job),
        })
    }

    /// Makes a job of some work, and gives it to `enqueue`.
    fn hand_over<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
        enqueue: impl FnOnce(Job),
    ) -> Pending<T> {
        let (reply, answer) = bounded(1);
        let pending = Pending::new(answer, &self.watchdog);
        if !self.has_threads() {
            reply.offer(Err(no_thread()));
            return pending;
        }

        let watchdog = self.watchdog.clone();
        enqueue(Box::new(move |thread| {
            if !watchdog.is_abandoned() {
                let result = watchdog.activity().track(thread, work);
                clock::announce(move || {
                    watchdog.activity().note_job_end();
                    reply.offer(result);
                });
            }
        }));
        pending
    }

    /// Waits while the queue is full.
    fn enqueue(&self, mut job: Job) {
        if self.watchdog.kind() != Kind::Write {
            crate::sync::check_may_wait_for_io();
        }
        match &self.workers {
            Workers::Threads(queue) => {
                while let Err(SendTimeoutError::Timeout(back)) = queue.send_timeout(job, POLL)
                    && !self.watchdog.enforce_timeout()
                {
                    job = back;
                }
            }
            Workers::None => {}
            #[cfg(test)]
            Workers::Inline(workers) => workers.enqueue(job),
        }
    }
}

/// The loop of one of a queue's threads.
fn serve(thread: usize, jobs: &Receiver<Job>, activity: &Arc<Activity>, on_idle: impl Fn()) {
    while let Some(job) = jobs.recv() {
        job(thread);
        while let Some(job) = jobs.recv_without_spinning(IDLE_AFTER) {
            job(thread);
        }
        activity.track(thread, &on_idle);
    }
}
