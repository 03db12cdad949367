//! The stored tree and the pending changes, seen as one map.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;

use super::cache::{AddressSet, NodeCache};
use super::changes::{Change, Changes};
use super::frozen::{FrozenTree, Superseded};
use super::loader::{Error, Result, look_up};
use super::merge::{Merged, merge};
use super::scan::{Found, scan};
use super::stored::{LostNode, StoredTree};
use crate::store::{self, Address, Store};
use crate::wire::{self, Reader};

/// An ordered map of byte strings. Its owner provides the lock.
///
/// Invariants:
/// - A key's value is its pending change if it has one, else its frozen change if it has one, and
///   otherwise what the stored tree holds.
/// - Freezing, writing and thawing change no key's value.
/// - None of them ever takes in part of a transaction.
pub struct Tree {
    stored: StoredTree,
    /// The changes that a commit is working on.
    frozen: Option<Arc<Changes>>,
    /// How many stored nodes those will replace.
    frozen_nodes: usize,
    changes: Changes,
    /// The stored nodes that the next write will replace. This serves only to estimate its size.
    dirty_nodes: AddressSet,
    /// The saved size of the changes that the last write left stranded.
    stranded_size: usize,
}

impl Tree {
    pub fn new(store: Arc<Store>) -> Self {
        Self::with_root(store, None)
    }

    fn with_root(store: Arc<Store>, root: Option<Address>) -> Self {
        Self {
            stored: StoredTree::new(Arc::new(NodeCache::new(store)), root),
            frozen: None,
            frozen_nodes: 0,
            changes: Changes::default(),
            dirty_nodes: AddressSet::default(),
            stranded_size: 0,
        }
    }

    /// Decodes what [`FrozenTree::save`] wrote.
    pub fn load(store: Arc<Store>, from: &mut Reader) -> wire::Result<Self> {
        let mut tree = Self::with_root(store, from.option(Address::get)?);
        for (key, value) in from.list(|from| Ok((from.blob()?, from.option(Reader::blob)?)))? {
            tree.change(key, value.map(Bytes::copy_from_slice));
        }
        Ok(tree)
    }

    /// About how many bytes [`FrozenTree::save`] would write.
    pub fn saved_size(&self) -> usize {
        self.changes.saved_size() + self.frozen.as_deref().map_or(0, Changes::saved_size)
    }

    /// About how many bytes [`FrozenTree::write`] would append.
    pub fn written_size(&self) -> usize {
        let nodes = self.dirty_nodes.len() + self.frozen_nodes;
        nodes * self.stored.nodes().target_size() + self.saved_size()
    }

    /// The part of [`Tree::saved_size`] that the last write could not merge.
    pub fn stranded_size(&self) -> usize {
        self.stranded_size
    }

    /// About how many bytes of memory the pending changes take.
    pub fn memory(&self) -> usize {
        self.changes.memory() + self.frozen.as_deref().map_or(0, Changes::memory)
    }

    /// How many times a node that was thought to be lost has turned out not to be.
    pub fn recoveries(&self) -> u64 {
        self.stored.nodes().recoveries()
    }

    /// The tree as it was last written, which can be read without the lock on this one.
    pub fn stored(&self) -> StoredTree {
        self.stored.clone()
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.changes.get(key).or_else(|| self.frozen_change(key)) {
            Some(change) => Ok(change.clone()),
            None => self.stored.get(key),
        }
    }

    fn frozen_change(&self, key: &[u8]) -> Option<&Change> {
        self.frozen.as_ref()?.get(key)
    }

    /// Visits the entries from `start` up to but not including `end`, until `visit` returns false.
    /// Fails at the first gap.
    pub fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> store::Result<bool>,
    ) -> Result<()> {
        self.scan_past_gaps(start, end, |found| match found {
            Found::Entry(key, value) => visit(key, value),
            Found::Gap(error) => Err(error.clone()),
        })
    }

    /// Like [`Tree::scan`], but reports each gap and goes on. Stranded entries are visited too.
    pub fn scan_past_gaps(
        &self,
        start: &[u8],
        end: &[u8],
        visit: impl FnMut(Found) -> store::Result<bool>,
    ) -> Result<()> {
        scan(&self.stored, self.changes.iter_over(self.frozen.as_deref(), start), start, end, visit)
    }

    /// Fails if a key lies in a gap, where a change to it would be stranded.
    pub fn require_leaf(&self, key: &[u8]) -> Result<()> {
        let leaf = self.stored.leaf_for(key, |_| {})?;
        leaf.map_or(Ok(()), |link| look_up(self.stored.nodes(), link).map(drop))
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.change(&key, Some(value.into()));
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.change(&key, None);
    }

    /// Deletes a key that would do no harm by staying. If its leaf is known to be lost, no deletion is
    /// recorded, since that would stay stranded. A leaf that is only out of reach will take the
    /// deletion later.
    pub fn discard(&mut self, key: Vec<u8>) {
        let is_lost = match self.require_leaf(&key) {
            Err(Error::Store(error)) => matches!(error, store::Error::Unreadable { .. }),
            Err(Error::NotLoaded(wanted)) => self.stored.nodes().was_lost(wanted.0[0].address),
            Ok(()) => false,
        };

        if is_lost && self.frozen_change(&key).is_none() {
            self.changes.cancel(&key);
        } else {
            self.delete(key);
        }
    }

    /// Makes the next write replace the nodes on the way to a key, if they can be read.
    pub fn rewrite_path(&mut self, key: &[u8]) -> Result<()> {
        match self.get(key) {
            Ok(value) => self.change(key, value),
            Err(Error::Store(_)) => {}
            Err(not_loaded) => return Err(not_loaded),
        }
        Ok(())
    }

    fn change(&mut self, key: &[u8], change: Change) {
        if self.changes.insert(key, change) {
            // Only an estimate depends on this, so what lies below a branch that is not in memory or
            // cannot be read is not counted.
            match self.stored.leaf_for(key, |branch| _ = self.dirty_nodes.insert(branch)) {
                Ok(leaf) => self.dirty_nodes.extend(leaf.map(|leaf| leaf.address)),
                Err(Error::NotLoaded(wanted)) => _ = self.dirty_nodes.insert(wanted.0[0].address),
                Err(Error::Store(_)) => {}
            }
        }
    }

    /// Begins a transaction, which ends with [`Tree::keep`] or [`Tree::roll_back`].
    pub fn begin(&mut self) {
        self.changes.begin();
    }

    pub fn keep(&mut self) {
        self.changes.keep();
    }

    /// Undoes every change since [`Tree::begin`]. Panics if the tree has been written since.
    pub fn roll_back(&mut self) {
        self.changes.roll_back();
    }

    /// The keys that the open transaction has changed, with their new values. A deletion has none.
    /// Keys that already had a new value pending are left out.
    pub fn added_by_transaction(&self) -> impl Iterator<Item = (&[u8], &Option<Bytes>)> {
        let was_frozen = |key| matches!(self.frozen_change(key), Some(Some(_)));
        self.changes.added_by_transaction().filter(move |&(key, _)| !was_frozen(key))
    }

    /// Hands the pending changes to a commit. They can still be read here, and new ones collect in
    /// front of them.
    pub fn freeze(&mut self) -> FrozenTree {
        assert!(!self.changes.is_in_transaction(), "the tree was frozen within a transaction");
        assert!(self.frozen.is_none(), "the tree was frozen twice");

        let changes = Arc::new(std::mem::take(&mut self.changes));
        let dirty_nodes = std::mem::take(&mut self.dirty_nodes);
        (self.frozen, self.frozen_nodes) = (Some(changes.clone()), dirty_nodes.len());
        FrozenTree { stored: self.stored(), changes, dirty_nodes, replaced: None }
    }

    /// Takes over the nodes that the commit has written, and takes back the changes that it has not.
    pub fn thaw(&mut self, frozen: FrozenTree) -> Option<Superseded> {
        assert!(!self.changes.is_in_transaction(), "the tree was thawed within a transaction");
        let FrozenTree { stored, changes, mut dirty_nodes, replaced } = frozen;
        let _changes = self.frozen.take().expect("the tree was thawed but not frozen");
        let superseded =
            replaced.map(|nodes| Superseded { stored: self.stored(), nodes, _changes });

        let unwritten = Arc::into_inner(changes).expect("only the tree shares frozen changes");
        if superseded.is_some() {
            self.stranded_size = unwritten.saved_size();
        }
        self.changes.add_older(unwritten);

        dirty_nodes.extend(&self.dirty_nodes);
        (self.stored, self.dirty_nodes, self.frozen_nodes) = (stored, dirty_nodes, 0);
        superseded
    }

    /// Writes the tree on the spot, and takes these lost nodes out of it. The keys that they held
    /// read as absent afterwards. It must be the last step of a transaction, whose rollback removes
    /// what a failed attempt has added.
    pub fn write_without(&mut self, lost: &[LostNode]) -> store::Result<()> {
        assert!(self.frozen.is_none(), "the tree was written while a commit had frozen it");

        // The merge visits only subtrees that have changes, so each lost node is given one.
        for node in lost {
            if self.changes.get(node.first_key()).is_none() {
                self.change(node.first_key(), None);
            }
        }
        if self.changes.is_empty() {
            return Ok(());
        }

        let dropped = lost.iter().map(LostNode::address).collect();
        let Merged { tree, stranded, replaced } = merge(&self.stored, &self.changes, dropped)?;
        replaced.into_iter().for_each(|address| tree.nodes().forget(address));

        self.stored = tree;
        self.stranded_size = stranded.saved_size();
        self.changes = stranded;
        self.dirty_nodes = AddressSet::default();
        Ok(())
    }
}

/// The steps of a commit in one call each.
#[cfg(test)]
impl Tree {
    pub fn write(&mut self) -> store::Result<()> {
        let mut frozen = self.freeze();
        let written = frozen.write();
        self.thaw(frozen);
        written
    }

    pub fn save(&self, out: &mut Vec<u8>) {
        assert!(self.frozen.is_none() && !self.changes.is_in_transaction());
        super::frozen::save(&self.stored, &self.changes, out);
    }
}
