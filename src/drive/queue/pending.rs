//! Waiting for the result of a job.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;

use super::watchdog::{Kind, POLL, Watchdog};
use crate::sync::{self, channel::Receiver};

/// A small read of an SSD takes less than this. Going to sleep for one, and being woken, can take as long
/// as the read itself.
const QUICK_READ: Duration = Duration::from_micros(250);

/// The result of a job, once it is done. The job runs whether or not anybody waits for it.
pub struct Pending<T> {
    answer: Receiver<io::Result<T>>,
    watchdog: Arc<Watchdog>,
}

impl<T> Pending<T> {
    pub(super) fn new(answer: Receiver<io::Result<T>>, watchdog: &Arc<Watchdog>) -> Self {
        Self { answer, watchdog: watchdog.clone() }
    }

    /// Whether [`Pending::wait`] would return at once.
    pub fn is_ready(&self) -> bool {
        !self.answer.is_empty() || self.watchdog.is_abandoned()
    }

    /// Waits a short while. After it has returned a result, it must not be called again.
    pub fn poll(&self) -> Option<io::Result<T>> {
        self.traced(|| self.receive())
    }

    /// Waits a short while, and returns whether the job has ended or been given up. The result is
    /// thrown away, so any number of threads may ask, any number of times.
    pub fn poll_end(&self) -> bool {
        self.traced(|| self.sleep_for_answer()).is_some()
    }

    /// Waits until the job is done or its queue is abandoned.
    pub fn wait(self) -> io::Result<T> {
        self.traced(|| {
            loop {
                if let Some(result) = self.receive() {
                    return result;
                }
            }
        })
    }

    fn receive(&self) -> Option<io::Result<T>> {
        self.stay_awake_for_quick_read();
        self.sleep_for_answer()
    }

    fn sleep_for_answer(&self) -> Option<io::Result<T>> {
        sync::check_may_wait_for_io();
        let limit = if self.watchdog.is_abandoned() { Duration::ZERO } else { POLL };
        match self.answer.recv_timeout(limit) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) if !self.watchdog.enforce_timeout() => None,
            Err(_) => {
                Some(Err(io::Error::new(io::ErrorKind::TimedOut, "the drive does not answer")))
            }
        }
    }

    /// If the last job of a read queue was quick, looks out for the answer for a moment. Only one thread does
    /// so at a time, so that many readers do not take the cores from the drives' threads.
    fn stay_awake_for_quick_read(&self) {
        static IS_TAKEN: AtomicBool = AtomicBool::new(false);
        #[cfg(test)]
        if crate::clock::simulated::is_running() || crate::clock::tasks::is_running() {
            return;
        }

        if self.watchdog.kind() == Kind::Read
            && self.answer.is_empty()
            && self.watchdog.activity().last_job_time() < QUICK_READ
            && !IS_TAKEN.swap(true, Relaxed)
        {
            let began = Instant::now();
            while self.answer.is_empty() && began.elapsed() < 2 * QUICK_READ {
                std::thread::yield_now();
            }
            IS_TAKEN.store(false, Relaxed);
        }
    }

    /// Runs `wait` in a span that names the drive, unless the answer is already there. The debug log
    /// shows how long each span took. With that log off, this costs one load of the log level.
    fn traced<R>(&self, wait: impl FnOnce() -> R) -> R {
        if !tracing::enabled!(tracing::Level::DEBUG) || !self.answer.is_empty() {
            return wait();
        }

        let (path, io) = (self.watchdog.path().display(), self.watchdog.kind().name());
        let _span = tracing::debug_span!("drive", %path, %io).entered();
        wait()
    }
}
