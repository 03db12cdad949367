//! The bytes of one node.

use std::ops::Range;

use bytes::Bytes;

use crate::store::Address;
use crate::wire::{self, Malformed, Put, Reader};

/// What errors call a node.
const WHAT: &str = "tree node";
const MAX_LEVEL: u8 = 32;

/// A decoded node. A leaf's entries are keys and values. A branch has an entry for each child: the
/// child's first key and its address.
///
/// Invariant: there is at least one entry, and the keys rise strictly.
pub struct Node {
    bytes: Bytes,
    /// Leaves are level 0.
    level: u8,
    /// Where each key lies in `bytes`. Its value follows it.
    keys: Vec<Range<u32>>,
}

/// A reference to a node.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub address: Address,
    /// The level that the node must have, judging by its parent. The root's is not known.
    pub level: Option<u8>,
}

impl Link {
    pub fn root(address: Address) -> Self {
        Self { address, level: None }
    }

    /// Whether the node is known to be a leaf without being read.
    pub fn is_known_leaf(&self) -> bool {
        self.level == Some(0)
    }

    /// Fails if the node has the wrong level. Levels fall from parent to child, so no walk can loop.
    pub fn check(&self, node: &Node) -> wire::Result<()> {
        if self.level.is_some_and(|level| level != node.level) {
            Err(Malformed(WHAT))
        } else {
            Ok(())
        }
    }
}

impl Node {
    pub fn encode<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        level: u8,
        entries: impl ExactSizeIterator<Item = (K, V)>,
    ) -> Vec<u8> {
        let mut out = vec![level];
        out.list(entries, |out, (key, value)| {
            out.blob(key.as_ref());
            out.blob(value.as_ref());
        });
        out.shrink_to_fit();
        out
    }

    pub fn decode(bytes: Bytes) -> wire::Result<Self> {
        let mut from = Reader::new(&bytes, WHAT);
        let [level] = from.array()?;

        let mut previous = None;
        let mut keys = from.list(|from| {
            let key = from.blob()?;
            from.require(previous.replace(key).is_none_or(|previous| previous < key))?;
            let end = (bytes.len() - from.rest().len()) as u32;
            from.blob()?;
            Ok(end - key.len() as u32..end)
        })?;
        from.end()?;
        from.require(level <= MAX_LEVEL && !keys.is_empty())?;

        keys.shrink_to_fit();
        Ok(Self { bytes, level, keys })
    }

    pub fn level(&self) -> u8 {
        self.level
    }

    /// The bytes of memory that the node's contents take.
    pub fn memory(&self) -> usize {
        self.bytes.len() + size_of_val(&self.keys[..])
    }

    pub fn is_leaf(&self) -> bool {
        self.level == 0
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn key(&self, index: usize) -> &[u8] {
        let at = &self.keys[index];
        &self.bytes[at.start as usize..at.end as usize]
    }

    pub fn entry(&self, index: usize) -> (&[u8], &[u8]) {
        let after = &self.bytes[self.keys[index].end as usize..];
        let value = Reader::new(after, WHAT).blob().unwrap_or_default();
        (self.key(index), value)
    }

    /// An entry's value, sharing the node's memory.
    pub fn shared_value(&self, index: usize) -> Bytes {
        self.bytes.slice_ref(self.entry(index).1)
    }

    /// An entry's key and value, sharing the node's memory.
    pub fn shared_entry(&self, index: usize) -> (Bytes, Bytes) {
        let (key, value) = self.entry(index);
        (self.bytes.slice_ref(key), self.bytes.slice_ref(value))
    }

    /// The index of a key, or else the index at which it would be inserted.
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        super::key::search(&self.bytes, &self.keys, key)
    }

    /// The index of the child that a key belongs in. Keys below the first child's belong in it too.
    pub fn child_for(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|after| after.saturating_sub(1))
    }

    pub fn child(&self, index: usize) -> wire::Result<Link> {
        Ok(Link {
            address: Address::get(&mut Reader::new(self.entry(index).1, WHAT))?,
            level: Some(self.level.checked_sub(1).ok_or(Malformed(WHAT))?),
        })
    }
}
