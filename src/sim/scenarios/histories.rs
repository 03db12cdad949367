//! Which state a pool opens at.

use super::support::{create, names, states, visit};
use crate::fs::{Error, ROOT};
use crate::sim::rig::Rig;
use crate::store::{self, Access, DriveState};
use crate::upkeep::Upkeep;

#[test]
fn half_a_pool_writes_only_if_it_saw_the_other_half_leave() {
    let mut rig = Rig::plain(0, 4, 2);
    let fs = rig.open(Access::ReadWrite).unwrap();
    rig.connect(&[0, 1]);
    create(&fs, "after");
    fs.close().unwrap();
    assert!(!rig.open(Access::ReadWrite).unwrap().store().is_read_only());
    rig.connect(&[2, 3]);
    let stale = rig.open(Access::ReadWrite).unwrap();
    assert!(stale.store().health().read_only.unwrap().contains("/disk0, /disk1"));
    assert!(matches!(
        stale.remove(ROOT, b"x", false),
        Err(Error::Store(store::Error::ReadOnly(_)))
    ));
    rig.connect(&[0, 1, 2, 3]);
    assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["after"]);
}

#[test]
fn forced_branches_are_never_merged() {
    let mut rig = Rig::plain(1, 4, 2);
    visit(&mut rig, &[0, 1, 2, 3], Access::ReadWrite, "both");
    visit(&mut rig, &[0, 1], Access::Force, "left");
    visit(&mut rig, &[2, 3], Access::Force, "right");
    rig.connect(&[0, 1, 2, 3]);
    assert!(matches!(rig.open_store(Access::Force), Err(store::Error::Diverged(_))));
    rig.connect(&[0, 1]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    rig.connect(&[0, 1, 2, 3]);
    Upkeep::new(fs.clone()).heal().unwrap();
    assert_eq!(states(&fs)[1..3], [DriveState::Online, DriveState::Foreign]);
    assert_eq!(names(&fs), ["both", "left"]);
    fs.close().unwrap();
    rig.connect(&[2, 3]);
    assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["both", "right"]);
}

#[test]
fn a_commit_that_was_never_acknowledged_is_not_a_branch() {
    let mut rig = Rig::plain(2, 2, 1);
    rig.tuning.carried_bytes = 32 << 10;
    let fs = rig.open(Access::ReadWrite).unwrap();
    create(&fs, "unacknowledged");
    let before = rig.disks[1].platter().image();
    // Enough for the first drive to write and sync its record.
    rig.power.lock().left = Some(3);
    assert!(fs.fsync().is_err());
    rig.power.lock().left = None;
    rig.disks[1].platter().restore(before);
    rig.connect(&[0]);
    assert_eq!(names(&rig.open(Access::ReadOnly).unwrap()), ["unacknowledged"]);
    rig.connect(&[1]);
    assert!(names(&rig.open(Access::ReadOnly).unwrap()).is_empty());
    visit(&mut rig, &[1], Access::Force, "forced");
    rig.connect(&[0, 1]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    Upkeep::new(fs.clone()).heal().unwrap();
    assert_eq!((names(&fs), fs.store().health().margin), (vec!["forced".to_owned()], 1));
}

#[test]
fn a_daemon_that_finds_another_ones_record_stops_writing() {
    let mut rig = Rig::plain(3, 3, 1);
    let first = rig.open(Access::ReadWrite).unwrap();
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "second");
    create(&first, "first");
    assert!(first.fsync().is_err());
    assert!(first.store().health().read_only.unwrap().contains("another mount"));
    assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["second"]);
}

#[test]
fn rot_in_the_only_newest_record_does_not_bring_back_an_older_state() {
    for record in ["commit-a", "commit-b"] {
        let mut rig = Rig::plain(11, 2, 1);
        let fs = rig.open(Access::ReadWrite).unwrap();
        rig.connect(&[1]);
        create(&fs, "first");
        fs.checkpoint().unwrap();
        create(&fs, "last");
        fs.checkpoint().unwrap();
        fs.close().unwrap();
        rig.disks[1].platter().file(record)[100] ^= 1;
        rig.connect(&[0, 1]);
        assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["first", "last"]);
    }
}
