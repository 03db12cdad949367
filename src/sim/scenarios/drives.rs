//! Drives returning, failing and being replaced.

use super::support::{crash, create, fixed, names, read, states, visit};
use crate::drive::sim::{Fault, Image};
use crate::fs::{ROOT, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{self, Access, DriveState};
use crate::upkeep::Upkeep;

#[test]
fn a_returning_drive_is_given_only_what_it_missed() {
    let mut rig = Rig::plain(4, 6, 2);
    let fs = rig.open(Access::ReadWrite).unwrap();
    fs.write(create(&fs, "old"), 0, &noise(1, 4 << 20), Writer::Ordinary).unwrap();
    fs.close().unwrap();
    visit(&mut rig, &[0, 1, 2, 3, 4], Access::ReadWrite, "new");
    rig.connect(&[0, 1, 2, 3, 4, 5]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    Upkeep::new(fs.clone()).heal().unwrap();
    assert!(fs.store().health().drives[5].bytes_written < 200_000);
}

#[test]
fn a_drive_being_replaced_keeps_up_the_margin() {
    let mut rig = Rig::plain(5, 4, 1);
    visit(&mut rig, &[0, 1, 2, 3], Access::ReadWrite, "file");
    let fs = rig.open(Access::ReadWrite).unwrap();
    let upkeep = Upkeep::new(fs.clone());
    upkeep.replace_drive("/disk0".as_ref(), rig.add_disk(64 << 20)).unwrap();
    assert_eq!(fs.store().health().margin, 1);
    rig.disks[1].platter().restore(Image::default());
    assert_eq!(upkeep.finish().unwrap().damaged.len(), 0);
    assert_eq!(fs.store().reshaper().take_retired(), [std::path::Path::new("/disk0")]);
    assert_eq!(
        fs.read(fs.lookup(ROOT, b"file").unwrap().ino, 0, 50_000).unwrap(),
        noise(0, 50_000)
    );
}

#[test]
fn a_replacement_that_is_too_small_is_refused_and_left_blank() {
    let mut rig = Rig::plain(6, 2, 1);
    visit(&mut rig, &[0, 1], Access::ReadWrite, "file");
    let upkeep = Upkeep::new(rig.open(Access::ReadWrite).unwrap());
    let small = rig.add_disk(64 << 10);
    let error = upkeep.replace_drive("/disk0".as_ref(), small.clone()).unwrap_err();
    assert!(error.to_string().contains("must take"), "{error}");
    assert!(crate::drive::Volume::attach(&*small).unwrap().is_none());
}

#[test]
fn an_old_drive_that_falters_during_its_replacement_is_not_given_up() {
    for (calls, fault) in
        (0..12).flat_map(|n| [(n, Fault::Dead), (n, Fault::Leave { yanked: false })])
    {
        let mut rig = Rig::plain(12, 3, 1);
        visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "file");
        let fs = rig.open(Access::ReadWrite).unwrap();
        let upkeep = Upkeep::new(fs.clone());
        upkeep.replace_drive("/disk0".as_ref(), rig.add_disk(64 << 20)).unwrap();
        rig.connect(&[0, 2, 3]);
        rig.disks[0].platter().arm(calls, fault);
        drop(upkeep.finish());
        rig.connect(&[0, 2, 3]);
        assert_eq!(upkeep.heal().unwrap().damaged.len(), 0);
        assert_eq!(fs.store().reshaper().take_retired().len(), 1);
        assert_eq!(read(&fs, "file").unwrap(), noise(0, 50_000));
    }
}

#[test]
fn a_drive_is_replaced_while_stripes_are_in_flight_and_another_is_dead() {
    let mut rig = Rig::new(13, &[64 << 20; 3], fixed("parity:n=3"));
    (rig.tuning.column_bytes, rig.tuning.unsynced_bytes) = ((1 << 20, 1 << 20), 1 << 20);
    rig.connect(&[0, 2]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let (file, bytes) = (create(&fs, "file"), noise(3, 400_000));
    fs.write(file, 0, &bytes[..200_000], Writer::Ordinary).unwrap();
    fs.fsync().unwrap();
    fs.write(file, 200_000, &bytes[200_000..], Writer::Ordinary).unwrap();
    fs.store().reshaper().replace_drive("/disk0".as_ref(), rig.add_disk(64 << 20)).unwrap();
    Upkeep::new(fs.clone()).finish().unwrap();
    assert_eq!(read(&crash(&mut rig, fs), "file").unwrap(), bytes);
}

#[test]
fn a_drive_that_cannot_be_listed_is_still_read() {
    let mut rig = Rig::plain(14, 3, 1);
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "file");
    rig.connect(&[0, 2]);
    rig.disks[0].platter().unlistable = true;
    assert_eq!(read(&rig.open(Access::ReadOnly).unwrap(), "file").unwrap(), noise(0, 50_000));
}

#[test]
fn a_removal_can_be_called_off() {
    let mut rig = Rig::plain(20, 4, 1);
    visit(&mut rig, &[0, 1, 2, 3], Access::ReadWrite, "file");
    let fs = rig.open(Access::ReadWrite).unwrap();
    Upkeep::new(fs.clone()).remove_drive("/disk0".as_ref()).unwrap();
    let fs = crash(&mut rig, fs);
    assert!(
        fs.store().reshaper().keep_drive("/disk0".as_ref())
            && !fs.store().reshaper().keep_drive("/disk1".as_ref())
    );
    assert_eq!(Upkeep::new(fs.clone()).finish().unwrap().moved, 0);
    assert_eq!(states(&fs), [DriveState::Online; 4]);
}

#[test]
fn a_repair_that_is_stopped_is_still_due() {
    let mut rig = Rig::plain(22, 3, 1);
    rig.tuning.column_bytes = (1 << 20, 1 << 20);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let bytes = noise(6, 300_000);
    fs.write(create(&fs, "file"), 0, &bytes, Writer::Ordinary).unwrap();
    fs.close().unwrap();
    for at in [0, 299_000] {
        assert!(
            rig.disks.iter().map(|disk| disk.platter().spoil(&bytes[at..][..16])).sum::<usize>()
                > 0
        );
    }
    let fs = rig.open(Access::ReadWrite).unwrap();
    assert_eq!(read(&fs, "file").unwrap(), bytes);
    let due = fs.store().repairer().due(|due| due.to_repair());
    fs.store().repairer().verify(due[0].id, store::Scope::Suspected, &mut |_| false);
    assert_eq!(fs.store().repairer().due(|due| due.to_repair()).len(), 1);
    assert!(Upkeep::new(fs.clone()).heal().unwrap().repaired > 0);
    assert_eq!(fs.store().health().margin, 1);
}

#[test]
fn an_unfinished_replacement_is_not_replaced_in_turn() {
    let mut rig = Rig::plain(21, 3, 1);
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "file");
    let upkeep = Upkeep::new(rig.open(Access::ReadWrite).unwrap());
    upkeep.replace_drive("/disk0".as_ref(), rig.add_disk(64 << 20)).unwrap();
    let error = upkeep.replace_drive("/disk3".as_ref(), rig.add_disk(64 << 20)).unwrap_err();
    assert!(error.to_string().contains("is itself replacing"), "{error}");
}

#[test]
fn a_replaced_drive_and_an_absent_one_are_no_pool_of_their_own() {
    let mut rig = Rig::plain(23, 3, 1);
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "file");
    rig.connect(&[0, 1]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    Upkeep::new(fs.clone()).replace_drive("/disk0".as_ref(), rig.add_disk(64 << 20)).unwrap();
    create(&fs, "later");
    fs.close().unwrap();
    rig.connect(&[0, 2]);
    assert!(matches!(rig.open_store(Access::ReadWrite), Err(store::Error::TooFewDrives { .. })));
    rig.connect(&[0, 1, 2, 3]);
    assert_eq!(names(&rig.open(Access::ReadWrite).unwrap()), ["file", "later"]);
}

#[test]
fn a_drive_is_not_wiped_until_no_mount_could_need_it() {
    let mut rig = Rig::plain(23, 4, 1);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let (upkeep, reshaper) = (Upkeep::new(fs.clone()), fs.store().reshaper());
    upkeep.remove_drive("/disk0".as_ref()).unwrap();
    let segments = reshaper.to_restripe();
    let mut nodes = crate::fs::VictimNodes::of(&segments);
    for segment in segments {
        fs.relocate(&segment, &mut nodes, &mut |_| true).unwrap();
    }
    fs.give_back().unwrap();
    assert!(reshaper.end_drive_changes());

    // Before the first commit it is a member, and before the second its vote counts.
    for _ in 0..2 {
        assert!(reshaper.wipe_dismissed().is_err());
        assert!(reshaper.add_drive(rig.disks[0].clone()).is_err());
        assert!(crate::drive::Volume::attach(&*rig.disks[0]).unwrap().is_some());
        fs.checkpoint().unwrap();
    }
    reshaper.wipe_dismissed().unwrap();
    assert!(crate::drive::Volume::attach(&*rig.disks[0]).unwrap().is_none());
}

#[test]
fn a_drive_that_was_taken_offline_is_not_opened_again() {
    let mut rig = super::support::twenty_files(70);
    let fs = rig.open(Access::ReadWrite).unwrap();
    fs.store().reshaper().set_offline("/disk2".as_ref(), true).unwrap();

    let listed = crate::counted::Step::ListFile.count_in(|| drop(super::support::idle(&fs)));
    assert_eq!(listed, 0);
}
