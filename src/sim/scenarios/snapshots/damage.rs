//! Snapshots in a pool that has lost data, or nodes of its tree.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::fs::{Error, Fs, Ino, ROOT, Rename, Result, SetAttr, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::sim::scenarios::support::{create, take};
use crate::store::Access;
use crate::upkeep::{Outcome, Upkeep};

const FILES: u64 = 60;

/// For the live files and each snapshot, by its root, the contents of each name.
type Expected = BTreeMap<Ino, BTreeMap<String, Vec<u8>>>;

fn read(fs: &Fs, root: Ino, name: &str) -> Result<Vec<u8>> {
    Ok(fs.read(fs.lookup(root, name.as_bytes())?.ino, 0, usize::MAX)?.to_vec())
}

/// A closed mirror with two snapshots that differ from each other and from the live files, what each
/// holds, and the bytes of its leaves.
fn stocked() -> (Rig, Expected, Vec<bytes::Bytes>) {
    let mut rig = Rig::plain(21, 2, 1);
    (rig.tuning.node_bytes, rig.tuning.node_cache) = (2500, 1 << 20);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let (mut files, mut expected) = (BTreeMap::new(), Expected::new());

    for round in 0..3 {
        for number in (0..FILES).filter(|number| round == 0 || number % 3 != round) {
            let name = format!("a name that is long enough to fill many leaves {number}");
            let ino =
                fs.lookup(ROOT, name.as_bytes()).map_or_else(|_| create(&fs, &name), |it| it.ino);
            if round > 0 && number % 4 == round {
                fs.remove(ROOT, name.as_bytes(), false).unwrap();
                files.remove(&name);
            } else {
                let bytes = noise(round * FILES + number, 100);
                fs.write(ino, 0, &bytes, Writer::Ordinary).unwrap();
                files.insert(name, bytes);
            }
        }
        let root = if round < 2 { take(&fs, &round.to_string()).root() } else { ROOT };
        expected.insert(root, files.clone());
    }

    // The second checkpoint moves the top of the tree out of the pages that have the other nodes.
    fs.checkpoint().unwrap();
    fs.setattr(ROOT, &SetAttr::default()).unwrap();
    fs.checkpoint().unwrap();
    let leaves = fs.nodes(0).unwrap();
    fs.close().unwrap();
    (rig, expected, leaves)
}

/// Every answer is right or is an error of the store. Returns how many were errors.
fn check_answers(fs: &Fs, expected: &Expected) -> usize {
    let mut errors = Vec::new();
    for (&root, files) in expected {
        match fs.readdir(root, 0, usize::MAX) {
            Ok(entries) => assert_eq!(entries.len(), files.len(), "a wrong listing"),
            Err(error) => errors.push(error),
        }
        for name in expected.values().flat_map(BTreeMap::keys) {
            match (read(fs, root, name), files.get(name)) {
                (Ok(bytes), wanted) => assert_eq!(Some(&bytes), wanted),
                (Err(Error::NotFound), None) => {}
                (Err(error), _) => errors.push(error),
            }
        }
    }
    assert!(errors.iter().all(Error::is_unavailable), "{errors:?}");
    errors.len()
}

#[test]
fn whichever_leaf_is_lost_snapshots_give_right_answers_or_errors_and_can_be_deleted() {
    let (mut errors, mut mended) = (0, 0);
    for index in 0..stocked().2.len() {
        eprintln!("leaf {index}");
        let (mut rig, mut expected, leaves) = stocked();
        for disk in &rig.disks {
            assert!(leaves[index].chunks_exact(120).any(|part| disk.platter().spoil(part) > 0));
        }
        let fs = rig.open(Access::ReadWrite).unwrap();
        if fs.getattr(ROOT).is_err() {
            continue;
        }

        // No change to the live files may alter what a snapshot reads, whether it succeeds or not.
        let live = expected.remove(&ROOT).unwrap();
        let found = check_answers(&fs, &expected);
        for name in live.keys().step_by(2) {
            let written = fs
                .lookup(ROOT, name.as_bytes())
                .and_then(|it| fs.write(it.ino, 5, b"new", Writer::Ordinary));
            let removed = fs.remove(ROOT, name.as_bytes(), false);
            assert!(
                [written, removed]
                    .iter()
                    .all(|it| it.as_ref().err().is_none_or(Error::is_unavailable))
            );
        }
        let Outcome { damaged, unfinished, .. } = Upkeep::new(fs.clone()).scrub().unwrap();
        assert_eq!(
            unfinished.concat().contains("snapshot delete --all"),
            fs.store().health().damaged
        );
        check_answers(&fs, &expected);
        assert!(found == 0 || damaged.iter().any(|path| path.starts_with("/.peelfs/snapshots")));
        errors += found;

        // The kernel may go on holding inodes of the snapshots.
        expected.keys().chain(&[Ino::HIDDEN, Ino::SNAPSHOTS]).for_each(|&ino| fs.hold(ino));
        fs.snapshots().delete_all().unwrap();
        fs.snapshots().free_deleted().unwrap();
        if damaged.contains(&"/".into()) {
            continue;
        }
        for entry in fs.readdir(ROOT, 0, usize::MAX).unwrap() {
            fs.remove(ROOT, &entry.name, false).unwrap();
        }
        assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().failure(), None);
        take(&fs, "new");
        assert_eq!((fs.snapshots().list().unwrap().len(), fs.stranded_size()), (1, 0));
        mended += 1;
    }
    assert!(errors > 0 && mended > 5, "{errors} errors, {mended} pools mended");
}

#[test]
fn a_scrub_names_a_damaged_file_in_just_the_snapshots_that_have_it_under_each_name() {
    let mut rig = Rig::plain(4, 2, 1);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let (file, bytes) = (create(&fs, "first"), noise(1, 20_000));
    take(&fs, "empty");
    fs.write(file, 0, &bytes, Writer::Ordinary).unwrap();
    ["written", "same"].into_iter().for_each(|name| _ = take(&fs, name));
    fs.rename((ROOT, b"first"), (ROOT, b"second"), Rename::Replace).unwrap();
    fs.link(file, ROOT, b"third").unwrap();
    take(&fs, "renamed");
    fs.write(file, 0, &noise(2, 20_000), Writer::Ordinary).unwrap();
    take(&fs, "overwritten");
    fs.close().unwrap();

    rig.disks.iter().for_each(|disk| assert!(disk.platter().spoil(&bytes[..64]) > 0));
    let fs = rig.open(Access::ReadWrite).unwrap();
    let expected = ["renamed/second", "renamed/third", "same/first", "written/first"];
    let expected = expected.map(|path| PathBuf::from("/.peelfs/snapshots").join(path));
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().damaged, expected);

    let damaged = ["written", "same", "renamed"].map(|name| fs.snapshots().named(name).unwrap());
    fs.snapshots().delete(&damaged).unwrap();
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().failure(), None);
    assert!(!fs.store().health().damaged);
}
