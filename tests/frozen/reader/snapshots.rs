//! "Snapshots": their list, and the keys that each one has.

use super::tree::{Horizon, Keys, Tree, split, under};
use super::wire::{Id, Wire, whole};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    Manual,
    Scheduled,
    Received,
    Undo,
}

pub struct Snapshot {
    pub horizon: Horizon,
    pub id: Id,
    pub reason: Reason,
    pub taken: (i64, i64),
    pub name: String,
}

/// The oldest comes first.
pub fn snapshots(tree: &Tree) -> Vec<Snapshot> {
    use Reason::{Manual, Received, Scheduled, Undo};

    let read = |(number, value)| {
        let snapshot = whole(value, |wire| Snapshot {
            horizon: Horizon::read(wire),
            id: wire.id(),
            reason: [Manual, Scheduled, Received, Undo][wire.num() as usize],
            taken: wire.time(),
            name: String::from_utf8(wire.blob().to_vec()).unwrap(),
        });
        assert_eq!(snapshot.horizon.number, whole(number, Wire::ord));
        snapshot
    };
    let listed = under(&tree.keys, vec![7, 0]).map(read);
    listed.filter(|snapshot| snapshot.horizon.number > tree.counters.cleared_up_to).collect()
}

pub struct Version<'a> {
    pub key: &'a [u8],
    pub number: u64,
    /// `None` if the key was absent.
    pub value: Option<&'a [u8]>,
}

/// All of them, in the tree's order.
pub fn versions<'a>(tree: &'a Tree) -> Vec<Version<'a>> {
    let read = |(key, value): (&'a [u8], &'a [u8])| {
        let (key, &[zero, number @ .., was_absent]) = key.split_last_chunk::<6>().unwrap();
        assert!(matches!((zero, was_absent, value), (0, 0, _) | (0, 1, [])));
        let number = u32::from_be_bytes(number).into();
        Version { key, number, value: (was_absent == 0).then_some(value) }
    };
    under(&tree.keys, vec![5]).map(read).collect()
}

/// "Reading a snapshot", for the range of all keys.
pub fn keys_at(tree: &Tree, horizon: Horizon) -> Keys {
    let mut versions = versions(tree);
    assert!(versions.is_sorted_by_key(|version| (version.key, version.number)));
    versions.retain(|version| version.number >= horizon.number);
    versions.dedup_by_key(|version| version.key);

    let mut keys = tree.live_keys();
    for Version { key, value, .. } in versions {
        match value {
            Some(value) => keys.insert(key.to_vec(), value.to_vec()),
            None => keys.remove(key),
        };
    }
    keys.retain(|key, _| split(key).0 < horizon.inode_limit);
    keys
}
