//! The bounded cache that nodes are read through.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use quick_cache::sync::{Cache, DefaultLifecycle};
use tracing::debug_span;

use super::node::{Link, Node};
use crate::store::{Address, Error, Result, Store};
use crate::sync::Mutex;

/// The bytes of memory that a cached node takes beyond its contents.
const NODE_OVERHEAD: usize = 256;

pub type AddressSet = HashSet<Address, BuildHasherDefault<AddressHasher>>;

/// Decoded nodes, by address. An address only ever has one content, so no entry can be stale.
pub struct NodeCache {
    store: Arc<Store>,
    cache: Cache<Address, Arc<Node>, ByMemory, BuildHasherDefault<AddressHasher>>,
    /// The nodes that were found to be lost when they were last read.
    lost: Mutex<AddressSet>,
    /// How many times a node has left `lost` because a later read did not find it lost.
    recoveries: AtomicU64,
}

impl NodeCache {
    pub fn new(store: Arc<Store>) -> Self {
        let tuning = store.tuning();
        let options = quick_cache::OptionsBuilder::new()
            .shards(4)
            .estimated_items_capacity((tuning.node_cache / tuning.node_bytes).max(1))
            .weight_capacity(tuning.node_cache as u64)
            .build()
            .expect("every option is set");
        let cache =
            Cache::with_options(options, ByMemory, Default::default(), DefaultLifecycle::default());

        Self { store, cache, lost: Mutex::default(), recoveries: AtomicU64::new(0) }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The size in bytes that new nodes aim for.
    pub fn target_size(&self) -> usize {
        self.store.tuning().node_bytes
    }

    pub fn cached(&self, address: Address) -> Option<Arc<Node>> {
        self.cache.get(&address)
    }

    /// Whether a node was lost when it was last read.
    pub fn was_lost(&self, address: Address) -> bool {
        self.lost.lock().contains(&address)
    }

    /// Waits for the drives if the node is not cached.
    pub fn get(&self, link: Link) -> Result<Arc<Node>> {
        let node = match self.cache.get(&link.address) {
            Some(node) => node,
            None => self.read(link)?,
        };
        link.check(&node)?;
        Ok(node)
    }

    /// Like [`NodeCache::get`], but does not try a lost node again, since a failing read can be slow.
    pub fn get_unless_lost(&self, link: Link) -> Option<Arc<Node>> {
        if self.was_lost(link.address) { None } else { self.get(link).ok() }
    }

    pub fn recoveries(&self) -> u64 {
        self.recoveries.load(SeqCst)
    }

    fn read(&self, Link { address, level }: Link) -> Result<Arc<Node>> {
        let _span =
            debug_span!("read_node", segment = %address.segment, level, bytes = address.len)
                .entered();
        let read = self.store.begin_cached_read(address).finish();

        if matches!(read, Err(Error::Unreadable { .. })) {
            self.lost.lock().insert(address);
        } else if self.lost.lock().remove(&address) {
            self.recoveries.fetch_add(1, SeqCst);
        }

        // The bytes are copied, so that a small node does not keep a whole stripe in memory.
        let node = Arc::new(Node::decode(Bytes::copy_from_slice(&read?))?);
        self.cache.insert(address, node.clone());
        Ok(node)
    }

    /// Caches a node that is about to be appended. Panics if it could not be read back.
    pub fn insert_new(&self, address: Address, bytes: Bytes) {
        let node = Node::decode(bytes).expect("a new tree node is empty or has keys out of order");
        self.cache.insert(address, Arc::new(node));
    }

    /// Drops what is known of a node that is no longer part of the tree.
    pub fn forget(&self, address: Address) {
        self.cache.remove(&address);
        self.lost.lock().remove(&address);
    }
}

#[derive(Clone)]
struct ByMemory;

impl quick_cache::Weighter<Address, Arc<Node>> for ByMemory {
    fn weight(&self, _: &Address, node: &Arc<Node>) -> u64 {
        (node.memory() + NODE_OVERHEAD) as u64
    }
}

/// A hash without a random seed, which keeps simulator runs repeatable. That is safe because the
/// store chooses the addresses, so a user cannot make them collide.
#[derive(Default)]
pub struct AddressHasher(u64);

impl Hasher for AddressHasher {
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
