//! Walking the nodes of a tree as it was written.

use std::sync::Arc;

use super::node::{Link, Nodes};
use crate::store::{Address, Result, SegmentId};

pub struct Stored {
    pub(super) nodes: Arc<Nodes>,
    pub(super) root: Option<Address>,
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

    #[cfg(test)]
    pub fn addresses(&self) -> Result<Vec<Address>> {
        let mut addresses = Vec::new();
        self.walk(|link| addresses.push(link.address)).map(|()| addresses)
    }
}
