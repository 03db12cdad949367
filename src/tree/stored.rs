//! Walking the nodes of a tree as it was written.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::node::{Link, Nodes};
use crate::store::{Address, Error, Result, SegmentId};

pub struct Stored {
    pub(super) nodes: Arc<Nodes>,
    pub(super) root: Option<Address>,
}

/// A node that is lost for good.
pub struct LostNode {
    pub(super) address: Address,
    pub(super) first_key: Vec<u8>,
}

impl LostNode {
    pub fn segment(&self) -> SegmentId {
        self.address.segment
    }
}

impl Stored {
    /// Visits every node, reading only the branches. Goes on past those that cannot be read, and
    /// returns the first such failure.
    fn walk(&self, mut visit: impl FnMut(Link)) -> Result<()> {
        let (mut links, mut result) = (Vec::from_iter(self.root.map(Link::root)), Ok(()));
        while let Some(link) = links.pop() {
            visit(link);
            match (link.level != Some(0)).then(|| self.nodes.get(link)) {
                Some(Ok(node)) => {
                    links.extend((0..node.len()).rev().filter_map(|i| node.child(i).ok()))
                }
                Some(Err(error)) => result = result.and(Err(error)),
                None => {}
            }
        }
        result
    }

    /// For each readable node in a segment, a key that leads through it.
    pub fn keys_in(&self, segment: SegmentId) -> Vec<Vec<u8>> {
        let mut keys = Vec::new();
        // What cannot be read cannot be moved either.
        drop(self.walk(|link| {
            let node = (link.address.segment == segment).then(|| self.nodes.get(link).ok());
            keys.extend(node.flatten().map(|node| node.key(0).to_vec()));
        }));
        keys
    }

    /// The nodes in these segments that are lost for good, but for the root.
    pub fn lost_in(&self, segments: &BTreeSet<SegmentId>) -> Vec<LostNode> {
        let is_lost = |link: &Link| {
            segments.contains(&link.address.segment)
                && matches!(self.nodes.get(*link), Err(Error::Unreadable { .. }))
        };

        let mut lost = Vec::new();
        // The walk fails at the very nodes that are sought.
        drop(self.walk(|link| {
            let Some(Ok(branch)) = (link.level != Some(0)).then(|| self.nodes.get(link)) else {
                return;
            };
            lost.extend((0..branch.len()).filter_map(|index| {
                let address = branch.child(index).ok().filter(is_lost)?.address;
                Some(LostNode { address, first_key: branch.key(index).to_vec() })
            }));
        }));
        lost
    }

    /// The bytes of each node of a level, in order. The leaves are level 0.
    #[cfg(test)]
    pub fn level(&self, level: u8) -> Result<Vec<bytes::Bytes>> {
        let mut links = Vec::new();
        self.walk(|link| links.extend((link.level == Some(level)).then_some(link)))?;
        links.into_iter().map(|link| self.nodes.store.read(link.address)).collect()
    }

    /// Of every node. Fails if a branch cannot be read.
    pub fn addresses(&self) -> Result<Vec<Address>> {
        let mut addresses = Vec::new();
        self.walk(|link| addresses.push(link.address)).map(|()| addresses)
    }
}
