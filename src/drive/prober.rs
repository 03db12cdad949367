//! Examining a configured path from a thread of its own, since even `stat` can hang on a dead server.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::medium::Volume;
use super::queue::{IoQueue, Peers, Pending, Watchdog};

/// Runs jobs on one [`Volume`], one at a time.
pub struct Prober {
    volume: Arc<dyn Volume>,
    watchdog: Arc<Watchdog>,
    queue: IoQueue,
}

impl Prober {
    pub fn new(volume: Arc<dyn Volume>, peers: &Arc<Peers>) -> Arc<Self> {
        let watchdog = Watchdog::for_prober(volume.path(), peers);
        let queue = IoQueue::new(&watchdog, || {});
        Arc::new(Self { volume, watchdog, queue })
    }

    pub fn path(&self) -> &Path {
        self.volume.path()
    }

    /// Whether a job is running.
    pub fn is_busy(&self) -> bool {
        self.watchdog.activity().busy_for().is_some()
    }

    /// Queues a job. It fails at once if an earlier job has timed out and has still not returned.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Volume) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.watchdog.revive();
        let volume = self.volume.clone();
        self.queue.submit(move || work(&*volume))
    }
}
