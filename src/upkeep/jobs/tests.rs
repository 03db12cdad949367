//! Jobs that are paused and cancelled. A slow sector holds each up until that has happened.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Upkeep;
use crate::clock;
use crate::drive::sim::Image;
use crate::fs::{Error, Fs};
use crate::sim::operation::noise;
use crate::sim::rig::Rig;
use crate::sim::scenarios::support::{
    FILE_BYTES, after, crash, idle, read, twenty_files, wear_out,
};
use crate::store::{Access, Policy};

fn open(rig: &mut Rig) -> (Arc<Fs>, Arc<Upkeep>) {
    let fs = rig.open(Access::ReadWrite).unwrap();
    (fs.clone(), Arc::new(Upkeep::new(fs)))
}

fn to_upkeep(seconds: u64, upkeep: &Arc<Upkeep>, event: impl FnOnce(&Upkeep) + 'static) {
    let upkeep = upkeep.clone();
    after(seconds, move || event(&upkeep));
}

/// Lets the background do all that it will.
fn settle(fs: &Fs, upkeep: &Upkeep) {
    for _ in 0..100 {
        fs.tick();
        upkeep.step();
        clock::sleep(Duration::from_millis(500));
    }
    assert!(!upkeep.step(), "the background never rests");
}

fn assert_all_files_are_right(fs: &Fs) {
    (0..20).for_each(|it| assert!(read(fs, &it.to_string()).unwrap() == noise(it, FILE_BYTES)));
}

#[test]
fn a_paused_scrub_waits_without_the_turn_and_does_not_hold_healing_back() {
    let mut rig = twenty_files(50);
    wear_out(&rig, 2, 10, false);
    let (fs, upkeep) = open(&mut rig);
    let was_seen = Rc::new(Cell::new(false));

    to_upkeep(5, &upkeep, |upkeep| assert_eq!(upkeep.board.pause(), ["scrub"]));
    let seen = was_seen.clone();
    to_upkeep(200, &upkeep, move |upkeep| {
        let progress = upkeep.progress().unwrap();
        assert!(progress.is_paused && progress.done < progress.total, "{progress:?}");
        drop(upkeep.board.take_turn());
        assert!(upkeep.board.may_background_run() && !upkeep.board.holds_back("heal"));
        assert_eq!(upkeep.resume(), ["scrub"]);
        seen.set(true);
    });

    assert_eq!(upkeep.scrub().unwrap().failure(), None);
    assert!(was_seen.get() && upkeep.progress().is_none());
    assert_eq!(fs.store().repairer().scrub_history().last.unwrap().tally.repaired, 4096);
}

#[test]
fn a_paused_scrub_stops_for_an_unmount_and_a_cancelled_one_never_starts_again() {
    for is_cancelled in [false, true] {
        let mut rig = twenty_files(51);
        wear_out(&rig, 10, 10, false);
        let (fs, upkeep) = open(&mut rig);
        to_upkeep(5, &upkeep, |upkeep| drop(upkeep.board.pause()));
        to_upkeep(200, &upkeep, move |upkeep| match is_cancelled {
            true => drop(upkeep.board.cancel()),
            false => upkeep.stop(),
        });
        assert_eq!(matches!(upkeep.scrub().unwrap_err(), Error::Stopped), !is_cancelled);
        assert_eq!(fs.store().repairer().scrub_history().last, None);
        fs.close().unwrap();

        let (fs, _) = open(&mut rig);
        idle(&fs);
        assert_eq!(fs.store().repairer().scrub_history().last.is_none(), is_cancelled);
    }
}

#[test]
fn paused_healing_leaves_the_margin_low_until_it_is_resumed_cancelled_or_asked_for() {
    let ends: [fn(&Upkeep); 3] = [
        |upkeep| assert_eq!(upkeep.resume(), ["heal"]),
        |upkeep| assert_eq!(upkeep.cancel().unwrap().jobs, ["heal"]),
        |upkeep| assert_eq!(upkeep.heal().unwrap().remarks, ["this resumed the paused heal"]),
    ];
    for end in ends {
        let mut rig = twenty_files(52);
        let blank = (wear_out(&rig, 2, 10, false) + 1) % 6;
        rig.disks[blank].platter().restore(Image::default());
        let (fs, upkeep) = open(&mut rig);
        upkeep.replace_drive(format!("/disk{blank}").as_ref(), rig.disks[blank].clone()).unwrap();

        to_upkeep(5, &upkeep, |upkeep| assert_eq!(upkeep.board.pause(), ["heal"]));
        settle(&fs, &upkeep);
        assert!(upkeep.progress().unwrap().is_paused && fs.store().health().margin < 2);

        end(&upkeep);
        settle(&fs, &upkeep);
        assert!(upkeep.progress().is_none() && fs.store().health().margin == 2);
    }
}

#[test]
fn a_cancelled_recode_ends_for_good_unless_the_margin_depends_on_it() {
    for (tolerate, ends) in [(1, true), (3, false)] {
        let mut rig = twenty_files(53);
        let (fs, upkeep) = open(&mut rig);
        upkeep.recode(Policy::Auto { tolerate }, None).unwrap();
        assert!(fs.store().health().is_intact);
        assert_eq!(upkeep.cancel().unwrap().has_ended_restripe, ends);
        if ends {
            assert!(upkeep.finish().is_err(), "the command would say that all data has moved");
        }

        let fs = crash(&mut rig, fs);
        assert_eq!(fs.store().reshaper().is_reshaping(), !ends);
        idle(&fs);
        assert_eq!(fs.store().health().margin, tolerate as i32);
        assert_all_files_are_right(&fs);
    }
}

#[test]
fn a_cancelled_removal_keeps_the_drive() {
    let mut rig = twenty_files(54);
    let (fs, upkeep) = open(&mut rig);
    upkeep.remove_drive("/disk4".as_ref()).unwrap();
    assert_eq!(upkeep.cancel().unwrap().kept_drives, [std::path::Path::new("/disk4")]);

    let fs = crash(&mut rig, fs);
    idle(&fs);
    let health = fs.store().health();
    assert_eq!((health.drives.iter().filter(|it| it.member).count(), health.margin), (6, 2));
    assert_all_files_are_right(&fs);
}
