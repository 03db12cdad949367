//! The tree at one instant, which a commit writes and saves while new changes collect.

use std::sync::Arc;

use tracing::debug_span;

use super::cache::AddressSet;
use super::changes::Changes;
use super::merge::{Merged, merge};
use super::stored::StoredTree;
use crate::store::{Address, Result};
use crate::wire::Put;

/// Comes from `Tree::freeze`, and has to go back to `Tree::thaw`. It needs no lock in between.
///
/// Invariant: it gives every key the value that the key had at the freeze, whether or not it has been
/// written since.
pub struct FrozenTree {
    pub(super) stored: StoredTree,
    /// Until they are written, the tree shares these, and reads them behind its newer changes.
    pub(super) changes: Arc<Changes>,
    pub(super) dirty_nodes: AddressSet,
    /// The nodes that a write has replaced, if there has been one.
    pub(super) replaced: Option<Vec<Address>>,
}

impl FrozenTree {
    /// Appends new nodes for the changes, and frees the nodes that they replace. Stranded changes
    /// stay pending, and do not hold up the others. If it fails, it changes nothing.
    pub fn write(&mut self) -> Result<()> {
        if self.changes.is_empty() {
            return Ok(());
        }

        let (change_bytes, dirty_nodes) = (self.changes.saved_size(), self.dirty_nodes.len());
        let _span = debug_span!("write_tree", change_bytes, dirty_nodes).entered();
        let Merged { tree, stranded, replaced } = merge(&self.stored, &self.changes, [].into())?;

        *self = Self {
            stored: tree,
            changes: Arc::new(stranded),
            dirty_nodes: AddressSet::default(),
            replaced: Some(replaced),
        };
        Ok(())
    }

    /// About how many bytes [`FrozenTree::save`] would write.
    pub fn saved_size(&self) -> usize {
        self.changes.saved_size()
    }

    /// Encodes the tree for a commit record: the top node's address, and the pending changes.
    pub fn save(&self, out: &mut Vec<u8>) {
        save(&self.stored, &self.changes, out);
    }
}

pub(super) fn save(stored: &StoredTree, changes: &Changes, out: &mut Vec<u8>) {
    let root = stored.root();
    out.number(root.is_some());
    root.inspect(|root| root.address.put(out));

    out.list(changes.iter(), |out, (key, value)| {
        out.blob(key);
        out.number(value.is_some());
        value.as_ref().inspect(|value| out.blob(value));
    });
}

/// The memory that a write of the tree has made useless. Giving it up takes a while, so this is
/// dropped after the tree's lock.
pub struct Superseded {
    pub(super) stored: StoredTree,
    pub(super) nodes: Vec<Address>,
    pub(super) _changes: Arc<Changes>,
}

impl Drop for Superseded {
    fn drop(&mut self) {
        self.nodes.iter().for_each(|&address| self.stored.nodes().forget(address));
    }
}
