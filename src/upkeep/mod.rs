//! Jobs that keep the pool whole and tidy: heal, scrub, compact and reshape.
//!
//! Each job is a loop over segments that the store says are due, so each resumes after a crash. The
//! same steps run in the background and on request. Between any two segments, healing comes first.

mod background;
mod compact;
mod heal;
mod pace;
mod reshape;
mod scrub;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::sync::Mutex;

use crate::fs::Fs;

pub struct Upkeep {
    fs: Arc<Fs>,
    /// Held while one segment is worked on, or the pool's drives or code are changed.
    working: Mutex<()>,
    /// How many requested jobs are running. The background leaves the work to them.
    requested: AtomicUsize,
    stopped: AtomicBool,
    background: Mutex<background::Background>,
    /// The running jobs, by a number of their own.
    progress: Mutex<std::collections::BTreeMap<u64, Progress>>,
    ended: Mutex<Vec<Ended>>,
}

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
    pub freed: u64,
    /// Paths that no drive's return would make readable.
    pub damaged: Vec<PathBuf>,
    /// Paths that cannot be read now, but may be whole on drives that are away.
    pub unreachable: Vec<PathBuf>,
    /// The parts of the job that were not done, in words for the user. With any, it has failed.
    pub unfinished: Vec<String>,
    /// What else the user should know of it.
    pub remarks: Vec<String>,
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

impl Upkeep {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self {
            fs,
            working: Mutex::new(crate::sync::Rank::UpkeepStep, ()),
            requested: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
            background: Mutex::new(crate::sync::Rank::Background, Default::default()),
            progress: Mutex::default(),
            ended: Mutex::default(),
        }
    }

    /// Makes running jobs fail soon, and later ones at once.
    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
    }

    /// The job that began last.
    pub fn progress(&self) -> Option<Progress> {
        self.progress.lock().values().next_back().copied()
    }

    /// The jobs that have ended since the last call.
    pub fn take_ended(&self) -> Vec<Ended> {
        std::mem::take(&mut self.ended.lock())
    }
}
