//! Cutting entries into new nodes, and appending those to the store.

use bytes::Bytes;
use tracing::debug_span;

use super::cache::NodeCache;
use super::node::Node;
use crate::store::{Address, Result, Stream};

/// An upper bound on the bytes that an entry's two lengths take, and on those of a node's header.
const FRAMING: usize = 5;

/// An entry on its way into a new node.
#[derive(Clone)]
pub struct Entry {
    pub key: Bytes,
    pub value: Value,
}

#[derive(Clone)]
pub enum Value {
    /// A leaf's value.
    Data(Bytes),
    /// A child that is stored already.
    Stored(Address),
    /// A child that has no address yet, by its index among the new nodes.
    New(usize),
}

enum NewNode {
    Leaf(Bytes),
    /// A branch can be encoded only once its children have addresses.
    Branch {
        level: u8,
        entries: Vec<Entry>,
    },
}

/// The new nodes of one write of the tree.
///
/// Invariant: children come before their parents, so appending the nodes in order gives each child
/// an address before its parent needs it.
pub struct NodeBuilder<'a> {
    cache: &'a NodeCache,
    nodes: Vec<NewNode>,
}

impl Value {
    /// The address of a child, given the addresses of the new nodes so far.
    pub fn address(&self, new: &[Address]) -> Option<Address> {
        match *self {
            Self::Data(_) => None,
            Self::Stored(address) => Some(address),
            Self::New(index) => Some(new[index]),
        }
    }

    fn encode(&self, new: &[Address]) -> Bytes {
        let mut out = Vec::new();
        match self {
            Self::Data(bytes) => return bytes.clone(),
            child => child.address(new).inspect(|address| address.put(&mut out)),
        };
        out.into()
    }
}

impl Entry {
    /// An upper bound on the encoded size.
    fn size(&self) -> usize {
        let value = match &self.value {
            Value::Data(bytes) => bytes.len(),
            _ => Address::MOST_BYTES,
        };
        FRAMING + self.key.len() + value
    }
}

impl NewNode {
    /// An upper bound on the encoded size.
    fn size(&self) -> usize {
        match self {
            Self::Leaf(bytes) => bytes.len(),
            Self::Branch { entries, .. } => FRAMING + total_size(entries),
        }
    }

    fn encode(&self, new: &[Address]) -> Bytes {
        match self {
            Self::Leaf(bytes) => bytes.clone(),
            Self::Branch { level, entries } => encode(*level, entries, new),
        }
    }
}

fn total_size(entries: &[Entry]) -> usize {
    entries.iter().map(Entry::size).sum()
}

fn encode(level: u8, entries: &[Entry], new: &[Address]) -> Bytes {
    Node::encode(level, entries.iter().map(|entry| (&entry.key, entry.value.encode(new)))).into()
}

impl<'a> NodeBuilder<'a> {
    pub fn new(cache: &'a NodeCache) -> Self {
        Self { cache, nodes: Vec::new() }
    }

    /// Whether these entries would make a node of less than a third of the target size.
    pub fn is_underfull(&self, entries: &[Entry]) -> bool {
        (1..self.cache.target_size() / 3).contains(&total_size(entries))
    }

    /// Cuts entries into nodes of about equal size, and returns the entries for their parent.
    pub fn pack(&mut self, level: u8, entries: Vec<Entry>) -> Vec<Entry> {
        let total = total_size(&entries);
        let node_size = total.div_ceil(total.div_ceil(self.cache.target_size()).max(1));
        // With at least two children to a branch, each level is smaller than the one below.
        let min_entries = if level == 0 { 1 } else { 2 };

        let (mut rest, mut parents) = (&entries[..], Vec::new());
        while let Some(first) = rest.first() {
            let mut filled = 0;
            let fitting = rest.iter().take_while(|entry| {
                let fits = filled < node_size;
                filled += entry.size();
                fits
            });
            let (own, others) = rest.split_at(fitting.count().max(min_entries).min(rest.len()));

            let key = Bytes::copy_from_slice(&first.key);
            parents.push(Entry { key, value: Value::New(self.nodes.len()) });
            self.nodes.push(match level {
                0 => NewNode::Leaf(encode(0, own, &[])),
                _ => NewNode::Branch { level, entries: own.to_vec() },
            });
            rest = others;
        }
        parents
    }

    /// Appends the new nodes and returns their addresses. On failure, frees those it has appended.
    pub fn append(self) -> Result<Vec<Address>> {
        let _span = debug_span!("append_nodes", nodes = self.nodes.len()).entered();
        let sizes: Vec<_> = self.nodes.iter().map(NewNode::size).collect();
        let (store, mut addresses) = (self.cache.store(), Vec::new());

        while let rest @ [next, ..] = &sizes[addresses.len()..] {
            let wanted = (*next, rest.iter().sum());
            let fill = |allocation| self.fill_stripe(allocation, rest, &mut addresses);
            let appended = debug_span!("throttle")
                .in_scope(|| store.throttle())
                .and_then(|()| store.append(Stream::Tree, wanted, fill));

            if let Err(error) = appended {
                for address in addresses {
                    self.cache.forget(address);
                    store.free(address);
                }
                return Err(error);
            }
        }
        Ok(addresses)
    }

    /// Encodes as many of the next nodes as fit in one stripe, and adds their addresses to those of
    /// the earlier nodes. `sizes` belongs to the nodes that have no address yet.
    fn fill_stripe(
        &self,
        allocation: Address,
        sizes: &[usize],
        addresses: &mut Vec<Address>,
    ) -> Vec<Bytes> {
        let (mut parts, mut used) = (Vec::new(), 0);
        for (node, &size) in self.nodes[addresses.len()..].iter().zip(sizes) {
            if used + size > allocation.len as usize {
                break;
            }

            let bytes = node.encode(addresses);
            let address = allocation.part(used as u64, bytes.len() as u64);
            self.cache.insert_new(address, bytes.clone());
            used += bytes.len();
            addresses.push(address);
            parts.push(bytes);
        }
        parts
    }
}
