//! What jobs tell of themselves, while they run and when they end.

use std::path::PathBuf;

/// The name under which the filling of cache drives is paused and cancelled.
pub const CACHE_FILL: &str = "cache-fill";
/// The [`Ended::error`] of a job that a user has cancelled.
pub const CANCELLED: &str = "it was cancelled";

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub job: &'static str,
    /// In bytes.
    pub done: u64,
    pub total: u64,
    pub is_paused: bool,
}

impl Progress {
    pub(super) fn at_start(job: &'static str) -> Self {
        Self { job, done: 0, total: 0, is_paused: false }
    }
}

/// What a cancel has stopped and called off.
#[derive(Debug, Default)]
pub struct Cancelled {
    /// The names of the jobs.
    pub jobs: Vec<&'static str>,
    /// The drives that were being removed, and now stay.
    pub kept_drives: Vec<PathBuf>,
    /// A recode or rebalance has ended where it was.
    pub has_ended_restripe: bool,
    /// A recode goes on, because the margin depends on it.
    pub has_kept_restripe: bool,
    /// Some job had not stopped yet when the cancel gave up waiting for it.
    pub is_late: bool,
}

#[derive(Clone, Debug)]
pub struct Ended {
    pub job: &'static str,
    pub error: Option<String>,
}

/// What a job did, in bytes, and what it could not save.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub checked: u64,
    pub repaired: u64,
    pub moved: u64,
    /// Of scattered files, that were put in order. These do not count as `moved`.
    pub sorted: u64,
    pub freed: u64,
    /// Paths that no drive's return would make readable.
    pub damaged: Vec<PathBuf>,
    /// Paths that cannot be read now, but may be whole on drives that are away.
    pub unreachable: Vec<PathBuf>,
    /// The parts of the job that were not done, in words for the user. With any, it has failed.
    pub unfinished: Vec<String>,
    /// What else the user should know of it.
    pub remarks: Vec<String>,
    /// Data was due to be moved, and the pool is locked.
    pub lacked_key: bool,
}

impl Outcome {
    /// Why the job has failed, although it ran to its end.
    pub fn failure(&self) -> Option<String> {
        let counts = [
            (self.damaged.len(), "paths damaged beyond repair"),
            (self.unreachable.len(), "paths out of reach until drives return"),
        ];
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        let reasons = counts.map(|(count, what)| format!("{what}: {count}"));
        let reasons: Vec<_> = reasons.chain(self.unfinished.iter().cloned()).collect();
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }
}
