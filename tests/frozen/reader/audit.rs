//! Checking what docs/format.md says of the bytes that only a writer needs.

use std::collections::{BTreeMap, BTreeSet};

use super::inode::Inode;
use super::record::{COMPRESSION, SNAPSHOTS};
use super::snapshots::{Reason, keys_at, snapshots, versions};
use super::tree::{Tree, split, under};
use super::wire::{Wire, whole};

pub fn audit(tree: &Tree) {
    if tree.store.record.features & SNAPSHOTS == 0 {
        audit_without_snapshots(tree);
    }
    if tree.store.record.features & COMPRESSION == 0 {
        assert!(tree.frames().is_empty(), "a frame without the feature");
    }
    audit_list(tree);
    audit_changes(tree);
    audit_references(tree);
    audit_space(tree);
    audit_manifests(tree);
}

fn audit_without_snapshots(tree: &Tree) {
    assert_eq!(tree.counters.last_number, 0);
    assert_eq!(tree.keys.range(vec![5]..).next(), None);
    for (_, value) in tree.live_keys().iter().filter(|(key, _)| split(key).1 == 0) {
        let inode = Inode::read(value);
        assert!(inode.file.is_directory() || inode.parent == 0, "a hint of the parent");
    }
}

/// The list of snapshots, the keys by name and the counters all agree.
fn audit_list(tree: &Tree) {
    let (list, counters) = (snapshots(tree), &tree.counters);
    assert!(list.iter().all(|it| it.name.is_empty() == (it.reason == Reason::Undo)));
    assert!(list.is_sorted_by_key(|it| it.horizon.inode_limit));

    let named = list.iter().filter(|it| it.reason != Reason::Undo);
    let named: BTreeMap<_, _> = named.map(|it| (it.name.as_bytes(), it.horizon.number)).collect();
    let by_name = under(&tree.keys, vec![7, 1]);
    let by_name = by_name.map(|(name, number)| (name, whole(number, Wire::num)));
    assert_eq!(named, by_name.filter(|&(_, number)| number > counters.cleared_up_to).collect());

    assert_eq!(counters.named, named.len() as u64);
    assert_eq!(counters.latest, list.last().map(|latest| latest.horizon));
    assert!(list.iter().all(|it| it.horizon.number <= counters.last_number));
    assert!(counters.restoring.is_none_or(|target| list.iter().any(|it| it.horizon == target)));
    assert!(counters.may_have_deleted || under(&tree.keys, vec![7, 2]).next().is_none());
    if counters.is_unchanged {
        assert!(keys_at(tree, counters.latest.unwrap()) == tree.live_keys());
    }
}

/// The keys of kind 6 are those of the versions.
fn audit_changes(tree: &Tree) {
    let changes = under(&tree.keys, vec![6]).map(|(key, value)| {
        assert!(value.is_empty());
        whole(key, |key| (key.ord(), key.rest()))
    });
    let saved: BTreeSet<_> = versions(tree).iter().map(|it| (it.number, it.key)).collect();
    assert!(saved.iter().all(|&(number, _)| number <= tree.counters.last_number));
    assert_eq!(saved, changes.collect());
}

fn audit_references(tree: &Tree) {
    let live_keys = tree.live_keys();
    let live = users(tree, live_keys.iter().map(|(key, value)| (&key[..], &value[..])));
    let saved = users(tree, versions(tree).iter().filter_map(|it| Some((it.key, it.value?))));

    let mut held_bytes = 0;
    for (end, block) in &tree.blocks {
        let [live, saved] = [&live, &saved].map(|users| users.get(end).copied().unwrap_or(0));
        assert_eq!((block.references, block.saved_references), (live + saved, saved), "{end}");
        held_bytes += if live == 0 { block.share() } else { 0 };
    }
    assert_eq!(tree.counters.held_bytes, held_bytes, "the held bytes");
}

/// The segments' live bytes and the root's bytes saved are what the blocks add up to.
fn audit_space(tree: &Tree) {
    let (store, frames) = (tree.store, tree.frames());
    let plain = tree.plain_blocks().map(|block| &block.address);
    let plain =
        plain.chain(&tree.nodes).chain(&store.record.base).map(|at| (at.segment, at.length));
    let framed = frames.iter().map(|frame| (frame.address.segment, frame.counted()));

    let mut counted: BTreeMap<_, _> = store.segments.keys().map(|&id| (id, 0)).collect();
    plain.chain(framed).for_each(|(id, bytes)| *counted.entry(id).or_default() += bytes);
    let listed = store.segments.iter().map(|(&id, segment)| (id, segment.live_bytes));
    assert_eq!(listed.collect::<BTreeMap<_, _>>(), counted, "the live bytes");

    let saved: u64 = frames.iter().map(|frame| frame.live_content - frame.counted()).sum();
    assert_eq!(tree.bytes_saved, saved, "the bytes saved");
}

/// The manifests of each entry's stripe list all of its block numbers.
fn audit_manifests(tree: &Tree) {
    let mut listed = BTreeMap::<_, Vec<_>>::new();
    for (key, value) in under(&tree.keys, vec![3]) {
        let [epoch, sequence, start, _index] = whole(key, |key| [(); 4].map(|()| key.ord()));
        let runs = whole(value, |value| value.list(Wire::nums::<2>));
        listed.entry(((epoch, sequence), start)).or_default().extend(runs);
    }
    listed.values_mut().for_each(|runs| runs.sort());

    for (&end, block) in &tree.blocks {
        let runs = listed.get(&(block.address.segment, block.address.start)).into_iter().flatten();
        let reached = runs.fold(end - block.length(), |reached, &[first, length]| {
            if first <= reached { reached.max(first + length) } else { reached }
        });
        assert!(reached >= end, "no manifest lists the block number {reached}");
    }
}

/// For the end of each entry of kind 2, how many of the extents among these keys use it.
fn users<'a>(tree: &Tree, keys: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> BTreeMap<u64, u64> {
    let mut users = BTreeMap::new();
    for (_, extent) in keys.filter(|(key, _)| split(key).1 == 3) {
        let [length, first] = whole(extent, Wire::nums);
        let blocks = tree.blocks.range(first + 1..);
        let used = blocks.take_while(|&(end, block)| end - block.length() < first + length);
        used.for_each(|(&end, _)| *users.entry(end).or_default() += 1);
    }
    users
}
