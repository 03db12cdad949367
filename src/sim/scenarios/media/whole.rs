//! Moving files onto one drive each, and what that gains when too many drives go.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::support::{Library, PLAIN, SIX, TWO};
use crate::clock;
use crate::drive::Volume;
use crate::drive::sim::Fault;
use crate::fs::{ROOT, Writer};
use crate::sim::operation::{noise, prose};
use crate::sim::rig::passphrase;
use crate::sim::scenarios::support::{create, fixed, idle, read, take};
use crate::store::{Access, Compression, FileLayout, Policy};
use crate::upkeep::Upkeep;

/// The same films in a striped pool.
fn striped_overhead(library: &Library, sizes: &[u64], policy: Policy) -> f64 {
    let mut striped = Library::new(sizes, (policy, FileLayout::Striped), PLAIN);
    library.films.iter().for_each(|(&film, &len)| striped.add_one(film, len));
    striped.overhead()
}

#[test]
fn films_are_whole_and_take_little_more_space_with_any_kind_of_code() {
    let auto = |tolerate| Policy::Auto { tolerate };
    for (drives, policy) in
        [(6, TWO), (5, TWO), (5, auto(1)), (3, TWO), (7, auto(3)), (6, fixed("parity:n=3"))]
    {
        let sizes = vec![64 << 20; drives];
        let mut library = Library::new(&sizes, (policy.clone(), FileLayout::Whole), PLAIN);
        library.add(0..30);
        assert_eq!(library.regroup().remarks, [""; 0]);
        assert_eq!(library.striped(), [0; 0], "{policy:?}");
        assert_eq!(library.regroup().moved, 0, "{policy:?}");
        library.assert_all_readable();

        let (whole, striped) = (library.overhead(), striped_overhead(&library, &sizes, policy));
        assert!(whole * 0.9 < striped, "{drives} drives: {whole} against {striped}");
    }
}

#[test]
fn the_holes_of_deleted_films_are_filled_and_the_rest_stay_whole() {
    let mut library = Library::regrouped(36, PLAIN);
    let full = library.overhead();
    (0..36).step_by(2).for_each(|film| library.delete(film));
    library.fs.give_back().unwrap();
    assert_eq!(library.fs.store().health().margin, 2);
    assert_eq!(library.striped(), [0; 0]);

    library.add(36..54);
    library.regroup();
    assert_eq!(library.striped(), [0; 0]);
    assert!(library.overhead() < full * 1.05, "{} against {full}", library.overhead());
    library.assert_all_readable();
}

#[test]
fn films_are_whole_again_after_half_are_replaced_in_a_pool_that_is_nine_tenths_full() {
    let mut library = Library::new(&[12 << 20; 6], (TWO, FileLayout::Whole), PLAIN);
    let (goal, mut next) = (library.fs.space().available as usize / 10 * 9, 0);
    for _ in 0..3 {
        let doomed = Vec::from_iter(library.films.keys().copied().step_by(2));
        doomed.into_iter().for_each(|film| library.delete(film));
        while library.films.values().sum::<usize>() + 1_000_000 < goal {
            library.add(next..next + 1);
            next += 1;
        }
        library.regroup();
        assert_eq!(library.striped(), [0; 0]);
    }
    library.assert_all_readable();
}

#[test]
fn dead_space_is_written_again_although_three_drives_have_crumbs_more_than_the_others() {
    for layout in [FileLayout::Whole, FileLayout::Striped] {
        for crumbs in [40 << 10, 100 << 10, 160 << 10] {
            let sizes = [0, 0, 0, crumbs, crumbs, crumbs].map(|more| (10 << 20) + more);
            let mut library = Library::new(&sizes, (TWO, layout), PLAIN);
            // The reserve is then just the ballast.
            library.rig.tuning.ballast_bytes = (2 << 20, 2 << 20);
            library.remount();
            let photos = library.fs.space().available / 50_000 * 8 / 10;
            (0..photos).for_each(|photo| library.add_one(photo, 50_000));
            library.regroup();

            // Every segment stays more than half full, so moving it into a mirror would gain nothing.
            (0..photos).step_by(4).for_each(|photo| library.delete(photo));
            let (file, len) = (create(&library.fs, "film"), crumbs as usize + 10_000);
            for offset in (0..photos * 50_000 * 4 / 10).step_by(len) {
                let written = library.fs.write(file, offset, &noise(offset, len), Writer::Ordinary);
                assert!(written.is_ok(), "{layout:?}, {crumbs}: {written:?} at {offset}");
            }
        }
    }
}

#[test]
fn any_one_drive_gives_its_own_films_and_the_forecast_names_the_others() {
    let library = &mut Library::regrouped(18, (Compression::USUAL, Some(passphrase("films"))));
    let paths: Vec<_> = library.rig.disks.iter().map(|disk| disk.path().to_owned()).collect();
    let mut saved = BTreeSet::new();
    for survivor in 0..6 {
        let gone = [&paths[..survivor], &paths[survivor + 1..]].concat();
        let (forecast, is_exact) = library.fs.forecast(&library.fs.store().outlook(&gone).unwrap());
        let named =
            forecast.lost.iter().map(|path| path.to_str().unwrap()[1..].parse::<u64>().unwrap());
        let named: BTreeSet<_> = named.collect();

        library.fs.close().unwrap();
        library.rig.connect(&[survivor]);
        let rest = library.rig.open(Access::Salvage).unwrap();
        let readable = library.readable(&rest);
        assert!(is_exact && readable.len() >= 2 && readable.is_disjoint(&named));
        assert_eq!(readable.len() + named.len(), 18);

        saved.extend(readable);
        library.rig.connect(&[0, 1, 2, 3, 4, 5]);
        library.fs = library.rig.open(Access::ReadWrite).unwrap();
    }
    assert_eq!(saved.len(), 18);
}

#[test]
fn a_film_waits_for_its_own_disk_to_spin_up_but_not_for_ever() {
    let mut library = Library::regrouped(6, PLAIN);
    let cache = library.rig.make_cache(64 << 20);
    let upkeep = Upkeep::new(library.fs.clone());
    upkeep.add_cache(cache).unwrap();
    upkeep.fill_caches();

    for (seconds, longest, woken) in [(10, 11, 1..=1), (3600, 17, 3..=6)] {
        library.remount();
        let home = library.drives_of("3").first().unwrap().0 as usize;
        library.rig.disks[home].platter().arm(0, Fault::Hang(Duration::from_secs(seconds)));

        let (began, film) = (clock::now(), library.fs.lookup(ROOT, b"3").unwrap());
        let disks = library.woken_by(|| {
            let parts =
                (0..film.size).step_by(4096).map(|at| library.fs.read(film.ino, at, 4096).unwrap());
            assert!(parts.collect::<Vec<_>>().concat() == noise(3, film.size as usize));
        });
        assert!(woken.contains(&disks.len()), "{disks:?}");
        assert!(
            (10..longest).contains(&clock::since(began).as_secs()),
            "{:?}",
            clock::since(began)
        );
    }
}

#[test]
fn the_background_regroups_what_is_closed_and_then_falls_silent() {
    let mut library = Library::new(&SIX, (TWO, FileLayout::Whole), PLAIN);
    library.add(0..7);
    let open = library.fs.lookup(ROOT, b"2").unwrap().ino;
    let handle = library.fs.open_to_write(open, false);
    let upkeep = idle(&library.fs);
    assert_eq!(library.striped(), [2]);

    let run_for_an_hour = || {
        for _ in 0..360 {
            library.fs.tick();
            upkeep.step();
            clock::sleep(Duration::from_secs(10));
        }
    };
    library.fs.close_handle(open, handle);
    run_for_an_hour();
    assert_eq!(library.striped(), [0; 0]);

    let changes = library.rig.power.lock().changes;
    assert_eq!(library.woken_by(run_for_an_hour), [0; 0]);
    assert_eq!(library.rig.power.lock().changes, changes);
}

#[test]
fn small_drives_get_their_share_and_the_names_and_a_file_too_large_for_any_stays_striped() {
    let sizes = [6, 6, 14, 14, 14, 14].map(|mib| mib << 20);
    let mut library = Library::new(&sizes, (TWO, FileLayout::Whole), PLAIN);
    library.add_one(100, 10 << 20);
    let remarks = library.regroup().remarks;
    assert_eq!(remarks, ["left 1 file on several drives, since no one drive has the space"]);

    library.delete(100);
    library.add(0..44);
    library.regroup();
    assert!(library.striped().len() <= 2, "{:?}", library.striped());
    library.assert_all_readable();

    library.fs.close().unwrap();
    library.rig.connect(&[0]);
    let rest = library.rig.open(Access::Salvage).unwrap();
    assert_eq!(rest.readdir(ROOT, 0, usize::MAX).unwrap().len(), 44);
    assert!(!library.readable(&rest).is_empty());
}

#[test]
fn copies_and_snapshots_stay_shared_and_whole() {
    let mut library = Library::new(&SIX, (TWO, FileLayout::Whole), (Compression::USUAL, None));
    library.add(0..12);
    let (fs, text) = (library.fs.clone(), prose(1, 600_000));
    let [original, copy] = ["text", "copy"].map(|name| create(&fs, name));
    fs.write(original, 0, &text, Writer::Ordinary).unwrap();
    fs.checkpoint().unwrap();
    let mut done = 0;
    while done < text.len() as u64 {
        done += fs.copy_range((original, done), (copy, done), text.len() as u64).unwrap();
    }
    fs.write(copy, 1000, b"changed", Writer::Ordinary).unwrap();
    let snapshot = take(&fs, "before");
    library.delete(0);

    fs.give_back().unwrap();
    let stored = fs.store().file_data_bytes();
    library.regroup();
    assert!(fs.store().file_data_bytes() <= stored);
    assert_eq!(library.drives_of("text").len(), 1);
    assert_eq!(library.drives_of("text"), library.drives_of("copy"));
    assert!(read(&fs, "text").unwrap() == text);

    let deleted = fs.lookup(snapshot.root(), b"0").unwrap().ino;
    assert_eq!(fs.whereabouts(deleted, &fs.store().outlook(&[]).unwrap()).unwrap().drives.len(), 1);
}

#[test]
fn a_file_that_is_joined_from_two_others_brings_them_onto_one_drive() {
    let library = Library::regrouped(12, PLAIN);
    let other = (1..12)
        .map(|film| film.to_string())
        .find(|it| library.drives_of(it) != library.drives_of("0"));
    let (joined, other) = (create(&library.fs, "joined"), other.unwrap());
    for (offset, part) in [(0, "0"), (50_000, &other)] {
        let part = library.fs.lookup(ROOT, part.as_bytes()).unwrap().ino;
        assert_eq!(library.fs.copy_range((part, 0), (joined, offset), 50_000).unwrap(), 50_000);
    }

    assert_eq!(library.drives_of("joined").len(), 2);
    library.regroup();
    assert_eq!((library.drives_of("joined").len(), library.striped()), (1, vec![]));
}

#[test]
fn the_layout_changes_both_ways_and_a_new_drive_gets_names_and_films() {
    let mut library = Library::new(&SIX, (TWO, FileLayout::Striped), PLAIN);
    library.add(0..21);
    let upkeep = Upkeep::new(library.fs.clone());
    upkeep.recode_to((TWO, FileLayout::Whole), None).unwrap();
    library.regroup();
    assert_eq!(library.striped(), [0; 0]);

    upkeep.add_drive(library.rig.add_disk(64 << 20)).unwrap();
    upkeep.rebalance().unwrap();
    let (moved, stored) = (library.regroup().moved, library.fs.store().file_data_bytes());
    assert!(moved < stored * 11 / 10, "{moved} bytes were moved for {stored}");
    assert_eq!(library.striped(), [0; 0]);
    let alone = library.rig.disks[6].after_power_cut(0) as Arc<dyn Volume>;
    let (unlock, tuning) = (library.rig.unlock.clone(), library.rig.tuning.clone());
    let rest =
        crate::store::Store::open(vec![alone], library.rig.pool, Access::Salvage, unlock, tuning);
    assert!(library.readable(&crate::fs::Fs::open(rest.unwrap()).unwrap()).len() >= 2);

    upkeep.recode_to((TWO, FileLayout::Striped), None).unwrap();
    library.regroup();
    assert!(library.fs.store().data_segments().iter().all(|segment| !segment.is_grouped));
    library.assert_all_readable();

    let refusal = upkeep.recode_to((fixed("glued:nodes=9"), FileLayout::Whole), None).unwrap_err();
    assert!(refusal.to_string().contains("plain cells"), "{refusal}");
}

#[test]
fn nothing_is_regrouped_while_a_drive_is_away() {
    let mut library = Library::new(&SIX, (TWO, FileLayout::Whole), PLAIN);
    library.add(0..6);
    library.fs.checkpoint().unwrap();
    library.rig.connect(&[0, 1, 2, 3, 4]);
    library.fs.store().check_drives();

    let outcome = idle(&library.fs).finish_and_regroup().unwrap();
    assert!(outcome.failure().unwrap().contains("degraded"), "{outcome:?}");
    assert_eq!(library.striped().len(), 6);

    library.rig.connect(&[0, 1, 2, 3, 4, 5]);
    idle(&library.fs);
    assert_eq!(library.striped(), [0; 0]);
}

#[test]
fn compaction_fails_if_it_must_leave_holes_because_a_drive_is_away() {
    let mut library = Library::regrouped(12, PLAIN);
    (0..12).step_by(2).for_each(|film| library.delete(film));
    library.rig.connect(&[0, 1, 2, 3, 4]);
    library.fs.store().check_drives();

    let outcome = Upkeep::new(library.fs.clone()).compact().unwrap();
    assert!(outcome.failure().unwrap().contains("degraded"), "{outcome:?}");
}

#[test]
fn a_forecast_counts_on_a_failing_drive_unless_it_is_named() {
    let mut library = Library::regrouped(6, PLAIN);
    library.rig.disks[0].platter().arm(0, Fault::ReadOnly);
    library.add(6..8);
    library.fs.checkpoint().unwrap();

    let paths: Vec<_> = library.rig.disks.iter().map(|disk| disk.path().to_owned()).collect();
    let counts = |gone| {
        let outlook = library.fs.store().outlook(gone).unwrap();
        (outlook.absent(), outlook.failing().len())
    };
    assert_eq!((counts(&paths[1..3]), counts(&paths[..3])), ((3, 1), (3, 0)));
}

#[test]
fn a_drive_that_was_away_gets_the_names_although_another_has_gone_since() {
    let mut library = Library::regrouped(12, PLAIN);
    library.rig.connect(&[0, 1, 3, 4, 5]);
    library.fs.store().check_drives();
    library.add(12..13);
    library.fs.checkpoint().unwrap();

    library.rig.connect(&[0, 2, 3, 4, 5]);
    idle(&library.fs).heal().unwrap();
    library.fs.close().unwrap();
    library.rig.connect(&[2]);
    let rest = library.rig.open(Access::Salvage).unwrap();
    assert!(!library.readable(&rest).is_empty());
}

#[test]
fn a_rebalance_stripes_no_film_when_it_is_resumed_or_a_drive_is_away() {
    let mut library = Library::regrouped(14, PLAIN);
    let upkeep = Upkeep::new(library.fs.clone());
    upkeep.add_drive(library.rig.add_disk(64 << 20)).unwrap();
    upkeep.rebalance().unwrap();

    library.rig.connect(&[1, 2, 3, 4, 5, 6]);
    library.fs.store().check_drives();
    assert!(upkeep.finish_and_regroup().unwrap().failure().unwrap().contains("degraded"));
    assert_eq!(library.striped(), [0; 0]);

    library.rig.connect(&[0, 1, 2, 3, 4, 5, 6]);
    library.remount();
    let upkeep = Upkeep::new(library.fs.clone());
    while upkeep.step() {
        assert_eq!(library.striped(), [0; 0]);
    }
    assert!(!library.fs.store().reshaper().is_reshaping());
}

#[test]
fn a_drive_that_leaves_while_films_change_homes_fails_the_job_or_splits_none() {
    for calls in [20, 60, 150] {
        let mut library = Library::regrouped(24, PLAIN);
        (0..24).step_by(2).for_each(|film| library.delete(film));
        library.fs.give_back().unwrap();

        library.rig.disks[1].platter().arm(calls, Fault::Leave { yanked: true });
        let outcome = Upkeep::new(library.fs.clone()).finish_and_regroup().unwrap();
        assert!(outcome.failure().is_some() || library.striped().is_empty(), "{calls}");
        library.assert_all_readable();

        library.rig.connect(&[0, 1, 2, 3, 4, 5]);
        idle(&library.fs);
        assert_eq!(library.striped(), [0; 0], "{calls}");
    }
}

#[test]
fn the_holes_between_photos_are_filled_although_the_small_drives_are_full() {
    let sizes = [4, 4, 14, 14, 14, 14].map(|mib| mib << 20);
    let mut library = Library::new(&sizes, (TWO, FileLayout::Whole), PLAIN);
    (0..600).for_each(|photo| library.add_one(photo, 30_000));
    library.regroup();
    assert_eq!(library.striped(), [0; 0]);
    let full = library.overhead();

    let mut rng = fastrand::Rng::with_seed(0);
    (0..600).filter(|_| rng.bool()).for_each(|photo| library.delete(photo));
    library.regroup();
    assert_eq!(library.striped(), [0; 0]);
    assert!(library.overhead() < full * 1.15, "{} against {full}", library.overhead());
    library.assert_all_readable();
}

#[test]
fn the_neighbours_of_a_film_that_is_open_are_not_moved_for_nothing() {
    let mut library = Library::new(&SIX, (TWO, FileLayout::Whole), PLAIN);
    (0..6).for_each(|film| library.add_one(film, 900_000));
    library.regroup();
    let [open, kept] = [b"0", b"1"].map(|name| library.fs.lookup(ROOT, name).unwrap().ino);
    library.fs.open_to_write(open, false);
    (2..6).for_each(|film| library.delete(film));

    let before = library.fs.addresses(kept).unwrap();
    idle(&library.fs);
    assert_eq!(library.fs.addresses(kept).unwrap(), before);
}
