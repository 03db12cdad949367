//! Every build must read the pool under `layouts/`, from any of its drives as far as that can be.
//! `recipes/layouts.sh` tells what was done to it.

use std::collections::BTreeSet;

use crate::reader::{ALL_FEATURES, Store, Tree};
use crate::thawed::Thawed;

#[test]
fn a_pool_with_whole_files_has_its_blocks_in_lanes_and_its_tree_on_every_drive() {
    let pool = Thawed::pool("layouts", "whole");
    let store = Store::open(&pool.drives());
    assert!(store.record.features == ALL_FEATURES && store.record.is_whole);

    let tree = Tree::read(&store);
    let addresses = tree.blocks.values().map(|block| block.address);
    let (grouped, striped): (Vec<_>, _) =
        addresses.partition(|at| store.segments[&at.segment].is_grouped);
    let homes: BTreeSet<_> =
        grouped.iter().map(|&at| store.lane_of(at).expect("it spans two lanes")).collect();
    assert!(homes.len() == 5 && !tree.frames().is_empty());
    assert!(striped.iter().any(|&at| store.lane_of(at).is_none()));
    for drive in pool.drives() {
        assert_eq!(Tree::read(&Store::open(&[drive])).keys, tree.keys);
    }

    pool.import();
    pool.assert_holds(None, "files/live");
    pool.pull(&pool.drives()[..2]);
    pool.assert_holds(None, "files/live");
    pool.put_back();

    assert_eq!(pool.json("peelfs where --json film-5")["drives"].as_array().unwrap().len(), 1);
    pool.sh("peelfs rebalance; peelfs scrub").ok();
    assert_eq!(pool.json("peelfs where --json striped")["drives"].as_array().unwrap().len(), 1);
    pool.assert_holds(None, "files/live");
}
