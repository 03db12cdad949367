//! An ordered map of byte strings: a copy-on-write B+tree whose nodes are blocks of the store.
//!
//! Changes collect in memory, in front of the stored tree, and [`Tree::write`] merges them in one
//! pass. So a change cannot fail, a failed write loses nothing, and stored nodes are never edited.

mod key;
mod merge;
mod node;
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
use stored::Stored;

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

    /// Visits the entries from `start` up to but not including `end`, until `visit` returns false.
    pub fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        if start >= end {
            return Ok(());
        }
        let changes =
            self.changes.range(Key::new(start)..).map(|(key, change)| (key.bytes(), change));
        let mut changes = changes.take_while(|&(key, _)| key < end).peekable();
        // Each stored entry comes after the changes before it; `None` stands for the end.
        let mut merged = |stored: Option<(&[u8], &[u8])>| -> Result<bool> {
            let due = |key: &[u8]| stored.is_none_or(|(stored, _)| key <= stored);
            while let Some((key, change)) = changes.next_if(|(key, _)| due(key)) {
                let more = change.as_ref().map_or(Ok(true), |value| visit(key, value))?;
                if !more || stored.is_some_and(|(stored, _)| stored == key) {
                    return Ok(more);
                }
            }
            stored.map_or(Ok(true), |(key, value)| visit(key, value))
        };
        let more = match self.root {
            Some(root) => self.scan_stored(Link::root(root), (start, end), &mut merged)?,
            None => true,
        };
        if more {
            merged(None)?;
        }
        Ok(())
    }

    fn scan_stored(
        &self,
        link: Link,
        (start, end): (&[u8], &[u8]),
        visit: &mut impl FnMut(Option<(&[u8], &[u8])>) -> Result<bool>,
    ) -> Result<bool> {
        let node = self.nodes.get(link)?;
        let first = if node.is_leaf() {
            node.search(start).unwrap_or_else(|index| index)
        } else {
            node.child_for(start)
        };
        for index in (first..node.len()).take_while(|&index| node.key(index) < end) {
            let more = if node.is_leaf() {
                visit(Some(node.entry(index)))?
            } else {
                self.scan_stored(node.child(index)?, (start, end), visit)?
            };
            if !more {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.change(&key, Some(value.into()));
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.change(&key, None);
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

    pub fn end(&mut self, keep: bool) {
        let undo = self.undo.take().filter(|_| !keep);
        for (key, replaced) in undo.into_iter().flatten().rev() {
            self.set(key, replaced);
        }
    }

    /// Appends new nodes for the changes and frees the old ones. On failure nothing has changed.
    /// Changes below a node that cannot be read stay in memory, so that the others need not.
    pub fn write(&mut self) -> Result<()> {
        if self.changes.is_empty() {
            return Ok(());
        }
        let left;
        (self.root, left) = merge::write(&self.nodes, self.root, &self.changes)?;
        self.changes.clear();
        self.change_bytes = 0;
        self.touched = HashSet::default();
        left.into_iter().for_each(|(key, change)| drop(self.set(Key::new(&key), Some(change))));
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
