//! Freeing the blocks of orphans, as soon as the kernel allows it.

use std::sync::Arc;
use std::time::Duration;

use tracing::debug_span;

use crate::clock;
use crate::fs::format::{Attr, Ino};
use crate::fs::handles::{LookupCounts, list_orphans};
use crate::fs::txn::{Demand, Transactions, Txn};

/// The kernel releases an unlinked file a moment after the unlink has returned. This is how long
/// that is waited for.
const RELEASE_DELAY: Duration = Duration::from_millis(500);

/// Reaps orphans, on the thread of the request that made that possible.
///
/// Invariant: an orphan stays in the reap queue until it has been reaped, so work that fails is
/// tried again by [`Reaper::reap_all`].
#[derive(Clone)]
pub struct Reaper {
    transactions: Arc<Transactions>,
    lookups: Arc<LookupCounts>,
}

impl Reaper {
    pub fn new(transactions: Arc<Transactions>, lookups: Arc<LookupCounts>) -> Self {
        Self { transactions, lookups }
    }

    /// Queues the orphans that the last mount left behind.
    pub fn queue_stored_orphans(&self) {
        let found = self.transactions.read(|state| list_orphans(state.tree()));
        let gap = found.map(|orphans| {
            orphans.items.into_iter().for_each(|ino| _ = self.lookups.queue_for_reaping(ino));
            orphans.gap
        });

        if let Ok(Some(error)) | Err(error) = gap {
            tracing::warn!("some deleted files may keep their space for now: {error}");
        }
    }

    /// Call this after a file has lost a link. If that was the last, the file is reaped at once, or
    /// when the kernel releases it.
    pub fn after_unlink(&self, file: &Attr) {
        if file.nlink == 0 && !self.lookups.defer_if_held(file.ino) {
            self.reap(file.ino);
        }
    }

    /// Lowers a file's lookup count, and reaps the file if only that count had kept it.
    pub fn release(&self, ino: Ino, times: u64) {
        if self.lookups.release(ino, times) {
            self.reap(ino);
        }
    }

    /// Frees all that an orphan has to give up. Returns false if it had to be left in the queue.
    pub fn reap(&self, ino: Ino) -> bool {
        let _span = debug_span!("reap", ino = ino.0).entered();
        let request = self.lookups.queue_for_reaping(ino);

        let step = |txn: &mut Txn| txn.orphans_mut().reap_step(ino, self.lookups.is_held(ino));
        loop {
            match self.transactions.run(Demand::Shrink, step) {
                Ok(true) => break,
                Ok(false) => {}
                Err(_) => return false,
            }
        }

        self.lookups.mark_reaped(ino, request);
        true
    }

    /// Reaps every orphan in the queue. Returns whether any was finished.
    pub fn reap_all(&self) -> bool {
        self.lookups.reap_queue().into_iter().filter(|&ino| self.reap(ino)).count() > 0
    }

    /// Waits briefly for the kernel to release the files that have only just been unlinked.
    pub fn wait_for_releases(&self) {
        let _span = debug_span!("wait_for_releases").entered();
        let began = clock::now();
        while clock::since(began) < RELEASE_DELAY && self.lookups.has_unlinked_within(RELEASE_DELAY)
        {
            clock::sleep(Duration::from_millis(2));
        }
    }
}
