//! What a cache drive spares the disks, and all that can happen to it.

use std::sync::Arc;
use std::time::Duration;

use super::support::{Library, PLAIN, SIX, TWO};
use crate::clock;
use crate::drive::Volume;
use crate::drive::sim::{Disk, Fault, Image};
use crate::fs::ROOT;
use crate::sim::operation::noise;
use crate::sim::rig::{Transforms, passphrase};
use crate::sim::scenarios::support::read;
use crate::store::{Access, CacheState, Compression, FileLayout};
use crate::upkeep::Upkeep;

/// A striped pool with one film and 200 small files, to which a cache drive is then added.
fn cached(size: u64, how: Transforms) -> (Library, Arc<Disk>) {
    let mut library = Library::new(&SIX, (TWO, FileLayout::Striped), how);
    library.add(0..1);
    (1..=200).for_each(|number| library.add_one(number, 50 * number as usize));
    library.fs.checkpoint().unwrap();

    let (cache, upkeep) = (library.rig.make_cache(size), Upkeep::new(library.fs.clone()));
    upkeep.add_cache(cache.clone()).unwrap();
    upkeep.fill_caches();
    library.remount();
    (library, cache)
}

fn state(library: &Library) -> CacheState {
    library.fs.store().caches().health(true)[0].state
}

fn list(library: &Library) {
    let entries = library.fs.readdir(ROOT, 0, usize::MAX).unwrap();
    entries.iter().for_each(|entry| _ = library.fs.getattr(entry.ino).unwrap());
    assert_eq!(entries.len(), library.films.len());
}

fn read_small_files(library: &Library) {
    for (&number, &len) in library.films.range(1..) {
        assert!(read(&library.fs, &number.to_string()).unwrap() == noise(number, len));
    }
}

/// Lets the cache drive be kept for two minutes.
fn keep(library: &Library, upkeep: &Upkeep) {
    for _ in 0..120 {
        library.fs.tick();
        upkeep.keep_caches();
        clock::sleep(Duration::from_secs(1));
    }
}

#[track_caller]
fn assert_spares_the_disks(library: &Library) {
    assert_eq!(library.woken_by(|| list(library)), [0; 0]);
    assert_eq!(library.woken_by(|| read_small_files(library)), [0; 0]);
}

#[test]
fn old_and_new_names_and_small_files_wake_no_disk() {
    for how in [PLAIN, (Compression::USUAL, Some(passphrase("cached")))] {
        let (mut library, cache) = cached(64 << 20, how);
        assert_spares_the_disks(&library);
        assert!(library.woken_by(|| drop(read(&library.fs, "0"))).len() > 1);

        let upkeep = Upkeep::new(library.fs.clone());
        (1..100).for_each(|number| library.delete(number));
        (300..400).for_each(|number| library.add_one(number, 3000));
        upkeep.compact().unwrap();
        keep(&library, &upkeep);
        assert_eq!(state(&library), CacheState::Online);
        assert_spares_the_disks(&library);

        let is_on_a_member = |name: &str| {
            library.rig.disks.iter().any(|it| it.platter().files().any(|it| it.0 == name))
        };
        let names: Vec<_> = cache.platter().files().map(|(name, _)| name.to_owned()).collect();
        assert!(
            names.iter().all(|name| is_on_a_member(name)),
            "copies of deleted segments are left"
        );

        let changes = library.rig.power.lock().changes;
        assert_eq!(library.woken_by(|| keep(&library, &upkeep)), [0; 0]);
        assert_eq!(library.rig.power.lock().changes, changes);
    }
}

#[test]
fn it_refills_by_itself_after_rot_an_absence_or_being_put_back_stale() {
    type Mishap = fn(&Disk, &Image);
    let mishaps: [Mishap; 4] = [
        |cache, _| {
            let names = Vec::from_iter(cache.platter().files().map(|(name, _)| name.to_owned()));
            names.iter().for_each(|name| cache.platter().file(name).fill(7));
        },
        |cache, old| cache.platter().restore(old.clone()),
        |cache, _| cache.platter().arm(0, Fault::Leave { yanked: true }),
        |cache, _| cache.platter().arm(0, Fault::Dead),
    ];
    let (mut library, cache) = cached(64 << 20, PLAIN);
    let (upkeep, old) = (Upkeep::new(library.fs.clone()), cache.platter().image());

    for (round, mishap) in (1..).zip(mishaps) {
        library.add_one(1000 + round, 5000);
        keep(&library, &upkeep);
        mishap(&cache, &old);
        library.add_one(2000 + round, 5000);
        assert_ne!(library.woken_by(|| list(&library)), [0; 0], "mishap {round}");
        keep(&library, &upkeep);

        let health = library.fs.store().health();
        assert!(
            health.margin == 2
                && health.drives.iter().all(|it| it.checksum_errors + it.read_errors == 0)
        );
        cache.platter().recover();
        (0..2).for_each(|_| keep(&library, &upkeep));
        assert_eq!(state(&library), CacheState::Online, "mishap {round}");
        assert_spares_the_disks(&library);
    }
}

#[test]
fn one_that_hangs_costs_one_second() {
    let (library, cache) = cached(64 << 20, PLAIN);
    cache.platter().arm(0, Fault::Hang(Duration::from_secs(3600)));
    let began = clock::now();
    list(&library);
    read_small_files(&library);
    assert!(clock::since(began) < Duration::from_millis(1200), "{:?}", clock::since(began));
}

#[test]
fn on_one_that_is_full_small_files_make_way_for_names() {
    let (mut library, _) = cached(1 << 20, PLAIN);
    let upkeep = Upkeep::new(library.fs.clone());
    (300..2300).for_each(|number| library.add_one(number, 0));
    keep(&library, &upkeep);

    assert_eq!(state(&library), CacheState::Full);
    assert_eq!(library.woken_by(|| list(&library)), [0; 0]);
    assert_ne!(library.woken_by(|| read_small_files(&library)), [0; 0]);
}

#[test]
fn a_member_at_its_path_is_left_alone() {
    let (library, cache) = cached(64 << 20, PLAIN);
    let member = library.rig.disks[0].platter().image();
    cache.platter().restore(member);
    let before = cache.platter().column_bytes();

    keep(&library, &Upkeep::new(library.fs.clone()));
    assert_eq!(state(&library), CacheState::Foreign);
    assert!(Upkeep::new(library.fs.clone()).remove_cache(cache.path()).is_err());
    assert_eq!(cache.platter().column_bytes(), before);
}

#[test]
fn a_scrub_names_a_file_that_only_the_cache_drive_still_has() {
    let (library, _) = cached(64 << 20, PLAIN);
    let file = library.fs.lookup(ROOT, b"200").unwrap().ino;
    let segment = library.fs.addresses(file).unwrap()[0].segment.to_string();
    for disk in &library.rig.disks {
        let mut platter = disk.platter();
        let name =
            platter.files().map(|(name, _)| name.to_owned()).find(|name| name.contains(&segment));
        platter.file(&name.unwrap())[4096..].fill(0);
    }

    assert!(Upkeep::new(library.fs.clone()).scrub().unwrap().damaged.contains(&"/200".into()));
    assert!(read(&library.fs, "200").unwrap() == noise(200, 10_000));
}

#[test]
fn a_read_only_pool_gives_a_file_whose_columns_have_all_been_cut_short() {
    let (mut library, _) = cached(64 << 20, PLAIN);
    let file = library.fs.lookup(ROOT, b"200").unwrap().ino;
    let segment = library.fs.addresses(file).unwrap()[0].segment.to_string();
    library.fs.close().unwrap();
    for disk in &library.rig.disks {
        let mut platter = disk.platter();
        let name =
            platter.files().map(|(name, _)| name.to_owned()).find(|name| name.contains(&segment));
        platter.file(&name.unwrap()).clear();
    }

    let fs = library.rig.open_cached(Access::Salvage).unwrap();
    assert!(read(&fs, "200").unwrap() == noise(200, 10_000));
}

#[test]
fn one_that_keeps_refusing_is_tried_ever_less_often() {
    let (mut library, cache) = cached(64 << 20, PLAIN);
    let upkeep = Upkeep::new(library.fs.clone());
    cache.platter().arm(0, Fault::Refuse);
    library.add_one(1000, 5000);
    (0..10).for_each(|_| keep(&library, &upkeep));

    let quiet = (0..5).filter(|_| library.woken_by(|| keep(&library, &upkeep)).is_empty()).count();
    assert!(quiet >= 4 && state(&library) == CacheState::Failing, "{quiet}");
}

#[test]
fn one_that_was_full_refills_once_others_free_its_space() {
    let (mut library, cache) = cached(64 << 20, PLAIN);
    let upkeep = Upkeep::new(library.fs.clone());
    cache.platter().arm(0, Fault::Full);
    library.add_one(1000, 5000);
    keep(&library, &upkeep);
    assert_eq!(state(&library), CacheState::Full);

    cache.platter().recover();
    keep(&library, &upkeep);
    assert_eq!(state(&library), CacheState::Online);
    assert_spares_the_disks(&library);
}
