//! Nodes of the tree are lost or out of reach, each in turn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use libc::{S_IFDIR, S_IFREG};

use super::support::{crash, create, read};
use crate::clock;
use crate::drive::sim::BadSector;
use crate::fs::{Entry, Error, Fs, Ino, NewFile, ROOT, Result, SetAttr, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::{BALLAST, Rig};
use crate::store::Access;
use crate::upkeep::Upkeep;

const DIRS: [&str; 3] = ["first", "second", "third"];
const FILES: usize = 150;
/// Long names make a directory span several pages, of which one is lost at a time.
const PADDING: &str = "a name that is long enough to fill many leaves";

fn name(number: usize) -> String {
    format!("{PADDING} {number:03}")
}

fn contents(dir: &str, number: usize) -> Vec<u8> {
    noise((dir.len() * 1000 + number) as u64, 20 + number)
}

fn make(fs: &Fs, dir: Ino, name: &str, mode: u32) -> Result<Ino> {
    Ok(fs.create(dir, Some(name.as_bytes()), &NewFile::new(mode, (0, 0)))?.ino)
}

fn mirror(node_bytes: usize) -> Rig {
    let mut rig = Rig::plain(21, 2, 1);
    (rig.tuning.node_bytes, rig.tuning.node_cache) = (node_bytes, 1 << 20);
    rig.tuning.carried_bytes = 32 << 10;
    rig
}

/// Writes the tree, and returns the bytes of the nodes of one level.
fn settle(fs: &Fs, level: u8) -> Vec<bytes::Bytes> {
    fs.checkpoint().unwrap();

    // This moves the top of the tree out of the pages that have the other nodes.
    fs.setattr(ROOT, &SetAttr::default()).unwrap();
    fs.checkpoint().unwrap();
    fs.nodes(level).unwrap()
}

/// A closed mirror with three full directories, and the bytes of its leaves.
fn stocked() -> (Rig, Vec<bytes::Bytes>) {
    stock(mirror(2500), 0)
}

fn stock(mut rig: Rig, level: u8) -> (Rig, Vec<bytes::Bytes>) {
    let fs = rig.open(Access::ReadWrite).unwrap();
    for dir in DIRS {
        let ino = make(&fs, ROOT, dir, S_IFDIR | 0o755).unwrap();
        for number in 0..FILES {
            let file = make(&fs, ino, &name(number), S_IFREG | 0o644).unwrap();
            fs.write(file, 0, &contents(dir, number), Writer::Ordinary).unwrap();
        }
    }
    let nodes = settle(&fs, level);
    fs.close().unwrap();
    (rig, nodes)
}

/// Spoils a page of a leaf on these drives. A leaf can span pages, so several parts are tried.
fn spoil(rig: &Rig, drives: &[usize], leaf: &[u8]) {
    for &drive in drives {
        let mut parts = leaf.chunks_exact(120).skip(1);
        assert!(parts.any(|part| rig.disks[drive].platter().spoil(part) > 0));
    }
}

/// The leaves that were last written apart from the root directory and the top of the tree.
fn lower_leaves() -> std::ops::Range<usize> {
    2..stocked().1.len()
}

fn with_each_leaf(drives: &[usize], mut check: impl FnMut(&mut Rig)) {
    for index in lower_leaves() {
        eprintln!("leaf {index}");
        let (mut rig, leaves) = stocked();
        spoil(&rig, drives, &leaves[index]);
        check(&mut rig);
    }
}

/// The entries that can be listed, and how the listing ends.
fn listing(fs: &Fs, dir: Ino) -> (Vec<Entry>, Result<()>) {
    let (mut listing, mut entries) = (fs.begin_listing(dir), Vec::<Entry>::new());
    loop {
        match fs.list(&mut listing, entries.last().map_or(0, |last| last.cookie), 16) {
            Ok(more) if !more.is_empty() => entries.extend(more),
            end => return (entries, end.map(drop)),
        }
    }
}

/// Every answer is right or is an error of the store. Returns how many were errors.
fn check_answers(fs: &Fs) -> usize {
    let mut errors = Vec::new();
    for dir in DIRS {
        let ino = fs.entry(ROOT, dir.as_bytes()).unwrap().ino;
        let (entries, end) = listing(fs, ino);
        assert!(entries.is_sorted_by(|a, b| a.name < b.name));
        assert!(end.is_err() || entries.len() == FILES, "a shorter listing");
        errors.extend(end.err());

        for number in 0..FILES {
            let file = fs.lookup(ino, name(number).as_bytes());
            match file.and_then(|file| fs.read(file.ino, 0, usize::MAX)) {
                Ok(bytes) => assert_eq!(bytes, contents(dir, number)),
                Err(error) => errors.push(error),
            }
        }
    }
    assert!(errors.iter().all(Error::is_unavailable), "{errors:?}");
    errors.len()
}

/// Tries to make and extend files. Returns the bytes that were accepted, by file and offset.
fn try_writes(fs: &Fs) -> BTreeMap<(Ino, u64), Vec<u8>> {
    let mut accepted = BTreeMap::new();
    for dir in DIRS {
        let dir = fs.entry(ROOT, dir.as_bytes()).unwrap().ino;
        let old = listing(fs, dir).0.into_iter().step_by(20).map(|entry| Ok(entry.ino));
        for file in old.chain([make(fs, dir, "new", S_IFREG | 0o644)]) {
            let bytes = noise(accepted.len() as u64, 3000);
            match file.and_then(|ino| fs.write(ino, 500, &bytes, Writer::Ordinary).map(|()| ino)) {
                Ok(ino) => drop(accepted.insert((ino, 500), bytes)),
                Err(error) => assert!(error.is_unavailable(), "{error}"),
            }
        }
    }
    accepted
}

fn assert_kept(fs: &Fs, accepted: &BTreeMap<(Ino, u64), Vec<u8>>) {
    for (&(ino, offset), bytes) in accepted {
        assert_eq!(fs.read(ino, offset, bytes.len()).unwrap(), bytes);
    }
}

fn remove_all(fs: &Fs, dir: &str) -> Result<()> {
    let ino = fs.entry(ROOT, dir.as_bytes())?.ino;
    listing(fs, ino).0.iter().try_for_each(|entry| fs.remove(ino, &entry.name, false))?;
    fs.remove(ROOT, dir.as_bytes(), true)
}

#[test]
fn whichever_leaf_is_lost_only_what_can_be_read_back_is_accepted() {
    let mut refusals = 0;
    with_each_leaf(&[0, 1], |rig| {
        let fs = rig.open(Access::ReadWrite).unwrap();
        check_answers(&fs);
        let accepted = try_writes(&fs);
        refusals += usize::from(accepted.is_empty());

        fs.checkpoint().unwrap();
        assert_eq!(fs.stranded_size(), 0);
        assert_kept(&crash(rig, fs), &accepted);
    });
    assert!(refusals > 0, "the block table's last leaf was never lost");
}

fn is_sound_again_once_the_damage_is_deleted(rig: &mut Rig) {
    let fs = rig.open(Access::ReadWrite).unwrap();
    let errors = check_answers(&fs);
    let damaged = Upkeep::new(fs.clone()).scrub().unwrap().damaged;
    assert_eq!(check_answers(&fs), errors, "the scrub gave something up");
    assert!(errors == 0 || !damaged.is_empty());

    let is_named = |dir: &&str| damaged.iter().any(|path| path.starts_with(format!("/{dir}")));
    let (named, sound): (Vec<_>, Vec<_>) = DIRS.into_iter().partition(is_named);
    named.iter().for_each(|dir| remove_all(&fs, dir).unwrap());
    fs.checkpoint().unwrap();

    let fs = crash(rig, fs);
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().damaged.len(), 0);
    assert!(!fs.store().health().damaged);
    assert_eq!(fs.stranded_size(), 0);
    assert_eq!(fs.space().files as usize, 1 + sound.len() * (1 + FILES));

    fs.write(create(&fs, "new"), 0, &noise(1, 50_000), Writer::Ordinary).unwrap();
    fs.close().unwrap();
    let fs = rig.open(Access::ReadWrite).unwrap();
    assert_eq!(read(&fs, "new").unwrap(), noise(1, 50_000));
    for dir in sound {
        let (entries, end) = listing(&fs, fs.lookup(ROOT, dir.as_bytes()).unwrap().ino);
        assert!(end.is_ok() && entries.len() == FILES);
        for (number, entry) in entries.iter().enumerate() {
            assert_eq!(fs.read(entry.ino, 0, usize::MAX).unwrap(), contents(dir, number));
        }
    }

    // No block that only the lost leaf led to keeps a drive from being emptied.
    let upkeep = Upkeep::new(fs.clone());
    upkeep.add_drive(rig.add_disk(64 << 20)).unwrap();
    upkeep.remove_drive("/disk0".as_ref()).unwrap();
    assert_eq!(upkeep.finish().unwrap().failure(), None);
}

#[test]
fn whichever_leaf_is_lost_the_pool_is_sound_again_once_the_damage_is_deleted() {
    with_each_leaf(&[0, 1], is_sound_again_once_the_damage_is_deleted);
}

#[test]
fn whichever_branch_is_lost_the_pool_is_sound_again_once_the_damage_is_deleted() {
    let stocked = || stock(mirror(600), 1);
    let branches = stocked().1;
    assert!(branches.len() > 6);

    for (index, branch) in branches.iter().enumerate().skip(2) {
        eprintln!("branch {index}");
        let mut rig = stocked().0;
        for disk in &rig.disks {
            assert!(branch.chunks_exact(60).any(|part| disk.platter().spoil(part) > 0));
        }
        is_sound_again_once_the_damage_is_deleted(&mut rig);
    }
}

#[test]
fn what_is_out_of_reach_is_never_given_up() {
    let mut refusals = 0;
    with_each_leaf(&[0], |rig| {
        rig.connect(&[0]);
        let fs = rig.open(Access::Force).unwrap();
        let removed = DIRS.map(|dir| remove_all(&fs, dir));
        assert!(removed.iter().all(|end| !end.as_ref().is_err_and(Error::is_lost)));
        refusals += removed.iter().filter(|end| end.is_err()).count();
        fs.close().unwrap();

        // With the other drive back, nothing is missing and nothing has leaked.
        rig.connect(&[0, 1]);
        let fs = rig.open(Access::ReadWrite).unwrap();
        fs.reap_all();
        fs.checkpoint().unwrap();
        fs.audit().unwrap();
    });
    assert!(refusals > 0);
}

#[test]
fn what_was_accepted_before_a_leaf_was_lost_can_still_be_read() {
    for index in lower_leaves() {
        let (mut rig, leaves) = stocked();
        let fs = rig.open(Access::ReadWrite).unwrap();
        let (file, bytes) = (create(&fs, "late"), noise(3, 5000));
        fs.write(file, 0, &bytes, Writer::Ordinary).unwrap();
        fs.fsync().unwrap();
        fs.store().close();
        spoil(&rig, &[0, 1], &leaves[index]);

        // First from the commit record's bytes, then from a stripe.
        for _ in 0..2 {
            let fs = rig.open(Access::ReadWrite).unwrap();
            assert_eq!(read(&fs, "late").unwrap(), bytes, "leaf {index}");
            fs.close().unwrap();
        }
    }
}

#[test]
fn deleting_what_follows_a_lost_leaf_does_not_widen_the_damage() {
    let (mut rig, leaves) = stocked();
    spoil(&rig, &[0, 1], &leaves[leaves.len() / 2]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    DIRS.iter().for_each(|dir| remove_all(&fs, dir).unwrap());
    fs.checkpoint().unwrap();
    let stranded = fs.stranded_size();

    for round in 0..20 {
        fs.write(create(&fs, "new"), 0, &noise(round, 9000), Writer::Ordinary).unwrap();
        fs.checkpoint().unwrap();
        assert_eq!(read(&fs, "new").unwrap(), noise(round, 9000));
        fs.remove(ROOT, b"new", false).unwrap();
    }
    fs.checkpoint().unwrap();
    assert_eq!(fs.stranded_size(), stranded);
}

#[test]
fn a_deleted_file_is_freed_even_if_its_orphan_entry_is_lost() {
    let (mut rig, _) = stocked();
    let fs = rig.open(Access::ReadWrite).unwrap();
    let dir = fs.entry(ROOT, b"second").unwrap().ino;
    let file = fs.entry(dir, name(0).as_bytes()).unwrap().ino;
    fs.hold(file);
    fs.remove(dir, name(0).as_bytes(), false).unwrap();
    fs.checkpoint().unwrap();

    // This moves the inode out of the page that has the orphan entry.
    fs.setattr(file, &SetAttr::default()).unwrap();
    let last = settle(&fs, 0).pop().unwrap();
    fs.store().close();
    rig.disks.iter().for_each(|disk| assert!(disk.platter().spoil(&last[last.len() - 60..]) > 0));

    let fs = rig.open(Access::ReadWrite).unwrap();
    DIRS.iter().for_each(|dir| remove_all(&fs, dir).unwrap());
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().failure(), None);
    assert_eq!(fs.space().files, 1);
}

#[test]
fn a_lost_leaf_stays_while_a_deleted_file_that_is_open_needs_it() {
    let mut rig = mirror(2500);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let file = create(&fs, "sparse");
    (0..3000).for_each(|at| fs.write(file, 2 * at, b"x", Writer::Ordinary).unwrap());
    let leaves = settle(&fs, 0);
    fs.close().unwrap();
    spoil(&rig, &[0, 1], &leaves[leaves.len() / 6]);

    let fs = rig.open(Access::ReadWrite).unwrap();
    fs.hold(file);
    fs.remove(ROOT, b"sparse", false).unwrap();
    assert!(Upkeep::new(fs.clone()).scrub().unwrap().failure().is_some());
    assert!(fs.read(file, 0, 6000).unwrap_err().is_lost());

    fs.forget(file, 1);
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().failure(), None);
}

/// An open mirror with a directory of long names, which has lost the leaves that `pick` chooses.
/// The index by name takes the first two fifths of the leaves, and the one by cookie the next.
fn with_long_names(pick: impl Fn(usize) -> Vec<usize>) -> (Rig, Arc<Fs>, Ino) {
    let mut rig = mirror(2500);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let dir = make(&fs, ROOT, "dir", S_IFDIR | 0o755).unwrap();
    for number in 0..1000 {
        make(&fs, dir, &format!("{number:0250}"), S_IFREG | 0o644).unwrap();
    }
    let leaves = settle(&fs, 0);
    fs.close().unwrap();

    for index in pick(leaves.len()) {
        for disk in &rig.disks {
            assert!(leaves[index].chunks_exact(600).any(|part| disk.platter().spoil(part) > 0));
        }
    }
    let fs = rig.open(Access::ReadWrite).unwrap();
    (rig, fs, dir)
}

#[test]
fn no_more_deletions_wait_in_gaps_than_a_full_drive_could_record() {
    let (mut rig, fs, dir) = with_long_names(|leaves| (3..leaves / 3).collect());
    let refusal = listing(&fs, dir).0.iter().find_map(|entry| {
        if entry.cookie.is_multiple_of(20) {
            fs.checkpoint().unwrap();
        }
        fs.remove(dir, &entry.name, false).err()
    });
    assert!(refusal.expect("nothing was refused").is_lost());
    assert!((BALLAST / 8..BALLAST / 4).contains(&(fs.stranded_size() as u64)));

    fs.fsync().unwrap();
    let (left, end) = listing(&fs, dir);
    let fs = crash(&mut rig, fs);
    assert_eq!(listing(&fs, dir).0, left);

    // A spoilt page may have held part of the other index too. If not, a scrub repairs the directory.
    let damaged = Upkeep::new(fs.clone()).scrub().unwrap().damaged;
    assert_eq!(damaged.is_empty(), end.is_ok(), "{damaged:?}");
}

#[test]
fn a_listing_that_is_opened_again_for_each_read_still_tells_of_lost_names() {
    let (_rig, fs, dir) = with_long_names(|leaves| (3..leaves * 3 / 5).collect());
    let mut after = 0;
    let end = loop {
        match fs.list(&mut fs.begin_listing(dir), after, 16) {
            Ok(entries) if !entries.is_empty() => after = entries[entries.len() - 1].cookie,
            end => break end,
        }
    };
    assert!(after > 1000 && end.unwrap_err().is_lost());
}

#[test]
fn checkpoints_do_not_read_a_lost_leaf_again() {
    let (mut rig, leaves) = stocked();
    let sector = BadSector { delay: Duration::from_millis(100), is_lasting: true, failures: None };
    for disk in &rig.disks {
        let mut parts = leaves[leaves.len() / 2].chunks_exact(120).skip(1);
        assert!(parts.any(|part| disk.platter().wear_out(part, sector)));
    }
    let fs = rig.open(Access::ReadWrite).unwrap();
    DIRS.iter().for_each(|dir| remove_all(&fs, dir).unwrap());
    fs.checkpoint().unwrap();
    assert!(fs.stranded_size() > 0);

    let began = clock::now();
    for _ in 0..10 {
        fs.setattr(ROOT, &SetAttr::default()).unwrap();
        fs.checkpoint().unwrap();
    }
    assert!(clock::since(began) < sector.delay, "the simulated clock shows a failed read");
}

#[test]
fn a_leaf_that_fails_and_is_then_read_after_all_is_not_pruned() {
    for failures in 1..16 {
        let (mut rig, leaves) = stocked();
        let leaf = &leaves[leaves.len() / 2];
        spoil(&rig, &[0], leaf);
        let sector = BadSector { failures: Some(failures), ..BadSector::default() };
        let mut parts = leaf.chunks_exact(120).skip(1);
        assert!(parts.any(|part| rig.disks[1].platter().wear_out(part, sector)));

        let fs = rig.open(Access::ReadWrite).unwrap();
        let segments = fs
            .store()
            .repairer()
            .due(|due| due.to_scrub())
            .iter()
            .map(|victim| victim.id)
            .collect();
        fs.prune_lost_nodes(&segments).unwrap();
        assert!((0..failures).any(|_| check_answers(&fs) == 0), "after {failures} failures");
    }
}
