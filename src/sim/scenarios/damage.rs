//! Sectors that fail, slowly or for good, and drives that refuse to be repaired.

use std::path::Path;
use std::time::Duration;

use super::support::{
    FILE_BYTES, crash, create, errors, idle, read, states, twenty_files, visit, wear_out,
};
use crate::clock;
use crate::drive::sim::{BadSector, Fault, Image};
use crate::fs::{Error, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{self, Access, DriveState};
use crate::upkeep::Upkeep;

#[test]
fn a_rebuild_passes_a_slow_sector_and_names_the_one_file() {
    for seconds in [0, 10, 40, 120] {
        let mut rig = twenty_files(30);
        let worn = wear_out(&rig, 7, seconds, false);
        let lost = [(worn + 1) % 6, (worn + 2) % 6];
        lost.iter().for_each(|&index| rig.disks[index].platter().restore(Image::default()));
        let fs = rig.open(Access::ReadWrite).unwrap();
        let upkeep = Upkeep::new(fs.clone());
        for disk in lost.map(|index| rig.disks[index].clone()) {
            upkeep.replace_drive(crate::drive::Volume::path(&*disk), disk.clone()).unwrap();
        }

        let outcome = upkeep.finish().unwrap();
        assert_eq!(outcome.damaged, [Path::new("/7")], "{seconds} s");
        assert!(outcome.unreachable.is_empty() && outcome.unfinished.is_empty(), "{outcome:?}");
        assert_eq!(states(&fs), [DriveState::Online; 6]);
        assert!(fs.store().health().damaged);
        assert_eq!(lost.map(|index| errors(&fs)[index]), [0, 0]);
    }
}

#[test]
fn what_is_only_out_of_reach_is_not_called_lost() {
    let mut rig = Rig::plain(31, 3, 1);
    visit(&mut rig, &[0, 1, 2], Access::ReadWrite, "file");
    let spoil = |index: &usize| rig.disks[*index].platter().spoil(&noise(0, 16)) > 0;
    let spoilt = (0..3).find(spoil).unwrap();
    rig.connect(&[spoilt, (spoilt + 1) % 3]);
    let fs = rig.open(Access::ReadWrite).unwrap();
    assert!(matches!(read(&fs, "file"), Err(Error::Store(store::Error::OutOfReach { .. }))));
    let outcome = Upkeep::new(fs.clone()).scrub().unwrap();
    assert_eq!((outcome.damaged.len(), &outcome.unreachable[..]), (0, &["/file".into()][..]));

    let fs = crash(&mut rig, fs);
    let health = fs.store().health();
    assert!(health.margin < 0 && !health.damaged);
    rig.connect(&[0, 1, 2]);
    assert_eq!(Upkeep::new(fs.clone()).heal().unwrap().failure(), None);
    assert_eq!((read(&fs, "file").unwrap(), fs.store().health().margin), (noise(0, 50_000), 1));
}

#[test]
fn a_sector_that_a_read_peeled_around_is_counted_once_and_rewritten() {
    let mut rig = twenty_files(32);
    let worn = wear_out(&rig, 3, 3, false);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let began = clock::now();
    assert_eq!(read(&fs, "3").unwrap(), noise(3, FILE_BYTES));
    assert!(clock::since(began) < Duration::from_secs(3), "the read waited for the sector");

    idle(&fs);
    assert_eq!(errors(&fs), Vec::from_iter((0..6).map(|index| u64::from(index == worn))));
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().repaired, 0);
    assert_eq!(fs.store().health().margin, 2);
}

#[test]
fn a_repair_that_is_refused_is_not_counted_and_lowers_the_margin_until_it_is_made() {
    for fault in [Fault::ReadOnly, Fault::Refuse] {
        let mut rig = twenty_files(33);
        let worn = wear_out(&rig, 5, 0, false);
        rig.disks[worn].platter().arm(0, fault);
        let fs = rig.open(Access::ReadWrite).unwrap();
        let outcome = Upkeep::new(fs.clone()).scrub().unwrap();
        assert_eq!(outcome.repaired, 0);
        assert!(outcome.failure().unwrap().contains("4.00 KiB of damage"), "{outcome:?}");
        assert!(Upkeep::new(fs.clone()).heal().unwrap().failure().is_some());
        fs.close().unwrap();

        rig.disks[worn].platter().recover();
        assert_eq!(rig.open(Access::ReadOnly).unwrap().store().health().margin, 1);
        let fs = rig.open(Access::ReadWrite).unwrap();
        assert_eq!(fs.store().health().margin, 1);
        idle(&fs);
        assert_eq!(fs.store().health().margin, 2);
        fs.close().unwrap();
        rig.connect(&Vec::from_iter((0..4).map(|next| (worn + next) % 6)));
        assert_eq!(read(&rig.open(Access::ReadOnly).unwrap(), "5").unwrap(), noise(5, FILE_BYTES));
    }
}

#[test]
fn data_moves_away_from_a_sector_that_stays_bad() {
    let mut rig = twenty_files(34);
    wear_out(&rig, 9, 10, true);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let outcome = Upkeep::new(fs.clone()).scrub().unwrap();
    assert_eq!((outcome.repaired, outcome.failure()), (0, None));
    assert!(outcome.moved > 0);
    assert_eq!(fs.store().health().margin, 2);
}

#[test]
fn pages_after_many_bad_ones_are_tried_before_they_are_called_lost() {
    let mut rig = Rig::plain(35, 2, 1);
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (32, (1 << 20, 1 << 20));
    let (fs, bytes) = (rig.open(Access::ReadWrite).unwrap(), noise(1, 30 * 4080));
    fs.write(create(&fs, "file"), 0, &bytes, Writer::Ordinary).unwrap();
    fs.close().unwrap();
    for (page, bytes) in bytes.chunks(4080).enumerate() {
        assert!(rig.disks[page / 15].platter().wear_out(&bytes[..16], BadSector::default()));
    }
    assert_eq!(read(&rig.open(Access::ReadOnly).unwrap(), "file").unwrap(), bytes);
}

#[test]
fn known_damage_is_kept_even_when_the_notes_cannot_list_it_all() {
    let mut rig = Rig::plain(36, 3, 1);
    (rig.tuning.stripe_pages, rig.tuning.column_bytes) = (2, (8 << 10, 8 << 10));
    let fs = rig.open(Access::ReadWrite).unwrap();
    let file = create(&fs, "file");
    (0..3000).for_each(|n| fs.write(file, n * 16_000, &[7; 16_000], Writer::Ordinary).unwrap());
    fs.close().unwrap();
    rig.disks[0].platter().spoil_every_column();
    rig.disks[0].platter().arm(0, Fault::ReadOnly);
    let fs = rig.open(Access::ReadWrite).unwrap();
    assert!(Upkeep::new(fs.clone()).scrub().unwrap().failure().is_some());
    fs.close().unwrap();

    rig.disks[0].platter().recover();
    let fs = rig.open(Access::ReadWrite).unwrap();
    assert!(Upkeep::new(fs.clone()).heal().unwrap().repaired >= 2900 * 4096);
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().repaired, 0);
}

#[test]
fn a_drive_joins_although_a_sector_under_its_record_outlasts_the_time_out() {
    let mut rig = twenty_files(37);
    let sector = BadSector { delay: Duration::from_secs(40), ..BadSector::default() };
    assert!(rig.disks[1].platter().wear_out(b"PEELFSCR", sector));
    let fs = rig.open(Access::ReadWrite).unwrap();
    assert_eq!(states(&fs)[1], DriveState::Failing);
    idle(&fs);
    assert_eq!((states(&fs), fs.store().health().margin), (vec![DriveState::Online; 6], 2));
}

#[test]
fn a_drive_that_is_being_reset_does_not_make_sound_files_lost() {
    for (reads, seconds) in [(2, 0), (3, 5), (6, 5), (40, 5)] {
        let mut rig = twenty_files(38);
        rig.disks[..2].iter().for_each(|disk| disk.platter().restore(Image::default()));
        let fs = rig.open(Access::ReadWrite).unwrap();
        let upkeep = Upkeep::new(fs.clone());
        for disk in &rig.disks[..2] {
            upkeep.replace_drive(crate::drive::Volume::path(&**disk), disk.clone()).unwrap();
        }

        // The last is a segment of data, which cannot spare a third column.
        let victim = fs.store().repairer().due(|due| due.to_rebuild()).pop().unwrap();
        rig.disks[2].platter().arm(0, Fault::Reset(reads, Duration::from_secs(seconds)));
        drop(fs.store().repairer().rebuild(victim.id, &mut |_| true));
        assert!(!fs.store().health().damaged, "{reads} reads of {seconds} s");

        rig.disks[2].platter().recover();
        idle(&fs);
        assert_eq!((fs.store().health().margin, states(&fs)), (2, vec![DriveState::Online; 6]));
    }
}
