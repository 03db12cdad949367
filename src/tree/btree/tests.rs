//! The tree against a `BTreeMap`.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::Tree;
use crate::sim::{Rig, fuzz::fuzz};
use crate::store::{Access, Address};
use crate::tree::cache::NodeCache;
use crate::tree::loader::Error;
use crate::tree::node::Node;
use crate::wire::Reader;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn key(rng: &mut Rng) -> Vec<u8> {
    let mut key = rng.u16(..1500).to_be_bytes().to_vec();
    key.resize(if key[1].is_multiple_of(50) { 260 } else { 2 }, 7);
    key
}

fn change(rng: &mut Rng, growing: bool, tree: &mut Tree, model: &mut Model) {
    let key = key(rng);
    if rng.u8(..10) < if growing { 8 } else { 1 } {
        let len = if rng.u16(..500) == 0 { 70_000 } else { rng.usize(..40) };
        let value = vec![rng.u8(..); len];
        tree.put(key.clone(), value.clone());
        model.insert(key, value);
    } else {
        let key = model.range(key.clone()..).next().map_or(key, |(key, _)| key.clone());
        model.remove(&key);
        tree.delete(key);
    }
}

fn compare(rng: &mut Rng, tree: &Tree, model: &Model) {
    let (start, end, limit) = (key(rng), key(rng), rng.usize(1..400));
    assert_eq!(tree.get(&start).unwrap().as_deref(), model.get(&start).map(|value| &value[..]));
    let mut found = Vec::new();
    let visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        Ok(found.len() < limit)
    };
    tree.scan(&start, &end, visit).unwrap();
    let expected = model.range(start..).take_while(|(key, _)| **key < end).take(limit);
    assert!(expected.eq(found.iter().map(|(key, value)| (key, value))));
}

#[test]
fn it_agrees_with_a_map_as_it_grows_and_shrinks() {
    for seed in 0..12 {
        let store = Rig::plain(seed, 3, 1).open_store(Access::ReadWrite).unwrap();
        let (rng, mut model) = (&mut Rng::with_seed(seed), Model::new());
        let mut tree = Tree::new(store.clone());
        for round in 0..120 {
            let (before, keep) = (model.clone(), rng.u8(..6) > 0);
            tree.begin();
            (0..rng.usize(..100)).for_each(|_| change(rng, round < 50, &mut tree, &mut model));
            if keep {
                tree.keep()
            } else {
                tree.roll_back()
            }
            model = if keep { model } else { before };
            match rng.u8(..4) {
                0 => {
                    let mut saved = Vec::new();
                    tree.save(&mut saved);
                    tree = Tree::load(store.clone(), &mut Reader::new(&saved, "tree")).unwrap();
                }
                1 => {}
                _ => tree.write().unwrap(),
            }
            store.commit(store.prepare().unwrap(), Vec::new()).unwrap();
            store.audit(tree.stored().addresses().unwrap());
            (0..10).for_each(|_| compare(rng, &tree, &model));
        }
        model.into_keys().for_each(|key| tree.delete(key));
        tree.write().unwrap();
        assert_eq!(tree.stored().addresses().unwrap(), []);
    }
}

#[test]
fn a_frozen_tree_keeps_its_instant_while_the_tree_goes_on_changing() {
    for seed in 0..6 {
        let store = Rig::plain(seed, 3, 1).open_store(Access::ReadWrite).unwrap();
        let (rng, mut model) = (&mut Rng::with_seed(seed), Model::new());
        let mut tree = Tree::new(store.clone());
        for round in 0..40 {
            let mut change_and_compare = |rng: &mut Rng, tree: &mut Tree| {
                (0..rng.usize(..60)).for_each(|_| change(rng, round < 25, tree, &mut model));
                (0..5).for_each(|_| compare(rng, tree, &model));
                model.clone()
            };

            let at_freeze = change_and_compare(rng, &mut tree);
            let mut frozen = tree.freeze();
            change_and_compare(rng, &mut tree);
            if rng.bool() {
                frozen.write().unwrap();
            }
            change_and_compare(rng, &mut tree);

            let mut saved = Vec::new();
            frozen.save(&mut saved);
            let committed = Tree::load(store.clone(), &mut Reader::new(&saved, "tree")).unwrap();
            (0..5).for_each(|_| compare(rng, &committed, &at_freeze));

            tree.thaw(frozen);
            change_and_compare(rng, &mut tree);
            store.audit(tree.stored().addresses().unwrap());
        }
    }
}

#[test]
fn a_long_scan_that_may_not_wait_starts_over_only_a_few_times() {
    let mut rig = Rig::plain(0, 3, 1);
    (rig.tuning.node_cache, rig.tuning.node_bytes) = (0, 4000);
    let mut tree = Tree::new(rig.open_store(Access::ReadWrite).unwrap());
    (0..10_000u16).for_each(|n| tree.put(n.to_be_bytes().into(), vec![0; 150]));
    tree.write().unwrap();

    let stored = tree.stored();
    let (mut loader, mut attempts) = (stored.loader(), 0);
    let entries = loop {
        let mut entries = 0;
        let count = |_: &[u8], _: &[u8]| {
            entries += 1;
            Ok(true)
        };
        match loader.without_waiting(|| tree.scan(&[], &[u8::MAX], count)) {
            Err(Error::NotLoaded(wanted)) => loader.load(wanted),
            scanned => break scanned.map(|()| entries).unwrap(),
        }
        attempts += 1;
    };

    assert_eq!(entries, 10_000);
    assert!(stored.addresses().unwrap().len() > 350);
    assert!((2..30).contains(&attempts), "{attempts} attempts");
}

#[test]
fn nodes_stay_full_when_most_keys_go() {
    let store = Rig::plain(0, 3, 1).open_store(Access::ReadWrite).unwrap();
    let mut tree = Tree::new(store.clone());
    (0..4000u16).for_each(|n| tree.put(n.to_be_bytes().into(), vec![0; 20]));
    tree.write().unwrap();
    let full = tree.stored().addresses().unwrap().len();
    for remainder in 1..10 {
        (0..4000u16)
            .filter(|n| n % 10 == remainder)
            .for_each(|n| tree.delete(n.to_be_bytes().into()));
        tree.write().unwrap();
    }
    assert!(tree.stored().addresses().unwrap().len() < full / 4);
}

#[test]
fn damaged_nodes_are_refused_or_safe_to_use() {
    let entries =
        (0..30u8).map(|n| (vec![n; 1 + usize::from(n % 4)], vec![1, 1, 0, 1, 0, n + 1, 0]));
    fuzz(&Node::encode(1, entries), |bytes| {
        let node = Node::decode(bytes.to_vec().into());
        node.inspect(|node| {
            for index in 0..node.len() {
                assert_eq!(node.child_for(&node.shared_entry(index).0), index);
                assert!(node.child(index).ok().is_none_or(|link| link.address.len > 0));
            }
        })
        .is_ok()
    });
}

fn empty_tree() -> Tree {
    Tree::new(Rig::plain(0, 3, 1).open_store(Access::ReadWrite).unwrap())
}

#[test]
#[should_panic(expected = "keys out of order")]
fn a_node_with_unsorted_keys_is_never_written() {
    let nodes = NodeCache::new(Rig::plain(0, 3, 1).open_store(Access::ReadWrite).unwrap());
    let unsorted = Node::encode(0, [(b"b", b""), (b"a", b"")].into_iter());
    nodes.insert_new(Address::default(), unsorted.into());
}

#[test]
#[should_panic(expected = "after it had written the tree")]
fn a_written_transaction_cannot_be_rolled_back() {
    let mut tree = empty_tree();
    tree.begin();
    tree.put(vec![1], vec![1]);
    tree.write_without(&[]).unwrap();
    tree.roll_back();
}

#[test]
#[should_panic(expected = "frozen within a transaction")]
fn a_commit_cannot_save_or_write_half_a_transaction() {
    let mut tree = empty_tree();
    tree.begin();
    tree.put(vec![1], vec![1]);
    tree.freeze();
}
