//! What a run does with the layout `whole` and with its cache drive, and the checks of what `where`,
//! `what-if` and a cache drive's state claim.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use libc::{S_IFDIR, S_IFMT, S_IFREG};

use crate::clock;
use crate::drive::Volume;
use crate::drive::sim::Image;
use crate::fs::{self, Fs};
use crate::sim::faults::FAULTS;
use crate::sim::job::Job;
use crate::sim::model::File;
use crate::sim::operation::{full_path, resolve};
use crate::sim::trace::note;
use crate::sim::world::World;
use crate::store::{Access, CacheState, FileLayout, Store};
use crate::upkeep::Upkeep;

/// Has files regrouped, on request or once the pool is quiet, with a fault on the way at times.
pub fn regroup(world: &mut World) {
    match world.rng.u8(..4) {
        0 => world.fault(),
        1 => world.rig.power.lock().left = Some(world.rng.u64(1..120)),
        _ => {}
    }

    if world.rng.bool() {
        world.maintain(Job::Regroup);
    } else {
        world.idle(10);
        clock::sleep(Duration::from_secs(30));
        world.idle(20);
    }
}

/// A regrouping that has not said otherwise has left each file on one drive, in snapshots too.
pub fn check_files_are_whole(world: &World) {
    let store = world.fs.store();
    let outlook = store.outlook(&[]).expect("it names no drive");
    let is_whole = store.file_layout() == FileLayout::Whole;
    for (path, _) in
        world.model().view().iter().filter(|(_, it)| is_whole && it.0.mode & S_IFMT == S_IFREG)
    {
        // Drives may have left since the job ended.
        let Ok(found) = resolve(&world.fs, path).and_then(|it| world.fs.whereabouts(it, &outlook))
        else {
            continue;
        };
        assert!(found.drives.len() <= 1, "{path:?} is not whole, but on {:?}", found.drives);
    }
}

/// Anything may happen to the cache drive, whatever has happened to the others.
pub fn disturb_cache(world: &mut World) {
    let Some(cache) = world.rig.cache.clone() else { return world.work() };
    let (path, kind) = (cache.path().to_owned(), world.rng.usize(..28));
    note!("cache fault {kind}");
    match kind {
        0..=12 => cache.platter().arm(world.rng.u64(..8), FAULTS[kind]),
        13..=17 => (0..world.rng.u8(1..6)).for_each(|_| cache.platter().rot(|_| true)),
        18..=20 => match world.images.remove(&path) {
            Some(image) => cache.platter().restore(image),
            None => drop(world.images.insert(path, cache.platter().image())),
        },
        21 => drop(world.upkeep.remove_cache(&path)),
        22 => drop(world.upkeep.add_cache(cache)),
        _ => cache.platter().recover(),
    }
    world.upkeep.fill_caches();
    world.carry_on();
}

/// Whether every drive is well and up to date, and all is committed.
fn settles(world: &mut World) -> bool {
    world.rig.power.lock().left = None;
    if !world.hurt.is_empty() || world.calm_disks().len() < world.rig.disks.len() {
        return false;
    }
    world.sync(true);
    world.fs.store().survey();
    let health = world.fs.store().health();
    health.margin >= health.tolerate as i32 && world.fs.store().repairer().shortfalls().is_empty()
}

/// A cache drive that is called online serves all names, attributes and small files by itworld.
pub fn check_cache(world: &mut World) {
    let Some(cache) = world.rig.cache.clone().filter(|_| settles(world)) else { return };
    note!("check the cache");
    cache.platter().recover();
    if std::mem::take(&mut cache.platter().is_at_fault)
        || world.fs.store().caches().all().is_empty()
    {
        world.wait_for_disks();
        drop(world.upkeep.remove_cache(cache.path()));
        cache.platter().restore(Image::default());
        cache.platter().is_at_fault = false;
        world.upkeep.add_cache(cache.clone()).expect("cannot add a blank cache drive");
    }
    // Only a first pass finds the files that have become small without being written.
    world.upkeep.fill_caches();
    Upkeep::new(world.fs.clone()).fill_caches();

    let health = world.fs.store().caches().health(true).remove(0);
    assert!(health.state == CacheState::Online || health.size < 1 << 20, "{health:?}");
    let has_plain_cells = FileLayout::Whole.check(&world.fs.store().policy(), 0).is_ok()
        && !world.fs.store().reshaper().is_reshaping();
    if health.state != CacheState::Online || !has_plain_cells {
        return;
    }

    let fs = world.rig.open_cached(Access::ReadOnly).expect("cannot open a whole pool");
    fs.store().survey();
    let read = || world.rig.disks.iter().map(|disk| disk.platter().arm.bytes_read).sum::<usize>();
    let (before, small) = (read(), world.rig.tuning.small_file_bytes as usize);
    for (path, (expected, _)) in world.model().live_view() {
        let file =
            resolve(&fs, &path).and_then(|ino| fs.getattr(ino)).expect("cannot look up a file");
        if file.kind() == S_IFDIR {
            fs.readdir(file.ino, 0, usize::MAX).expect("cannot list a directory");
        } else if file.size as usize <= small {
            assert!(
                File::read(&fs, &path).is_ok_and(|it| it == *expected),
                "wrong bytes at {path:?}"
            );
        }
        assert_eq!(read(), before, "{path:?} woke a disk");
    }
    fs.store().close();
}

/// Without any set of drives, a copy of the pool gives all but what `what-if` names. Unless names
/// would be lost too, it gives none of that.
pub fn check_forecast(world: &mut World) {
    if !settles(world) {
        return;
    }
    let mut members = world.members();
    world.rng.shuffle(&mut members);
    let (gone, kept) = members.split_at(world.rng.usize(1..members.len()));
    let outlook = world.fs.store().outlook(gone).expect("these are members");
    let (forecast, is_exact) = world.fs.forecast(&outlook);
    note!("what if {gone:?}: {:?}, exact: {is_exact}", forecast.lost);
    assert_eq!(forecast.out_of_reach, [] as [PathBuf; 0]);

    let copies = kept.iter().filter_map(|path| world.disk(path).as_known());
    let volumes = copies.map(|disk| disk as Arc<dyn Volume>).collect();
    let (unlock, tuning) = (world.rig.unlock.clone(), world.rig.tuning.clone());
    let store = Store::open(volumes, world.rig.pool, Access::Salvage, unlock, tuning);
    let rest = store.map_err(fs::Error::from).and_then(Fs::open);

    for (path, (expected, _)) in world.model().view() {
        let name = full_path(&world.fs, &path).expect("cannot name a file");
        let is_named = forecast.lost.iter().any(|lost| Path::new(&name).starts_with(lost));
        match rest.clone().and_then(|fs| File::read(&fs, &path)) {
            Ok(file) => {
                assert!(file == *expected, "wrong bytes at {name}");
                assert!(!is_named || !is_exact, "{name} was forecast to be lost without {gone:?}");
            }
            Err(error) => {
                assert!(is_named, "without {gone:?}, {name} is lost unforeseen: {error}")
            }
        }
    }
}
