//! The tree as it was last written, without the pending changes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::cache::NodeCache;
use super::loader::{self, Loader, look_up};
use super::node::Link;
use crate::store::{Address, Error, Result, SegmentId};

/// One written version of the tree. Its nodes never change, so a clone can be read without a lock.
/// They may be freed by a later write, though, and then reading them can fail.
#[derive(Clone)]
pub struct StoredTree {
    nodes: Arc<NodeCache>,
    /// `None` if the tree is empty.
    root: Option<Address>,
}

/// Where a node was found, in its segment and among the keys.
pub struct NodePlace {
    address: Address,
    key: Box<[u8]>,
}

/// A node that no drive's return would make readable.
pub struct LostNode {
    address: Address,
    first_key: Vec<u8>,
}

impl LostNode {
    pub fn segment(&self) -> SegmentId {
        self.address.segment
    }

    pub(super) fn address(&self) -> Address {
        self.address
    }

    /// The node's first key, as its parent has it.
    pub(super) fn first_key(&self) -> &[u8] {
        &self.first_key
    }
}

impl StoredTree {
    pub(super) fn new(nodes: Arc<NodeCache>, root: Option<Address>) -> Self {
        Self { nodes, root }
    }

    /// Another version of this tree.
    pub(super) fn with_root(&self, root: Option<Address>) -> Self {
        Self::new(self.nodes.clone(), root)
    }

    pub(super) fn nodes(&self) -> &NodeCache {
        &self.nodes
    }

    /// A loader for one request. It serves every version of the tree.
    pub fn loader(&self) -> Loader<'_> {
        Loader::new(&self.nodes)
    }

    pub(super) fn root(&self) -> Option<Link> {
        self.root.map(Link::root)
    }

    /// Finds the leaf that a key belongs in, and shows `visit` each branch on the way. The leaf
    /// itself is not read, unless it is the root.
    pub(super) fn leaf_for(
        &self,
        key: &[u8],
        mut visit: impl FnMut(Address),
    ) -> loader::Result<Option<Link>> {
        let Some(mut link) = self.root() else {
            return Ok(None);
        };

        while !link.is_known_leaf() {
            let node = look_up(&self.nodes, link)?;
            if node.is_leaf() {
                break;
            }
            visit(link.address);
            link = node.child(node.child_for(key))?;
        }
        Ok(Some(link))
    }

    pub(super) fn get(&self, key: &[u8]) -> loader::Result<Option<Bytes>> {
        let Some(link) = self.leaf_for(key, |_| {})? else {
            return Ok(None);
        };
        let leaf = look_up(&self.nodes, link)?;
        Ok(leaf.search(key).ok().map(|index| leaf.shared_value(index)))
    }

    /// Visits every node, reading only the branches. Goes on past branches that cannot be read, and
    /// returns the first such failure.
    fn walk(&self, mut visit: impl FnMut(Link)) -> Result<()> {
        let (mut links, mut result) = (Vec::from_iter(self.root()), Ok(()));
        while let Some(link) = links.pop() {
            #[cfg(test)]
            crate::counted::Step::VisitNode.add(1);
            visit(link);
            if link.is_known_leaf() {
                continue;
            }

            match self.nodes.get(link) {
                Ok(node) => links.extend((0..node.len()).rev().filter_map(|i| node.child(i).ok())),
                Err(error) => result = result.and(Err(error)),
            }
        }
        result
    }

    /// Where the nodes of each of these segments are, in the order in which they lie there.
    pub fn places_in(&self, segments: &BTreeSet<SegmentId>) -> BTreeMap<SegmentId, Vec<NodePlace>> {
        let mut places: BTreeMap<_, _> = segments.iter().map(|&id| (id, Vec::new())).collect();
        let mut note = |address: Address, key: &[u8]| {
            if let Some(places) = places.get_mut(&address.segment) {
                places.push(NodePlace { address, key: key.into() });
            }
        };

        // The places serve to move the nodes, and what cannot be read cannot be moved.
        drop(self.walk(|link| {
            let Some(Ok(node)) = (!link.is_known_leaf()).then(|| self.nodes.get(link)) else {
                return;
            };
            if link.level.is_none() {
                note(link.address, node.key(0));
            }
            for index in 0..node.len() {
                node.child(index).into_iter().for_each(|c| note(c.address, node.key(index)));
            }
        }));
        places.values_mut().for_each(|places| places.sort_by_key(|place| place.address));
        places
    }

    /// A key whose lookup passes through a node, if that can be read and is in this version of the tree.
    pub fn key_through(&self, place: &NodePlace) -> Option<Vec<u8>> {
        let mut link = self.root()?;
        while link.address != place.address {
            let branch = (!link.is_known_leaf()).then(|| self.nodes.get(link).ok())??;
            link = branch.child(branch.child_for(&place.key)).ok()?;
        }
        self.nodes.get(link).ok().map(|node| node.key(0).to_vec())
    }

    /// The lost nodes in these segments. The root is never among them.
    pub fn lost_in(&self, segments: &BTreeSet<SegmentId>) -> Vec<LostNode> {
        let is_lost = |link: &Link| {
            segments.contains(&link.address.segment)
                && matches!(self.nodes.get(*link), Err(Error::Unreadable { .. }))
        };

        let mut lost = Vec::new();
        // The walk's error is expected: it comes from the nodes that are being sought.
        drop(self.walk(|link| {
            let Some(Ok(branch)) = (!link.is_known_leaf()).then(|| self.nodes.get(link)) else {
                return;
            };
            lost.extend((0..branch.len()).filter_map(|index| {
                let address = branch.child(index).ok().filter(is_lost)?.address;
                Some(LostNode { address, first_key: branch.key(index).to_vec() })
            }));
        }));
        lost
    }

    /// The ranges of keys that would be gaps without the nodes that are `lost`, or that are gaps now.
    /// The last ends at `end`, which follows every key.
    pub fn gaps_without(
        &self,
        lost: impl Fn(&Address) -> bool,
        end: Vec<u8>,
    ) -> Vec<Range<Vec<u8>>> {
        let (mut gaps, mut links) =
            (Vec::new(), Vec::from_iter(self.root().map(|it| (it, Vec::new()..end))));
        while let Some((link, keys)) = links.pop() {
            match (!lost(&link.address))
                .then(|| (!link.is_known_leaf()).then(|| self.nodes.get(link)))
            {
                None | Some(Some(Err(_))) => gaps.push(keys),
                Some(Some(Ok(node))) if !node.is_leaf() => {
                    let edge = |index| match index {
                        0 => keys.start.clone(),
                        _ if index == node.len() => keys.end.clone(),
                        _ => node.key(index).to_vec(),
                    };
                    links.extend(
                        (0..node.len())
                            .filter_map(|i| Some((node.child(i).ok()?, edge(i)..edge(i + 1)))),
                    );
                }
                Some(_) => {}
            }
        }
        gaps
    }

    /// The bytes of each node of a level, in order. The leaves are level 0.
    #[cfg(test)]
    pub fn level(&self, level: u8) -> Result<Vec<Bytes>> {
        let mut links = Vec::new();
        self.walk(|link| links.extend((link.level == Some(level)).then_some(link)))?;
        links.into_iter().map(|link| self.nodes.store().read(link.address)).collect()
    }

    /// The address of every node. Fails if a branch cannot be read.
    pub fn addresses(&self) -> Result<Vec<Address>> {
        let mut addresses = Vec::new();
        self.walk(|link| addresses.push(link.address)).map(|()| addresses)
    }
}
