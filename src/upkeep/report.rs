//! What jobs tell of themselves, while they run and when they end.

use std::path::PathBuf;

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub job: &'static str,
    /// In bytes.
    pub done: u64,
    pub total: u64,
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
