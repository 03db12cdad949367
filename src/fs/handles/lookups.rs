//! The inodes that the kernel holds, and the orphans that are waiting for it to release them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cached_holes::CachedHoles;
use crate::clock;
use crate::fs::format::Ino;
use crate::sync::{Mutex, Rank};

/// FUSE's lookup counts. A file is *held* while its count is above zero, and a held file keeps its
/// contents even without links.
///
/// Invariant: a file in `unlinked` is held. When it is released it moves to `reap_queue` in the same
/// step, so someone who waits for it to leave the one finds it in the other.
pub struct LookupCounts {
    cached_holes: Arc<CachedHoles>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    counts: HashMap<Ino, Held>,
    /// The held files that have no links, and when each lost its last one.
    unlinked: BTreeMap<Ino, Instant>,
    /// The orphans whose blocks can be freed without waiting for the kernel, each with the number of
    /// the last request to reap it.
    reap_queue: BTreeMap<Ino, u64>,
    reap_requests: u64,
}

#[derive(Default)]
struct Held {
    count: u64,
    /// The generation that the kernel has been told.
    generation: Option<u32>,
}

impl Table {
    fn queue(&mut self, ino: Ino) -> u64 {
        self.reap_requests += 1;
        self.reap_queue.insert(ino, self.reap_requests);
        self.reap_requests
    }
}

impl LookupCounts {
    pub fn new(cached_holes: Arc<CachedHoles>) -> Self {
        Self { cached_holes, table: Mutex::new(Rank::LookupCounts, Table::default()) }
    }

    pub fn hold(&self, ino: Ino) {
        self.table.lock().counts.entry(ino).or_default().count += 1;
    }

    /// Returns `fresh`, unless the file has been given another generation since it was first held.
    pub fn settle_generation(&self, ino: Ino, fresh: u32) -> u32 {
        let mut table = self.table.lock();
        table.counts.get_mut(&ino).map_or(fresh, |held| *held.generation.get_or_insert(fresh))
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.table.lock().counts.contains_key(&ino)
    }

    pub fn held(&self) -> Vec<Ino> {
        self.table.lock().counts.keys().copied().collect()
    }

    /// Lowers a file's count. Returns true if that released a file without links, and queued it.
    pub fn release(&self, ino: Ino, times: u64) -> bool {
        let mut table = self.table.lock();
        let count = &mut table.counts.entry(ino).or_default().count;
        *count = count.saturating_sub(times);
        if *count > 0 {
            return false;
        }

        // The lock is still held, so the kernel cannot have looked the file up and read it again.
        table.counts.remove(&ino);
        self.cached_holes.forget(ino);

        let was_unlinked = table.unlinked.remove(&ino).is_some();
        if was_unlinked {
            table.queue(ino);
        }
        was_unlinked
    }

    /// Releases every file, as an unmount does, and queues those without links.
    pub fn release_all(&self) {
        let table = &mut *self.table.lock();
        table.counts.clear();
        std::mem::take(&mut table.unlinked).into_keys().for_each(|ino| _ = table.queue(ino));
    }

    /// For a file that has lost its last link: if it is held, arranges for its release to queue it,
    /// and returns true.
    pub fn defer_if_held(&self, ino: Ino) -> bool {
        let mut table = self.table.lock();
        let is_held = table.counts.contains_key(&ino);
        if is_held {
            table.unlinked.insert(ino, clock::now());
        }
        is_held
    }

    /// Whether some held file lost its last link less than this long ago.
    pub fn has_unlinked_within(&self, period: Duration) -> bool {
        self.table.lock().unlinked.values().any(|&at| clock::since(at) < period)
    }

    /// Returns the number of this request, for [`LookupCounts::mark_reaped`].
    pub fn queue_for_reaping(&self, ino: Ino) -> u64 {
        self.table.lock().queue(ino)
    }

    /// Takes a file out of the queue, unless it has been queued again since that request. It may have
    /// been released meanwhile, and so have more to give up.
    pub fn mark_reaped(&self, ino: Ino, request: u64) {
        let queue = &mut self.table.lock().reap_queue;
        if queue.get(&ino) == Some(&request) {
            queue.remove(&ino);
        }
    }

    pub fn reap_queue(&self) -> Vec<Ino> {
        self.table.lock().reap_queue.keys().copied().collect()
    }
}

#[test]
fn a_file_that_is_released_while_it_is_being_reaped_stays_in_the_queue() {
    let (counts, ino) = (LookupCounts::new(Arc::new(CachedHoles::new(Arc::default()))), Ino(7));
    counts.hold(ino);
    assert!(counts.defer_if_held(ino));
    let while_held = counts.queue_for_reaping(ino);
    assert!(counts.release(ino, 1));
    counts.mark_reaped(ino, while_held);
    assert_eq!(counts.reap_queue(), [ino]);

    counts.mark_reaped(ino, counts.queue_for_reaping(ino));
    assert_eq!(counts.reap_queue(), []);
}

#[test]
fn a_file_keeps_its_generation_for_as_long_as_it_is_held() {
    let (counts, ino) = (LookupCounts::new(Arc::new(CachedHoles::new(Arc::default()))), Ino(7));
    counts.hold(ino);
    assert_eq!([1, 2].map(|fresh| counts.settle_generation(ino, fresh)), [1, 1]);
    counts.release(ino, 1);
    assert_eq!(counts.settle_generation(ino, 2), 2);
}
