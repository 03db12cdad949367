//! Merging sorted changes into the stored tree, bottom up.
//!
//! Neighbouring nodes that change are cut into new nodes together, and a remnant takes in a
//! neighbour, so nodes stay near their target size as the tree grows and shrinks.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::Change;
use super::key::Key;
use super::node::{Link, Node, Nodes};
use crate::store::{Address, Result, Stream};

/// The most that an entry's two lengths take, and that a node's header does.
const FRAMING: usize = 5;

type Changes<'a> = &'a [(&'a [u8], &'a Change)];

#[derive(Clone)]
enum Value {
    /// A leaf's value.
    Data(Bytes),
    Stored(Address),
    /// A child, by its index among the new nodes.
    Fresh(usize),
}

type Left = Vec<(Vec<u8>, Change)>;
type Entry = (Bytes, Value);

/// A branch is encoded only once its children have addresses.
enum Fresh {
    Leaf(Bytes),
    Branch(u8, Vec<Entry>),
}

struct Merge<'a> {
    nodes: &'a Nodes,
    /// Children before their parents.
    fresh: Vec<Fresh>,
    replaced: Vec<Address>,
    left: Left,
    /// Lost nodes that are taken to be empty.
    given_up: BTreeSet<Address>,
    /// The node just before the one being merged, if it was passed without being opened.
    passed: Option<Link>,
}

/// Returns the new root, and the changes that have to wait for nodes that cannot be read.
pub fn write(
    nodes: &Nodes,
    root: Option<Address>,
    changes: &BTreeMap<Key, Change>,
    given_up: BTreeSet<Address>,
) -> Result<(Option<Address>, Left)> {
    let mut merge = Merge {
        nodes,
        fresh: Vec::new(),
        replaced: Vec::new(),
        left: Vec::new(),
        given_up,
        passed: None,
    };
    let changes: Vec<_> = changes.iter().map(|(key, change)| (key.bytes(), change)).collect();
    let (mut level, mut entries) = match root {
        Some(root) => {
            let node = nodes.get(Link::root(root))?;
            (node.level, merge.entries(root, &node, &changes)?)
        }
        None => (0, apply(std::iter::empty(), &changes)),
    };
    if merge.left.len() == changes.len() {
        return Ok((root, merge.left));
    }

    while entries.len() > 1 || (level == 0 && !entries.is_empty()) {
        entries = merge.pack(level, entries);
        level += 1;
    }
    let addresses = merge.append()?;
    merge.replaced.into_iter().for_each(|old| nodes.free(old));
    Ok((entries.pop().and_then(|(_, root)| root.address(&addresses)), merge.left))
}

impl Value {
    fn address(&self, fresh: &[Address]) -> Option<Address> {
        match *self {
            Self::Data(_) => None,
            Self::Stored(address) => Some(address),
            Self::Fresh(index) => Some(fresh[index]),
        }
    }

    fn encode(&self, fresh: &[Address]) -> Bytes {
        let mut out = Vec::new();
        match self {
            Self::Data(bytes) => return bytes.clone(),
            child => child.address(fresh).inspect(|address| address.put(&mut out)),
        };
        out.into()
    }
}

/// Never less than an entry's encoded size.
fn size((key, value): &Entry) -> usize {
    let value = match value {
        Value::Data(bytes) => bytes.len(),
        _ => Address::MOST_BYTES,
    };
    FRAMING + key.len() + value
}

fn encode(level: u8, entries: &[Entry], fresh: &[Address]) -> Bytes {
    Node::encode(level, entries.iter().map(|(key, value)| (key, value.encode(fresh)))).into()
}

fn apply(stored: impl Iterator<Item = (Bytes, Bytes)>, changes: Changes) -> Vec<Entry> {
    let mut stored = stored.map(|(key, value)| (key, Value::Data(value))).peekable();
    let mut entries = Vec::with_capacity(stored.size_hint().0 + changes.len());
    for &(key, change) in changes {
        entries.extend(std::iter::from_fn(|| stored.next_if(|entry| entry.0[..] < key[..])));
        stored.next_if(|entry| entry.0 == key);
        let value = change.clone().map(Value::Data);
        entries.extend(value.map(|value| (Bytes::copy_from_slice(key), value)));
    }
    entries.extend(stored);
    entries
}

impl Merge<'_> {
    /// The entries, after the changes, of a node that is being replaced.
    fn entries(
        &mut self,
        address: Address,
        node: &Node,
        mut changes: Changes,
    ) -> Result<Vec<Entry>> {
        self.replaced.push(address);
        let stored = (0..node.len()).map(|index| node.shared_entry(index));
        if node.is_leaf() {
            // Only this leaf's first key says where the node before it ends. If that node cannot be
            // read, the key stays stored, or all keys up to the next would become unreadable too.
            let passed = self.passed.take();
            if let [(key, None), rest @ ..] = changes
                && *key == node.key(0)
                && passed.is_some_and(|link| !self.can_read_last_leaf(link))
            {
                self.left.push((key.to_vec(), None));
                changes = rest;
            }
            return Ok(apply(stored, changes));
        }
        let below = node.level - 1;
        // `run` holds the entries of the changed children since the last unchanged one.
        let (mut entries, mut run) = (Vec::new(), Vec::new());
        for (index, (key, _)) in stored.enumerate() {
            let child = node.child(index)?;
            let next = (index + 1 < node.len()).then(|| node.key(index + 1));
            let count = changes.partition_point(|c| next.is_none_or(|next| c.0[..] < *next));
            let own = changes.split_off(..count).unwrap_or_default();
            let wanted = !own.is_empty() || self.is_remnant(&run);
            if self.given_up.contains(&child.address) {
                self.replaced.push(child.address);
                self.passed = None;
                let leaves = apply(std::iter::empty(), own);
                run.extend((0..below).fold(leaves, |entries, level| self.pack(level, entries)));
            } else if let Some(Some(opened)) = wanted.then(|| self.nodes.get_unless_lost(child)) {
                run.extend(self.entries(child.address, &opened, own)?);
            } else {
                self.left.extend(own.iter().map(|&(key, change)| (key.to_vec(), change.clone())));
                entries.extend(self.pack(below, std::mem::take(&mut run)));
                entries.push((key, Value::Stored(child.address)));
                self.passed = Some(child);
            }
        }
        if let Some(&(_, Value::Stored(address))) = entries.last()
            && self.is_remnant(&run)
            && let Some(opened) = self.nodes.get_unless_lost(Link { address, level: Some(below) })
        {
            entries.pop();
            let passed = self.passed;
            run.splice(..0, self.entries(address, &opened, &[])?);
            self.passed = passed;
        }
        entries.extend(self.pack(below, run));
        Ok(entries)
    }

    fn can_read_last_leaf(&self, link: Link) -> bool {
        self.nodes.get_unless_lost(link).is_some_and(|node| {
            node.is_leaf()
                || node.child(node.len() - 1).is_ok_and(|last| self.can_read_last_leaf(last))
        })
    }

    fn is_remnant(&self, run: &[Entry]) -> bool {
        (1..self.nodes.target_size() / 3).contains(&run.iter().map(size).sum())
    }

    /// Cuts entries into nodes of about equal size, and returns the entries for their parent.
    fn pack(&mut self, level: u8, entries: Vec<Entry>) -> Vec<Entry> {
        let total: usize = entries.iter().map(size).sum();
        let each = total.div_ceil(total.div_ceil(self.nodes.target_size()).max(1));
        // With two children to a branch, each level is smaller than the one below.
        let fewest = if level == 0 { 1 } else { 2 };
        let (mut rest, mut parents) = (&entries[..], Vec::new());
        while let Some((key, _)) = rest.first() {
            let mut filled = 0;
            let fitting = rest.iter().take_while(|entry| {
                let has_room = filled < each;
                filled += size(entry);
                has_room
            });
            let (own, others) = rest.split_at(fitting.count().max(fewest).min(rest.len()));
            parents.push((Bytes::copy_from_slice(key), Value::Fresh(self.fresh.len())));
            self.fresh.push(match level {
                0 => Fresh::Leaf(encode(0, own, &[])),
                _ => Fresh::Branch(level, own.to_vec()),
            });
            rest = others;
        }
        parents
    }

    /// Appends the new nodes and returns their addresses. On failure, frees those it appended.
    fn append(&self) -> Result<Vec<Address>> {
        let most = |fresh: &Fresh| match fresh {
            Fresh::Leaf(bytes) => bytes.len(),
            Fresh::Branch(_, entries) => FRAMING + entries.iter().map(size).sum::<usize>(),
        };
        let sizes: Vec<_> = self.fresh.iter().map(most).collect();
        let (store, mut addresses) = (&self.nodes.store, Vec::new());
        while let rest @ [next, ..] = &sizes[addresses.len()..] {
            let fill = |room: Address| {
                let (mut parts, mut used) = (Vec::new(), 0);
                for (fresh, &most) in self.fresh[addresses.len()..].iter().zip(rest) {
                    if used + most > room.len as usize {
                        break;
                    }
                    let bytes = match fresh {
                        Fresh::Leaf(bytes) => bytes.clone(),
                        Fresh::Branch(level, entries) => encode(*level, entries, &addresses),
                    };
                    let address = room.part(used as u64, bytes.len() as u64);
                    self.nodes.keep(address, bytes.clone()).expect("it was just encoded");
                    used += bytes.len();
                    addresses.push(address);
                    parts.push(bytes);
                }
                parts
            };
            let wanted = (*next, rest.iter().sum());
            if let Err(error) =
                store.throttle().and_then(|()| store.append(Stream::Tree, wanted, fill))
            {
                addresses.into_iter().for_each(|address| self.nodes.free(address));
                return Err(error);
            }
        }
        Ok(addresses)
    }
}
