//! "The root" and "The tree": from blocks to keys.

use std::collections::BTreeMap;

use super::columns::Store;
use super::wire::{Address, Wire, whole};

pub type Keys = BTreeMap<Vec<u8>, Vec<u8>>;

/// The entries whose keys start so, each with the rest of its key.
pub fn under(keys: &Keys, prefix: Vec<u8>) -> impl Iterator<Item = (&[u8], &[u8])> {
    let from = keys.range(prefix.clone()..);
    from.map_while(move |(key, value)| Some((key.strip_prefix(&*prefix)?, &value[..])))
}

/// A key of kind 1, as its inode, the byte that follows, and the rest.
pub fn split(key: &[u8]) -> (u64, u8, &[u8]) {
    let mut key = Wire(key);
    assert_eq!(key.u8(), 1);
    (key.ord(), key.u8(), key.rest())
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Horizon {
    pub number: u64,
    pub inode_limit: u64,
}

impl Horizon {
    pub fn read(wire: &mut Wire) -> Horizon {
        Horizon { number: wire.num(), inode_limit: wire.num() }
    }
}

/// "The snapshot counters".
#[derive(Default)]
pub struct Counters {
    /// It is 0 if the root has no such counters.
    pub last_number: u64,
    pub named: u64,
    pub latest: Option<Horizon>,
    pub restoring: Option<Horizon>,
    pub is_unchanged: bool,
    pub may_have_deleted: bool,
    pub held_bytes: u64,
    pub cleared_up_to: u64,
}

impl Counters {
    fn read(wire: &mut Wire) -> Counters {
        let counters = Counters {
            last_number: wire.num(),
            named: wire.num(),
            latest: wire.opt(Horizon::read),
            restoring: wire.opt(Horizon::read),
            is_unchanged: wire.flag(),
            may_have_deleted: wire.flag(),
            held_bytes: wire.num(),
            cleared_up_to: wire.num(),
        };
        assert!(counters.last_number >= counters.cleared_up_to.max(1));
        counters
    }
}

/// The value of a key of kind 2.
pub struct Block {
    pub references: u64,
    pub address: Address,
    pub saved_references: u64,
}

impl Block {
    fn read(wire: &mut Wire) -> Block {
        let (references, address) = (wire.num(), wire.address());
        let saved_references = (!wire.0.is_empty()).then(|| wire.num());
        assert_ne!(saved_references, Some(0));
        Block { references, address, saved_references: saved_references.unwrap_or(0) }
    }
}

/// Some of the root's buffered bytes, with their inode and offset.
pub type Buffered<'a> = (u64, u64, &'a [u8]);

pub struct Tree<'a> {
    pub store: &'a Store,
    pub keys: Keys,
    /// By their end block numbers.
    pub blocks: BTreeMap<u64, Block>,
    pub top_level: u8,
    /// How many keys the record changes.
    pub changes: usize,
    pub buffered: Vec<Buffered<'a>>,
    pub counters: Counters,
}

impl<'a> Tree<'a> {
    pub fn read(store: &'a Store) -> Tree<'a> {
        let (top, changes, buffered, counters) = whole(&store.record.root, |root| {
            let _next_numbers_and_files = root.nums::<4>();
            (
                root.opt(Wire::address),
                root.list(|change| (change.blob(), change.opt(Wire::blob))),
                root.list(|bytes| (bytes.num(), bytes.num(), bytes.blob())),
                if root.0.is_empty() { Counters::default() } else { Counters::read(root) },
            )
        });

        let mut keys = Keys::new();
        let top_level = top.map_or(0, |top| load(store, top, &mut keys));
        for &(key, value) in &changes {
            match value {
                Some(value) => keys.insert(key.to_vec(), value.to_vec()),
                None => keys.remove(key),
            };
        }

        let blocks = under(&keys, vec![2])
            .map(|(end, value)| (whole(end, Wire::ord), whole(value, Block::read)))
            .collect();
        Tree { store, keys, blocks, top_level, changes: changes.len(), buffered, counters }
    }

    pub fn live_keys(&self) -> Keys {
        let live = self.keys.range(vec![1]..vec![2]);
        live.map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    pub fn orphans(&self) -> usize {
        under(&self.keys, vec![4]).count()
    }
}

/// Takes in the leaves under a node, and returns its level.
fn load(store: &Store, node: Address, keys: &mut Keys) -> u8 {
    let bytes = store.block(node);
    let (level, entries) =
        whole(&bytes, |node| (node.u8(), node.list(|entry| (entry.blob(), entry.blob()))));
    assert!(entries.is_sorted());
    for (key, value) in entries {
        if level == 0 {
            keys.insert(key.to_vec(), value.to_vec());
        } else {
            assert_eq!(load(store, whole(value, Wire::address), keys), level - 1);
            assert!(keys.contains_key(key));
        }
    }
    level
}
