//! A node's bytes, and the bounded cache that nodes are read through.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};

use crate::store::{Address, Error, Result, Store};
use crate::wire::{self, Malformed, Put, Reader};

const WHAT: &str = "tree node";
const HIGHEST: u8 = 32;

/// A leaf's entries are keys and values. A branch's are each child's first key and its address.
pub struct Node {
    bytes: Bytes,
    pub level: u8,
    /// Where each key lies in `bytes`; its value follows it.
    keys: Vec<Range<u32>>,
}

/// A node's address, and the level that its parent says it has.
#[derive(Clone, Copy)]
pub struct Link {
    pub address: Address,
    pub level: Option<u8>,
}

impl Link {
    pub fn root(address: Address) -> Self {
        Self { address, level: None }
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
        from.require(level <= HIGHEST && !keys.is_empty())?;
        keys.shrink_to_fit();
        Ok(Self { bytes, level, keys })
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

    pub fn shared_value(&self, index: usize) -> Bytes {
        self.bytes.slice_ref(self.entry(index).1)
    }

    pub fn shared_entry(&self, index: usize) -> (Bytes, Bytes) {
        let (key, value) = self.entry(index);
        (self.bytes.slice_ref(key), self.bytes.slice_ref(value))
    }

    pub fn search(&self, key: &[u8]) -> std::result::Result<usize, usize> {
        super::key::search(&self.bytes, &self.keys, key)
    }

    /// The child that a key belongs in. The first takes all keys below its own too.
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

#[derive(Clone)]
struct Weight;

impl quick_cache::Weighter<Address, Arc<Node>> for Weight {
    fn weight(&self, _: &Address, node: &Arc<Node>) -> u64 {
        (node.bytes.len() + size_of_val(&node.keys[..]) + 256) as u64
    }
}

/// Addresses are chosen by the store, so a fixed hash is safe, and it keeps runs repeatable.
#[derive(Default)]
pub struct Mixer(u64);

pub type AddressHash = BuildHasherDefault<Mixer>;

impl Hasher for Mixer {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, word: u32) {
        self.0 = (self.0 ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub struct Nodes {
    pub store: Arc<Store>,
    cache: Cache<Address, Arc<Node>, Weight, AddressHash>,
    /// The nodes that were lost for good when they were last read.
    lost: Mutex<HashSet<Address, AddressHash>>,
    recoveries: AtomicU64,
}

impl Nodes {
    pub fn new(store: Arc<Store>) -> Self {
        let tuning = store.tuning();
        let options = quick_cache::OptionsBuilder::new()
            .shards(4)
            .estimated_items_capacity((tuning.node_cache / tuning.node_bytes).max(1))
            .weight_capacity(tuning.node_cache as u64)
            .build()
            .expect("every option is set");
        let cache =
            Cache::with_options(options, Weight, Default::default(), DefaultLifecycle::default());
        Self { store, cache, lost: Mutex::default(), recoveries: AtomicU64::new(0) }
    }

    pub fn target_size(&self) -> usize {
        self.store.tuning().node_bytes
    }

    pub fn get(&self, link: Link) -> Result<Arc<Node>> {
        let node = match self.cache.get(&link.address) {
            Some(node) => node,
            None => self.read(link.address)?,
        };
        // Levels only fall, so no walk can loop.
        if link.level.is_some_and(|level| level != node.level) {
            return Err(Malformed(WHAT).into());
        }
        Ok(node)
    }

    /// Like [`Nodes::get`], but does not try a lost node again, since a failing read can be slow.
    pub fn get_unless_lost(&self, link: Link) -> Option<Arc<Node>> {
        let is_lost = self.lost.lock().contains(&link.address);
        if is_lost { None } else { self.get(link).ok() }
    }

    pub fn recoveries(&self) -> u64 {
        self.recoveries.load(SeqCst)
    }

    fn read(&self, address: Address) -> Result<Arc<Node>> {
        let read = self.store.read(address);
        match read {
            Err(Error::Unreadable { .. }) => _ = self.lost.lock().insert(address),
            _ if self.lost.lock().remove(&address) => _ = self.recoveries.fetch_add(1, SeqCst),
            _ => {}
        }

        // Copied, so that a small node does not keep a whole stripe in memory.
        Ok(self.keep(address, Bytes::copy_from_slice(&read?))?)
    }

    pub fn keep(&self, address: Address, bytes: Bytes) -> wire::Result<Arc<Node>> {
        let node = Arc::new(Node::decode(bytes)?);
        self.cache.insert(address, node.clone());
        Ok(node)
    }

    pub fn free(&self, address: Address) {
        self.cache.remove(&address);
        self.lost.lock().remove(&address);
        self.store.free(address);
    }
}
