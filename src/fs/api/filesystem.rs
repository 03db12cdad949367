//! Putting the filesystem's parts together, and the methods that concern the pool as a whole.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::fs::damage::{PathChecker, Pruner, Reading, Unreadable};
use crate::fs::error::Result;
use crate::fs::format::SnapshotCounters;
use crate::fs::handles::{CachedHoles, GrownFiles, LookupCounts, OpenFiles};
use crate::fs::ops::{Attributes, FileReader, FileWriter, Namespace};
use crate::fs::reclaim::{
    Expirer, Mover, Pace, Reaper, Reclaimer, Regrouper, Sorter, VictimNodes, slack_by_segment,
};
use crate::fs::snapshots::Snapshots;
use crate::fs::txn::{
    Checkpointer, NoReclaim, Reclaim, SharedState, Space, SpaceAccount, State, Transactions,
    WriteBehind,
};
use crate::store::{DueSegment, KeySlots, SegmentId, Store};

/// A filesystem on a store. It has no state or lock of its own.
pub struct Fs {
    store: Arc<Store>,
    state: Arc<SharedState>,
    space: SpaceAccount,
    checkpointer: Arc<Checkpointer>,
    reclaimer: Arc<Reclaimer>,
    sorter: Sorter,
    grown_files: Arc<GrownFiles>,
    pruner: Pruner,
    expirer: Expirer,
    snapshots: Snapshots,

    // The methods in the neighbouring files delegate to these.
    pub(super) transactions: Arc<Transactions>,
    pub(super) regrouper: Regrouper,
    pub(super) reaper: Reaper,
    pub(super) lookups: Arc<LookupCounts>,
    pub(super) open_files: Arc<OpenFiles>,
    pub(super) cached_holes: Arc<CachedHoles>,
    pub(super) namespace: Arc<Namespace>,
    pub(super) attributes: Attributes,
    pub(super) reader: Arc<FileReader>,
    pub(super) writer: Arc<FileWriter>,
}

impl Fs {
    /// In a new pool, this makes the root directory, owned by the caller. A rollback that was
    /// interrupted is finished first, and a `receive` is undone.
    ///
    /// On a locked store it can only commit. Whatever needs the tree fails, and says that it needs the key.
    pub fn open(store: Arc<Store>) -> Result<Arc<Self>> {
        let state = State::load(&store, &store.take_root())?;
        let fs = Self::assemble(store, Arc::new(SharedState::new(state)));
        if !fs.store.is_locked() {
            fs.snapshots.resume_restoring();
            fs.reaper.queue_stored_orphans();
        }
        Ok(Arc::new(fs))
    }

    /// Each part is given only parts that were made before it.
    fn assemble(store: Arc<Store>, state: Arc<SharedState>) -> Self {
        let open_files = Arc::new(OpenFiles::default());
        let cached_holes = Arc::new(CachedHoles::new(open_files.clone()));
        let grown_files = Arc::new(GrownFiles::new(open_files.clone(), store.tuning()));
        let lookups = Arc::new(LookupCounts::new(cached_holes.clone()));

        let space = SpaceAccount::new(store.clone(), state.clone());
        let write_behind = WriteBehind::new(store.clone(), state.clone());
        let checkpointer = Arc::new(Checkpointer::new(store.clone(), state.clone()));
        let transactions_with = |reclaimer: Arc<dyn Reclaim>| {
            Arc::new(Transactions::new(
                store.clone(),
                state.clone(),
                checkpointer.clone(),
                reclaimer,
            ))
        };

        // On a full pool a transaction waits for the reclaimer. The reclaimer's own cannot.
        let never_reclaiming = transactions_with(Arc::new(NoReclaim));
        let expirer = Expirer::new(never_reclaiming.clone());
        let reclaimer = Arc::new(Reclaimer::new(
            store.clone(),
            space.clone(),
            checkpointer.clone(),
            Reaper::new(never_reclaiming.clone(), lookups.clone()),
            expirer.clone(),
            Mover::new(store.clone(), never_reclaiming.clone()),
        ));
        let regrouper = Regrouper::new(store.clone(), never_reclaiming.clone(), reclaimer.clone());
        let sorter = Sorter::new(store.clone(), never_reclaiming, space.clone());
        let transactions = transactions_with(reclaimer.clone());
        let reaper = Reaper::new(transactions.clone(), lookups.clone());

        let namespace =
            Arc::new(Namespace::new(transactions.clone(), lookups.clone(), reaper.clone()));
        let reader = Arc::new(FileReader::new(store.clone(), state.clone(), cached_holes.clone()));
        let writer = Arc::new(FileWriter::new(
            transactions.clone(),
            space.clone(),
            write_behind.clone(),
            open_files.clone(),
            cached_holes.clone(),
            grown_files.clone(),
        ));
        let attributes = Attributes::new(
            transactions.clone(),
            writer.clone(),
            open_files.clone(),
            reaper.clone(),
        );

        let expirer = expirer.with(transactions.clone());
        let snapshots = Snapshots::new(
            store.clone(),
            (transactions.clone(), checkpointer.clone(), write_behind, space.clone()),
            (reaper.clone(), expirer.clone()),
            reader.clone(),
        );

        let pruner = Pruner::new(
            store.clone(),
            transactions.clone(),
            checkpointer.clone(),
            lookups.clone(),
            reaper.clone(),
            expirer.clone(),
        );

        Self {
            store,
            state,
            space,
            checkpointer,
            reclaimer,
            sorter,
            regrouper,
            grown_files,
            transactions,
            pruner,
            expirer,
            snapshots,
            reaper,
            lookups,
            open_files,
            cached_holes,
            namespace,
            attributes,
            reader,
            writer,
        }
    }

    /// Frees the files that only the kernel had kept, commits what is left, and closes the drives.
    /// After a failure it can be called again.
    pub fn close(&self) -> Result<()> {
        self.lookups.release_all();
        self.reaper.reap_all();
        self.checkpointer.close()
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// A number that rises with each read and change that a user asks for.
    pub fn requests(&self) -> u64 {
        self.state.summary().requests
    }

    /// The same for changes alone.
    pub fn changes(&self) -> u64 {
        self.state.summary().changes
    }

    /// Returns once every change made before the call would survive a power cut.
    pub fn fsync(&self) -> Result<()> {
        self.checkpointer.fsync()
    }

    /// Like [`Fs::fsync`], but also writes everything to stripes and begins to delete dead segments.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpointer.checkpoint()
    }

    /// Checkpoints, and waits until the files of the dead segments are gone from the drives.
    pub fn give_back(&self) -> Result<()> {
        self.checkpointer.checkpoint_and_delete()
    }

    /// Checkpoints if one is due. Call it a few times a second.
    pub fn tick(&self) {
        self.checkpointer.tick();
    }

    pub fn space(&self) -> Space {
        self.space.report()
    }

    /// The free bytes that can be taken before the pool [is tight](Fs::is_tight).
    pub fn spare_bytes(&self) -> u64 {
        let space = self.space.unclaimed();
        space.free.saturating_sub(2 * space.reserve)
    }

    /// See [`SpaceAccount::is_tight`].
    pub fn is_tight(&self) -> bool {
        self.space.is_tight()
    }

    /// See [`SpaceAccount::has_much_dead_space`].
    pub fn has_much_dead_space(&self) -> bool {
        self.space.has_much_dead_space()
    }

    /// Frees the blocks of the orphans that are due. Returns whether any orphan was finished.
    pub fn reap_all(&self) -> bool {
        self.reaper.reap_all()
    }

    /// Goes on with what a crash, a full pool or absent drives have left unfinished: restoring a
    /// snapshot, and freeing deleted files and snapshots. What fails again stays due.
    pub fn catch_up(&self) {
        if self.store.can_commit() {
            self.snapshots.resume_restoring();
            drop(self.expirer.expire_all());
        }
        self.reaper.reap_all();
    }

    /// Turns on every feature of the format. One commit does that, so a power cut leaves the pool
    /// upgraded or as it was.
    pub fn upgrade(&self) -> Result<()> {
        self.store.upgrade()?;
        self.checkpointer.checkpoint()
    }

    /// Replaces the key slots. A power cut leaves either set. Once this has returned, no present drive
    /// has the old one.
    pub fn change_key_slots(&self, from: &KeySlots, to: KeySlots) -> Result<()> {
        self.store.change_key_slots(from, to)?;
        self.checkpointer.overwrite_both_records()
    }

    pub fn snapshots(&self) -> &Snapshots {
        &self.snapshots
    }

    /// This never waits for the state's lock or for a drive.
    pub fn snapshot_counters(&self) -> SnapshotCounters {
        self.state.summary().snapshots
    }

    /// Moves a segment's live blocks elsewhere. See [`Reclaimer::relocate`].
    pub fn relocate(&self, victim: &DueSegment, nodes: &mut VictimNodes, pace: Pace) -> Result<()> {
        self.reclaimer.relocate(victim, nodes, pace)
    }

    /// By how much compression has made the stored file data shorter. This never waits.
    pub fn bytes_saved(&self) -> u64 {
        self.state.summary().bytes_saved
    }

    /// See [`slack_by_segment`].
    pub fn slack_by_segment(
        &self,
        check: impl Fn() -> Result<()>,
    ) -> Result<BTreeMap<SegmentId, u64>> {
        slack_by_segment(&self.transactions, check)
    }

    pub fn sorter(&self) -> &Sorter {
        &self.sorter
    }

    pub fn grown_files(&self) -> &GrownFiles {
        &self.grown_files
    }

    /// The files that cannot be read, in snapshots too, given that only these segments may be damaged.
    pub fn unreadable_paths(&self, segments: &BTreeSet<SegmentId>) -> Unreadable {
        let trial = Reading { reader: &self.reader, suspects: segments };
        PathChecker::new(&self.transactions, &self.namespace, &trial).unreadable_paths()
    }

    /// Whether these segments hold lost nodes that snapshots keep [`Fs::prune_lost_nodes`] from.
    pub fn do_snapshots_keep_lost_nodes(&self, segments: &BTreeSet<SegmentId>) -> bool {
        self.snapshot_counters().latest.is_some() && self.pruner.has_lost_nodes(segments)
    }

    /// Takes the lost nodes in these segments out of the tree, and frees the files whose names they
    /// held. Changes nothing while a file still needs such a node, or any node is out of reach. All
    /// requests wait while it walks the tree. Returns whether it took any out.
    pub fn prune_lost_nodes(&self, segments: &BTreeSet<SegmentId>) -> Result<bool> {
        self.pruner.prune(segments)
    }
}

#[cfg(test)]
impl Fs {
    /// The bytes of the nodes of one level of the tree, for tests to find and damage.
    pub fn nodes(&self, level: u8) -> Result<Vec<bytes::Bytes>> {
        let stored = self.state.peek().tree().stored();
        Ok(stored.level(level)?)
    }

    /// Where a file's stored bytes are, in its order.
    pub fn addresses(&self, ino: crate::fs::Ino) -> Result<Vec<crate::store::Address>> {
        let pieces = self.state.read(|state| state.extents(ino).locate(&(0..u64::MAX)))?;
        Ok(pieces.iter().map(|piece| piece.place.address).collect())
    }

    /// The bytes of changes that the last checkpoint could not store in the tree.
    pub fn stranded_size(&self) -> usize {
        self.state.peek().tree().stranded_size()
    }

    /// Whether [`Fs::catch_up`] has anything to do.
    pub fn has_unfinished_work(&self) -> bool {
        let snapshots = self.snapshot_counters();
        snapshots.has_deleted
            || snapshots.restoring.is_some()
            || !self.lookups.reap_queue().is_empty()
    }

    /// Panics if any count disagrees with what it counts. No file may be held without links.
    pub fn audit(&self) -> Result<()> {
        use crate::sync::{Rank, allow_io_under};

        let state = self.state.peek();
        allow_io_under(Rank::FsState, || crate::fs::audit::audit(&state, &self.store))
    }
}
