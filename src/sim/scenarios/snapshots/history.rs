//! What the history keeps, and what that costs.

use std::sync::Arc;

use libc::{S_IFDIR, S_IFREG};

use crate::fs::{
    Difference, Error, Fs, Ino, Kind, NewFile, ROOT, Rename, SetAttr, Snapshot, Time, Writer,
};
use crate::sim::operation::noise;
use crate::sim::rig::{BALLAST, Rig};
use crate::sim::scenarios::support::{crash, create, take};
use crate::sim::snapshots::{Replica, describe};
use crate::store::{Access, Policy};

fn open() -> (Rig, Arc<Fs>) {
    let mut rig = Rig::plain(1, 3, 1);
    rig.tuning.node_cache = 1 << 20;
    let fs = rig.open(Access::ReadWrite).unwrap();
    (rig, fs)
}

fn write(fs: &Fs, ino: Ino, offset: u64, len: usize) {
    fs.write(ino, offset, &noise(offset, len), Writer::Ordinary).unwrap();
}

fn truncate(fs: &Fs, ino: Ino, size: u64) {
    fs.setattr(ino, &SetAttr { size: Some(size), ..SetAttr::default() }).unwrap();
}

fn stream(fs: &Fs, snapshot: &Snapshot, base: Option<&Snapshot>) -> Vec<u8> {
    let mut stream = Vec::new();
    fs.snapshots().send(snapshot, base, &mut stream).unwrap();
    stream
}

fn leaf_bytes(fs: &Fs) -> usize {
    fs.checkpoint().unwrap();
    fs.nodes(0).unwrap().iter().map(|leaf| leaf.len()).sum()
}

#[test]
fn names_that_come_and_go_after_a_snapshot_leave_nothing_behind() {
    let (_rig, fs) = open();
    (0..30).for_each(|number| _ = create(&fs, &number.to_string()));
    take(&fs, "one");
    let before = leaf_bytes(&fs);

    for number in 0..500 {
        let name = format!("temporary {number}");
        write(&fs, create(&fs, &name), 0, 10);
        fs.remove(ROOT, name.as_bytes(), false).unwrap();
    }
    assert!(leaf_bytes(&fs) < before + 200);
}

#[test]
fn steps_of_every_size_give_the_same_files_through_many_snapshots() {
    // These are more names and extents than any one step handles.
    let (_rig, fs) = open();
    let (file, replica) = (create(&fs, "sparse"), Replica::new(2));
    let mut taken: Vec<(Snapshot, Vec<String>)> = Vec::new();

    for round in 0..4u64 {
        for number in 0..700 {
            let name = format!("{}", number * (round + 1));
            match fs.remove(ROOT, name.as_bytes(), false) {
                Err(Error::NotFound) => _ = create(&fs, &name),
                removed => removed.unwrap(),
            }
            write(&fs, file, 20 * number + round, 7);
        }
        let snapshot = take(&fs, &round.to_string());
        let files = describe(&fs, ROOT).unwrap();
        assert_eq!(replica.receive(&stream(&fs, &snapshot, taken.last().map(|it| &it.0))), files);
        taken.push((snapshot, files));
    }

    fs.snapshots().delete(&[taken.remove(1).0]).unwrap();
    fs.snapshots().rollback(&taken[0].0, Time::default()).unwrap();
    assert_eq!(describe(&fs, ROOT).unwrap(), taken[0].1);
    for (snapshot, files) in &taken {
        assert_eq!(&describe(&fs, snapshot.root()).unwrap(), files);
    }
    fs.audit().unwrap();

    fs.snapshots().delete_all().unwrap();
    fs.snapshots().free_deleted().unwrap();
    fs.audit().unwrap();
    assert_eq!(fs.snapshot_counters().held_bytes, 0);
}

#[test]
fn a_file_without_a_name_is_not_sent_and_does_not_outlive_a_rollback() {
    let (mut rig, fs) = open();
    let unnamed = || fs.create(ROOT, None, &NewFile::new(S_IFREG | 0o600, (0, 0))).unwrap().ino;
    let (dropped, linked, replica) = (unnamed(), unnamed(), Replica::new(2));
    [dropped, linked].into_iter().for_each(|ino| write(&fs, ino, 0, 20_000));

    let one = take(&fs, "one");
    assert!(stream(&fs, &one, None).len() < 1000);
    replica.receive(&stream(&fs, &one, None));

    fs.link(linked, ROOT, b"linked").unwrap();
    fs.forget(dropped, 1);
    let two = take(&fs, "two");
    assert_eq!(replica.receive(&stream(&fs, &two, Some(&one))), describe(&fs, ROOT).unwrap());

    let fs = crash(&mut rig, fs);
    fs.snapshots().rollback(&one, Time::default()).unwrap();
    assert_eq!(fs.space().files, 1);
    fs.audit().unwrap();
}

#[test]
fn only_the_bytes_that_changed_are_sent() {
    let (_rig, fs) = open();
    let file = create(&fs, "large");
    write(&fs, file, 0, 100_000);
    let dir = fs.create(ROOT, Some(b"dir"), &NewFile::new(S_IFDIR | 0o755, (0, 0))).unwrap().ino;
    let one = take(&fs, "one");

    fs.rename((ROOT, b"large"), (dir, b"moved"), Rename::Replace).unwrap();
    write(&fs, file, 50_001, 1000);
    truncate(&fs, file, 90_000);
    let two = take(&fs, "two");
    assert!((1000..1700).contains(&stream(&fs, &two, Some(&one)).len()));

    let moved = || "/dir/moved".into();
    let expected =
        [(moved(), Difference::RenamedFrom("/large".into())), (moved(), Difference::Changed)];
    assert_eq!(fs.snapshots().diff(&one, Some(&two)).unwrap(), expected);
}

#[test]
fn a_diff_tells_apart_two_files_that_had_the_same_number_and_name_in_different_pools() {
    let (_rig, fs) = open();
    let (one, replica) = (take(&fs, "one"), Replica::new(2));
    replica.receive(&stream(&fs, &one, None));
    assert_eq!(create(&fs, "empty"), create(&replica.fs, "empty"));
    let (ours, theirs) = (take(&fs, "ours"), take(&replica.fs, "theirs"));

    fs.snapshots().rollback(&one, Time::default()).unwrap();
    let changes = stream(&replica.fs, &theirs, replica.copy_of(&one).as_ref());
    let theirs = fs.snapshots().receive(&mut &changes[..]).unwrap();
    assert_eq!(
        fs.snapshots().diff(&ours, Some(&theirs)).unwrap(),
        [("/empty".into(), Difference::Changed)]
    );
}

#[test]
fn a_full_pool_refuses_to_add_to_its_history_and_still_deletes_a_snapshot() {
    let mut rig = Rig::new(3, &[BALLAST + (1500 << 10); 3], Policy::Auto { tolerate: 1 });
    rig.tuning.node_bytes = 4000;
    let fs = rig.open(Access::ReadWrite).unwrap();
    let name = |number: usize| format!("{number:0200}");
    (0..400).for_each(|number| _ = create(&fs, &name(number)));
    let old = create(&fs, "old");
    (0..10).for_each(|piece| write(&fs, old, piece * 30_000, 30_000));
    let snapshot = take(&fs, "one");
    fs.remove(ROOT, b"old", false).unwrap();

    let new = create(&fs, "new");
    let fits = |piece: &u64| fs.write(new, piece * 5000, &noise(0, 5000), Writer::Ordinary).is_ok();
    assert!((0..).take_while(fits).count() > 10);

    let refused = (0..400).find_map(|number| fs.remove(ROOT, name(number).as_bytes(), false).err());
    assert!(matches!(refused, Some(Error::NoSpace)), "{refused:?}");

    let fs = crash(&mut rig, fs.fsync().map(|()| fs).unwrap());
    fs.snapshots().delete(&[snapshot]).unwrap();
    fs.snapshots().free_deleted().unwrap();
    assert_eq!(fs.snapshots().bytes_freed(), 300_000);
    write(&fs, create(&fs, "more"), 0, 50_000);
    fs.snapshots().create(None, Kind::Manual, Time::default()).unwrap();
}
