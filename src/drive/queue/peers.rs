//! What the drives of one pool know of each other.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::activity::Activity;
use crate::drive::slow_pages::SlowPages;
use crate::sync;

/// A call is slow once it has taken one part in this many of the time-out.
const SLOW_PART: u32 = 10;

/// The state that all drives and probers of a pool share. It keeps none of them alive.
pub struct Peers {
    timeout: Duration,
    changes: AtomicU64,
    /// The read queue and the write queue of each drive.
    drives: Mutex<Vec<[Weak<Activity>; 2]>>,
    probers: Mutex<Vec<Weak<Activity>>>,
    slow_pages: SlowPages,
}

impl Peers {
    /// `timeout` is how long a drive may be silent while its peers answer.
    pub fn new(timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            timeout,
            changes: AtomicU64::new(0),
            drives: Mutex::default(),
            probers: Mutex::default(),
            slow_pages: SlowPages::default(),
        })
    }

    /// A number that stays the same for as long as every drive's free space and condition do.
    pub fn changes(&self) -> u64 {
        sync::scheduling_point();
        self.changes.load(SeqCst)
    }

    /// Allows the pages of column files that were slow to fail to be read again.
    pub fn retry_slow_pages(&self) {
        self.slow_pages.forget_columns();
    }

    pub(in crate::drive) fn note_change(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    pub(in crate::drive) fn slow_pages(&self) -> &SlowPages {
        &self.slow_pages
    }

    /// How long a call takes before it counts as slow.
    pub(in crate::drive) fn slow_call(&self) -> Duration {
        self.timeout / SLOW_PART
    }

    pub(in crate::drive) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(super) fn add_drive(&self, queues: [&Arc<Activity>; 2]) {
        let mut drives = self.drives.lock();
        drives.retain(|drive| drive[0].strong_count() > 0);
        drives.push(queues.map(Arc::downgrade));
    }

    pub(super) fn add_prober(&self, queue: &Arc<Activity>) {
        self.probers.lock().push(Arc::downgrade(queue));
    }

    /// When any drive last finished a job. Drives that are in a slow job are left out, because a
    /// disk that is still spinning up finishes those jobs that the kernel's caches can serve.
    pub(super) fn last_answer(&self, with_probers: bool) -> Option<Instant> {
        let answered = |queues: &[Weak<Activity>]| {
            let queues: Vec<_> = queues.iter().filter_map(Weak::upgrade).collect();
            let is_slow = queues.iter().any(|queue| queue.busy_for() > Some(self.slow_call()));
            queues.iter().filter_map(|queue| queue.last_job_end()).max().filter(|_| !is_slow)
        };

        let drives = self.drives.lock().iter().filter_map(|queues| answered(queues)).max();
        let probers = self.probers.lock().chunks(1).filter_map(answered).max();
        drives.max(probers.filter(|_| with_probers))
    }
}
