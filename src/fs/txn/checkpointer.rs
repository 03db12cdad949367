//! When and how the filesystem's state becomes durable.
//!
//! A commit record holds the whole state: the tree's top node, and whatever changes and bytes are still
//! in memory. A *checkpoint* is a commit that first writes all of those to stripes. An `fsync` leaves
//! a small amount of them in the record instead, which takes one write and one sync on each drive
//! rather than three.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug_span;

use super::shared::SharedState;
use super::state::State;
use crate::clock;
use crate::fs::error::{Error, Result};
use crate::fs::format::Counters;
#[cfg(test)]
use crate::planted::Bug;
use crate::store::Store;
use crate::sync::{Mutex, MutexGuard, Rank};

/// A checkpoint is due once there has been no change for this long.
const IDLE_DELAY: Duration = Duration::from_millis(200);
/// While changes keep coming, a checkpoint is due this long after the first.
const MAX_DELAY: Duration = Duration::from_secs(4);
/// The timer waits this long after a failed commit, and between commits that only the store wants.
const MIN_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CommitKind {
    /// Small changes may stay in the commit record.
    Fsync,
    /// Everything is written to stripes first.
    Checkpoint,
}

/// Makes commits, one at a time.
///
/// Invariants:
/// - Every change up to `durable_version` would survive a power cut.
/// - Each commit holds a state at least as new as the one before: neither the version nor a counter
///   goes back.
pub struct Checkpointer {
    store: Arc<Store>,
    state: Arc<SharedState>,
    /// Locked for the whole of a commit.
    progress: Mutex<Progress>,
}

struct Progress {
    durable_version: u64,
    /// The counters in the last state that was handed to the store. Even a commit that failed may
    /// have reached some drives.
    saved_counters: Counters,
    last_attempt: Option<Attempt>,
}

#[derive(Clone, Copy)]
struct Attempt {
    ended_at: Instant,
    failed: bool,
}

impl Checkpointer {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>) -> Self {
        let saved_counters = *state.read().counters();
        let progress = Progress { durable_version: 0, saved_counters, last_attempt: None };
        Self { store, state, progress: Mutex::new(Rank::Checkpoint, progress) }
    }

    /// Returns once every change made before the call would survive a power cut.
    pub fn fsync(&self) -> Result<()> {
        let version = self.state.summary().version;
        let mut progress = self.lock();

        // Whoever held the lock may have committed this caller's changes too.
        if progress.durable_version >= version || self.is_read_only_and_unchanged() {
            return Ok(());
        }
        self.commit(&mut progress, CommitKind::Fsync)
    }

    /// Like [`Checkpointer::fsync`], but also writes everything to stripes, and has the store delete
    /// the segments without live blocks.
    pub fn checkpoint(&self) -> Result<()> {
        let mut progress = self.lock();
        let summary = self.state.summary();

        let is_durable = progress.durable_version >= summary.version;
        let has_other_work = summary.dirty_since.is_some() || self.store.wants_commit();
        if self.is_read_only_and_unchanged() || (is_durable && !has_other_work) {
            return Ok(());
        }
        self.commit(&mut progress, CommitKind::Checkpoint)
    }

    /// Checkpoints, and waits until the files of the dead segments are gone from the drives.
    pub fn checkpoint_and_delete(&self) -> Result<()> {
        self.checkpoint()?;
        debug_span!("wait_for_deletions").in_scope(|| self.store.wait_for_deletions());
        Ok(())
    }

    /// Checkpoints if one is due. Call it a few times a second.
    pub fn tick(&self) {
        let Some(mut progress) = self.progress.try_lock() else {
            return;
        };

        let last = progress.last_attempt;
        let last_failed = last.is_some_and(|last| last.failed);
        let has_waited = last.is_none_or(|last| clock::since(last.ended_at) >= MIN_INTERVAL);

        let summary = self.state.summary();
        let changes_are_due = summary.dirty_since.is_some_and(|since| {
            clock::since(since) >= MAX_DELAY || clock::since(summary.changed_at) >= IDLE_DELAY
        });
        let is_due = if has_waited {
            changes_are_due || self.store.wants_commit()
        } else {
            changes_are_due && !last_failed
        };

        // Only the first of a series of failures is logged.
        if is_due
            && self.store.can_commit()
            && let Err(error) = self.commit(&mut progress, CommitKind::Checkpoint)
            && !last_failed
        {
            tracing::error!("cannot commit: {error}");
        }
    }

    /// Refuses further changes, commits what is left and closes the store. After a failure it can be
    /// called again.
    pub fn close(&self) -> Result<()> {
        self.state.write().close();
        self.fsync()?;

        if self.store.can_commit()
            && let Err(error) = self.final_checkpoint()
        {
            tracing::warn!("all is durable, but the last checkpoint failed: {error}");
        }
        self.store.wait_for_deletions();
        self.store.close();
        Ok(())
    }

    /// Leaves a small and current commit record behind. No data depends on it.
    fn final_checkpoint(&self) -> Result<()> {
        self.checkpoint()?;
        if self.store.is_record_stale() {
            self.commit(&mut self.lock(), CommitKind::Fsync)?;
        }
        Ok(())
    }

    /// A pool that was opened read-only has nothing to commit. One that became read-only later may
    /// have, and then has to report that it cannot.
    fn is_read_only_and_unchanged(&self) -> bool {
        self.store.is_read_only() && self.state.summary().version == 0
    }

    /// Waits for the commit that is in progress, if there is one.
    fn lock(&self) -> MutexGuard<'_, Progress> {
        debug_span!("wait_for_commit").in_scope(|| self.progress.lock())
    }

    fn commit(&self, progress: &mut Progress, kind: CommitKind) -> Result<()> {
        let _span = debug_span!("commit", ?kind).entered();
        let result = self.try_commit(progress, kind);

        progress.last_attempt = Some(Attempt { ended_at: clock::now(), failed: result.is_err() });
        if result.is_err() {
            self.state.mark_dirty();
        }
        result
    }

    fn try_commit(&self, progress: &mut Progress, kind: CommitKind) -> Result<()> {
        self.store.ensure_writable()?;

        // Every other request waits from here until the state is unlocked.
        let mut state = debug_span!("lock_state").in_scope(|| self.state.write());
        let written = self.write_out(&mut state, kind);
        self.mark_empty_segments_dead(&mut state);
        self.state.record_written(&state);

        // If there is no space, the record carries what could not be written. So files can still be
        // deleted from drives that other programs have filled.
        written.or_else(Error::unless_full)?;

        let draft = debug_span!("prepare_commit").in_scope(|| self.store.prepare())?;
        let (root, version) = (state.save(), state.version());
        assert!(version >= progress.durable_version, "the durable version would go back");
        state.counters().assert_follows(&progress.saved_counters);
        progress.saved_counters = *state.counters();

        if kind == CommitKind::Checkpoint {
            self.state.mark_clean();
        }
        drop(state);
        #[cfg(test)]
        let root = if Bug::SaveRootLate.is_planted() { self.state.read().save() } else { root };

        // Other requests go on while the stripes are synced and the record is written.
        let span = debug_span!("sync_and_record", version, root_bytes = root.len());
        span.in_scope(|| self.store.commit(draft, root))?;
        progress.durable_version = version;
        #[cfg(test)]
        if Bug::ReadVersionLate.is_planted() {
            progress.durable_version = self.state.summary().version;
        }
        Ok(())
    }

    /// Appends the buffer and then the tree to the store, as far as the record is not to carry them.
    fn write_out(&self, state: &mut State, kind: CommitKind) -> Result<()> {
        let _span = debug_span!("write_out", pending_bytes = state.pending_bytes()).entered();
        let max_carried = match kind {
            CommitKind::Fsync => self.store.tuning().carried_bytes,
            CommitKind::Checkpoint => 0,
        };

        if state.saved_size() > max_carried || max_carried == 0 {
            state.flush(&self.store).all()?;
            self.mark_empty_segments_dead(state);
        }
        if state.saved_size() > max_carried / 2 && state.buffer().is_empty() {
            state.write_tree()?;
        }
        Ok(())
    }

    /// A segment's manifests are deleted in the same commit as the segment.
    fn mark_empty_segments_dead(&self, state: &mut State) {
        for segment in self.store.mark_dead() {
            state.delete_manifests(segment);
        }
    }
}
