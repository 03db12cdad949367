//! An ordered map of byte strings: a copy-on-write B+tree whose nodes are blocks of the store.
//!
//! Changes collect in memory, in front of the stored tree, and [`Tree::write`] merges them in one
//! pass. So a change cannot fail, a failed write loses nothing, and stored nodes are never edited.
//!
//! A change below a node that cannot be read is *stranded*: it stays in memory and in the commit
//! record until the node can be read again, or is given up.

mod key;
mod merge;
mod node;
mod scan;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;

use crate::store::{Address, Result, Store};
use crate::wire::{self, Put, Reader};
use key::Key;
use node::{AddressHash, Link, Nodes};
pub use scan::Found;
use stored::{LostNode, Stored};

/// What a change costs in memory beyond its key and value.
const CHANGE_OVERHEAD: usize = 96;

/// `None` deletes.
type Change = Option<Bytes>;

pub struct Tree {
    nodes: Arc<Nodes>,
    root: Option<Address>,
    changes: BTreeMap<Key, Change>,
    /// The keys and values of `changes`, in bytes.
    change_bytes: usize,
    /// The saved size of the changes that the last write left behind.
    stranded_size: usize,
    /// The stored nodes that the changes fall in.
    touched: HashSet<Address, AddressHash>,
    /// What each change since [`Tree::begin`] replaced.
    undo: Option<Vec<(Key, Option<Change>)>>,
}

impl Tree {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            nodes: Arc::new(Nodes::new(store)),
            root: None,
            changes: BTreeMap::new(),
            change_bytes: 0,
            stranded_size: 0,
            touched: HashSet::default(),
            undo: None,
        }
    }

    /// Describes the whole tree: its stored root, and the changes not yet written.
    pub fn save(&self, out: &mut Vec<u8>) {
        out.number(self.root.is_some());
        self.root.inspect(|root| root.put(out));
        out.list(self.changes.iter(), |out, (key, value)| {
            out.blob(key.bytes());
            out.number(value.is_some());
            value.as_ref().inspect(|value| out.blob(value));
        });
    }

    pub fn load(store: Arc<Store>, from: &mut Reader) -> wire::Result<Self> {
        let mut tree = Self::new(store);
        tree.root = from.option(Address::get)?;
        for (key, value) in from.list(|from| Ok((from.blob()?, from.option(Reader::blob)?)))? {
            tree.change(key, value.map(Bytes::copy_from_slice));
        }
        Ok(tree)
    }

    /// About how many bytes [`Tree::save`] would write.
    pub fn saved_size(&self) -> usize {
        self.change_bytes + 3 * self.changes.len()
    }

    /// About how many bytes [`Tree::write`] would append.
    pub fn written_size(&self) -> usize {
        self.touched.len() * self.nodes.target_size() + self.saved_size()
    }

    pub fn stranded_size(&self) -> usize {
        self.stranded_size
    }

    pub fn memory(&self) -> usize {
        self.change_bytes + CHANGE_OVERHEAD * self.changes.len()
    }

    /// The leaf that a key belongs in; `pass` is given the branches on the way. Reads no leaf, unless
    /// the root is one.
    fn leaf_for(&self, key: &[u8], mut pass: impl FnMut(Address)) -> Result<Option<Link>> {
        let Some(mut link) = self.root.map(Link::root) else {
            return Ok(None);
        };
        while link.level != Some(0) {
            let node = self.nodes.get(link)?;
            if node.is_leaf() {
                break;
            }
            pass(link.address);
            link = node.child(node.child_for(key))?;
        }
        Ok(Some(link))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(change) = self.changes.get(&Key::new(key)) {
            return Ok(change.clone());
        }
        let Some(link) = self.leaf_for(key, |_| {})? else {
            return Ok(None);
        };
        let leaf = self.nodes.get(link)?;
        Ok(leaf.search(key).ok().map(|index| leaf.shared_value(index)))
    }

    /// Fails unless the leaf that a key belongs in can be read, so that a change to it can be stored.
    pub fn require_leaf(&self, key: &[u8]) -> Result<()> {
        self.leaf_for(key, |_| {})?.map_or(Ok(()), |link| self.nodes.get(link).map(drop))
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.change(&key, Some(value.into()));
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.change(&key, None);
    }

    /// How often a node that had been taken for lost has been read after all.
    pub fn recoveries(&self) -> u64 {
        self.nodes.recoveries()
    }

    /// Deletes a key that does no harm by staying, so that it never strands a change below a node
    /// that is lost. One that is only out of reach will take the change later.
    pub fn discard(&mut self, key: Vec<u8>) {
        if !matches!(self.require_leaf(&key), Err(crate::store::Error::Unreadable { .. })) {
            return self.delete(key);
        }
        let replaced = self.set(Key::new(&key), None);
        if let Some(undo) = &mut self.undo {
            undo.push((Key::new(&key), replaced));
        }
    }

    fn change(&mut self, key: &[u8], change: Change) {
        let replaced = self.set(Key::new(key), Some(change));
        if replaced.is_none() {
            // Only an estimate depends on this, so a node that cannot be read is passed over.
            let mut touched = std::mem::take(&mut self.touched);
            let leaf = self.leaf_for(key, |branch| _ = touched.insert(branch)).ok().flatten();
            touched.extend(leaf.map(|leaf| leaf.address));
            self.touched = touched;
        }
        if let Some(undo) = &mut self.undo {
            undo.push((Key::new(key), replaced));
        }
    }

    fn set(&mut self, key: Key, change: Option<Change>) -> Option<Change> {
        let key_len = key.bytes().len();
        let size = |change: &Change| key_len + change.as_ref().map_or(0, Bytes::len);
        self.change_bytes += change.as_ref().map_or(0, size);
        let replaced = match change {
            Some(change) => self.changes.insert(key, change),
            None => self.changes.remove(&key),
        };
        self.change_bytes -= replaced.as_ref().map_or(0, size);
        replaced
    }

    /// Starts a group of changes that [`Tree::end`] keeps or takes back as one.
    pub fn begin(&mut self) {
        self.undo = Some(Vec::with_capacity(8));
    }

    /// The keys that the group has changed, but for those that had a new value waiting already, and
    /// whether each has a value now.
    pub fn new_changes(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let undo = self.undo.iter().flatten();
        undo.filter(|(_, replaced)| !matches!(replaced, Some(Some(_))))
            .filter_map(|(key, _)| Some((key.bytes(), self.changes.get(key)?.is_some())))
    }

    pub fn end(&mut self, keep: bool) {
        let undo = self.undo.take().filter(|_| !keep);
        for (key, replaced) in undo.into_iter().flatten().rev() {
            self.set(key, replaced);
        }
    }

    /// Appends new nodes for the changes and frees the old ones. On failure nothing has changed.
    /// Stranded changes stay in memory, so that the others need not.
    pub fn write(&mut self) -> Result<()> {
        self.write_without(&[])
    }

    /// Like [`Tree::write`], but takes these nodes of the present tree to be empty.
    pub fn write_without(&mut self, lost: &[LostNode]) -> Result<()> {
        // The merge visits only the nodes that have changes.
        for node in lost {
            if !self.changes.contains_key(&Key::new(&node.first_key)) {
                self.change(&node.first_key, None);
            }
        }
        if self.changes.is_empty() {
            return Ok(());
        }

        let given_up = lost.iter().map(|node| node.address).collect();
        let (root, left) = merge::write(&self.nodes, self.root, &self.changes, given_up)?;
        self.root = root;
        self.changes.clear();
        self.change_bytes = 0;
        self.touched = HashSet::default();

        left.into_iter().for_each(|(key, change)| drop(self.set(Key::new(&key), Some(change))));
        self.stranded_size = self.saved_size();
        Ok(())
    }

    /// Makes the next write replace the nodes that lead to a key.
    pub fn touch(&mut self, key: Vec<u8>) {
        if let Ok(value) = self.get(&key) {
            self.change(&key, value);
        }
    }

    /// The tree as it was last written, to be read without holding on to this one.
    pub fn stored(&self) -> Stored {
        Stored { nodes: self.nodes.clone(), root: self.root }
    }
}
