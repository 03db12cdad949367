//! One change to the state, which happens whole or not at all.

use std::collections::BTreeMap;
use std::ops::Deref;

use super::state::{PartsMut, State};
use crate::fs::blocks::{BlockTableMut, MoveBatch, manifests};
use crate::fs::data::{ContentsMut, WriteBuffer};
use crate::fs::error::Result;
use crate::fs::format::Prefix;
use crate::fs::handles::OrphansMut;
use crate::fs::history::{CatalogMut, Effects, Files, FilesMut, HistoryMut};
use crate::fs::names::{EntriesMut, InodesMut, XattrsMut};
use crate::store::{Feature, MemberSlot, Store};
use crate::tree::LostNode;

/// The most bytes of changes that may wait in gaps: half of what a commit record can hold.
const MAX_STRANDED_BYTES: usize = 8 << 20;

/// An open transaction. It reads like a [`State`], and sees its own changes.
///
/// Invariants:
/// - If the transaction fails, the tree and the counters are put back, and nothing is freed.
/// - A change to the write buffer and a write of the tree cannot be put back. They come last, and a
///   transaction that fails after one of them panics.
pub struct Txn<'a> {
    state: &'a mut State,
    store: &'a Store,
    effects: Effects,
}

impl Deref for Txn<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state
    }
}

impl Txn<'_> {
    /// Runs `change` as a transaction. It is kept if `change` returns `Ok`, and undone otherwise.
    /// `may_save` says whether there is space to add to the history.
    pub(super) fn run<T>(
        state: &mut State,
        store: &Store,
        may_save: bool,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let (counters_before, buffer_before) = (*state.counters(), state.buffer().generation());
        state.parts_mut().tree.begin();

        let mut txn = Txn { state, store, effects: Effects { freed: Vec::new(), may_save } };
        let result = change(&mut txn);
        let PartsMut { tree, buffer, counters } = txn.state.parts_mut();

        if result.is_ok() {
            tree.keep();
            txn.state.free(store, txn.effects.freed);
            txn.state.count_change();
        } else {
            assert!(
                buffer.generation() == buffer_before,
                "a transaction failed after it had changed the write buffer"
            );
            tree.roll_back();
            *counters = counters_before;
        }
        result
    }

    /// The live files as the tree has them, also while a snapshot is read in their place.
    pub fn stored_files(&self) -> Files<'_> {
        Files::stored(self.tree(), self.counters())
    }

    /// Whether files other than directories are to note the directory in which they get a name.
    pub fn notes_parents(&self) -> bool {
        self.store.features().has(Feature::Snapshots)
    }

    pub fn files_mut(&mut self) -> FilesMut<'_> {
        self.files_and_buffer().0
    }

    fn files_and_buffer(&mut self) -> (FilesMut<'_>, &mut WriteBuffer) {
        let PartsMut { tree, buffer, counters } = self.state.parts_mut();
        (FilesMut::new(tree, counters, &mut self.effects), buffer)
    }

    pub fn inodes_mut(&mut self) -> InodesMut<'_> {
        InodesMut::new(self.files_mut())
    }

    pub fn entries_mut(&mut self) -> EntriesMut<'_> {
        EntriesMut::new(self.files_mut())
    }

    pub fn xattrs_mut(&mut self) -> XattrsMut<'_> {
        XattrsMut::new(self.files_mut())
    }

    pub fn contents_mut(&mut self) -> ContentsMut<'_> {
        let (files, buffer) = self.files_and_buffer();
        ContentsMut::new(files, buffer)
    }

    pub fn orphans_mut(&mut self) -> OrphansMut<'_> {
        let (files, buffer) = self.files_and_buffer();
        OrphansMut::new(files, buffer)
    }

    pub fn catalog_mut(&mut self) -> CatalogMut<'_> {
        let PartsMut { tree, counters, .. } = self.state.parts_mut();
        CatalogMut::new(tree, counters)
    }

    pub fn history_mut(&mut self) -> HistoryMut<'_> {
        let PartsMut { tree, counters, .. } = self.state.parts_mut();
        HistoryMut::new(tree, counters, &mut self.effects.freed)
    }

    /// Drops the bytes of a `receive` that is being undone. The transaction must not fail afterwards.
    pub fn drop_buffered_bytes(&mut self) {
        assert!(
            self.counters().snapshots().restoring.is_some(),
            "dropping bytes that were written"
        );
        self.state.parts_mut().buffer.clear();
    }

    /// Writes one stripe of a batch to its new place, and returns the rest of the batch. The stripe
    /// stays appended, so the transaction must not fail afterwards. Only upkeep may do this.
    pub fn move_blocks(&mut self, batch: &MoveBatch) -> Result<MoveBatch> {
        assert!(!self.state.is_frozen(), "blocks were moved under a commit's draft");
        let PartsMut { tree, counters, .. } = self.state.parts_mut();
        batch.write_stripe(
            self.store,
            &mut BlockTableMut::new(tree, counters, &mut self.effects.freed),
        )
    }

    /// The same for a grouped stripe. Each drive has a batch for its lane, and the bytes that are to
    /// follow that.
    pub fn move_into_lanes(
        &mut self,
        batches: &BTreeMap<MemberSlot, (&MoveBatch, u64)>,
    ) -> Result<BTreeMap<MemberSlot, MoveBatch>> {
        assert!(!self.state.is_frozen(), "blocks were moved under a commit's draft");
        let PartsMut { tree, counters, .. } = self.state.parts_mut();
        let table = &mut BlockTableMut::new(tree, counters, &mut self.effects.freed);
        MoveBatch::write_lanes(batches, self.store, table)
    }

    /// Makes the next write of the tree move the nodes on the way to each of these keys.
    pub fn move_nodes(&mut self, keys: &[Vec<u8>]) -> Result<()> {
        let tree = self.state.parts_mut().tree;
        Ok(keys.iter().try_for_each(|key| tree.rewrite_path(key))?)
    }

    pub fn rebuild_unreadable_manifests(&mut self) -> Result<()> {
        manifests::rebuild_unreadable(self.state.parts_mut().tree)
    }

    /// Writes the tree without these nodes. The transaction must not fail afterwards.
    pub fn remove_lost_nodes(&mut self, lost: &[LostNode]) -> Result<()> {
        Ok(self.state.parts_mut().tree.write_without(lost)?)
    }

    /// Fails if this transaction has put an entry into a gap, where it could not be stored.
    ///
    /// Deletions and orphan entries are allowed there, so that damaged files can be deleted. They
    /// then wait in the commit record. They too are refused before the record could grow beyond what
    /// a full drive is sure to take.
    pub fn require_storable(&self) -> Result<()> {
        let stranded = self.tree().stranded_size();
        let may_strand_more = stranded < self.store.tuning().record_file_bytes / 4
            || stranded < MAX_STRANDED_BYTES.min(self.store.free_space().record_backlog as usize);

        let orphans = Prefix::orphans().key();
        for (key, value) in self.tree().added_by_transaction() {
            let serves_deleting = value.is_none() || key.starts_with(&orphans);
            if !(may_strand_more && serves_deleting) {
                self.tree().require_leaf(key)?;
            }
        }
        Ok(())
    }
}
