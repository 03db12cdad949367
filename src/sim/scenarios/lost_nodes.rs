//! Leaves of the tree are lost or out of reach, each in turn.

use std::collections::BTreeMap;

use libc::S_IFDIR;

use super::*;
use crate::fs::{Entry, Result};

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

/// A closed mirror with three full directories, and the bytes of its leaves.
fn stocked() -> (Rig, Vec<bytes::Bytes>) {
    let mut rig = Rig::plain(21, 2, 1);
    (rig.tuning.node_bytes, rig.tuning.node_cache) = (2500, 1 << 20);
    rig.tuning.carried_bytes = 32 << 10;
    let fs = rig.open(Access::ReadWrite).unwrap();
    for dir in DIRS {
        let ino = make(&fs, ROOT, dir, S_IFDIR | 0o755).unwrap();
        for number in 0..FILES {
            let file = make(&fs, ino, &name(number), S_IFREG | 0o644).unwrap();
            fs.write(file, 0, &contents(dir, number), Writer::Ordinary).unwrap();
        }
    }
    fs.checkpoint().unwrap();

    // This moves the top of the tree out of the page that has the last leaf.
    fs.setattr(ROOT, &SetAttr::default()).unwrap();
    fs.checkpoint().unwrap();
    let leaves = fs.leaves().unwrap();
    fs.close().unwrap();
    (rig, leaves)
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

#[test]
fn whichever_leaf_is_lost_the_pool_is_sound_again_once_the_damage_is_deleted() {
    with_each_leaf(&[0, 1], |rig| {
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
    });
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
