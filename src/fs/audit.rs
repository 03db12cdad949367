//! Checks, for tests, that everything the filesystem counts agrees with what it holds.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::blocks::Occupancy;
use super::error::Result;
use super::format::{ChangeKey, Extent, Ino, Place, Prefix, ROOT, VersionKey};
use super::handles::list_orphans;
use super::history::Version;
use super::scan;
use super::txn::State;
use crate::store::Store;

/// Panics on any disagreement. There may be no orphans, and no unfinished work on snapshots.
pub fn audit(state: &State, store: &Store) -> Result<()> {
    let links = count_links(state, ROOT)?;

    let family = Prefix::files();
    let file_of = |key: &[u8], _: &[u8]| Ok(Ino(family.number_in(key)?));
    let mut files = scan::collect(state.tree(), family.all(), usize::MAX, file_of)?;
    files.dedup();
    assert!(files.iter().eq(links.keys()), "keys of files without names");
    assert_eq!(state.counters().files(), links.len() as u64);
    assert_eq!(list_orphans(state.tree())?.whole()?, []);

    let mut live = References::default();
    for (&ino, &nlink) in &links {
        check_file(state, ino, nlink)?.iter().for_each(|extent| live.add(extent.numbers(), 1));
    }
    for snapshot in state.catalog().all()? {
        for (ino, nlink) in count_links(state, snapshot.root())? {
            check_file(state, ino, nlink)?;
        }
    }

    let (mut saved, mut held_bytes) = (audit_history(state)?, 0);
    let (mut addresses, mut bytes_saved) = (state.tree().stored().addresses()?, 0);
    let mut occupancy = Occupancy::new(|place: Place, live| {
        assert!(live <= place.used(), "filler of {place:?} is in use");
        addresses.push(place.address.part(0, place.charge(live)));
        bytes_saved += live - place.charge(live);
    });
    for block in state.blocks().overlapping(&(0..u64::MAX))? {
        live.add(block.numbers(), -(block.live_refs() as i64));
        saved.add(block.numbers(), -(block.saved_refs as i64));
        held_bytes += block.held_bytes();
        occupancy.add(&block);
    }
    occupancy.finish();
    assert_eq!(state.counters().bytes_saved(), bytes_saved);
    assert!(live.is_balanced() && saved.is_balanced(), "reference counts are off");
    assert_eq!(state.counters().snapshots().held_bytes, held_bytes);

    store.audit(addresses);
    Ok(())
}

/// How the count of references changes at each block number. Extents add to it and the block table
/// takes away, so the two agree if every change comes to zero.
#[derive(Default)]
struct References(BTreeMap<u64, i64>);

impl References {
    fn add(&mut self, numbers: Range<u64>, references: i64) {
        *self.0.entry(numbers.start).or_default() += references;
        *self.0.entry(numbers.end).or_default() -= references;
    }

    fn is_balanced(&self) -> bool {
        self.0.values().all(|&references| references == 0)
    }
}

/// Returns the file's extents.
fn check_file(state: &State, ino: Ino, nlink: u32) -> Result<Vec<Extent>> {
    let file = state.inodes().get(ino)?;
    let extents = state.extents(ino).overlapping(&(0..u64::MAX), usize::MAX)?;
    let in_extents: u64 = extents.iter().map(|extent| extent.len).sum();
    let stored = in_extents + state.buffer().bytes_of(ino) as u64;

    assert_eq!((file.nlink, file.stored), (nlink, stored), "{file:?}");
    // A snapshot may have been taken in the middle of a truncation.
    let may_be_longer = file.truncating && ino.snapshot().is_some();
    assert!(may_be_longer || extents.iter().all(|extent| extent.end() <= file.size));
    Ok(extents)
}

/// Checks that the history holds nothing that no snapshot reads. Returns the references of its extents.
fn audit_history(state: &State) -> Result<References> {
    let (snapshots, counters) = (state.catalog().all()?, state.counters().snapshots());
    assert_eq!(counters.latest, snapshots.last().map(|latest| latest.horizon));
    assert_eq!((counters.count as usize, counters.restoring), (snapshots.len(), None));
    assert_eq!((counters.has_deleted, state.catalog().first_deleted()?), (false, None));

    let versions =
        scan::collect(state.tree(), Prefix::versions().all(), usize::MAX, |key, value| {
            let VersionKey { key, number, was_absent } = VersionKey::decode(key)?;
            Ok((key.to_vec(), Version { number, value: (!was_absent).then(|| value.to_vec()) }))
        })?;
    let changes = state.history().changes(&ChangeKey::first(0), u32::MAX, usize::MAX)?.whole()?;
    let indexed: BTreeSet<_> = changes.into_iter().map(|it| (it.key, it.number)).collect();
    assert_eq!(indexed, versions.iter().map(|(key, it)| (key.clone(), it.number)).collect());

    let mut references = References::default();
    for (key, version) in versions {
        let reader = snapshots.iter().rfind(|snapshot| snapshot.number() <= version.number);
        let reader = reader.filter(|reader| reader.horizon.covers(&key));
        let number = reader.expect("a version outlived its snapshots").number();

        // An absence is saved without a look at the other versions, so it may be overruled.
        let read = state.history().versions(&key, number..=u32::MAX, 1)?;
        assert!(
            version.value.is_none() || read == [version.clone()],
            "no snapshot reads {version:?}"
        );
        version.extent(&key)?.inspect(|extent| references.add(extent.numbers(), 1));
    }
    Ok(references)
}

/// The link count that each file should have, found by walking the directories.
fn count_links(state: &State, root: Ino) -> Result<BTreeMap<Ino, u32>> {
    let mut links = BTreeMap::from([(root, 1)]);
    let mut dirs = vec![root];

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
