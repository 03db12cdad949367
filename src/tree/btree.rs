//! The stored tree and the pending changes, seen as one map.

use std::sync::Arc;

use bytes::Bytes;
use tracing::debug_span;

use super::cache::{AddressSet, NodeCache};
use super::changes::{Change, Changes};
use super::merge::{Merged, merge};
use super::scan::{Found, scan};
use super::stored::{LostNode, StoredTree};
use crate::store::{Address, Error, Result, Store};
use crate::wire::{self, Put, Reader};

/// An ordered map of byte strings. Its owner provides the lock.
///
/// Invariants:
/// - A key's value is its pending change if it has one, and otherwise what the stored tree holds.
/// - [`Tree::write`] changes no key's value, and if it fails it changes nothing at all.
/// - Neither that nor [`Tree::save`] ever takes in part of a transaction.
pub struct Tree {
    stored: StoredTree,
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
            changes: Changes::default(),
            dirty_nodes: AddressSet::default(),
            stranded_size: 0,
        }
    }

    /// Encodes the whole tree for a commit record: the top node's address, and the pending changes.
    pub fn save(&self, out: &mut Vec<u8>) {
        assert!(
            !self.changes.is_in_transaction(),
            "the tree was saved in the middle of a transaction"
        );

        let root = self.stored.root();
        out.number(root.is_some());
        root.inspect(|root| root.address.put(out));

        out.list(self.changes.iter(), |out, (key, value)| {
            out.blob(key);
            out.number(value.is_some());
            value.as_ref().inspect(|value| out.blob(value));
        });
    }

    pub fn load(store: Arc<Store>, from: &mut Reader) -> wire::Result<Self> {
        let mut tree = Self::with_root(store, from.option(Address::get)?);
        for (key, value) in from.list(|from| Ok((from.blob()?, from.option(Reader::blob)?)))? {
            tree.change(key, value.map(Bytes::copy_from_slice));
        }
        Ok(tree)
    }

    /// About how many bytes [`Tree::save`] would write.
    pub fn saved_size(&self) -> usize {
        self.changes.saved_size()
    }

    /// About how many bytes [`Tree::write`] would append.
    pub fn written_size(&self) -> usize {
        self.dirty_nodes.len() * self.stored.nodes().target_size() + self.saved_size()
    }

    /// The part of [`Tree::saved_size`] that the last write could not merge.
    pub fn stranded_size(&self) -> usize {
        self.stranded_size
    }

    /// About how many bytes of memory the pending changes take.
    pub fn memory(&self) -> usize {
        self.changes.memory()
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
        match self.changes.get(key) {
            Some(change) => Ok(change.clone()),
            None => self.stored.get(key),
        }
    }

    /// Visits the entries from `start` up to but not including `end`, until `visit` returns false.
    /// Fails at the first gap.
    pub fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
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
        visit: impl FnMut(Found) -> Result<bool>,
    ) -> Result<()> {
        scan(&self.stored, &self.changes, start, end, visit)
    }

    /// Fails if a key lies in a gap, where a change to it would be stranded.
    pub fn require_leaf(&self, key: &[u8]) -> Result<()> {
        let leaf = self.stored.leaf_for(key, |_| {})?;
        leaf.map_or(Ok(()), |link| self.stored.nodes().get(link).map(drop))
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.change(&key, Some(value.into()));
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.change(&key, None);
    }

    /// Deletes a key that would do no harm by staying. If its leaf is lost, no deletion is recorded,
    /// since that would stay stranded. A leaf that is only out of reach will take the deletion later.
    pub fn discard(&mut self, key: Vec<u8>) {
        match self.require_leaf(&key) {
            Err(Error::Unreadable { .. }) => self.changes.cancel(&key),
            _ => self.delete(key),
        }
    }

    /// Makes the next write replace the nodes on the way to a key, if they can be read.
    pub fn rewrite_path(&mut self, key: &[u8]) {
        if let Ok(value) = self.get(key) {
            self.change(key, value);
        }
    }

    fn change(&mut self, key: &[u8], change: Change) {
        if self.changes.insert(key, change) {
            // Only an estimate depends on this, so a branch that cannot be read is ignored.
            let leaf = self.stored.leaf_for(key, |branch| _ = self.dirty_nodes.insert(branch));
            self.dirty_nodes.extend(leaf.ok().flatten().map(|leaf| leaf.address));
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
        self.changes.added_by_transaction()
    }

    /// Appends new nodes for the pending changes, and frees the nodes that they replace. Stranded
    /// changes stay pending, and do not hold up the others.
    pub fn write(&mut self) -> Result<()> {
        assert!(!self.changes.is_in_transaction(), "the tree was written within a transaction");
        self.write_without(&[])
    }

    /// Like [`Tree::write`], but also takes these lost nodes out of the tree. The keys that they
    /// held read as absent afterwards. It must be the last step of a transaction, whose rollback
    /// removes what a failed attempt has added.
    pub fn write_without(&mut self, lost: &[LostNode]) -> Result<()> {
        // The merge visits only subtrees that have changes, so each lost node is given one.
        for node in lost {
            if self.changes.get(node.first_key()).is_none() {
                self.change(node.first_key(), None);
            }
        }
        if self.changes.is_empty() {
            return Ok(());
        }

        let (change_bytes, dirty_nodes) = (self.saved_size(), self.dirty_nodes.len());
        let _span = debug_span!("write_tree", change_bytes, dirty_nodes).entered();
        let dropped = lost.iter().map(LostNode::address).collect();
        let Merged { tree, stranded } = merge(&self.stored, &self.changes, dropped)?;

        self.stored = tree;
        self.stranded_size = stranded.saved_size();
        self.changes = stranded;
        self.dirty_nodes = AddressSet::default();
        Ok(())
    }
}
