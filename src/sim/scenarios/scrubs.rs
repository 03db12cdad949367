//! Scrubs that are held up, interrupted or overtaken.

use std::time::Duration;

use super::support::{after, crash, errors, idle, names, read, twenty_files, wear_out};
use crate::clock;
use crate::drive::sim::{Fault, Image};
use crate::fs::ROOT;
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::store::{self, Access, Scope};
use crate::upkeep::Upkeep;

fn checked_by_a_whole_scrub(rig: &mut Rig) -> u64 {
    let fs = rig.open(Access::ReadWrite).unwrap();
    let checked = Upkeep::new(fs.clone()).scrub().unwrap().checked;
    fs.close().unwrap();
    checked
}

#[test]
fn a_scrub_reads_everything_although_a_sector_is_slow() {
    for seconds in [10, 40] {
        let mut rig = twenty_files(40);
        let all = checked_by_a_whole_scrub(&mut rig);
        wear_out(&rig, 4, seconds, false);
        let outcome = Upkeep::new(rig.open(Access::ReadWrite).unwrap()).scrub().unwrap();
        assert_eq!((outcome.repaired, outcome.failure()), (4096, None), "{seconds} s");
        assert!(outcome.checked >= all);
    }
}

#[test]
fn a_scrub_that_loses_a_drive_says_what_it_skipped_and_fails() {
    for fault in
        [Fault::Leave { yanked: false }, Fault::Dead, Fault::Hang(Duration::from_secs(999))]
    {
        let mut rig = twenty_files(41);
        let fs = rig.open(Access::ReadWrite).unwrap();
        let upkeep = Upkeep::new(fs.clone());
        rig.disks[2].platter().arm(25, fault);
        let failure = upkeep.scrub().unwrap().failure().unwrap_or_default();
        assert!(failure.contains("on /disk2 were not checked"), "{fault:?}: {failure}");
        let last = fs.store().repairer().scrub_history().last.unwrap();
        assert_eq!((last.unchecked_drives, last.is_unfinished), (1, true));
    }
}

#[test]
fn a_scrub_reads_back_a_column_that_it_has_rebuilt_onto_a_bad_sector() {
    let mut rig = twenty_files(43);
    let disk = rig.disks[wear_out(&rig, 4, 0, true)].clone();
    let start = noise(4, 16);
    let worn = |(name, bytes): (&str, &[u8])| {
        bytes.windows(start.len()).any(|window| window == start).then(|| name.to_owned())
    };
    let name = disk.platter().files().find_map(worn).unwrap();
    disk.platter().file(&name).truncate(4096);

    let fs = rig.open(Access::ReadWrite).unwrap();
    assert_eq!(Upkeep::new(fs.clone()).scrub().unwrap().failure(), None);
    assert_eq!(fs.store().health().margin, 2);
    assert!(
        disk.platter().files().all(|(left, _)| left != name),
        "the data is still on the sector"
    );
}

#[test]
fn a_segment_that_is_freed_under_a_scrub_is_nobodys_fault() {
    let mut rig = twenty_files(42);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let victims = fs.store().repairer().due(|due| due.to_scrub());
    let largest =
        victims.iter().filter(|victim| victim.class == store::Class::Data).max_by_key(|v| v.bytes);
    let mut files = names(&fs);
    let skipped = fs.store().repairer().verify(largest.unwrap().id, Scope::Whole, &mut |_| {
        files.drain(..).for_each(|name| fs.remove(ROOT, name.as_bytes(), false).unwrap());
        fs.give_back().is_ok()
    });
    assert_eq!((skipped.len(), errors(&fs)), (0, vec![0; 6]));
    for (row, disk) in fs.store().health().drives.iter().zip(&rig.disks) {
        assert_eq!(row.used, disk.platter().column_bytes());
    }
}

#[test]
fn a_drive_that_returns_during_a_scrub_is_healed_first_and_then_checked() {
    let mut rig = twenty_files(43);
    let fs = rig.open(Access::ReadWrite).unwrap();
    let upkeep = Upkeep::new(fs.clone());
    let worn = wear_out(&rig, 2, 10, false);
    let back = (worn + 1) % 6;
    rig.disks[back].platter().restore(Image::default());
    upkeep.replace_drive(format!("/disk{back}").as_ref(), rig.disks[back].clone()).unwrap();
    let path = format!("/disk{back}");
    fs.store().reshaper().set_offline(path.as_ref(), true).unwrap();

    // The slow sector holds the scrub up, and the drive is taken back when that has begun.
    let store = fs.store().clone();
    after(5, move || store.reshaper().set_offline(path.as_ref(), false).unwrap());
    let outcome = upkeep.scrub().unwrap();
    assert_eq!((outcome.failure(), outcome.remarks.len()), (None, 0));
    let ended: Vec<_> = upkeep.take_ended().into_iter().map(|end| (end.job, end.error)).collect();
    assert_eq!(ended, [("heal", None), ("scrub", None)]);
}

#[test]
fn a_scrub_resumes_after_a_crash_when_asked_and_by_itself() {
    for is_asked in [true, false] {
        let mut rig = twenty_files(44);
        let all = checked_by_a_whole_scrub(&mut rig);
        [8, 10, 12].iter().for_each(|&file| _ = wear_out(&rig, file, 3, false));
        let last = wear_out(&rig, 19, 0, false);
        let fs = rig.open(Access::ReadWrite).unwrap();
        let power = rig.power.clone();
        after(14, move || power.lock().left = Some(0));
        assert!(Upkeep::new(fs.clone()).scrub().is_err());
        rig.power.lock().left = None;
        clock::sleep(Duration::from_secs(60));

        let fs = crash(&mut rig, fs);
        let before = errors(&fs)[last];
        let last_scrub = || fs.store().repairer().scrub_history().last.unwrap();
        assert_eq!(last_scrub().tally.repaired, 0, "the interrupted scrub counts as the last");
        if is_asked {
            let outcome = Upkeep::new(fs.clone()).scrub().unwrap();
            assert!(outcome.checked < all * 3 / 4 && outcome.remarks[0].contains("resumed"));
        } else {
            assert!(
                idle(&fs).take_ended().iter().any(|end| end.job == "scrub" && end.error.is_none())
            );
        }
        assert!(errors(&fs)[last] > before);
        let tally = last_scrub().tally;
        assert!(tally.checked > all * 3 / 4 && tally.repaired > 4096, "{tally:?} of {all}");
        let again = Upkeep::new(fs.clone()).scrub().unwrap();
        assert!(again.checked > all * 3 / 4 && again.remarks.is_empty(), "{again:?} of {all}");
        assert_eq!(again.repaired, 0);
    }
}

#[test]
fn cleared_error_counts_stay_cleared_after_a_crash_and_the_damage_stays_known() {
    let mut rig = twenty_files(45);
    let worn = wear_out(&rig, 3, 0, false);
    let fs = rig.open(Access::ReadWrite).unwrap();
    read(&fs, "3").unwrap();
    (0..2).for_each(|_| fs.checkpoint().unwrap());
    assert!(errors(&fs)[worn] > 0);

    fs.store().reshaper().clear_errors(format!("/disk{worn}").as_ref()).unwrap();
    fs.checkpoint().unwrap();
    let fs = crash(&mut rig, fs);
    let health = fs.store().health();
    assert_eq!((errors(&fs), health.margin, health.is_intact), (vec![0; 6], 1, false));
}
