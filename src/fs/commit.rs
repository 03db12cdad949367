//! When and how the filesystem's state becomes durable.
//!
//! A commit record holds the whole state: the tree's root, and whatever changes and bytes are
//! still in memory. A checkpoint writes those out first. An fsync leaves a few of them in the
//! record instead, which takes one write and one sync on each drive rather than three.

use std::time::{Duration, Instant};

use super::keys::Prefix;
use super::state::State;
use super::{Error, Fs, Result};
use crate::clock;

/// A checkpoint follows this long after the last change, or [`LONGEST`] after the first.
const PAUSE: Duration = Duration::from_millis(200);
const LONGEST: Duration = Duration::from_secs(4);
/// The timer rests this long after a failure, and between commits that only upkeep wants.
const BREATHER: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Committed {
    /// The version of the state that is durable.
    version: u64,
    /// When the last attempt ended, and whether it failed.
    attempt: Option<(Instant, bool)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    /// Whatever is quickest.
    Durable,
    Checkpoint,
}

impl Fs {
    /// Returns once every change made before the call would survive a power cut.
    pub fn fsync(&self) -> Result<()> {
        let version = self.gauges.lock().version;
        let mut committed = self.committed.lock();
        // Whoever held the lock may have committed this caller's changes too.
        if committed.version >= version || self.is_untouched() {
            return Ok(());
        }
        self.commit(&mut committed, Depth::Durable)
    }

    /// Like [`Fs::fsync`], but also moves everything into stripes and lets go of dead segments.
    pub fn checkpoint(&self) -> Result<()> {
        let mut committed = self.committed.lock();
        let gauges = *self.gauges.lock();
        let behind = committed.version < gauges.version;
        let untidy = gauges.dirty_since.is_some() || self.store.wants_commit();
        if self.is_untouched() || !(behind || untidy) {
            return Ok(());
        }
        self.commit(&mut committed, Depth::Checkpoint)
    }

    /// A pool that was opened read-only has nothing to commit. One that lost the right to write
    /// may have, and must say that it cannot.
    fn is_untouched(&self) -> bool {
        self.store.is_read_only() && self.gauges.lock().version == 0
    }

    /// Checkpoints if one is due. Call it a few times a second.
    pub fn tick(&self) {
        let Some(mut committed) = self.committed.try_lock() else {
            return;
        };
        let gauges = *self.gauges.lock();
        let ripe = |since: Instant| {
            clock::since(since) >= LONGEST || clock::since(gauges.changed_at) >= PAUSE
        };
        let (rested, failed) = committed
            .attempt
            .map_or((true, false), |(at, failed)| (clock::since(at) >= BREATHER, failed));
        let due = gauges.dirty_since.is_some_and(ripe) && (rested || !failed);
        if (due || (rested && self.store.wants_commit()))
            && self.store.has_quorum()
            && let Err(error) = self.commit(&mut committed, Depth::Checkpoint)
            && !failed
        {
            tracing::error!("cannot commit: {error}");
        }
    }

    /// Commits what is left and lets go of the drives. After a failure it can be called again.
    pub fn close(&self) -> Result<()> {
        self.forget_all();
        self.reap_all();
        self.state.write().closed = true;
        self.fsync()?;
        // Everything is durable, so what follows is only tidying.
        if self.store.has_quorum() {
            let tidied = self.checkpoint().and_then(|()| match self.store.is_record_stale() {
                true => self.commit(&mut self.committed.lock(), Depth::Durable),
                false => Ok(()),
            });
            if let Err(error) = tidied {
                tracing::warn!("all is durable, but the last checkpoint failed: {error}");
            }
        }
        self.store.wait_for_deletions();
        self.store.close();
        Ok(())
    }

    fn commit(&self, committed: &mut Committed, depth: Depth) -> Result<()> {
        let result = self.try_commit(depth).map(|version| committed.version = version);
        committed.attempt = Some((clock::now(), result.is_err()));
        if result.is_err() {
            self.gauges.lock().dirty_since.get_or_insert_with(clock::now);
        }
        result
    }

    fn try_commit(&self, depth: Depth) -> Result<u64> {
        self.store.ensure_writable()?;
        let mut state = self.state.write();
        let most = if depth == Depth::Durable { self.store.tuning().carried_bytes } else { 0 };
        let written = self.write_out(&mut state, most);
        self.drop_manifests(&mut state);
        self.gauges.lock().pending = state.pending();
        // The record can still carry a little, so even drives that others filled can delete.
        written.or_else(Error::unless_full)?;
        let (draft, root, version) = (self.store.prepare()?, state.save(), state.version);
        self.gauges.lock().dirty_since.take_if(|_| depth == Depth::Checkpoint);
        drop(state);
        self.store.commit(draft, root)?;
        Ok(version)
    }

    /// Writes to the store until no more than `most` bytes are left for the record to carry.
    fn write_out(&self, state: &mut State, most: usize) -> Result<()> {
        if state.saved_size() > most || most == 0 {
            state.flush_all(&self.store)?;
            self.drop_manifests(state);
        }
        if state.saved_size() > most / 2 && state.buffer.is_empty() {
            state.tree.write()?;
        }
        Ok(())
    }

    fn drop_manifests(&self, state: &mut State) {
        for segment in self.store.mark_dead() {
            // A manifest that cannot be read only wastes a few bytes by staying.
            drop(state.delete_all(&Prefix::manifests(segment)));
        }
    }
}
