//! Merging sorted changes into the stored tree, from the leaves up.
//!
//! The entries of neighbouring nodes that change are pooled and cut into new nodes together. If they
//! are too few for a node, an unchanged neighbour is rewritten with them. So nodes stay near their
//! target size as the tree grows and shrinks.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::builder::{Entry, NodeBuilder, Value};
use super::cache::NodeCache;
use super::changes::{Change, Changes};
use super::node::{Link, Node};
use super::stored::StoredTree;
use crate::store::{Address, Result};

/// Keys and their changes, sorted by key.
type ChangeList<'a> = &'a [(&'a [u8], &'a Change)];

pub struct Merged {
    pub tree: StoredTree,
    /// The changes that have to wait for nodes that cannot be read.
    pub stranded: Changes,
    /// The old nodes. They have been freed, but stay cached for those who still read the old tree.
    pub replaced: Vec<Address>,
}

struct Merge<'a> {
    nodes: &'a NodeCache,
    builder: NodeBuilder<'a>,
    /// The old nodes to free once the new ones have been appended.
    replaced: Vec<Address>,
    stranded: Vec<(&'a [u8], &'a Change)>,
    /// Lost nodes that are treated as empty, and so leave the tree.
    dropped: BTreeSet<Address>,
    /// The subtree just before the node that is being merged, if it was kept without being read.
    skipped: Option<Link>,
}

/// Appends the nodes of a tree that has the changes, and frees the nodes that they replace. On
/// failure the old tree is intact. The `dropped` nodes are treated as empty.
pub fn merge(old: &StoredTree, changes: &Changes, dropped: BTreeSet<Address>) -> Result<Merged> {
    let changes: Vec<_> = changes.iter().collect();
    let nodes = old.nodes();
    let mut merge = Merge {
        nodes,
        builder: NodeBuilder::new(nodes),
        replaced: Vec::new(),
        stranded: Vec::new(),
        dropped,
        skipped: None,
    };

    let (mut level, mut entries) = match old.root() {
        Some(root) => {
            let node = nodes.get(root)?;
            (node.level(), merge.replace(root.address, &node, &changes)?)
        }
        None => (0, apply(std::iter::empty(), &changes)),
    };

    let mut stranded = Changes::default();
    for &(key, change) in &merge.stranded {
        stranded.insert(key, change.clone());
    }
    if merge.stranded.len() == changes.len() {
        return Ok(Merged { tree: old.clone(), stranded, replaced: Vec::new() });
    }

    // Levels are added until a single entry is left, which refers to the new root.
    while entries.len() > 1 || (level == 0 && !entries.is_empty()) {
        entries = merge.builder.pack(level, entries);
        level += 1;
    }

    let addresses = merge.builder.append()?;
    merge.replaced.iter().for_each(|&address| nodes.store().free(address));
    let root = entries.pop().and_then(|root| root.value.address(&addresses));
    Ok(Merged { tree: old.with_root(root), stranded, replaced: merge.replaced })
}

/// The entries of a leaf after some changes.
fn apply(stored: impl Iterator<Item = (Bytes, Bytes)>, changes: ChangeList) -> Vec<Entry> {
    let mut stored = stored.map(|(key, value)| Entry { key, value: Value::Data(value) }).peekable();
    let mut entries = Vec::with_capacity(stored.size_hint().0 + changes.len());

    for &(key, change) in changes {
        entries.extend(std::iter::from_fn(|| stored.next_if(|entry| entry.key[..] < key[..])));
        stored.next_if(|entry| entry.key == key);

        let value = change.clone().map(Value::Data);
        entries.extend(value.map(|value| Entry { key: Bytes::copy_from_slice(key), value }));
    }
    entries.extend(stored);
    entries
}

impl<'a> Merge<'a> {
    /// Marks a node as replaced, and returns its entries after the changes.
    fn replace(
        &mut self,
        address: Address,
        node: &Node,
        changes: ChangeList<'a>,
    ) -> Result<Vec<Entry>> {
        self.replaced.push(address);
        if node.is_leaf() {
            Ok(self.merge_leaf(node, changes))
        } else {
            self.merge_branch(node, changes)
        }
    }

    fn merge_leaf(&mut self, leaf: &Node, mut changes: ChangeList<'a>) -> Vec<Entry> {
        // A gap reaches up to the first key of the next leaf. Deleting that key would widen the gap
        // over keys that are known to be absent, so the deletion is stranded instead.
        let previous = self.skipped.take();
        if let [deletion @ (key, None), rest @ ..] = changes
            && *key == leaf.key(0)
            && previous.is_some_and(|link| !self.can_read_last_leaf(link))
        {
            self.stranded.push(*deletion);
            changes = rest;
        }

        apply((0..leaf.len()).map(|index| leaf.shared_entry(index)), changes)
    }

    fn merge_branch(&mut self, branch: &Node, mut changes: ChangeList<'a>) -> Result<Vec<Entry>> {
        let child_level = branch.level() - 1;
        let mut entries = Vec::new();
        // The entries of the children that have been replaced since the last one that was kept.
        let mut pooled = Vec::new();

        for index in 0..branch.len() {
            let child = branch.child(index)?;
            let next_key = (index + 1 < branch.len()).then(|| branch.key(index + 1));
            let count = changes.partition_point(|&(key, _)| next_key.is_none_or(|next| key < next));
            let own = changes.split_off(..count).unwrap_or_default();
            let should_replace = !own.is_empty() || self.builder.is_underfull(&pooled);

            if self.dropped.contains(&child.address) {
                pooled.extend(self.replace_lost(child.address, child_level, own));
            } else if should_replace && let Some(node) = self.nodes.get_unless_lost(child) {
                pooled.extend(self.replace(child.address, &node, own)?);
            } else {
                // The child is kept. If it has changes, that is because it cannot be read.
                self.stranded.extend(own);
                entries.extend(self.builder.pack(child_level, std::mem::take(&mut pooled)));
                let (key, _) = branch.shared_entry(index);
                entries.push(Entry { key, value: Value::Stored(child.address) });
                self.skipped = Some(child);
            }
        }

        // An underfull remainder has no neighbour after it, so it takes in the one before.
        if let Some(&Entry { value: Value::Stored(address), .. }) = entries.last()
            && self.builder.is_underfull(&pooled)
            && let Some(node) =
                self.nodes.get_unless_lost(Link { address, level: Some(child_level) })
        {
            entries.pop();
            let skipped = self.skipped;
            pooled.splice(..0, self.replace(address, &node, &[])?);
            self.skipped = skipped;
        }

        entries.extend(self.builder.pack(child_level, pooled));
        Ok(entries)
    }

    /// Like [`Merge::replace`] for a lost node of this level, whose only entries are the changes.
    fn replace_lost(&mut self, address: Address, level: u8, changes: ChangeList) -> Vec<Entry> {
        self.replaced.push(address);
        self.skipped = None;

        let leaf_entries = apply(std::iter::empty(), changes);
        (0..level).fold(leaf_entries, |entries, level| self.builder.pack(level, entries))
    }

    fn can_read_last_leaf(&self, link: Link) -> bool {
        self.nodes.get_unless_lost(link).is_some_and(|node| {
            node.is_leaf()
                || node.child(node.len() - 1).is_ok_and(|last| self.can_read_last_leaf(last))
        })
    }
}
