//! When and how the filesystem's state becomes durable.
//!
//! A commit record holds the whole state: the tree's top node, and whatever changes and bytes are still
//! in memory. A *checkpoint* is a commit that first writes all of those to stripes. An `fsync` leaves
//! a small amount of them in the record instead, which takes one write and one sync on each drive
//! rather than three.
//!
//! A commit *freezes* the state, and does all its waiting without the lock. Requests are served
//! meanwhile. Only those that have to append a stripe wait until it has *thawed* the state again.

use std::collections::BTreeSet;
use std::sync::Arc;

use tracing::debug_span;

use super::schedule::Schedule;
use super::shared::SharedState;
use super::state::{FrozenState, State};
use super::write_behind::WriteBehind;
use crate::fs::error::{Error, Result};
use crate::fs::format::Counters;
#[cfg(test)]
use crate::planted::Bug;
use crate::store::{AppendTurn, Draft, SegmentId, Store};
use crate::sync::{Mutex, MutexGuard, Rank};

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
    write_behind: WriteBehind,
    /// Locked for the whole of a commit.
    progress: Mutex<Progress>,
}

struct Progress {
    durable_version: u64,
    /// The counters in the last state that was handed to the store. Even a commit that failed may
    /// have reached some drives.
    saved_counters: Counters,
    schedule: Schedule,
}

impl Checkpointer {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>) -> Self {
        let saved_counters = *state.peek().counters();
        let progress =
            Progress { durable_version: 0, saved_counters, schedule: Schedule::default() };
        let write_behind = WriteBehind::new(store.clone(), state.clone());
        Self { store, state, write_behind, progress: Mutex::new(Rank::Checkpoint, progress) }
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

    /// Commits twice, whatever has changed, so that both record files of each present drive are new.
    pub fn overwrite_both_records(&self) -> Result<()> {
        let mut progress = self.lock();
        (0..2).try_for_each(|_| self.commit(&mut progress, CommitKind::Fsync))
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

        let summary = self.state.summary();
        let is_due = progress.schedule.is_due(&summary, || self.store.wants_commit());
        if !is_due || !self.store.can_commit() {
            return;
        }

        // Only the first of a series of failures is logged.
        let last_failed = progress.schedule.last_failed();
        progress.schedule.record_timer(&summary);
        if let Err(error) = self.commit(&mut progress, CommitKind::Checkpoint)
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

        progress.schedule.record_attempt(result.is_err());
        if result.is_err() {
            self.state.mark_dirty();
        }
        result
    }

    fn try_commit(&self, progress: &mut Progress, kind: CommitKind) -> Result<()> {
        self.store.ensure_writable()?;
        let without_manifests = self.delete_manifests_of_emptied_segments()?;

        let turn = self.store.take_turn()?;
        let (mut frozen, writes_tree) = self.freeze(&turn, kind, without_manifests)?;

        // From here on other requests are served, and their changes collect for the next commit.
        let version = frozen.version;
        assert!(version >= progress.durable_version, "the durable version would go back");
        frozen.counters.assert_follows(&progress.saved_counters);
        progress.saved_counters = frozen.counters;

        let drafted = self.draft(&mut frozen, writes_tree);
        self.thaw(frozen);
        drop(turn);
        let (draft, root) = drafted?;
        #[cfg(test)]
        let root = if Bug::SaveRootLate.is_planted() { self.state.peek().save() } else { root };

        let span = debug_span!("sync_and_record", version, root_bytes = root.len());
        span.in_scope(|| self.store.commit(draft, root))?;
        progress.durable_version = version;
        #[cfg(test)]
        if Bug::ReadVersionLate.is_planted() {
            progress.durable_version = self.state.summary().version;
        }
        Ok(())
    }

    /// A segment's manifests have to be deleted by the commit that deletes the segment. After a large
    /// deletion that takes many reads, so it is done before the commit holds anybody up. Returns the
    /// segments that it has dealt with.
    fn delete_manifests_of_emptied_segments(&self) -> Result<BTreeSet<SegmentId>> {
        let segments = self.store.emptied_segments();
        for &segment in &segments {
            self.state.retry(|loader| {
                let mut state = self.state.write();
                let deleted = loader.without_waiting(|| state.delete_manifests(segment));
                self.state.record_written(&state);
                deleted
            })?;
        }
        Ok(segments.into_iter().collect())
    }

    /// Appends the buffer, unless the record is to carry it, and freezes the state. It also returns
    /// whether the tree is to be written. It waits for no drive while it has the lock.
    fn freeze(
        &self,
        turn: &AppendTurn,
        kind: CommitKind,
        mut without_manifests: BTreeSet<SegmentId>,
    ) -> Result<(FrozenState, bool)> {
        let _span = debug_span!("freeze").entered();
        let max_carried = match kind {
            CommitKind::Fsync => self.store.tuning().carried_bytes,
            CommitKind::Checkpoint => 0,
        };
        let must_flush = |state: &State| state.saved_size() > max_carried || max_carried == 0;
        if must_flush(&self.state.peek()) {
            // What stops this is met again below, where it may not matter.
            drop(self.write_behind.flush_compressed(turn));
        }

        self.state.retry(|loader| {
            // If earlier stripes cannot be synced, this commit may be the one that deletes them.
            drop(self.store.throttle());

            let mut state = self.state.write();
            let tidied = loader.without_waiting(|| {
                // If there is no space, the record carries what could not be written. So files can
                // still be deleted from drives that other programs have filled.
                if must_flush(&state) {
                    state.flush(&self.store).all().or_else(Error::unless_full)?;
                }
                self.mark_empty_segments_dead(&mut state, &mut without_manifests)
            });
            self.state.record_written(&state);
            tidied?;

            if kind == CommitKind::Checkpoint {
                self.state.mark_clean();
            }
            let writes_tree = state.saved_size() > max_carried / 2 && state.buffer().is_empty();
            Ok((state.freeze(), writes_tree))
        })
    }

    /// `done` has the segments whose manifests have been deleted already.
    fn mark_empty_segments_dead(
        &self,
        state: &mut State,
        done: &mut BTreeSet<SegmentId>,
    ) -> Result<()> {
        for segment in self.store.mark_dead() {
            if !done.contains(&segment) {
                state.delete_manifests(segment)?;
                done.insert(segment);
            }
        }
        Ok(())
    }

    /// The store's part of the record and the root, which both describe the frozen state.
    fn draft(&self, frozen: &mut FrozenState, writes_tree: bool) -> Result<(Draft, Vec<u8>)> {
        if writes_tree {
            frozen.tree.write().map_err(Error::from).or_else(Error::unless_full)?;
        }
        let draft = debug_span!("prepare_commit").in_scope(|| self.store.prepare())?;
        Ok((draft, frozen.save()))
    }

    fn thaw(&self, frozen: FrozenState) {
        let mut state = self.state.write();
        let superseded = state.thaw(&self.store, frozen);
        self.state.record_written(&state);
        drop(state);
        drop(superseded);
    }
}
