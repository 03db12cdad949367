//! Waiting for the result of a job.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;

use super::watchdog::{POLL, Watchdog};
use crate::sync::{self, channel::Receiver};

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
        self.poll().is_some()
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
