//! A bounded queue of jobs with its own threads.
//!
//! A system call on a drive cannot be cancelled. So a lane that hangs is abandoned: its threads
//! stay where they are, and everyone who waits for it gets an error.

#[cfg(test)]
mod simulated;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Select, SendTimeoutError, Sender, bounded};

use super::watch::{POLL, Watch};
use crate::clock;

const QUEUE: usize = 1024;
/// How long after its last job a thread reports that it is idle.
pub(super) const LINGER: Duration = Duration::from_millis(300);

/// Called with the worker's number; reports that it is done before it answers.
type Job = Box<dyn FnOnce(usize) + Send>;

pub(super) struct Lane {
    workers: Workers,
    watch: Arc<Watch>,
}

enum Workers {
    Threads(Sender<Job>),
    /// The system would not start a single thread.
    None,
    #[cfg(test)]
    Simulated(Arc<simulated::Workers>),
}

impl Lane {
    /// `idle` runs on a thread that has had no job for [`LINGER`].
    pub fn new(name: &str, watch: &Arc<Watch>, idle: impl Fn() + Clone + Send + 'static) -> Self {
        #[cfg(test)]
        if clock::simulated::is_running() {
            let workers = Workers::Simulated(simulated::Workers::new(watch));
            return Self { workers, watch: watch.clone() };
        }

        let (queue, jobs) = bounded(QUEUE);
        let start = |worker: &usize| {
            let (worker, jobs, watch, idle) = (*worker, jobs.clone(), watch.clone(), idle.clone());
            let thread = std::thread::Builder::new().name(name.to_owned());
            thread.spawn(move || serve(worker, &jobs, &watch, idle)).is_ok()
        };
        let workers = match (0..watch.threads()).filter(start).count() {
            0 => Workers::None,
            _ => Workers::Threads(queue),
        };
        Self { workers, watch: watch.clone() }
    }

    pub fn submit<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (reply, answer) = bounded(1);
        let pending = Pending { answer, watch: self.watch.clone() };
        if matches!(self.workers, Workers::None) {
            let _ = reply.send(Err(super::no_thread()));
            return pending;
        }

        let watch = self.watch.clone();
        self.enqueue(Box::new(move |worker| {
            if !watch.was_abandoned() {
                let result = watch.timed(worker, work);
                clock::announce(move || {
                    watch.note_end();
                    let _ = reply.send(result);
                });
            }
        }));
        pending
    }

    fn enqueue(&self, mut job: Job) {
        match &self.workers {
            Workers::Threads(queue) => {
                while let Err(SendTimeoutError::Timeout(back)) = queue.send_timeout(job, POLL)
                    && !self.watch.is_abandoned()
                {
                    job = back;
                }
            }
            Workers::None => {}
            #[cfg(test)]
            Workers::Simulated(workers) => workers.enqueue(job),
        }
    }
}

/// The next job, if it comes within [`LINGER`]. Selecting goes to sleep at once, where receiving would
/// spin first, on cores that the other drives' threads are waiting for.
fn next_soon(jobs: &Receiver<Job>) -> Option<Job> {
    let mut select = Select::new();
    select.recv(jobs);
    select.select_timeout(LINGER).ok()?.recv(jobs).ok()
}

fn serve(worker: usize, jobs: &Receiver<Job>, watch: &Arc<Watch>, idle: impl Fn()) {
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
        crate::sync::check_may_wait_for_io();
        match self.receive(if self.watch.was_abandoned() { Duration::ZERO } else { POLL }) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) if !self.watch.is_abandoned() => None,
            Err(_) => {
                Some(Err(io::Error::new(io::ErrorKind::TimedOut, "the drive does not answer")))
            }
        }
    }

    fn receive(&self, limit: Duration) -> Result<io::Result<T>, RecvTimeoutError> {
        #[cfg(test)]
        if clock::simulated::is_running() {
            return simulated::receive(&self.answer, limit);
        }
        self.answer.recv_timeout(limit)
    }

    /// Whether [`Pending::wait`] would return at once.
    pub fn is_ready(&self) -> bool {
        !self.answer.is_empty() || self.watch.was_abandoned()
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
    use crate::drive::Peers;

    #[test]
    fn a_hung_job_fails_its_waiter_and_cancels_the_queue() {
        let watch = Peers::new(Duration::from_millis(10)).new_bay();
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
