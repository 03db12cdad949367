//! "The root" and "The tree": from blocks to keys.

use std::collections::BTreeMap;

use super::columns::Store;
use super::frames::{Frame, Place, decompress};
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
        let last_number = wire.num();
        if last_number == 0 {
            assert!(!wire.0.is_empty(), "the 0 for the counters is not followed by bytes saved");
            return Counters::default();
        }
        let counters = Counters {
            last_number,
            named: wire.num(),
            latest: wire.opt(Horizon::read),
            restoring: wire.opt(Horizon::read),
            is_unchanged: wire.flag(),
            may_have_deleted: wire.flag(),
            held_bytes: wire.num(),
            cleared_up_to: wire.num(),
        };
        assert!(counters.last_number >= counters.cleared_up_to);
        counters
    }
}

/// The value of a key of kind 2.
pub struct Block {
    pub references: u64,
    pub address: Address,
    pub saved_references: u64,
    /// `None` unless the address is that of a frame.
    pub place: Option<Place>,
}

impl Block {
    fn read(wire: &mut Wire) -> Block {
        let (references, address) = (wire.num(), wire.address());
        let saved_references = wire.unless_ended(Wire::num);
        let place = wire.unless_ended(|wire| Place::read(wire, address));
        assert!(saved_references != Some(0) || place.is_some());
        Block { references, address, saved_references: saved_references.unwrap_or(0), place }
    }

    /// How many block numbers it has.
    pub fn length(&self) -> u64 {
        self.place.map_or(self.address.length, |place| place.length)
    }

    pub fn share(&self) -> u64 {
        let stored = self.address.length;
        self.place.map_or(stored, |place| stored * place.length / place.used)
    }

    /// Whether only snapshots use it.
    pub fn is_held(&self) -> bool {
        self.saved_references == self.references
    }

    /// The bytes that have its block numbers.
    pub fn bytes(&self, store: &Store) -> Vec<u8> {
        let stored = store.block(self.address);
        let Some(Place { content, skip, length, .. }) = self.place else { return stored };
        decompress(&stored, content)[skip as usize..][..length as usize].to_vec()
    }
}

/// Some of the root's buffered bytes, with their inode and offset.
pub type Buffered<'a> = (u64, u64, &'a [u8]);

pub struct Tree<'a> {
    pub store: &'a Store,
    pub keys: Keys,
    /// By their end block numbers.
    pub blocks: BTreeMap<u64, Block>,
    pub nodes: Vec<Address>,
    pub top_level: u8,
    /// How many keys the record changes.
    pub changes: usize,
    pub buffered: Vec<Buffered<'a>>,
    pub counters: Counters,
    pub bytes_saved: u64,
}

impl<'a> Tree<'a> {
    pub fn read(store: &'a Store) -> Tree<'a> {
        let (top, changes, buffered, counters, saved) = whole(&store.record.root, |root| {
            let _next_numbers_and_files = root.nums::<4>();
            (
                root.opt(Wire::address),
                root.list(|change| (change.blob(), change.opt(Wire::blob))),
                root.list(|bytes| (bytes.num(), bytes.num(), bytes.blob())),
                root.unless_ended(Counters::read).unwrap_or_default(),
                root.unless_ended(Wire::num),
            )
        });
        assert_ne!(saved, Some(0));

        let (mut keys, mut nodes) = (Keys::new(), Vec::new());
        let top_level = top.map_or(0, |top| load(store, top, &mut keys, &mut nodes));
        for &(key, value) in &changes {
            match value {
                Some(value) => keys.insert(key.to_vec(), value.to_vec()),
                None => keys.remove(key),
            };
        }

        let blocks = under(&keys, vec![2])
            .map(|(end, value)| (whole(end, Wire::ord), whole(value, Block::read)))
            .collect();
        let (changes, bytes_saved) = (changes.len(), saved.unwrap_or(0));
        Tree { store, keys, blocks, nodes, top_level, changes, buffered, counters, bytes_saved }
    }

    /// Every frame that an entry names. The entries of each must agree.
    pub fn frames(&self) -> Vec<Frame> {
        let mut frames = BTreeMap::new();
        for (&end, block) in &self.blocks {
            let (at, Some(place)) = (block.address, block.place) else { continue };
            let frame = frames.entry((at.segment, at.start, at.offset));
            frame.or_insert(Frame::new(end, at, place)).add(end, at, place, block.is_held());
        }
        frames.into_values().collect()
    }

    /// The entries of kind 2 that are in no frame.
    pub fn plain_blocks(&self) -> impl Iterator<Item = &Block> {
        self.blocks.values().filter(|block| block.place.is_none())
    }

    pub fn live_keys(&self) -> Keys {
        let live = self.keys.range(vec![1]..vec![2]);
        live.map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    pub fn orphans(&self) -> usize {
        under(&self.keys, vec![4]).count()
    }
}

/// Takes in the leaves under a node and the addresses on the way, and returns its level.
fn load(store: &Store, node: Address, keys: &mut Keys, nodes: &mut Vec<Address>) -> u8 {
    nodes.push(node);
    let bytes = store.block(node);
    let (level, entries) =
        whole(&bytes, |node| (node.u8(), node.list(|entry| (entry.blob(), entry.blob()))));
    assert!(entries.is_sorted());
    for (key, value) in entries {
        if level == 0 {
            keys.insert(key.to_vec(), value.to_vec());
        } else {
            assert_eq!(load(store, whole(value, Wire::address), keys, nodes), level - 1);
            assert!(keys.contains_key(key));
        }
    }
    level
}
