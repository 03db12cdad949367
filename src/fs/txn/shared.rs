//! The lock on the state, and a summary of it that can be read without waiting for that lock.

use std::time::Instant;

use super::state::{State, Unwritten};
use crate::clock;
use crate::fs::error::{Error, Result};
use crate::fs::format::SnapshotCounters;
use crate::sync::{Mutex, Rank, ReadGuard, RwLock, WriteGuard};
use crate::tree::{Loader, StoredTree};

/// What `df`, `status` and the timers need to know. They must not wait behind a checkpoint.
#[derive(Clone, Copy)]
pub struct Summary {
    pub version: u64,
    pub changed_at: Instant,
    /// When the oldest change was made that no checkpoint has begun to write.
    pub dirty_since: Option<Instant>,
    pub unwritten: Unwritten,
    pub files: u64,
    /// See [`Counters::bytes_saved`](crate::fs::format::Counters::bytes_saved).
    pub bytes_saved: u64,
    pub snapshots: SnapshotCounters,
    /// How many reads and changes users have asked for.
    pub requests: u64,
    /// How many of those were changes.
    pub changes: u64,
    /// Somebody is emptying the write buffer, and writers keep filling it again.
    pub is_draining: bool,
}

/// The state behind its lock. Anyone may read it, and only `txn` may write it.
///
/// Invariant: a writer updates the summary before it unlocks the state. So once a change has
/// returned, the summary's version includes it, which `fsync` relies on.
pub struct SharedState {
    state: RwLock<State>,
    summary: Mutex<Summary>,
    /// Some version of the tree, which serves only to load nodes.
    any_tree: StoredTree,
}

impl SharedState {
    pub fn new(state: State) -> Self {
        let now = clock::now();
        let summary = Summary {
            version: state.version(),
            changed_at: now,
            dirty_since: (state.unwritten() != Unwritten::default()).then_some(now),
            unwritten: state.unwritten(),
            files: state.counters().files(),
            bytes_saved: state.counters().bytes_saved(),
            snapshots: *state.counters().snapshots(),
            requests: 0,
            changes: 0,
            is_draining: false,
        };
        let any_tree = state.tree().stored();
        Self { state: RwLock::new(Rank::FsState, state), summary: Mutex::leaf(summary), any_tree }
    }

    /// Runs `look` with the state locked for reading. If it needs a tree node that is not in memory,
    /// that is read without the lock, and `look` runs again.
    pub fn read<T>(&self, mut look: impl FnMut(&State) -> Result<T>) -> Result<T> {
        self.retry(|loader| {
            loader.without_waiting(|| {
                let state = self.state.read();
                state.require_unlocked().and_then(|()| look(&state))
            })
        })
    }

    /// Locks the state for a look that needs no tree node.
    pub fn peek(&self) -> ReadGuard<'_, State> {
        self.state.read()
    }

    /// Repeats an attempt until it has all the nodes that it needs. Each attempt takes the lock, and
    /// uses the tree only within [`Loader::without_waiting`].
    pub(super) fn retry<T>(&self, mut attempt: impl FnMut(&mut Loader) -> Result<T>) -> Result<T> {
        let mut loader = self.loader();
        loop {
            match attempt(&mut loader) {
                Err(Error::NotLoaded(wanted)) => loader.load(wanted),
                result => return result,
            }
        }
    }

    pub(super) fn loader(&self) -> Loader<'_> {
        self.any_tree.loader()
    }

    pub(super) fn write(&self) -> WriteGuard<'_, State> {
        self.state.write()
    }

    pub fn summary(&self) -> Summary {
        *self.summary.lock()
    }

    pub fn count_read(&self) {
        self.summary.lock().requests += 1;
    }

    /// Updates the summary after a transaction. `is_request` is false for upkeep.
    pub(super) fn record_change(&self, state: &State, is_request: bool) {
        let now = clock::now();
        let mut summary = self.summary.lock();
        *summary = Summary {
            version: state.version(),
            changed_at: now,
            dirty_since: summary.dirty_since.or(Some(now)),
            unwritten: state.unwritten(),
            files: state.counters().files(),
            bytes_saved: state.counters().bytes_saved(),
            snapshots: *state.counters().snapshots(),
            requests: summary.requests + u64::from(is_request),
            changes: summary.changes + u64::from(is_request),
            is_draining: summary.is_draining,
        };
    }

    /// Updates the summary after buffered bytes or the tree have been appended to the store.
    pub(super) fn record_written(&self, state: &State) {
        let mut summary = self.summary.lock();
        summary.unwritten = state.unwritten();
        summary.bytes_saved = state.counters().bytes_saved();
    }

    pub(super) fn set_draining(&self, is_draining: bool) {
        self.summary.lock().is_draining = is_draining;
    }

    /// Records that a checkpoint has taken in every change so far. The state has to be locked.
    pub(super) fn mark_clean(&self) {
        self.summary.lock().dirty_since = None;
    }

    /// Records that a commit has failed, so that another is due.
    pub(super) fn mark_dirty(&self) {
        self.summary.lock().dirty_since.get_or_insert_with(clock::now);
    }
}
