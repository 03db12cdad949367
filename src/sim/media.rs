//! What a run does with the layout `whole` and with its cache drive, and the checks of what `where`,
//! `what-if` and a cache drive's state claim.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use libc::{S_IFDIR, S_IFMT, S_IFREG};

use super::faults::FAULTS;
use super::job::Job;
use super::model::File;
use super::operation::{full_path, resolve};
use super::trace::note;
use super::world::World;
use crate::clock;
use crate::drive::Volume;
use crate::drive::sim::Image;
use crate::fs::{self, Fs};
use crate::store::{Access, CacheState, FileLayout, Store};

impl World {
    /// Has files regrouped, on request or once the pool is quiet, with a fault on the way at times.
    pub fn regroup(&mut self) {
        match self.rng.u8(..4) {
            0 => self.fault(),
            1 => self.rig.power.lock().left = Some(self.rng.u64(1..120)),
            _ => {}
        }

        if self.rng.bool() {
            self.maintain(Job::Regroup);
        } else {
            self.idle(10);
            clock::sleep(Duration::from_secs(30));
            self.idle(20);
        }
    }

    /// A regrouping that has not said otherwise has left each file on one drive, in snapshots too.
    pub fn check_files_are_whole(&self) {
        let store = self.fs.store();
        let outlook = store.outlook(&[]).expect("it names no drive");
        let is_whole = store.file_layout() == FileLayout::Whole;
        for (path, _) in
            self.model().view().iter().filter(|(_, it)| is_whole && it.0.mode & S_IFMT == S_IFREG)
        {
            // Drives may have left since the job ended.
            let Ok(found) =
                resolve(&self.fs, path).and_then(|it| self.fs.whereabouts(it, &outlook))
            else {
                continue;
            };
            assert!(found.drives.len() <= 1, "{path:?} is not whole, but on {:?}", found.drives);
        }
    }

    /// Anything may happen to the cache drive, whatever has happened to the others.
    pub fn disturb_cache(&mut self) {
        let Some(cache) = self.rig.cache.clone() else { return self.work() };
        let (path, kind) = (cache.path().to_owned(), self.rng.usize(..28));
        note!("cache fault {kind}");
        match kind {
            0..=12 => cache.platter().arm(self.rng.u64(..8), FAULTS[kind]),
            13..=17 => (0..self.rng.u8(1..6)).for_each(|_| cache.platter().rot(|_| true)),
            18..=20 => match self.images.remove(&path) {
                Some(image) => cache.platter().restore(image),
                None => drop(self.images.insert(path, cache.platter().image())),
            },
            21 => drop(self.upkeep.remove_cache(&path)),
            22 => drop(self.upkeep.add_cache(cache)),
            _ => cache.platter().recover(),
        }
        self.upkeep.fill_caches();
        self.carry_on();
    }

    /// Whether every drive is well and up to date, and all is committed.
    fn settles(&mut self) -> bool {
        self.rig.power.lock().left = None;
        if !self.hurt.is_empty() || self.calm_disks().len() < self.rig.disks.len() {
            return false;
        }
        self.sync(true);
        self.fs.store().survey();
        let health = self.fs.store().health();
        health.margin >= health.tolerate as i32
            && self.fs.store().repairer().shortfalls().is_empty()
    }

    /// A cache drive that is called online serves all names, attributes and small files by itself.
    pub fn check_cache(&mut self) {
        let Some(cache) = self.rig.cache.clone().filter(|_| self.settles()) else { return };
        note!("check the cache");
        cache.platter().recover();
        if std::mem::take(&mut cache.platter().is_at_fault)
            || self.fs.store().caches().all().is_empty()
        {
            self.wait_for_disks();
            drop(self.upkeep.remove_cache(cache.path()));
            cache.platter().restore(Image::default());
            cache.platter().is_at_fault = false;
            self.upkeep.add_cache(cache.clone()).expect("cannot add a blank cache drive");
        }
        self.upkeep.fill_caches();

        let health = self.fs.store().caches().health(true).remove(0);
        assert!(health.state == CacheState::Online || health.size < 1 << 20, "{health:?}");
        let has_plain_cells = FileLayout::Whole.check(&self.fs.store().policy(), 0).is_ok()
            && !self.fs.store().reshaper().is_reshaping();
        if health.state != CacheState::Online || !has_plain_cells {
            return;
        }

        let fs = self.rig.open_cached(Access::ReadOnly).expect("cannot open a whole pool");
        fs.store().survey();
        let read =
            || self.rig.disks.iter().map(|disk| disk.platter().arm.bytes_read).sum::<usize>();
        let (before, small) = (read(), self.rig.tuning.small_file_bytes as usize);
        for (path, (expected, _)) in self.model().live_view() {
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
    pub fn check_forecast(&mut self) {
        if !self.settles() {
            return;
        }
        let mut members = self.members();
        self.rng.shuffle(&mut members);
        let (gone, kept) = members.split_at(self.rng.usize(1..members.len()));
        let outlook = self.fs.store().outlook(gone).expect("these are members");
        let (forecast, is_exact) = self.fs.forecast(&outlook);
        note!("what if {gone:?}: {:?}, exact: {is_exact}", forecast.lost);
        assert_eq!(forecast.out_of_reach, [] as [PathBuf; 0]);

        let copies = kept.iter().filter_map(|path| self.disk(path).as_known());
        let volumes = copies.map(|disk| disk as Arc<dyn Volume>).collect();
        let (unlock, tuning) = (self.rig.unlock.clone(), self.rig.tuning.clone());
        let store = Store::open(volumes, self.rig.pool, Access::Salvage, unlock, tuning);
        let rest = store.map_err(fs::Error::from).and_then(Fs::open);

        for (path, (expected, _)) in self.model().view() {
            let name = full_path(&self.fs, &path).expect("cannot name a file");
            let is_named = forecast.lost.iter().any(|lost| Path::new(&name).starts_with(lost));
            match rest.clone().and_then(|fs| File::read(&fs, &path)) {
                Ok(file) => {
                    assert!(file == *expected, "wrong bytes at {name}");
                    assert!(
                        !is_named || !is_exact,
                        "{name} was forecast to be lost without {gone:?}"
                    );
                }
                Err(error) => {
                    assert!(is_named, "without {gone:?}, {name} is lost unforeseen: {error}")
                }
            }
        }
    }
}
