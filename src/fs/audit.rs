//! Checks, for tests, that everything the filesystem counts agrees with what it holds.

use std::collections::BTreeMap;
use std::ops::Range;

use super::error::Result;
use super::format::{Ino, Prefix, ROOT};
use super::handles::list_orphans;
use super::scan;
use super::txn::State;
use crate::store::Store;

/// Panics on any disagreement. There may be no orphans.
pub fn audit(state: &State, store: &Store) -> Result<()> {
    let links = count_links(state)?;

    let family = Prefix::files();
    let file_of = |key: &[u8], _: &[u8]| Ok(Ino(family.number_in(key)?));
    let mut files = scan::collect(state.tree(), family.all(), usize::MAX, file_of)?;
    files.dedup();
    assert!(files.iter().eq(links.keys()), "keys of files without names");
    assert_eq!(state.counters().files(), links.len() as u64);
    assert_eq!(list_orphans(state.tree())?.whole()?, []);

    // How the count of references changes at each block number. Extents add to it and the block
    // table takes away, so the two agree if every change comes to zero.
    let mut balance = BTreeMap::<u64, i64>::new();
    let mut count = |numbers: Range<u64>, references: i64| {
        *balance.entry(numbers.start).or_default() += references;
        *balance.entry(numbers.end).or_default() -= references;
    };

    for (&ino, &nlink) in &links {
        let file = state.inodes().get(ino)?;
        let extents = state.extents(ino).overlapping(&(0..u64::MAX), usize::MAX)?;
        let in_extents: u64 = extents.iter().map(|extent| extent.len).sum();
        let stored = in_extents + state.buffer().bytes_of(ino) as u64;

        assert_eq!((file.nlink, file.stored), (nlink, stored), "{file:?}");
        assert!(extents.iter().all(|extent| extent.end() <= file.size));
        extents.iter().for_each(|extent| count(extent.numbers(), 1));
    }

    let mut addresses = state.tree().stored().addresses()?;
    for block in state.blocks().overlapping(&(0..u64::MAX))? {
        count(block.numbers(), -(block.refs as i64));
        addresses.push(block.address);
    }
    assert!(balance.values().all(|&references| references == 0), "reference counts are off");

    store.audit(addresses);
    Ok(())
}

/// The link count that each file should have, found by walking the directories.
fn count_links(state: &State) -> Result<BTreeMap<Ino, u32>> {
    let mut links = BTreeMap::from([(ROOT, 1)]);
    let mut dirs = vec![ROOT];

    while let Some(dir) = dirs.pop() {
        *links.entry(dir).or_default() += 1;
        for entry in state.entries().list(dir, 0..u64::MAX, usize::MAX)?.whole()? {
            assert_eq!(state.entries().get(dir, &entry.name)?.as_ref(), Some(&entry));
            let file = state.inodes().get_linked(entry.ino)?;
            assert_eq!(file.kind(), entry.kind);

            *links.entry(file.ino).or_default() += 1;
            if file.is_dir() {
                assert_eq!(file.parent(), dir);
                *links.entry(dir).or_default() += 1;
                dirs.push(file.ino);
            }
        }
    }
    Ok(links)
}
